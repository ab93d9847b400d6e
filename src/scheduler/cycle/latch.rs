//! Follows one latch through composition and submission to its flip.

use tracing::{debug, trace};

use super::plan::{LatchPlan, LatchReason};
use super::{CycleState, Scheduler};
use crate::scheduler::commit::LatchAttempt;
use crate::scheduler::lead::SAFETY_MARGIN;
use crate::scheduler::log_format::{Millis, Seconds};
use crate::scheduler::queue::{CompletedFlip, SurfaceQueue};
use crate::scheduler::{FlipRequest, PageFlip, Sequence, SurfaceId};
use crate::timing::{Msc, Span, Time};

impl<P> Scheduler<P> {
    /// Call after `Step::Latch`, just before composing.
    pub fn latch(&mut self, now: Time) {
        debug_assert!(
            matches!(self.state, CycleState::Idle(Some(_))),
            "a latch needs a plan, and no flip in flight"
        );
        let CycleState::Idle(Some(plan)) = self.state else { return };
        debug!(msc = %plan.msc, late_by = %Millis(now - plan.due), now = %Seconds(now), "latch began");
        if plan.reason == LatchReason::Deadline {
            // The margin covers reading a commit that came just in time. If that lengthened the lead, the client's next
            // commit would come too late.
            let was_reading_commit = (self.last_commit_time - plan.due).abs() < SAFETY_MARGIN;
            let covered = if was_reading_commit { SAFETY_MARGIN } else { Span::ZERO };
            self.lead.record_wake_delay((now - plan.due - covered).max(Span::ZERO), self.period());
        }
        self.state = CycleState::Composing { plan, latched_at: now };
    }

    /// Call before `composed` with how many pixels were drawn. That is more than the commits damaged if the layout has
    /// changed, or the buffer was out of date.
    pub fn set_drawn_pixels(&mut self, pixels: u64) {
        self.drawn_pixels = pixels;
    }

    fn record_compose_time(&mut self, time: Span) {
        self.lead.record_compose_time(time, self.unlatched_pixels().max(self.drawn_pixels), self.period());
    }

    /// Call after composing. `changed` says whether the picture differs from the one last submitted. Returns
    /// the flip to submit, if there should be one.
    pub fn composed(
        &mut self,
        changed: bool,
        is_visible: impl Fn(SurfaceId) -> bool,
        now: Time,
    ) -> Option<FlipRequest> {
        debug_assert!(matches!(self.state, CycleState::Composing { .. }), "`composed` must follow `latch`");
        let CycleState::Composing { plan, latched_at } = self.state else { return None };
        let throttle_until = if self.display.refresh.is_variable() {
            now + self.period()
        } else {
            let msc = plan.msc.max(self.reachable_msc(latched_at));
            self.clock.grid().time_of(msc + (self.clock.min_vblanks_between_flips() - 1))
        };
        let attempt = LatchAttempt {
            msc: plan.msc,
            due: plan.due,
            latch: latched_at,
            composed: now,
            gpu_composed: None,
        };
        for (&surface, queue) in &mut self.queues {
            queue.set_visible(is_visible(surface), throttle_until, &self.clock, &mut self.steps);
            queue.record_attempt(attempt, self.msc_after_last_flip, &self.clock);
        }
        self.is_damaged = changed;

        let tear = plan.reason == LatchReason::Tearing;
        let needs_flip =
            changed || self.needs_resync_flip || self.queues.values().any(SurfaceQueue::has_unlatched);
        // The plan ignored surfaces that were hidden, and the composition may have shown one of them.
        if tear && !self.queues.values().all(|queue| queue.may_tear(plan.msc, now, &self.clock)) {
            debug!(msc = %plan.msc, "torn flip cancelled, because a visible surface does not allow it");
        } else if !needs_flip {
            debug!(msc = %plan.msc, "no flip, because nothing visible changed");
        } else if let Some(cause) = self.cause_to_hold_back(plan, now) {
            debug!(msc = %plan.msc, cause, now = %Seconds(now), "flip held back for a later vblank");
            self.record_compose_time(now - latched_at);
            self.held_back_msc = Some(plan.msc);
        } else {
            return Some(FlipRequest { tear, vblank: self.clock.grid().time_of(plan.msc) });
        }
        self.state = CycleState::Idle(None);
        None
    }

