//! Types for time, vblank counts, refresh rates and present modes. Nothing here does I/O or reads a clock.

#![warn(missing_docs)]

mod grid;
mod mode;
mod units;

pub use grid::Grid;
pub use mode::{PresentMode, Refresh};
pub use units::{Msc, Period, Span, Time};
