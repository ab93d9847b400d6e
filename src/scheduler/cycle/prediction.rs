//! Which vblank is next for sure, and when to wake or ask the display to find out.

use std::ops::Range;

use super::{Phase, Scheduler};
use crate::scheduler::outlook::Wait;
use crate::scheduler::queue::Queue;
use crate::timing::{Msc, Span, Time};

/// A display that cannot be asked may have lost its phase after this long without a flip.
const ADRIFT_AFTER: Span = Span::from_millis(2_000);
/// Such a display is flipped between this many periods before a target, to find the phase again.
const SOUNDING: Range<i64> = 3..8;
/// A sleep of more periods than this is cut short to correct for drift.
const LONG_SLEEP: i64 = 8;

impl<P> Scheduler<P> {
    /// Whether a vblank may have passed unseen while there is work for the next one.
    pub(super) fn needs_anchor(&self, now: Time) -> bool {
        let grid = self.clock.grid();
        let stale = !self.clock.is_anchored() || now >= grid.time_of(grid.msc + 1);
        stale
            && self.ask_at.is_some_and(|time| now >= time)
            && (self.damaged || self.queues.values().any(|queue| queue.backlog().1 > 0))
    }

    pub(super) fn phase_unknown(&self, time: Time) -> bool {
        self.ask_at.is_none() && (!self.clock.is_anchored() || time - self.clock.grid().time > ADRIFT_AFTER)
    }

    /// When to flip for the timestamp alone, if a commit awaits a vblank by which the clock will be adrift.
    pub(super) fn sounding_due(&self, now: Time) -> Option<Time> {
        if self.ask_at.is_some() || self.display.refresh.is_variable() {
            return None;
        }
        let awaited = |queue: &Queue<P>| if let Wait::Vblank(msc) = queue.wait() { Some(msc) } else { None };
        let vblank = self.clock.grid().time_of(self.queues.values().filter_map(awaited).min()?);
        let is_worthwhile =
            vblank - self.last_submit > ADRIFT_AFTER && vblank - now > self.period() * SOUNDING.start;
        is_worthwhile.then(|| vblank - self.period() * SOUNDING.end)
    }

    /// The earliest vblank at which a commit applied now could appear. It errs on the early side.
    pub(super) fn open(&self, now: Time) -> Msc {
        let grid = self.clock.grid();
        match self.phase {
            Phase::Pending { soonest, .. } if self.clock.is_anchored() => soonest.max(grid.msc) + 1,
            _ if self.ask_at.is_some() || self.display.refresh.is_variable() => grid.msc + 1,
            _ => {
                let next = grid.last_at_or_before(now) + 1;
                if now >= self.opens_at(next) { next } else { next - 1 }.max(grid.msc + 1)
            }
        }
    }

    /// When the vblank before `msc` is sure to have passed, or is worth asking after.
    pub(super) fn opens_at(&self, msc: Msc) -> Time {
        let before = self.clock.grid().time_of(msc - 1);
        match self.ask_at {
            _ if msc - 1 <= self.clock.grid().msc => Time::ZERO,
            Some(ask_at) => before.max(ask_at),
            None => before + self.clock.uncertainty(msc - 1).min(self.period() / 4),
        }
    }

    pub(super) fn wake_for(&self, wait: Wait, now: Time) -> Option<Time> {
        match wait {
            Wait::Time(time) => Some(time),
            Wait::Vblank(msc) => {
                let opens =
                    Some(self.opens_at(msc)).filter(|&opens| opens > now).unwrap_or(now + self.period());
                // Over a long sleep the clock drifts, so wake in time to correct it.
                let cautious = opens - self.clock.uncertainty(msc).min((opens - now) / 2);
                Some(if opens - now > self.period() * LONG_SLEEP { cautious } else { opens })
            }
            Wait::Empty | Wait::Signal | Wait::Flip => None,
        }
    }
}
