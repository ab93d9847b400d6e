//! What a commit must wait for, given where the display is.

use super::VblankClock;
use super::target::Bound;
use crate::timing::{Msc, Time};

/// What the display looks like to a waiting commit.
#[derive(Clone, Copy)]
pub struct Outlook<'a> {
    pub clock: &'a VblankClock,
    pub now: Time,
    /// The earliest vblank at which a commit applied now could appear.
    pub open: Msc,
    /// Whether the next vblank could come at any moment, for all that the clock knows.
    pub phase_unknown: bool,
}

impl Outlook<'_> {
    /// What must pass before a flip is sure to respect `bound`.
    pub fn wait_for(self, bound: Bound) -> Option<Wait> {
        let Self { clock, now, open, phase_unknown } = self;
        if clock.refresh().is_variable() {
            let next = clock.grid().msc + 1;
            let soonest = now.max(clock.grid().time_of(next) - clock.uncertainty(next));
            let by_count = bound.msc.filter(|&msc| msc > open).map(Wait::Vblank);
            by_count.or(bound.floor.filter(|&floor| floor > soonest).map(Wait::Time))
        } else {
            let by_grid = bound.first_safe_as_of(open, clock).filter(|&msc| msc > open).map(Wait::Vblank);
            by_grid.or(bound.floor.filter(|&floor| phase_unknown && floor > now).map(Wait::Time))
        }
    }
}

/// What the first queued commit is waiting for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Wait {
    /// There is no such commit.
    #[default]
    Empty,
    /// A fence or a hold, which could end at any moment.
    Signal,
    /// The latch or the flip of an earlier frame.
    Flip,
    /// This vblank to be the next.
    Vblank(Msc),
    Time(Time),
}
