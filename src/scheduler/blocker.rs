//! What can keep a commit from being applied, and whether a target has been reached.

use std::fmt;

use super::VblankClock;
use super::log_format::Seconds;
use super::target::ResolvedTarget;
use crate::timing::{Msc, Time};

/// What a commit is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocker {
    /// Its buffer's fence has not signalled.
    Fence,
    /// A synchronized subsurface waits for its parent's commit, and the parent for the subsurface's fence.
    RelatedCommit,
    /// The commit that set the fifo barrier has not been submitted.
    FifoBarrier,
    /// The surface is hidden, so its fifo barrier clears at this time instead of at a flip.
    HiddenUntil(Time),
    /// Its target counts from the previous frame, which has not been shown.
    PreviousFrame,
    /// A flip submitted now could land before this vblank.
    Vblank(Msc),
    /// A flip submitted now could land before this time.
    Time(Time),
}

impl fmt::Display for Blocker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Fence => f.write_str("fence"),
            Self::RelatedCommit => f.write_str("related_commit"),
            Self::FifoBarrier => f.write_str("fifo_barrier"),
            Self::HiddenUntil(time) => write!(f, "hidden_until({})", Seconds(time)),
            Self::PreviousFrame => f.write_str("previous_frame"),
            Self::Vblank(msc) => write!(f, "vblank({msc})"),
            Self::Time(time) => write!(f, "time({})", Seconds(time)),
        }
    }
}

/// What is known at one moment about when the next flip can land.
#[derive(Clone, Copy)]
pub struct FlipPrediction<'a> {
    pub clock: &'a VblankClock,
    pub now: Time,
    /// The earliest vblank at which a commit applied now could appear.
    pub reachable_msc: Msc,
    /// Whether the clock is so stale that the next vblank could come at any moment.
    pub phase_unknown: bool,
}

impl FlipPrediction<'_> {
    /// What must pass before a flip is sure not to be early for `target`.
    ///
    /// A timestamp limits the time of presentation, so it is compared with the predicted flip and not with
    /// `now`:
    /// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
    pub fn blocker_for(self, target: ResolvedTarget) -> Option<Blocker> {
        let Self { clock, now, reachable_msc, phase_unknown } = self;
        let vblank_blocker = |msc: Option<Msc>| msc.filter(|&msc| msc > reachable_msc).map(Blocker::Vblank);
        let time_blocker =
            |earliest_flip| target.min_time.filter(|&time| time > earliest_flip).map(Blocker::Time);
        if clock.refresh().is_variable() {
            let next = clock.grid().msc + 1;
            let earliest_flip = now.max(clock.grid().time_of(next) - clock.uncertainty(next));
            vblank_blocker(target.min_msc).or(time_blocker(earliest_flip))
        } else {
            let blocker = vblank_blocker(target.first_safe_msc_as_of(reachable_msc, clock));
            if phase_unknown { blocker.or(time_blocker(now)) } else { blocker }
        }
    }

    /// Whether the predicted flip is early for `target`, with no allowance for the clock's uncertainty.
    pub fn is_early_for(self, target: ResolvedTarget) -> bool {
        let grid = self.clock.grid();
        let is_before_time = self.clock.refresh().is_variable()
            && target.min_time > Some(self.now.max(grid.time_of(grid.msc + 1)));
        let allowed_msc =
            if target.is_mapped { target.min_msc } else { target.first_allowed_msc(self.clock) };
        is_before_time || allowed_msc > Some(self.reachable_msc)
    }
}
