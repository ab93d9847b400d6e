//! What goes into the scheduler for each commit, and what comes out.

use super::Target;
use crate::timing::{Msc, Period, PresentMode, Span, Time};

/// Chosen by the caller, and never reused.
pub type SurfaceId = u64;

/// Names a commit. Later commits have greater tickets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommitId(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Content {
    /// A new buffer, of which this many pixels changed.
    Frame { pixels: u64 },
    /// The buffer is removed.
    Unmap,
    /// No new buffer, but the client waits to hear of a flip.
    FeedbackOnly,
    /// No new buffer and nobody waits. It is answered as soon as it is applied.
    #[default]
    StateOnly,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tearing {
    #[default]
    Never,
    /// Only if a vblank has passed without a new frame.
    IfLate,
    Always,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Commit {
    pub content: Content,
    pub target: Target,
    /// A commit-timing timestamp. It holds besides the target, with no tolerance.
    pub not_before: Option<Time>,
    /// Not sooner than this many vblanks after the previous frame.
    pub min_interval: u32,
    pub set_barrier: bool,
    pub wait_barrier: bool,
    pub tearing: Tearing,
    /// The buffer is not ready until `Scheduler::signal`.
    pub fenced: bool,
    /// How many calls of `Scheduler::release` it waits for.
    pub blockers: u32,
}

impl Commit {
    /// A frame in one of Vulkan's modes. All of them wait, so that none replaces a FIFO frame.
    pub fn frame(mode: PresentMode, pixels: u64) -> Self {
        let tearing = match mode {
            PresentMode::Immediate => Tearing::Always,
            PresentMode::FifoRelaxed => Tearing::IfLate,
            _ => Tearing::Never,
        };
        let set_barrier = mode.keeps_every_frame();
        Self {
            content: Content::Frame { pixels },
            set_barrier,
            wait_barrier: true,
            tearing,
            ..Self::default()
        }
    }

    /// Whether it asks for a particular vblank, and not just the soonest.
    pub(super) fn is_paced(&self) -> bool {
        self.set_barrier || self.target != Target::None || self.not_before.is_some() || self.min_interval > 0
    }

    pub(super) fn pixels(&self) -> u64 {
        if let Content::Frame { pixels } = self.content { pixels } else { 0 }
    }
}

/// The first attempt to show a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub msc: Msc,
    pub due: Time,
    pub latch: Time,
    pub composed: Time,
}

/// The stages that a commit went through.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trace {
    pub commit: Time,
    /// How many of the surface's frames were unanswered at the commit.
    pub queued: u32,
    pub ready: Option<Time>,
    /// The lead and the guard in force at `ready`.
    pub lead: Span,
    pub guard: Span,
    pub attempt: Option<Attempt>,
    pub submit: Option<Time>,
    pub target_time: Option<Time>,
    pub target_msc: Option<Msc>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shown {
    pub msc: Msc,
    pub time: Time,
    pub torn: bool,
    /// The first vblank that it could have made without its target.
    pub earliest_msc: Msc,
    pub earliest_time: Time,
    /// How long before that vblank's deadline it was ready.
    pub margin: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitOutcome {
    Shown(Shown),
    Replaced,
    Hidden,
    Destroyed,
    /// A quiet commit, which needs no flip.
    Applied,
}

/// Each commit gets exactly one. Apart from quiet commits, a surface's come in commit order.
#[derive(Debug)]
pub struct Completion<P> {
    pub surface: SurfaceId,
    pub payload: P,
    pub outcome: CommitOutcome,
    pub trace: Trace,
    /// The refresh period as measured now.
    pub period: Period,
}
