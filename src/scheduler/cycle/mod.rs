//! The scheduler of one display: takes commits and vblanks, and says what to do next.

mod latch;
mod plan;
mod prediction;

use std::collections::{BTreeMap, VecDeque};

use tracing::{debug, trace};

use self::plan::{LatchPlan, LatchReason, NextLatch};
use super::blocker::FlipPrediction;
use super::lead::{GuardEstimator, LeadEstimator};
use super::log_format::{Millis, Seconds};
use super::queue::SurfaceQueue;
use super::{Commit, CommitId, DisplayTiming, Step, SurfaceId, VblankClock};
use crate::timing::{Msc, Span, Time};

/// The minimum wait before the display is queried again for a vblank that is overdue.
const MIN_QUERY_INTERVAL: Span = Span::from_micros(50);
/// A vblank counter that is this many periods overdue is taken to have stopped.
const COUNTER_TIMEOUT_PERIODS: i64 = 30;

/// Where the scheduler is in the cycle of latch, submit and flip.
#[derive(Clone, Copy, Debug)]
enum CycleState {
    /// Waiting for the next latch, which may not be planned yet.
    Idle(Option<LatchPlan>),
    Composing {
        plan: LatchPlan,
        latched_at: Time,
    },
    FlipPending {
        plan: LatchPlan,
        /// The earliest vblank at which the flip can land.
        earliest_msc: Msc,
        latched_at: Time,
        /// How long before the planned vblank the display could begin the flip.
        slack: Span,
        /// For how long after the CPU's part of the latch the flip waited for the GPU.
        gpu_wait: Span,
    },
}

/// Schedules the commits of every surface on one display. `P` is the caller's payload, which is passed in
/// with each commit and returned in its completion.
pub struct Scheduler<P> {
    display: DisplayTiming,
    clock: VblankClock,
    lead: LeadEstimator,
    queues: BTreeMap<SurfaceId, SurfaceQueue<P>>,
    /// Steps that are decided and that the caller has not yet taken.
    steps: VecDeque<Step<P>>,
    state: CycleState,
    last_commit_id: CommitId,
    last_commit_time: Time,
    /// The first vblank that the last flip leaves free.
    msc_after_last_flip: Msc,
    /// When the display may next be queried for its latest vblank, or `None` if it cannot be queried.
    next_query: Option<Time>,
    /// Whether the scene has changed, so that a latch is needed even without an unlatched commit.
    is_damaged: bool,
    /// The vblank for which a composition was made but its flip held back.
    held_back_msc: Option<Msc>,
    /// Whether a flip is needed only for its timestamp, to find the vblank phase again.
    needs_resync_flip: bool,
    last_submit: Time,
    /// How many pixels the last composition drew.
    drawn_pixels: u64,
}

impl<P> Scheduler<P> {
    /// With a `fixed_lead`, the lead does not adapt.
    pub fn new(display: DisplayTiming, fixed_lead: Option<Span>, now: Time) -> Self {
        Self {
            display,
            clock: VblankClock::new(display, now),
            lead: LeadEstimator::new(fixed_lead, display.guard),
            queues: BTreeMap::new(),
            steps: VecDeque::new(),
            state: CycleState::Idle(None),
            last_commit_id: CommitId(0),
            last_commit_time: Time::ZERO,
            msc_after_last_flip: Msc(0),
            next_query: Some(Time::ZERO),
            is_damaged: false,
            held_back_msc: None,
            needs_resync_flip: false,
            last_submit: now,
            drawn_pixels: 0,
        }
    }

    pub fn clock(&self) -> &VblankClock {
        &self.clock
    }

    /// How many of a surface's commits are not yet applied, and how many have not completed.
    pub fn backlog(&self, surface: SurfaceId) -> (usize, usize) {
        self.queues.get(&surface).map_or((0, 0), |queue| (queue.queued_count(), queue.uncompleted_count()))
    }

