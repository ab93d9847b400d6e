//! How times appear in the scheduler's log.

use std::fmt;

use crate::timing::{Span, Time};

/// An instant as seconds on `CLOCK_MONOTONIC`, to the microsecond.
pub struct Seconds(pub Time);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let micros = self.0.as_nanos() / 1_000;
        write!(f, "{}.{:06}s", micros / 1_000_000, micros % 1_000_000)
    }
}

/// A span as milliseconds, to the microsecond.
pub struct Millis(pub Span);

impl fmt::Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}ms", self.0.as_millis_f64())
    }
}
