//! One surface's commits: queues them, and applies each in order once nothing blocks it.

mod completion;
mod habit;
mod replacement;

use std::collections::VecDeque;

use tracing::{debug, trace};

pub use self::completion::CompletedFlip;
use self::habit::WaitingHabit;
use super::blocker::{Blocker, FlipPrediction};
use super::commit::CommitStamps;
use super::log_format::Seconds;
use super::target::{PreviousFrame, ResolvedTarget};
use super::{Commit, CommitId, CommitOutcome, Content, Step, SurfaceId, Target, Tearing, VblankClock};
use crate::timing::{Msc, Span, Time};

/// How far an applied commit has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CommitState {
    /// Part of the scene, and waiting for a latch.
    Unlatched,
    /// Part of the flip that is pending.
    InFlight,
    /// Its outcome is known, and is reported once the commits before it have completed.
    Decided(CommitOutcome),
}

/// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:set_barrier>
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum FifoBarrier {
    #[default]
    Clear,
    /// Set until the next flip is submitted.
    Set,
    /// Set until this time. No flip is submitted for a hidden surface, so the clock throttles it instead.
    SetUntil(Time),
}

struct TrackedCommit<P> {
    id: CommitId,
    commit: Commit,
    payload: P,
    stamps: CommitStamps,
    /// When it last stopped waiting for a fence, a related commit, the throttle or an earlier commit.
    unblocked_at: Time,
    /// The vblank that it last waited for, and the clock's epoch then.
    awaited_vblank: Option<(u32, Msc)>,
}

/// The commits of one surface that have not completed, oldest first.
pub struct SurfaceQueue<P> {
    surface: SurfaceId,
    /// Commits that are not yet applied.
    queued: VecDeque<TrackedCommit<P>>,
    /// Commits that are applied and have not completed.
    applied: VecDeque<(CommitState, TrackedCommit<P>)>,
    /// Commits that were replaced while still queued, and whose completions must follow the unlatched commits'.
    skipped: Vec<TrackedCommit<P>>,
    /// How many commits at the end of `applied` are `Unlatched`. No others are.
    unlatched_count: usize,
    /// The clock's epoch when the first unlatched commit was applied.
    unlatched_epoch: u32,
    uncompleted_frames: u32,
    /// The newest commit that has left `applied`, to check the order of completions.
    last_completed: CommitId,
    barrier: FifoBarrier,
    /// Whether the last commit waited on the fifo barrier. The next is expected to do the same.
    waits_on_barrier: bool,
    waiting_habit: WaitingHabit,
    /// Whether the last commit was that of a synchronized subsurface.
    is_synchronized: bool,
    is_paced: bool,
    is_cursor: bool,
    previous_frame: Option<PreviousFrame>,
    /// The time between the flips of its last two frames, or zero until it has shown two.
    frame_interval: Span,
    /// What the first queued commit was waiting for when it was last checked.
    blocker: Option<Blocker>,
    is_visible: bool,
    is_removed: bool,
}

impl<P> SurfaceQueue<P> {
    pub fn new(surface: SurfaceId) -> Self {
        Self {
            surface,
            queued: VecDeque::new(),
            applied: VecDeque::new(),
            skipped: Vec::new(),
            unlatched_count: 0,
            unlatched_epoch: 0,
            uncompleted_frames: 0,
            last_completed: CommitId(0),
            barrier: FifoBarrier::Clear,
            waits_on_barrier: false,
            waiting_habit: WaitingHabit::default(),
            is_synchronized: false,
            is_paced: false,
            is_cursor: false,
            previous_frame: None,
            frame_interval: Span::ZERO,
            blocker: None,
            is_visible: false,
            is_removed: false,
        }
    }

    /// How many commits are not yet applied.
    pub fn queued_count(&self) -> usize {
        self.queued.len()
    }

    /// How many commits have not completed, whether applied or not.
    pub fn uncompleted_count(&self) -> usize {
        self.queued.len() + self.skipped.len() + self.applied.len()
    }

    pub fn blocker(&self) -> Option<Blocker> {
        self.blocker
    }

