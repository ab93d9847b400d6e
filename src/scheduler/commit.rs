//! The description of a commit that the scheduler is given, and the completion that it returns.

use super::Target;
use crate::timing::{Msc, Period, PresentMode, Span, Time};

/// Identifies a surface. The caller chooses it and never reuses it.
pub type SurfaceId = u64;

/// Identifies a commit. Later commits have greater ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommitId(pub u64);

/// What a commit does to its surface's buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Content {
    /// A new buffer, of which this many pixels changed.
    Frame { pixels: u64 },
    /// The buffer is removed.
    Unmap,
    /// No new buffer, but the client waits for presentation feedback or a frame callback, or sets the fifo barrier.
    FeedbackOnly,
    /// No new buffer and no feedback. Unless it sets the fifo barrier, it completes as soon as it is applied.
    #[default]
    StateOnly,
}

/// Whether a commit may be flipped between vblanks.
///
/// <https://wayland.app/protocols/tearing-control-v1#wp_tearing_control_v1:request:set_presentation_hint>
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tearing {
    #[default]
    Never,
    /// Only if a vblank has passed without a new frame, as in `VK_PRESENT_MODE_FIFO_RELAXED_KHR`.
    IfLate,
    Always,
}

/// The parts of a `wl_surface.commit` that decide when it is shown.
#[derive(Clone, Copy, Debug, Default)]
pub struct Commit {
    pub content: Content,
    pub target: Target,
    /// A commit-timing timestamp. It applies in addition to `target`, with no tolerance.
    ///
    /// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
    pub not_before: Option<Time>,
    /// It is shown no sooner than this many vblanks after the previous frame.
    pub min_interval: u32,
    /// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:set_barrier>
    pub set_barrier: bool,
    /// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier>
    pub wait_barrier: bool,
    pub tearing: Tearing,
    /// The buffer is not ready until `Scheduler::fence_signalled` is called.
    pub fenced: bool,
    /// How many calls of `Scheduler::clear_blocker` it waits for.
    pub blockers: u32,
    /// Whether it belongs to a synchronized subsurface, and so waits for a commit of the parent.
    pub is_cached: bool,
    /// Whether a newer frame takes its place while it is blocked, instead of waiting behind it.
    pub is_replaceable: bool,
    /// <https://wayland.app/protocols/wayland#wl_surface:request:frame>
    pub has_frame_callback: bool,
    /// Whether it asks for presentation feedback.
    pub has_feedback: bool,
    /// Whether its surface is a cursor, whose flip must not delay an app's.
    pub is_cursor: bool,
}

impl Commit {
    /// A frame in a Vulkan present mode. Every mode waits on the fifo barrier, so that none replaces a FIFO
    /// frame.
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
            // https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentModeKHR.html
            is_replaceable: matches!(mode, PresentMode::Mailbox | PresentMode::Immediate),
            ..Self::default()
        }
    }

    /// Whether it asks for a particular vblank, and not just the soonest.
    pub(super) fn is_paced(&self) -> bool {
        self.set_barrier || self.target != Target::None || self.not_before.is_some() || self.min_interval > 0
    }

    /// Whether it may be discarded while it is queued. Commits with a commit-timing timestamp or a minimum interval
    /// stay in order, unless they are cached.
    pub(super) fn may_be_skipped(&self) -> bool {
        if self.is_cached {
            return self.is_replaceable;
        }
        let only_sets_state = matches!(self.content, Content::StateOnly | Content::FeedbackOnly);
        let keeps_order = self.set_barrier || self.min_interval > 0 || self.not_before.is_some();
        (self.is_replaceable || only_sets_state) && !keeps_order && self.blockers == 0
    }

    pub(super) fn is_frame(&self) -> bool {
        matches!(self.content, Content::Frame { .. })
    }

    pub(super) fn pixels(&self) -> u64 {
        if let Content::Frame { pixels } = self.content { pixels } else { 0 }
    }
}

/// The first latch that tried to show a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LatchAttempt {
    /// The vblank that the latch was meant for, or an earlier one that the compositor woke too late for.
    pub msc: Msc,
    /// When the latch was planned to begin.
    pub due: Time,
    /// When it really began.
    pub latch: Time,
    /// When its composition was done.
    pub composed: Time,
    /// When the GPU finished that composition, if that was later.
    pub gpu_composed: Option<Time>,
}

/// When a commit reached each stage, and what it was aimed at. A stage that it never reached is `None`.
#[derive(Clone, Copy, Debug, Default)]
pub struct CommitStamps {
    pub commit: Time,
    /// How many of the surface's earlier frames had not completed at the commit.
    pub queued: u32,
    pub ready: Option<Time>,
    /// The lead and the guard in force at `ready`.
    pub lead: Span,
    pub guard: Span,
    pub attempt: Option<LatchAttempt>,
    pub submit: Option<Time>,
    pub target_time: Option<Time>,
    pub target_msc: Option<Msc>,
}

/// When a commit was shown, and when it could have been.
///
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingGOOGLE.html>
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

/// What became of a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitOutcome {
    /// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
    Shown(Shown),
    /// A newer frame or an unmap took its place before it was latched.
    Replaced,
    /// Its surface could not be seen, or its flip was never reported.
    Hidden,
    /// Its surface was destroyed first.
    Destroyed,
    /// It only changed state, so it needed no flip.
    Applied,
}

/// The result of a commit. Each commit gets exactly one, and a surface's come in commit order, except that
/// those with the outcome `Applied` do not wait for earlier commits.
#[derive(Debug)]
pub struct Completion<P> {
    pub surface: SurfaceId,
    pub payload: P,
    pub outcome: CommitOutcome,
    pub stamps: CommitStamps,
    /// The refresh period as measured at the completion, and under adaptive refresh the tick.
    pub period: Period,
    pub tick: Option<Period>,
}
