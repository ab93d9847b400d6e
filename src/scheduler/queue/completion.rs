//! Takes a surface's applied commits through latch and flip, and completes them in order.

use std::collections::VecDeque;

use tracing::{debug, trace};

use super::{CommitState, FifoBarrier, SurfaceQueue, TrackedCommit};
use crate::scheduler::commit::{CommitStamps, LatchAttempt};
use crate::scheduler::log_format::{Millis, Seconds};
use crate::scheduler::target::{PreviousFrame, ResolvedTarget};
use crate::scheduler::{CommitOutcome, Completion, Shown, Step, Tearing, VblankClock};
use crate::timing::{Msc, Span, Time};

/// A `PageFlip` whose sequence number has been widened to a full MSC.
#[derive(Clone, Copy, Debug)]
pub struct CompletedFlip {
    pub msc: Msc,
    pub time: Time,
    pub torn: bool,
}

impl<P> SurfaceQueue<P> {
    /// Records `attempt` for each unlatched commit that has had none.
    ///
    /// If a commit could have made an earlier vblank, from `msc_after_last_flip` on, that vblank is recorded
    /// instead, so that the recording shows that the compositor woke too late for it.
    pub fn record_attempt(&mut self, attempt: LatchAttempt, msc_after_last_flip: Msc, clock: &VblankClock) {
        let grid = clock.grid();
        let previous_frame = self.previous_frame;
        for (_, TrackedCommit { commit, stamps, unblocked_at, .. }) in self.unlatched_mut() {
            if stamps.attempt.is_some() {
                continue;
            }
            let allowed_msc = ResolvedTarget::new(commit, previous_frame, clock).first_safe_msc(clock);
            let possible_msc = grid
                .first_at_or_after(*unblocked_at + stamps.lead)
                .max(msc_after_last_flip)
                .max(allowed_msc.unwrap_or(Msc(0)));
            let overslept = possible_msc < attempt.msc && !clock.refresh().is_variable();
            stamps.attempt = Some(if overslept {
                LatchAttempt { msc: possible_msc, due: grid.time_of(possible_msc) - stamps.lead, ..attempt }
            } else {
                attempt
            });
        }
    }

    /// Notes whether a composition showed the surface. If not, its unlatched commits are discarded, and its
    /// fifo barrier clears at `throttle_until` so that the client keeps running.
    pub fn set_visible(
        &mut self,
        is_visible: bool,
        throttle_until: Time,
        clock: &VblankClock,
        steps: &mut VecDeque<Step<P>>,
    ) {
        self.is_visible = is_visible;
        if !is_visible {
            self.move_unlatched_to(CommitState::Decided(CommitOutcome::Hidden));
            self.complete_decided(clock, steps);
            if self.barrier == FifoBarrier::Set {
                self.barrier = FifoBarrier::SetUntil(throttle_until);
            }
        }
    }

    /// Puts the unlatched commits in flight for vblank `msc`, and clears the fifo barrier.
    pub fn flip_submitted(&mut self, msc: Msc, now: Time) {
        debug_assert_eq!(self.applied.len(), self.unlatched_count, "only one flip may be in flight");
        let surface = self.surface;
        for (_, tracked) in self.unlatched_mut() {
            debug!(surface, commit = tracked.id.0, %msc, "commit latched");
            tracked.stamps.submit = Some(now);
        }
        self.move_unlatched_to(CommitState::InFlight);
        if self.barrier == FifoBarrier::Set {
            self.barrier = FifoBarrier::Clear;
        }
    }

    /// Adds the GPU's part of the latch that began at `latched_at` to the stamps of the commits in flight.
    pub fn gpu_composed(&mut self, latched_at: Time, signal_time: Time, late_submit: Option<Time>) {
        let in_flight = self.applied.iter_mut().filter(|(state, _)| *state == CommitState::InFlight);
        for (_, TrackedCommit { stamps, .. }) in in_flight {
            stamps.submit = late_submit.or(stamps.submit);
            if let Some(attempt) = stamps.attempt.as_mut().filter(|attempt| attempt.latch == latched_at) {
                attempt.gpu_composed = Some(signal_time).filter(|&time| time > attempt.composed);
            }
        }
    }

    /// Completes the commits in flight. Without a `flip` they are discarded as hidden.
    pub fn flip_finished(
        &mut self,
        flip: Option<CompletedFlip>,
        clock: &VblankClock,
        steps: &mut VecDeque<Step<P>>,
    ) {
        while let Some((CommitState::InFlight, tracked)) = self.applied.front() {
            let is_frame = tracked.commit.is_frame();
            let outcome = match flip {
                Some(flip) => CommitOutcome::Shown(self.shown(tracked, flip, clock)),
                None => CommitOutcome::Hidden,
            };
            self.applied[0].0 = CommitState::Decided(outcome);
            self.complete_decided(clock, steps);
            if let Some(CompletedFlip { msc, time, .. }) = flip
                && is_frame
            {
                if let Some(previous) = self.previous_frame.filter(|previous| previous.time < time) {
                    self.frame_interval = time - previous.time;
                }
                self.previous_frame = Some(PreviousFrame { epoch: clock.epoch(), msc, time });
            }
        }
        debug_assert_eq!(
            self.applied.len(),
            self.unlatched_count,
            "a flip must complete every commit that was in flight or waiting behind one"
        );
    }

