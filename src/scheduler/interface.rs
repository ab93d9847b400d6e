//! What passes between the scheduler and whatever drives it.

use super::{Completion, Sequence, SurfaceId};
use crate::timing::{Refresh, Span, Time};

/// What the scheduler must know of a display.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DisplayTiming {
    pub refresh: Refresh,
    /// How far apart two timestamps are known to stray from the true grid.
    pub precision: Span,
    /// The least time before a vblank that it needs a flip. More is learnt from misses.
    pub guard: Span,
    pub can_tear: bool,
}

/// A flip that happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageFlip {
    pub sequence: Sequence,
    pub time: Time,
    pub torn: bool,
}

/// What the driver must do next.
#[derive(Debug)]
pub enum Step<P> {
    /// Make the state of this surface's oldest queued commit current.
    Apply {
        surface: SurfaceId,
    },
    Complete(Completion<P>),
    /// Ask the display for its latest vblank and pass that to `vblank_queried`.
    QueryVblank,
    /// Call `latch`, compose, call `composed` and, if that says so, flip and call `submitted`.
    Latch,
    /// Nothing until the next event or, if given, this time.
    Sleep(Option<Time>),
}

/// An order to flip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlipRequest {
    pub tear: bool,
    /// When the vblank that it is meant for is predicted.
    pub vblank: Time,
}