    /// Call when the mode has changed or the display is back. A pending flip must still be reported or
    /// abandoned.
    pub fn reconfigure(&mut self, timing: DisplayTiming, now: Time) {
        debug!(
            period = %Millis(timing.refresh.period.span()),
            variable = timing.refresh.is_variable(),
            guard = %Millis(timing.guard),
            now = %Seconds(now),
            "display reconfigured, so the vblank clock and the guard start again"
        );
        self.clock.restart(timing, now);
        self.lead.guard = GuardEstimator::new(timing.guard);
        self.display = timing;
        self.next_query = Some(Time::ZERO);
        self.is_damaged = true;
        self.forget_planned_vblanks();
    }

    /// Call when the display begins or ceases to accept async flips. Its clock is not affected.
    pub fn set_can_tear(&mut self, can_tear: bool) {
        self.display.can_tear = can_tear;
    }

    /// Queues a commit behind the surface's earlier ones.
    pub fn commit(&mut self, surface: SurfaceId, commit: Commit, payload: P, now: Time) -> CommitId {
        self.last_commit_id.0 += 1;
        self.last_commit_time = now;
        let commit_id = self.last_commit_id;
        let queue = self.queues.entry(surface).or_insert_with(|| SurfaceQueue::new(surface));
        queue.push(commit_id, commit, payload, now);
        self.lead.is_paced |= commit.is_paced();
        if !commit.fenced {
            self.fence_signalled(surface, commit_id, now);
        }
        commit_id
    }

    /// Call when a fenced commit's buffer is ready. Returns the commit's payload if it is still queued.
    pub fn fence_signalled(&mut self, surface: SurfaceId, commit_id: CommitId, now: Time) -> Option<&P> {
        let period = self.period();
        let lead = &self.lead;
        let queue = self.queues.get_mut(&surface)?;
        queue.mark_ready(commit_id, now, lead.guard.get(), |pixels| lead.get(pixels, period))
    }

    /// Clears one of the blockers counted in `Commit::blockers`.
    pub fn clear_blocker(&mut self, surface: SurfaceId, commit_id: CommitId, now: Time) {
        if let Some(queue) = self.queues.get_mut(&surface) {
            queue.clear_blocker(commit_id, now);
        }
    }

    /// Stops newer frames from replacing a queued commit, as its parent's commit is to be applied with it.
    pub fn keep(&mut self, surface: SurfaceId, commit_id: CommitId) {
        if let Some(queue) = self.queues.get_mut(&surface) {
            queue.keep(commit_id);
        }
    }

    /// Removes the targets of the chosen queued commits, and lets newer frames replace them.
    pub fn flush(&mut self, surface: SurfaceId, is_flushed: impl Fn(&P) -> bool, now: Time) {
        if let Some(queue) = self.queues.get_mut(&surface) {
            queue.flush(is_flushed, now);
        }
    }

    /// Discards a destroyed surface's commits, except those in the pending flip.
    pub fn remove_surface(&mut self, surface: SurfaceId) {
        if let Some(queue) = self.queues.get_mut(&surface) {
            queue.surface_removed(&self.clock, &mut self.steps);
            if queue.is_finished() {
                self.queues.remove(&surface);
            }
            self.is_damaged = true;
        }
    }

    /// Call when the scene has changed without a commit.
    pub fn damage(&mut self) {
        self.is_damaged = true;
    }

    /// Takes a step that is already decided, which is an `Apply`, a `Skip` or a `Complete`, and decides no more.
    pub fn next_step(&mut self) -> Option<Step<P>> {
        self.steps.pop_front()
    }

    /// Says what to do next. Call it until it returns `Step::Sleep`, and again after every event.
    pub fn poll(&mut self, now: Time) -> Step<P> {
        if let Some(step) = self.steps.pop_front() {
            return step;
        }
        match self.state {
            CycleState::Composing { .. } => return Step::Sleep(None),
            CycleState::Idle(_) if self.needs_vblank_query(now) => return Step::QueryVblank,
            CycleState::Idle(_) | CycleState::FlipPending { .. } => {}
        }
        let prediction = FlipPrediction {
            clock: &self.clock,
            now,
            reachable_msc: self.reachable_msc(now),
            phase_unknown: self.phase_unknown(now),
        };
        for queue in self.queues.values_mut() {
            self.is_damaged |= queue.apply_unblocked(prediction, &mut self.steps);
        }
        if let Some(step) = self.steps.pop_front() {
            return step;
        }
        match self.state {
            CycleState::Idle(old_plan) => self.latch_or_sleep(old_plan, now),
            CycleState::Composing { .. } | CycleState::FlipPending { .. } => Step::Sleep(None),
        }
    }

