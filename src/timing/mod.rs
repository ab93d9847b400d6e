//! The pure timing core. It does no I/O and reads no clock: events and `now` go in, decisions come out.

mod grid;
mod units;

pub use grid::Grid;
pub use units::{Msc, Period, Span, Time};
