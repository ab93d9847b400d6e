//! The latch policy: when to compose, and whether to flip what was composed.

use super::Scheduler;
use crate::scheduler::outlook::{Outlook, Wait};
use crate::scheduler::queue::Queue;
use crate::timing::{Msc, Time};

/// A surface that showed a frame within this many periods is expected to show another.
const ACTIVE_WITHIN: i64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Deadline,
    /// Nothing more can join, so waiting gains nothing.
    Settled,
    /// The deadline had already passed.
    Late,
    Tear,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub msc: Msc,
    pub due: Time,
    pub reason: Reason,
}

impl<P> Scheduler<P> {
    /// The next latch, or what must happen before it can be planned.
    pub(super) fn plan(&self, now: Time) -> Result<Plan, Wait> {
        let dirty = || self.queues.values().filter(|queue| queue.is_dirty());
        if dirty().next().is_none() && !self.damaged {
            return Err(Wait::Empty);
        }
        let (grid, open) = (self.clock.grid(), self.open(now));
        let next =
            if self.display.refresh.is_variable() { open } else { open.max(grid.last_at_or_before(now) + 1) };
        let may_tear = |queue: &Queue<P>| queue.may_tear(open - 1, now, &self.clock);
        if self.display.can_tear
            && dirty().any(may_tear)
            && dirty().filter(|queue| queue.is_visible()).all(may_tear)
        {
            return Ok(Plan { msc: open - 1, due: now, reason: Reason::Tear });
        }
        let outlook = Outlook { clock: &self.clock, now, open, phase_unknown: self.phase_unknown(now) };
        if let Some(wait) = self.queues.values().find_map(|queue| queue.overtaken(outlook)) {
            return Err(wait);
        }
        let msc = self.given_up.map_or(next, |given_up| next.max(given_up + 1));
        let deadline = grid.time_of(msc) - self.lead();
        if msc > open {
            // Commits that are legal only for `msc` cannot be applied yet, and must not be left behind.
            return Err(Wait::Vblank(open + 1));
        }
        let (due, reason) = match self.queues.values().all(Queue::is_settled) {
            true => (now, Reason::Settled),
            false if deadline <= now => (now, Reason::Late),
            false => (deadline, Reason::Deadline),
        };
        Ok(Plan { msc, due, reason })
    }

    /// A flip that misses its vblank takes the next one with it, at the cost of every frame that was meant for that.
    pub(super) fn should_hold_back(&self, plan: Plan, now: Time) -> bool {
        let may_wait = matches!(plan.reason, Reason::Deadline | Reason::Late) && self.given_up.is_none();
        if !may_wait || self.display.refresh.is_variable() {
            return false;
        }
        let grid = self.clock.grid();
        let vblank = grid.time_of(plan.msc);
        if now >= vblank {
            let next = grid.last_at_or_before(now) + 1;
            return now < grid.time_of(next) - self.lead();
        }
        let since = now - self.period() * ACTIVE_WITHIN;
        let others_at_stake =
            || self.queues.values().any(|queue| !queue.is_dirty() && queue.is_active_since(since));
        plan.reason == Reason::Late && now > vblank - self.lead.guard() && others_at_stake()
    }
}