    /// Whether the surface is destroyed and none of its commits waits for a flip.
    pub fn is_finished(&self) -> bool {
        self.is_removed && self.applied.is_empty()
    }

    /// Whether the last composition showed the surface.
    pub fn is_visible(&self) -> bool {
        self.is_visible
    }

    /// Whether the newest frame asked for a particular vblank. The next is expected to do the same.
    pub fn is_paced(&self) -> bool {
        self.is_paced
    }

    pub fn is_cursor(&self) -> bool {
        self.is_cursor
    }

    /// Whether an applied commit is waiting for the next latch.
    pub fn has_unlatched(&self) -> bool {
        self.unlatched_count > 0
    }

    pub fn last_frame_time(&self) -> Option<Time> {
        self.previous_frame.map(|previous| previous.time)
    }

    /// Whether its last two frames, if it has had two, were shown less than `span` apart.
    pub fn draws_more_often_than(&self, span: Span) -> bool {
        self.frame_interval < span
    }

    /// Whether the surface has shown a frame since `time`, or has a commit queued.
    pub fn is_active_since(&self, time: Time) -> bool {
        !self.queued.is_empty() || self.last_frame_time() >= Some(time)
    }

    /// Whether the client is expected to commit nothing more that would change the next flip. A surface is idle
    /// if it has shown no frame since `idle_since`.
    pub fn is_final_for_next_flip(&self, idle_since: Time) -> bool {
        // An idle synchronized subsurface, such as a window's border, changes only with its parent.
        let follows_parent = self.is_synchronized && !self.is_active_since(idle_since);
        if (!self.is_visible || follows_parent) && !self.has_unlatched() {
            return true;
        }
        let is_behind_barrier = self.barrier == FifoBarrier::Set && self.waits_on_barrier;
        match self.blocker {
            None => {
                let has_frame = self.unlatched().any(|tracked| tracked.commit.is_frame());
                is_behind_barrier || (has_frame && self.waiting_habit.waits_for_each_flip())
            }
            // The commit could be unblocked, or replaced, at any moment.
            Some(Blocker::Fence | Blocker::RelatedCommit) => is_behind_barrier,
            Some(_) => is_behind_barrier || !self.is_first_replaceable(),
        }
    }

    pub fn push(&mut self, id: CommitId, commit: Commit, payload: P, now: Time) {
        debug_assert!(
            self.queued.back().is_none_or(|last| last.id < id),
            "commits must be queued in the order of their ids"
        );
        trace!(
            surface = self.surface,
            commit = id.0,
            now = %Seconds(now),
            request = ?commit,
            "commit queued"
        );
        let stamps = CommitStamps { commit: now, queued: self.uncompleted_frames, ..CommitStamps::default() };
        self.waiting_habit.observe(
            &commit,
            self.uncompleted_frames > 0,
            self.last_frame_time().map(|flip| now - flip),
        );
        self.is_synchronized = commit.is_cached;
        self.is_cursor = commit.is_cursor;
        self.uncompleted_frames += u32::from(commit.is_frame());
        self.is_paced = commit.is_paced() || (self.is_paced && !commit.is_frame());
        self.waits_on_barrier = commit.wait_barrier;
        let tracked = TrackedCommit { id, commit, payload, stamps, unblocked_at: now, awaited_vblank: None };
        self.queued.push_back(tracked);
    }

    fn find_queued(&mut self, id: CommitId) -> Option<&mut TrackedCommit<P>> {
        let index = self.queued.binary_search_by_key(&id, |tracked| tracked.id).ok()?;
        self.queued.get_mut(index)
    }

    /// Marks a queued commit's buffer as ready, and returns its payload. `lead_for` takes a number of pixels.
    pub fn mark_ready(
        &mut self,
        id: CommitId,
        now: Time,
        guard: Span,
        lead_for: impl Fn(u64) -> Span,
    ) -> Option<&P> {
        let tracked = self.find_queued(id)?;
        tracked.stamps.ready = Some(now);
        tracked.stamps.guard = guard;
        tracked.stamps.lead = lead_for(tracked.commit.pixels());
        tracked.unblocked_at = now;
        Some(&tracked.payload)
    }