    /// Works out `earliestPresentTime` and `presentMargin` for a commit that `flip` showed.
    ///
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingGOOGLE.html>
    fn shown(&self, tracked: &TrackedCommit<P>, flip: CompletedFlip, clock: &VblankClock) -> Shown {
        let CompletedFlip { msc, time, torn } = flip;
        let grid = clock.grid();
        let ready_with_lead = tracked.stamps.ready.unwrap_or(time) + tracked.stamps.lead;
        let (earliest_msc, earliest_time) = if torn || tracked.commit.tearing == Tearing::Always {
            (msc, time)
        } else if clock.refresh().is_variable() {
            let after_previous =
                self.previous_frame.map_or(Time::ZERO, |previous| previous.time + grid.period.span());
            let possible_time = ready_with_lead.max(after_previous);
            let was_held_by_target =
                self.resolve_target(&tracked.commit, clock).min_time > Some(possible_time);
            (msc, if was_held_by_target { possible_time.min(time) } else { time })
        } else {
            let after_previous = self
                .previous_frame
                .map_or(Msc(0), |previous| previous.msc_on(clock) + clock.min_vblanks_between_flips());
            let possible_msc = grid.first_at_or_after(ready_with_lead).max(after_previous).min(msc);
            (possible_msc, time - grid.period.times(msc - possible_msc))
        };
        debug_assert!(
            earliest_msc <= msc && earliest_time <= time,
            "the earliest possible flip must not be after the real one"
        );
        let margin = if torn { Span::ZERO } else { (earliest_time - ready_with_lead).max(Span::ZERO) };
        Shown { msc, time, torn, earliest_msc, earliest_time, margin }
    }

    /// Discards the commits of a destroyed surface, except those in flight, which will still be shown.
    pub fn surface_removed(&mut self, clock: &VblankClock, steps: &mut VecDeque<Step<P>>) {
        let destroyed = CommitState::Decided(CommitOutcome::Destroyed);
        self.move_unlatched_to(destroyed);
        self.applied.extend(self.queued.drain(..).map(|tracked| (destroyed, tracked)));
        self.is_removed = true;
        self.is_visible = false;
        self.blocker = None;
        self.complete_decided(clock, steps);
    }

    /// Completes the oldest commits, up to the first whose outcome is not yet known.
    pub(super) fn complete_decided(&mut self, clock: &VblankClock, steps: &mut VecDeque<Step<P>>) {
        while let Some(&(CommitState::Decided(outcome), _)) = self.applied.front() {
            let Some((_, tracked)) = self.applied.pop_front() else { break };
            debug_assert!(
                tracked.id > self.last_completed,
                "commits must complete once each, in commit order"
            );
            self.last_completed = tracked.id;
            self.complete(tracked, outcome, clock, steps);
        }
        debug_assert!(
            self.uncompleted_count() >= self.uncompleted_frames as usize,
            "a frame must not leave the queue without a completion"
        );
    }

    pub(super) fn complete(
        &mut self,
        tracked: TrackedCommit<P>,
        outcome: CommitOutcome,
        clock: &VblankClock,
        steps: &mut VecDeque<Step<P>>,
    ) {
        let target = self.resolve_target(&tracked.commit, clock);
        // A commit that was held until a vblank, because the one before might have been early, was due at that one.
        let awaited_msc =
            tracked.awaited_vblank.filter(|&(epoch, _)| epoch == clock.epoch()).map(|(_, msc)| msc);
        let stamps = CommitStamps {
            target_time: target.requested_time,
            target_msc: target.first_allowed_msc(clock).max(awaited_msc),
            ..tracked.stamps
        };
        let surface = self.surface;
        let commit = tracked.id.0;
        match outcome {
            CommitOutcome::Shown(shown) => debug!(
                surface,
                commit,
                msc = %shown.msc,
                target_msc = stamps.target_msc.map(|msc| msc.0),
                earliest_msc = %shown.earliest_msc,
                margin = %Millis(shown.margin),
                time = %Seconds(shown.time),
                "commit presented"
            ),
            CommitOutcome::Applied => trace!(surface, commit, "commit needs no flip"),
            reason => debug!(surface, commit, ?reason, "commit discarded"),
        }
        self.uncompleted_frames -= u32::from(tracked.commit.is_frame());
        steps.push_back(Step::Complete(Completion {
            surface,
            payload: tracked.payload,
            outcome,
            stamps,
            period: clock.period(),
            tick: clock.tick(),
        }));
    }
}