    /// Call once the flip that `composed` asked for has been handed to the display.
    pub fn submitted(&mut self, now: Time) {
        debug_assert!(
            matches!(self.state, CycleState::Composing { .. }),
            "only one flip may be submitted for each latch"
        );
        let CycleState::Composing { plan, latched_at } = self.state else { return };
        self.record_compose_time(now - latched_at);
        for queue in self.queues.values_mut() {
            queue.flip_submitted(plan.msc, now);
        }
        // A torn flip lands within the refresh that is in progress.
        let tear = plan.reason == LatchReason::Tearing;
        let earliest_msc = self.reachable_msc(latched_at) - i64::from(tear);
        let slack = self.clock.grid().time_of(plan.msc) - now;
        debug!(
            msc = %plan.msc,
            tear,
            compose_time = %Millis(now - latched_at),
            slack = %Millis(slack),
            "flip submitted"
        );
        self.state = CycleState::FlipPending { plan, earliest_msc, latched_at, slack, gpu_wait: Span::ZERO };
        self.is_damaged = false;
        self.held_back_msc = None;
        self.needs_resync_flip = false;
        self.last_submit = now;
    }

    /// Call before `flipped` if the flip had a fence, with the time at which that signalled. `late_submit` is when the
    /// flip really went to the display, if the caller kept it until then.
    pub fn gpu_composed(&mut self, signal_time: Time, late_submit: Option<Time>) {
        let CycleState::FlipPending { latched_at, slack, gpu_wait, .. } = &mut self.state else { return };
        *gpu_wait = (late_submit.unwrap_or(signal_time) - self.last_submit).max(Span::ZERO);
        *slack -= *gpu_wait;
        debug!(gpu_wait = %Millis(*gpu_wait), slack = %Millis(*slack), "the GPU finished composing");
        for queue in self.queues.values_mut() {
            queue.gpu_composed(*latched_at, signal_time, late_submit);
        }
    }

    /// Call when the submitted flip has completed.
    pub fn flipped(&mut self, flip: PageFlip) {
        debug_assert!(
            matches!(self.state, CycleState::FlipPending { .. }),
            "a flip must be reported once, after it was submitted"
        );
        let CycleState::FlipPending { plan, slack, gpu_wait, .. } = self.state else { return };
        self.lead.record_gpu_wait(gpu_wait, self.period());
        let msc = match flip.sequence {
            Sequence::Unknown if flip.torn => self.clock.grid().last_at_or_before(flip.time),
            sequence => self.clock.full_msc(sequence, flip.time),
        };
        trace!(%msc, time = %Seconds(flip.time), torn = flip.torn, "flip completed");
        let old_epoch = self.clock.epoch();
        // A torn flip does not happen at a vblank, so its time says nothing about the phase.
        if !flip.torn {
            let is_after_tick = self.display.ticks.is_some_and(|ticks| ticks.is_emulated);
            let ticks = self.display.exact_grid.filter(|_| is_after_tick);
            self.observe_vblank(msc, ticks.map_or(flip.time, |ticks| ticks.time_of(msc)));
        }
        // The MSC shows a miss only at a fixed rate and within the epoch of the plan.
        if self.clock.epoch() == old_epoch && !self.display.refresh.is_variable() {
            self.record_hit_or_miss(plan, msc, slack);
        }
        self.msc_after_last_flip = msc + self.clock.min_vblanks_between_flips();
        self.finish_flip(Some(CompletedFlip { msc, time: flip.time, torn: flip.torn }));
    }

    fn record_hit_or_miss(&mut self, plan: LatchPlan, msc: Msc, slack: Span) {
        let hit = msc <= plan.msc;
        if !hit && plan.reason != LatchReason::Tearing {
            let guard = Millis(self.lead.guard.get());
            debug!(planned_msc = %plan.msc, %msc, slack = %Millis(slack), %guard, "flip missed its vblank");
        }
        let period = self.period();
        match plan.reason {
            LatchReason::Deadline => self.lead.guard.record_deadline_flip(slack, hit, period),
            LatchReason::SceneFinal | LatchReason::PastDeadline => {
                self.lead.guard.record_immediate_flip(slack, hit)
            }
            LatchReason::Tearing => {}
        }
    }

    /// Call when a pending flip will never be reported. Its frames are discarded, as they may not have been
    /// shown.
    pub fn abandon_flip(&mut self) {
        if let CycleState::FlipPending { plan, .. } = self.state {
            debug!(planned_msc = %plan.msc, "flip abandoned");
            self.finish_flip(None);
        }
    }

    fn finish_flip(&mut self, flip: Option<CompletedFlip>) {
        for queue in self.queues.values_mut() {
            queue.flip_finished(flip, &self.clock, &mut self.steps);
        }
        self.queues.retain(|_, queue| !queue.is_finished());
        self.lead.is_paced = self.queues.values().any(SurfaceQueue::is_paced);
        self.state = CycleState::Idle(None);
    }
}