    pub fn clear_blocker(&mut self, id: CommitId, now: Time) {
        if let Some(tracked) = self.find_queued(id) {
            tracked.commit.blockers = tracked.commit.blockers.saturating_sub(1);
            tracked.commit.is_replaceable = false;
            tracked.unblocked_at = now;
        }
    }

    /// Clears the target, the minimum interval and `set_barrier` of the chosen queued commits.
    pub fn flush(&mut self, is_flushed: impl Fn(&P) -> bool, now: Time) {
        for tracked in self.queued.iter_mut().filter(|tracked| is_flushed(&tracked.payload)) {
            debug!(surface = self.surface, commit = tracked.id.0, "commit flushed, so it loses its target");
            tracked.commit.target = Target::None;
            tracked.commit.min_interval = 0;
            tracked.commit.set_barrier = false;
            tracked.awaited_vblank = None;
            tracked.unblocked_at = now;
        }
    }

    fn resolve_target(&self, commit: &Commit, clock: &VblankClock) -> ResolvedTarget {
        ResolvedTarget::new(commit, self.previous_frame, clock)
    }

    /// What keeps a commit from being applied, if anything. This is the only readiness rule.
    fn blocker_of(&self, tracked: &TrackedCommit<P>, prediction: FlipPrediction) -> Option<Blocker> {
        let commit = &tracked.commit;
        // https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier
        if commit.wait_barrier {
            match self.barrier {
                FifoBarrier::Set => return Some(Blocker::FifoBarrier),
                FifoBarrier::SetUntil(time) if prediction.now < time => {
                    return Some(Blocker::HiddenUntil(time));
                }
                FifoBarrier::SetUntil(_) | FifoBarrier::Clear => {}
            }
        }
        let counts_from_previous = commit.target.is_relative() || commit.min_interval > 0;
        if counts_from_previous && !self.applied.is_empty() {
            return Some(Blocker::PreviousFrame);
        }
        if let Some(blocker) = prediction.blocker_for(self.resolve_target(commit, prediction.clock)) {
            return Some(blocker);
        }
        if tracked.stamps.ready.is_none() {
            return Some(Blocker::Fence);
        }
        (commit.blockers > 0).then_some(Blocker::RelatedCommit)
    }

    /// What the unlatched commits must wait for again, if the clock has begun a new epoch since they were
    /// applied.
    pub fn blocker_after_clock_change(&self, prediction: FlipPrediction) -> Option<Blocker> {
        if self.unlatched_epoch == prediction.clock.epoch() {
            return None;
        }
        self.unlatched().find_map(|tracked| {
            prediction.blocker_for(self.resolve_target(&tracked.commit, prediction.clock).without_msc())
        })
    }

    /// Applies queued commits in order, up to the first that is blocked. Returns whether it applied any.
    pub fn apply_unblocked(&mut self, prediction: FlipPrediction, steps: &mut VecDeque<Step<P>>) -> bool {
        let old_blocker = self.blocker.take();
        let mut has_applied = false;
        while let Some(first) = self.queued.front() {
            self.blocker = self.blocker_of(first, prediction);
            if let Some(blocker) = self.blocker {
                let commit = first.id.0;
                let has_skipped = self.skip_replaced(prediction, steps);
                if has_skipped {
                    continue;
                }
                if has_applied || self.blocker != old_blocker {
                    let now = Seconds(prediction.now);
                    debug!(surface = self.surface, commit, %blocker, %now, "commit blocked");
                }
                if let Blocker::Vblank(msc) = blocker {
                    self.queued[0].awaited_vblank = Some((prediction.clock.epoch(), msc));
                }
                break;
            }
            let Some(mut tracked) = self.queued.pop_front() else { break };
            let was_behind_blocked_commit = old_blocker.is_some() && has_applied;
            if was_behind_blocked_commit {
                tracked.unblocked_at = prediction.now;
            }
            self.apply(tracked, prediction, steps);
            has_applied = true;
        }
        has_applied
    }

