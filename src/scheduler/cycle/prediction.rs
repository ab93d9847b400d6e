//! Works out which vblank a flip can reach, and when to wake, query the display or flip to keep that
//! accurate.

use tracing::debug;

use super::{CycleState, Scheduler};
use crate::scheduler::blocker::Blocker;
use crate::scheduler::log_format::Seconds;
use crate::timing::{Msc, Span, Time};

/// After this long without a flip, the phase of a display that cannot be queried is no longer trusted.
const PHASE_TIMEOUT: Span = Span::from_millis(2_000);
/// A resync flip is submitted this many periods before the vblank that a commit waits for.
const RESYNC_PERIODS_AHEAD: i64 = 8;
/// No resync flip is submitted within this many periods of that vblank.
const MIN_RESYNC_PERIODS_AHEAD: i64 = 3;
/// A sleep of more periods than this ends early, to correct for drift.
const LONG_SLEEP_PERIODS: i64 = 8;

impl<P> Scheduler<P> {
    /// Whether a vblank may have passed unobserved while there is work for the next one.
    pub(super) fn needs_vblank_query(&self, now: Time) -> bool {
        let grid = self.clock.grid();
        let is_stale = !self.clock.is_anchored() || now >= grid.time_of(grid.msc + 1);
        is_stale
            && self.next_query.is_some_and(|time| now >= time)
            && (self.is_damaged || self.queues.values().any(|queue| queue.uncompleted_count() > 0))
    }

    /// Whether the display cannot be queried and has not flipped recently enough to predict its vblanks.
    pub(super) fn phase_unknown(&self, now: Time) -> bool {
        self.next_query.is_none()
            && (!self.clock.is_anchored() || now - self.clock.grid().time > PHASE_TIMEOUT)
    }

    /// Asks for a resync flip if one is due. Returns when to wake for one that is not due yet.
    pub(super) fn schedule_resync_flip(&mut self, now: Time) -> Option<Time> {
        let due = self.resync_flip_time(now);
        if due.is_some_and(|due| due <= now) && !self.needs_resync_flip {
            debug!(
                last_submit = %Seconds(self.last_submit),
                now = %Seconds(now),
                "resync flip needed, to find the vblank phase before a target"
            );
            self.needs_resync_flip = true;
        }
        self.is_damaged |= self.needs_resync_flip;
        due.filter(|&due| due > now)
    }

    /// When to flip only for the timestamp, if a commit waits for a vblank by which the phase will be
    /// unknown.
    fn resync_flip_time(&self, now: Time) -> Option<Time> {
        if self.next_query.is_some() || self.display.refresh.is_variable() {
            return None;
        }
        let vblank = self.clock.grid().time_of(self.awaited_mscs().min()?);
        let phase_will_be_unknown = vblank - self.last_submit > PHASE_TIMEOUT;
        let has_time = vblank - now > self.period() * MIN_RESYNC_PERIODS_AHEAD;
        (phase_will_be_unknown && has_time).then(|| vblank - self.period() * RESYNC_PERIODS_AHEAD)
    }

    /// The vblanks for which queued commits wait.
    pub(super) fn awaited_mscs(&self) -> impl Iterator<Item = Msc> {
        self.queues.values().filter_map(|queue| match queue.blocker() {
            Some(Blocker::Vblank(msc)) => Some(msc),
            _ => None,
        })
    }

    /// The earliest vblank at which a commit applied now could appear. In doubt it gives the earlier one, so
    /// that no frame is shown before its target.
    pub(super) fn reachable_msc(&self, now: Time) -> Msc {
        let grid = self.clock.grid();
        if let CycleState::FlipPending { earliest_msc, .. } = self.state
            && self.clock.is_anchored()
        {
            return earliest_msc.max(grid.msc) + self.clock.min_vblanks_between_flips();
        }
        let next_msc = self.next_msc(now);
        if self.display.ticks.is_some() { next_msc.max(self.msc_after_last_flip) } else { next_msc }
    }

    /// The first vblank that may not have begun yet.
    fn next_msc(&self, now: Time) -> Msc {
        let grid = self.clock.grid();
        if self.next_query.is_some() || self.display.refresh.is_variable() {
            return grid.msc + 1;
        }
        let next = grid.last_at_or_before(now) + 1;
        let predicted = if now >= self.reachable_from(next) { next } else { next - 1 };
        predicted.max(grid.msc + 1)
    }

    /// When the vblank before `msc` is sure to have passed, or when to query the display for it. A flip takes
    /// the first vblank that comes, so one submitted sooner could land before `msc`.
    fn reachable_from(&self, msc: Msc) -> Time {
        let grid = self.clock.grid();
        let previous_msc = msc - 1;
        if previous_msc <= grid.msc {
            return Time::ZERO;
        }
        let previous_vblank = grid.time_of(previous_msc);
        match self.next_query {
            Some(next_query) => previous_vblank.max(next_query),
            None => previous_vblank + self.clock.uncertainty(previous_msc).min(self.period() / 4),
        }
    }

    /// When to check `blocker` again, or `None` if only an event can clear it.
    pub(super) fn wake_time_for(&self, blocker: Blocker, now: Time) -> Option<Time> {
        match blocker {
            Blocker::Time(time) | Blocker::HiddenUntil(time) => Some(time),
            Blocker::Vblank(msc) => {
                let reachable_from = self.reachable_from(msc);
                let mut wake = if reachable_from > now { reachable_from } else { now + self.period() };
                let sleep = wake - now;
                if sleep > self.period() * LONG_SLEEP_PERIODS {
                    // The clock drifts over a long sleep, so wake in time to correct it.
                    wake = wake - self.clock.uncertainty(msc).min(sleep / 2);
                }
                Some(wake)
            }
            Blocker::Fence | Blocker::RelatedCommit | Blocker::FifoBarrier | Blocker::PreviousFrame => None,
        }
    }
}
