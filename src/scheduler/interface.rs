//! The types that the scheduler exchanges with its caller, which is the compositor or the simulator.

use super::{CommitId, Completion, Sequence, SurfaceId};
use crate::timing::{Grid, Period, Refresh, Span, Time};

/// What the scheduler must know of a display.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DisplayTiming {
    pub refresh: Refresh,
    /// Only under adaptive refresh, where `refresh` is the highest rate.
    pub ticks: Option<Ticks>,
    /// The peak-to-peak error of the display's vblank timestamps.
    pub precision: Span,
    /// The time of every vblank, if the display knows them in advance, as a simulated one without faults does.
    pub exact_grid: Option<Grid>,
    /// The minimum time before a vblank by which a flip must be submitted. Missed flips raise the value in
    /// use.
    pub guard: Span,
    /// <https://docs.kernel.org/gpu/drm-uapi.html#c.DRM_MODE_PAGE_FLIP_ASYNC>
    pub can_tear: bool,
}

impl DisplayTiming {
    pub fn tick(&self) -> Option<Period> {
        self.ticks.map(|ticks| ticks.period)
    }

    /// The time from one MSC to the next: the tick, or else the refresh period.
    pub fn msc_period(&self) -> Period {
        self.tick().unwrap_or(self.refresh.period)
    }
}

/// The ticks of a display with adaptive refresh. A frame can start on any tick that is at least a refresh period after
/// the last flip. The scheduler takes every tick for a vblank, so an MSC counts ticks.
///
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainTimingPropertiesEXT.html>
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticks {
    pub period: Period,
    /// The backend holds each flip until its tick, so a flip's timestamp is a little after the tick's.
    pub is_emulated: bool,
}

/// A page flip that has completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageFlip {
    pub sequence: Sequence,
    pub time: Time,
    pub torn: bool,
}

/// What the caller must do next.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a box would allocate for every frame on the flip path")]
pub enum Step<P> {
    /// Make the state of this surface's oldest queued commit current.
    Apply { surface: SurfaceId },
    /// Release the buffer of this surface's oldest queued commit, and leave the rest of its state to the next.
    Skip { surface: SurfaceId, commit: CommitId },
    /// Tell the client what became of a commit.
    Complete(Completion<P>),
    /// Ask the display for its latest vblank and pass that to `vblank_queried`.
    QueryVblank,
    /// Call `latch`, compose and call `composed`. If that returns a request, submit the flip and call
    /// `submitted`.
    Latch,
    /// Do nothing until the next event or, if given, this time.
    Sleep(Option<Time>),
}

/// A request to submit a page flip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlipRequest {
    pub tear: bool,
    /// The predicted time of the vblank that the flip is meant for.
    pub vblank: Time,
}
