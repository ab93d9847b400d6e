//! The pure timing core. It does no I/O and reads no clock: events and `now` go in, decisions come out.

mod grid;
mod mode;
mod units;

pub use grid::Grid;
pub use mode::{PresentMode, Refresh};
pub use units::{Msc, Period, Span, Time};
