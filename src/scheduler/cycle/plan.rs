//! The latch policy: when to compose, and whether to flip what was composed.

use tracing::{Level, debug, enabled};

use super::Scheduler;
use crate::scheduler::blocker::{Blocker, FlipPrediction};
use crate::scheduler::log_format::{Millis, Seconds};
use crate::scheduler::queue::SurfaceQueue;
use crate::timing::{Msc, Span, Time};

/// A surface that showed a frame within this many periods is expected to show another.
const ACTIVE_WITHIN_PERIODS: i64 = 8;
/// A redraw waits at least this long for an app's next frame, because at a high refresh rate those periods are shorter
/// than a slow game's frame.
const MIN_REDRAW_WAIT: Span = Span::from_millis(50);

/// Why a latch is due when it is. Every reason but `Deadline` means at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LatchReason {
    /// The scene could still change, so the latch waits until the lead before the vblank.
    Deadline,
    /// No surface is expected to change what the next flip shows, so waiting gains nothing.
    SceneFinal,
    /// The deadline had already passed when the latch was planned.
    PastDeadline,
    /// Every visible surface with a commit to show allows tearing.
    Tearing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LatchPlan {
    /// The vblank to flip at or, for a torn flip, the refresh in progress.
    pub msc: Msc,
    /// When to begin composing.
    pub due: Time,
    pub reason: LatchReason,
}

#[derive(Clone, Copy, Debug)]
pub enum NextLatch {
    Planned(LatchPlan),
    /// A latch is needed, but cannot be planned until this has passed.
    Blocked(Blocker),
    NotNeeded,
}

impl<P> Scheduler<P> {
    pub(super) fn plan_latch(&self, now: Time) -> NextLatch {
        if !self.is_damaged && !self.queues.values().any(SurfaceQueue::has_unlatched) {
            return NextLatch::NotNeeded;
        }
        let reachable_msc = self.reachable_msc(now);
        let current_msc = reachable_msc - 1;
        if self.should_tear(current_msc, now) {
            return NextLatch::Planned(LatchPlan {
                msc: current_msc,
                due: now,
                reason: LatchReason::Tearing,
            });
        }
        let prediction =
            FlipPrediction { clock: &self.clock, now, reachable_msc, phase_unknown: self.phase_unknown(now) };
        if let Some(blocker) =
            self.queues.values().find_map(|queue| queue.blocker_after_clock_change(prediction))
        {
            return NextLatch::Blocked(blocker);
        }

        let grid = self.clock.grid();
        let mut msc = reachable_msc;
        if !self.display.refresh.is_variable() {
            msc = msc.max(grid.last_at_or_before(now) + 1);
        }
        if let Some(held_back_msc) = self.held_back_msc {
            msc = msc.max(held_back_msc + 1);
        }
        if msc > reachable_msc {
            // Commits that are aimed at `msc` cannot be applied yet, and a latch without them would make them
            // late.
            return NextLatch::Blocked(Blocker::Vblank(reachable_msc + 1));
        }

        if let Some(blocker) = self.redraw_blocker(msc, now) {
            return NextLatch::Blocked(blocker);
        }

        let deadline = grid.time_of(msc) - self.current_lead();
        let idle_since = now - self.period() * ACTIVE_WITHIN_PERIODS;
        NextLatch::Planned(if self.queues.values().all(|queue| queue.is_final_for_next_flip(idle_since)) {
            LatchPlan { msc, due: now, reason: LatchReason::SceneFinal }
        } else if deadline <= now {
            LatchPlan { msc, due: now, reason: LatchReason::PastDeadline }
        } else {
            LatchPlan { msc, due: deadline, reason: LatchReason::Deadline }
        })
    }