    fn apply(
        &mut self,
        mut tracked: TrackedCommit<P>,
        prediction: FlipPrediction,
        steps: &mut VecDeque<Step<P>>,
    ) {
        let clock = prediction.clock;
        debug_assert!(
            tracked.stamps.ready.is_some() && tracked.commit.blockers == 0,
            "a commit must not be applied before its buffer and its related commits are ready"
        );
        // A display can break its own timing, so only the predicted flip can be checked, not the real one.
        debug_assert!(
            !prediction.is_early_for(self.resolve_target(&tracked.commit, clock)),
            "a commit must not be applied while the next flip would show it before its target"
        );
        trace!(
            surface = self.surface,
            commit = tracked.id.0,
            reachable_msc = %prediction.reachable_msc,
            now = %Seconds(prediction.now),
            "commit applied"
        );
        steps.push_back(Step::Apply { surface: self.surface });
        if let FifoBarrier::SetUntil(time) = self.barrier
            && tracked.commit.wait_barrier
        {
            tracked.unblocked_at = tracked.unblocked_at.max(time);
        }
        // Only a new buffer or an unmap replaces earlier content; a commit without a buffer discards nothing.
        // https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:discarded
        match tracked.commit.content {
            Content::StateOnly if !tracked.commit.set_barrier => {
                self.complete(tracked, CommitOutcome::Applied, clock, steps);
                return;
            }
            Content::Frame { pixels } => {
                // The damage of the frames that it replaces has yet to be composed.
                tracked.commit.content = Content::Frame { pixels: pixels.max(self.unlatched_pixels()) };
                self.move_unlatched_to(CommitState::Decided(CommitOutcome::Replaced));
            }
            Content::Unmap => self.move_unlatched_to(CommitState::Decided(CommitOutcome::Replaced)),
            Content::StateOnly | Content::FeedbackOnly => {}
        }
        if tracked.commit.set_barrier {
            self.barrier = FifoBarrier::Set;
        }
        if self.unlatched_count == 0 {
            self.unlatched_epoch = clock.epoch();
        }
        self.applied.push_back((CommitState::Unlatched, tracked));
        self.unlatched_count += 1;
        self.complete_decided(clock, steps);
    }

    fn unlatched(&self) -> impl Iterator<Item = &TrackedCommit<P>> {
        self.applied.range(self.applied.len() - self.unlatched_count..).map(|(_, tracked)| tracked)
    }

    fn unlatched_mut(&mut self) -> impl Iterator<Item = &mut (CommitState, TrackedCommit<P>)> {
        let first = self.applied.len() - self.unlatched_count;
        self.applied.range_mut(first..)
    }

    fn move_unlatched_to(&mut self, new_state: CommitState) {
        for (state, _) in self.unlatched_mut() {
            debug_assert_eq!(*state, CommitState::Unlatched, "a commit is latched or discarded only once");
            *state = new_state;
        }
        self.unlatched_count = 0;
        let replaced = CommitState::Decided(CommitOutcome::Replaced);
        self.applied.extend(self.skipped.drain(..).map(|tracked| (replaced, tracked)));
    }

    /// How many pixels the next latch must compose. A frame replaces every unlatched commit before it, so
    /// only the first can be a frame.
    pub fn unlatched_pixels(&self) -> u64 {
        self.unlatched().next().map_or(0, |tracked| tracked.commit.pixels())
    }

    /// Whether every unlatched commit may be flipped at `now`, in the middle of refresh `current_msc`.
    pub fn may_tear(&self, current_msc: Msc, now: Time, clock: &VblankClock) -> bool {
        self.unlatched().all(|TrackedCommit { commit, .. }| {
            let is_late = self.previous_frame.is_some_and(|previous| previous.msc_on(clock) < current_msc);
            let allows_tearing = match commit.tearing {
                Tearing::Never => false,
                Tearing::Always if !commit.set_barrier => true,
                // The fifo barrier guarantees each frame a refresh of its own, so such a frame tears only if
                // late.
                Tearing::Always | Tearing::IfLate => is_late,
            };
            let target = self.resolve_target(commit, clock);
            allows_tearing && target.min_time <= Some(now) && target.min_msc <= Some(current_msc)
        })
    }
}
