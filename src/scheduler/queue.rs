//! One surface's commits, from arrival to answer.

use std::collections::VecDeque;

use super::commit::{Attempt, Trace};
use super::outlook::{Outlook, Wait};
use super::target::{Bound, Previous};
use super::{
    Commit, CommitId, CommitOutcome, Completion, Content, Shown, Step, SurfaceId, Target, Tearing,
    VblankClock,
};
use crate::timing::{Msc, Span, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Applied,
    InFlight,
    /// Held back until the commits before it are answered.
    Done(CommitOutcome),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Barrier {
    #[default]
    Clear,
    Set,
    /// Nothing is flipped for a hidden surface, so the clock throttles it.
    Until(Time),
}

struct Entry<P> {
    commit_id: CommitId,
    commit: Commit,
    payload: P,
    trace: Trace,
    /// When the last fence, hold, throttle or earlier commit let it go.
    free_since: Time,
}

pub struct Queue<P> {
    id: SurfaceId,
    /// Applied and not yet answered.
    taken: VecDeque<(Stage, Entry<P>)>,
    queued: VecDeque<Entry<P>>,
    /// The last this many of `taken` include all that are merely applied.
    unlatched: usize,
    /// The clock's epoch when the first of those was applied.
    applied_epoch: u32,
    unanswered_frames: u32,
    barrier: Barrier,
    /// Whether the last commit waited on the barrier, as the next one then will.
    waits: bool,
    was_paced: bool,
    previous: Option<Previous>,
    wait: Wait,
    visible: bool,
    removed: bool,
}

impl<P> Queue<P> {
    pub fn new(id: SurfaceId) -> Self {
        Self {
            id,
            taken: VecDeque::new(),
            queued: VecDeque::new(),
            unlatched: 0,
            applied_epoch: 0,
            unanswered_frames: 0,
            barrier: Barrier::Clear,
            waits: false,
            was_paced: false,
            previous: None,
            wait: Wait::Empty,
            visible: false,
            removed: false,
        }
    }

    /// How many commits are not yet applied, and how many not yet answered.
    pub fn backlog(&self) -> (usize, usize) {
        (self.queued.len(), self.queued.len() + self.taken.len())
    }

    pub fn wait(&self) -> Wait {
        self.wait
    }

    pub fn is_finished(&self) -> bool {
        self.removed && self.taken.is_empty()
    }

    /// Whether the last composition showed it.
    pub fn is_visible(&self) -> bool {
        self.visible
    }

    /// Whether its newest frame asked for a particular vblank, as the next one then will.
    pub fn was_paced(&self) -> bool {
        self.was_paced
    }

    /// Whether it has something for the next latch.
    pub fn is_dirty(&self) -> bool {
        self.unlatched > 0
    }

    /// Whether it has shown a frame since `time`, or has one coming.
    pub fn is_active_since(&self, time: Time) -> bool {
        !self.queued.is_empty() || self.previous.is_some_and(|previous| previous.time >= time)
    }

    /// Whether nothing that it could still commit would change the next flip.
    pub fn is_settled(&self) -> bool {
        match self.wait {
            _ if !self.visible && !self.is_dirty() => true,
            Wait::Empty | Wait::Signal => self.barrier == Barrier::Set && self.waits,
            Wait::Flip | Wait::Vblank(_) | Wait::Time(_) => true,
        }
    }

    pub fn push(&mut self, commit_id: CommitId, commit: Commit, payload: P, now: Time) {
        let trace = Trace { commit: now, queued: self.unanswered_frames, ..Trace::default() };
        let is_frame = matches!(commit.content, Content::Frame { .. });
        self.unanswered_frames += u32::from(is_frame);
        self.was_paced = commit.is_paced() || self.was_paced && !is_frame;
        self.waits = commit.wait_barrier;
        self.queued.push_back(Entry { commit_id, commit, payload, trace, free_since: now });
    }

    fn find(&mut self, commit_id: CommitId) -> Option<&mut Entry<P>> {
        let index = self.queued.binary_search_by_key(&commit_id, |entry| entry.commit_id).ok()?;
        self.queued.get_mut(index)
    }

    /// `lead` gives the lead for a number of pixels.
    pub fn signal(
        &mut self,
        commit_id: CommitId,
        now: Time,
        guard: Span,
        lead: impl Fn(u64) -> Span,
    ) -> Option<&P> {
        let entry = self.find(commit_id)?;
        (entry.trace.ready, entry.trace.guard, entry.free_since) = (Some(now), guard, now);
        entry.trace.lead = lead(entry.commit.pixels());
        Some(&entry.payload)
    }

    pub fn release(&mut self, commit_id: CommitId, now: Time) {
        if let Some(entry) = self.find(commit_id) {
            (entry.commit.blockers, entry.free_since) = (entry.commit.blockers.saturating_sub(1), now);
        }
    }

    pub fn flush(&mut self, is_flushed: impl Fn(&P) -> bool, now: Time) {
        for Entry { commit, free_since, .. } in
            self.queued.iter_mut().filter(|entry| is_flushed(&entry.payload))
        {
            (commit.target, commit.min_interval, commit.set_barrier) = (Target::None, 0, false);
            *free_since = now;
        }
    }

    fn bound(&self, commit: &Commit, clock: &VblankClock) -> Bound {
        Bound::new(commit, self.previous, clock)
    }

    /// The one readiness rule: what keeps `entry` from being applied, if anything.
    fn blocker(&self, entry: &Entry<P>, outlook: Outlook) -> Option<Wait> {
        let commit = &entry.commit;
        match self.barrier {
            Barrier::Set if commit.wait_barrier => return Some(Wait::Flip),
            Barrier::Until(time) if commit.wait_barrier && outlook.now < time => {
                return Some(Wait::Time(time));
            }
            _ => {}
        }
        let counts_from_previous = commit.target.is_relative() || commit.min_interval > 0;
        if counts_from_previous && !self.taken.is_empty() {
            return Some(Wait::Flip);
        }
        let untimely = outlook.wait_for(self.bound(commit, outlook.clock));
        untimely.or((entry.trace.ready.is_none() || commit.blockers > 0).then_some(Wait::Signal))
    }

    /// What an applied commit must wait for after all, because the clock has changed under it.
    pub fn overtaken(&self, outlook: Outlook) -> Option<Wait> {
        let mut stale = self.applied().filter(|_| self.applied_epoch != outlook.clock.epoch());
        stale.find_map(|entry| outlook.wait_for(self.bound(&entry.commit, outlook.clock).by_time_alone()))
    }

    /// Applies every commit that is legal. Returns whether there was one.
    pub fn advance(&mut self, outlook: Outlook, steps: &mut VecDeque<Step<P>>) -> bool {
        let before = self.queued.len();
        self.wait = loop {
            let Some(entry) = self.queued.front() else { break Wait::Empty };
            if let Some(wait) = self.blocker(entry, outlook) {
                break wait;
            }
            let was_behind_another = self.wait != Wait::Empty && self.queued.len() < before;
            if let Some(mut entry) = self.queued.pop_front() {
                if was_behind_another {
                    entry.free_since = outlook.now;
                }
                self.apply(entry, outlook.clock, steps);
            }
        };
        self.queued.len() < before
    }

    fn apply(&mut self, mut entry: Entry<P>, clock: &VblankClock, steps: &mut VecDeque<Step<P>>) {
        steps.push_back(Step::Apply { surface: self.id });
        if let (Barrier::Until(time), true) = (self.barrier, entry.commit.wait_barrier) {
            entry.free_since = entry.free_since.max(time);
        }
        match entry.commit.content {
            Content::StateOnly if !entry.commit.set_barrier => {
                return self.answer(entry, CommitOutcome::Applied, clock, steps);
            }
            Content::Frame { pixels } => {
                // What the replaced frames changed has yet to be composed.
                entry.commit.content = Content::Frame { pixels: pixels.max(self.pixels()) };
                self.settle_applied(Stage::Done(CommitOutcome::Replaced));
            }
            Content::Unmap => self.settle_applied(Stage::Done(CommitOutcome::Replaced)),
            Content::StateOnly | Content::FeedbackOnly => {}
        }
        if entry.commit.set_barrier {
            self.barrier = Barrier::Set;
        }
        if self.unlatched == 0 {
            self.applied_epoch = clock.epoch();
        }
        self.taken.push_back((Stage::Applied, entry));
        self.unlatched += 1;
        self.answer_done(clock, steps);
    }

    fn applied(&self) -> impl Iterator<Item = &Entry<P>> {
        self.taken.range(self.taken.len() - self.unlatched..).map(|(_, entry)| entry)
    }

    fn applied_mut(&mut self) -> impl Iterator<Item = &mut (Stage, Entry<P>)> {
        let first = self.taken.len() - self.unlatched;
        self.taken.range_mut(first..)
    }

    fn settle_applied(&mut self, to: Stage) {
        self.applied_mut().for_each(|(stage, _)| *stage = to);
        self.unlatched = 0;
    }

    /// How many pixels the next latch must compose. A frame replaces all before it, so it comes first.
    pub fn pixels(&self) -> u64 {
        self.applied().next().map_or(0, |entry| entry.commit.pixels())
    }

    /// Whether all that is applied may go out now, during refresh `current`.
    pub fn may_tear(&self, current: Msc, now: Time, clock: &VblankClock) -> bool {
        self.applied().all(|Entry { commit, .. }| {
            let late = self.previous.is_some_and(|previous| previous.msc_on(clock) < current);
            let willing = match commit.tearing {
                Tearing::Never => false,
                // A barrier promises each frame a refresh of its own.
                Tearing::Always if !commit.set_barrier => true,
                Tearing::Always | Tearing::IfLate => late,
            };
            let bound = self.bound(commit, clock);
            willing && bound.floor <= Some(now) && bound.msc <= Some(current)
        })
    }

    /// Notes the first attempt to show what is applied. A commit that was free in time for a vblank since
    /// `first_open` is charged to that vblank, so that the record shows a compositor that slept through it.
    pub fn attempt(&mut self, attempt: Attempt, first_open: Msc, clock: &VblankClock) {
        let (grid, previous) = (clock.grid(), self.previous);
        for (_, Entry { commit, trace, free_since, .. }) in self.applied_mut() {
            trace.attempt.get_or_insert_with(|| {
                let allowed = Bound::new(commit, previous, clock).first_safe(clock);
                let msc = grid
                    .first_at_or_after(*free_since + trace.lead)
                    .max(first_open)
                    .max(allowed.unwrap_or(Msc(0)));
                let slept = msc < attempt.msc && !clock.refresh().is_variable();
                if slept { Attempt { msc, due: grid.time_of(msc) - trace.lead, ..attempt } } else { attempt }
            });
        }
    }

    /// Takes the verdict of a composition. What a hidden surface applied is answered, and it may go on at `resume`.
    pub fn set_visible(
        &mut self,
        visible: bool,
        resume: Time,
        clock: &VblankClock,
        steps: &mut VecDeque<Step<P>>,
    ) {
        self.visible = visible;
        if !visible {
            self.settle_applied(Stage::Done(CommitOutcome::Hidden));
            self.answer_done(clock, steps);
            if self.barrier == Barrier::Set {
                self.barrier = Barrier::Until(resume);
            }
        }
    }

    pub fn submit(&mut self, now: Time) {
        self.applied_mut().for_each(|(_, entry)| entry.trace.submit = Some(now));
        self.settle_applied(Stage::InFlight);
        if self.barrier == Barrier::Set {
            self.barrier = Barrier::Clear;
        }
    }

    /// Answers what was in flight. Without a flip it never reached the screen.
    pub fn land(
        &mut self,
        flip: Option<(Msc, Time, bool)>,
        clock: &VblankClock,
        steps: &mut VecDeque<Step<P>>,
    ) {
        while let Some((Stage::InFlight, entry)) = self.taken.front() {
            let is_frame = matches!(entry.commit.content, Content::Frame { .. });
            let outcome = flip
                .map_or(CommitOutcome::Hidden, |flip| CommitOutcome::Shown(self.shown(entry, flip, clock)));
            self.taken[0].0 = Stage::Done(outcome);
            self.answer_done(clock, steps);
            if let (Some((msc, time, _)), true) = (flip, is_frame) {
                self.previous = Some(Previous { epoch: clock.epoch(), msc, time });
            }
        }
    }

    fn shown(&self, entry: &Entry<P>, (msc, time, torn): (Msc, Time, bool), clock: &VblankClock) -> Shown {
        let grid = clock.grid();
        let reachable = entry.trace.ready.unwrap_or(time) + entry.trace.lead;
        let (earliest_msc, earliest_time) = if torn || entry.commit.tearing == Tearing::Always {
            (msc, time)
        } else if clock.refresh().is_variable() {
            let after_previous =
                self.previous.map_or(Time::ZERO, |previous| previous.time + grid.period.span());
            let held = self.bound(&entry.commit, clock).floor > Some(reachable.max(after_previous));
            (msc, if held { reachable.max(after_previous).min(time) } else { time })
        } else {
            let after_previous = self.previous.map_or(Msc(0), |previous| previous.msc_on(clock) + 1);
            let earliest = grid.first_at_or_after(reachable).max(after_previous).min(msc);
            (earliest, time - grid.period.times(msc - earliest))
        };
        let margin = if torn { Span::ZERO } else { (earliest_time - reachable).max(Span::ZERO) };
        Shown { msc, time, torn, earliest_msc, earliest_time, margin }
    }

    /// The surface is gone. What is in flight will still be shown.
    pub fn remove(&mut self, clock: &VblankClock, steps: &mut VecDeque<Step<P>>) {
        self.settle_applied(Stage::Done(CommitOutcome::Destroyed));
        self.taken.extend(self.queued.drain(..).map(|entry| (Stage::Done(CommitOutcome::Destroyed), entry)));
        (self.removed, self.visible, self.wait) = (true, false, Wait::Empty);
        self.answer_done(clock, steps);
    }

    fn answer_done(&mut self, clock: &VblankClock, steps: &mut VecDeque<Step<P>>) {
        while let Some(&(Stage::Done(outcome), _)) = self.taken.front() {
            if let Some((_, entry)) = self.taken.pop_front() {
                self.answer(entry, outcome, clock, steps);
            }
        }
    }

    fn answer(
        &mut self,
        entry: Entry<P>,
        outcome: CommitOutcome,
        clock: &VblankClock,
        steps: &mut VecDeque<Step<P>>,
    ) {
        let bound = self.bound(&entry.commit, clock);
        let trace = Trace { target_time: bound.asked, target_msc: bound.first_allowed(clock), ..entry.trace };
        self.unanswered_frames -= u32::from(matches!(entry.commit.content, Content::Frame { .. }));
        let period = clock.grid().period;
        steps.push_back(Step::Complete(Completion {
            surface: self.id,
            payload: entry.payload,
            outcome,
            trace,
            period,
        }));
    }
}