    /// Under adaptive or variable refresh the display is busy for a period after each flip, which could make a frame
    /// late. So a flip for only the cursor or the HUD waits to go with a frame if one is expected soon.
    fn redraw_blocker(&self, msc: Msc, now: Time) -> Option<Blocker> {
        let apps = || self.queues.values().filter(|queue| !queue.is_cursor());
        let has_fixed_rate = self.display.ticks.is_none() && !self.display.refresh.is_variable();
        if has_fixed_rate || apps().any(SurfaceQueue::has_unlatched) {
            return None;
        }
        let wait = MIN_REDRAW_WAIT.max(self.period() * ACTIVE_WITHIN_PERIODS);
        // An occasional frame, as for a blinking caret, must not freeze the cursor.
        let animating = apps().filter(|queue| queue.draws_more_often_than(wait));
        let last_frame = animating.filter_map(SurfaceQueue::last_frame_time).max();
        let active_until = last_frame.map(|time| time + wait).filter(|&until| until > now);
        let free_msc = msc + self.clock.min_vblanks_between_flips();
        let free_time = now.max(self.clock.grid().time_of(msc)) + self.period();
        let target_that_would_be_missed = || {
            apps().filter_map(SurfaceQueue::blocker).find(|&blocker| match blocker {
                Blocker::Vblank(target) => (msc + 1..free_msc).contains(&target),
                Blocker::Time(target) => target < free_time,
                _ => false,
            })
        };
        active_until.map(Blocker::Time).or_else(target_that_would_be_missed)
    }

    /// Whether some surface with an unlatched commit allows tearing, and no visible one forbids it.
    fn should_tear(&self, current_msc: Msc, now: Time) -> bool {
        let with_unlatched = || self.queues.values().filter(|queue| queue.has_unlatched());
        let may_tear = |queue: &SurfaceQueue<P>| queue.may_tear(current_msc, now, &self.clock);
        self.display.can_tear
            && with_unlatched().any(may_tear)
            && with_unlatched().filter(|queue| queue.is_visible()).all(may_tear)
    }

    pub(super) fn log_plan(&mut self, plan: LatchPlan, now: Time) {
        if !enabled!(Level::DEBUG) {
            return;
        }
        self.lead.log_change(self.unlatched_pixels(), self.period());
        debug!(
            msc = %plan.msc,
            reason = ?plan.reason,
            due = %Seconds(plan.due),
            vblank = %Seconds(self.clock.grid().time_of(plan.msc)),
            lead = %Millis(self.current_lead()),
            now = %Seconds(now),
            "latch planned"
        );
    }

    /// Why a composition should not be flipped, if there is a reason.
    ///
    /// A flip that misses its vblank stays pending until the next one, which makes every frame meant for that
    /// one late as well. <https://docs.kernel.org/gpu/drm-kms.html#atomic-mode-setting>
    pub(super) fn cause_to_hold_back(&self, plan: LatchPlan, now: Time) -> Option<&'static str> {
        let active_since = now - self.period() * ACTIVE_WITHIN_PERIODS;
        let expects_next_vblank =
            |queue: &SurfaceQueue<P>| !queue.has_unlatched() && queue.is_active_since(active_since);
        let could_delay_another = || self.queues.values().any(expects_next_vblank);
        let may_hold_back = match plan.reason {
            LatchReason::Deadline | LatchReason::PastDeadline => true,
            LatchReason::SceneFinal => could_delay_another(),
            LatchReason::Tearing => false,
        };
        // A flip is held back at most once in a row, and never under variable refresh.
        if !may_hold_back || self.held_back_msc.is_some() || self.display.refresh.is_variable() {
            return None;
        }
        let grid = self.clock.grid();
        let vblank = grid.time_of(plan.msc);
        if now >= vblank {
            let next_deadline = grid.time_of(grid.last_at_or_before(now) + 1) - self.current_lead();
            return (now < next_deadline).then_some("the vblank has passed");
        }
        let is_likely_to_miss = plan.reason != LatchReason::Deadline && now > vblank - self.lead.guard.get();
        (is_likely_to_miss && could_delay_another()).then_some("a miss would delay another surface")
    }
}