    /// Plans the next latch, and says whether it is due or how long to sleep.
    fn latch_or_sleep(&mut self, old_plan: Option<LatchPlan>, now: Time) -> Step<P> {
        let resync_wake = self.schedule_resync_flip(now);
        let next_latch = match old_plan {
            // A deadline that has passed is kept, so that the recording shows how late the wake-up was.
            Some(plan) if plan.reason == LatchReason::Deadline && plan.due <= now => NextLatch::Planned(plan),
            _ => self.plan_latch(now),
        };
        self.state = CycleState::Idle(None);
        let latch_wake = match next_latch {
            NextLatch::Planned(plan) => {
                self.state = CycleState::Idle(Some(plan));
                if old_plan != Some(plan) {
                    self.log_plan(plan, now);
                }
                if plan.due <= now {
                    return Step::Latch;
                }
                Some(plan.due)
            }
            NextLatch::Blocked(blocker) => {
                trace!(%blocker, now = %Seconds(now), "latch cannot be planned yet");
                self.wake_time_for(blocker, now)
            }
            NextLatch::NotNeeded => None,
        };
        let commit_wakes = self.queues.values().filter_map(|queue| self.wake_time_for(queue.blocker()?, now));
        let wake = commit_wakes.chain(latch_wake).chain(resync_wake).min();
        debug_assert!(
            wake.is_none_or(|wake| wake >= now),
            "a wake-up in the past would make the caller spin"
        );
        Step::Sleep(wake)
    }

    /// Takes the reply to `Step::QueryVblank`. After `None` the scheduler relies on prediction until it is
    /// reconfigured.
    pub fn vblank_queried(&mut self, latest: Option<(Msc, Time)>, now: Time) {
        let Some((msc, time)) = latest else {
            self.stop_querying("the display cannot be queried");
            return;
        };
        trace!(%msc, time = %Seconds(time), now = %Seconds(now), "vblank queried");
        self.observe_vblank(msc, time);
        let overdue = now - self.clock.grid().time_of(msc + 1);
        if let Some(longest) = self.display.refresh.longest {
            // With no new frame, a variable-refresh display has its next vblank after its longest period.
            self.next_query = Some((time + longest.span()).max(now + self.period() / 8));
        } else if overdue > self.period() * COUNTER_TIMEOUT_PERIODS {
            self.stop_querying("the vblank counter has stopped");
        } else if overdue >= Span::ZERO {
            self.next_query = Some(now + MIN_QUERY_INTERVAL.max(overdue / 2));
        } else {
            self.next_query = Some(now);
        }
    }

    fn stop_querying(&mut self, cause: &str) {
        if self.next_query.is_some() {
            debug!(cause, "predicting vblanks from flips alone");
        }
        self.next_query = None;
    }

    fn observe_vblank(&mut self, msc: Msc, time: Time) {
        let old_epoch = self.clock.epoch();
        let old_msc = self.clock.grid().msc;
        self.clock.observe(msc, time);
        if self.clock.epoch() == old_epoch {
            debug_assert!(self.clock.grid().msc >= old_msc, "the MSC must not go back within an epoch");
        } else {
            self.msc_after_last_flip = msc + 1;
            self.forget_planned_vblanks();
        }
    }

    /// Drops the plans that name a vblank, because an MSC means nothing in a new epoch.
    fn forget_planned_vblanks(&mut self) {
        self.held_back_msc = None;
        if let CycleState::Idle(plan) = &mut self.state {
            *plan = None;
        }
    }

    fn period(&self) -> Span {
        self.clock.period().span()
    }

    fn unlatched_pixels(&self) -> u64 {
        self.queues.values().map(SurfaceQueue::unlatched_pixels).fold(0, u64::saturating_add)
    }

    fn current_lead(&self) -> Span {
        self.lead.get(self.unlatched_pixels(), self.period())
    }
}
