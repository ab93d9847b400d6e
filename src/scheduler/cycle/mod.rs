//! One display's surfaces, and the cycle of latch, submit and flip.

mod plan;
mod prediction;

use std::collections::{BTreeMap, VecDeque};

use self::plan::{Plan, Reason};
use super::commit::Attempt;
use super::lead::Lead;
use super::outlook::{Outlook, Wait};
use super::queue::Queue;
use super::{Commit, CommitId, DisplayTiming, FlipRequest, PageFlip, Sequence, Step, SurfaceId, VblankClock};
use crate::timing::{Msc, Span, Time};

/// The least wait before asking again for a vblank that is overdue.
const ASK_AGAIN: Span = Span::from_micros(50);
/// A counter that is this many periods overdue has stopped.
const STOPPED_AFTER: i64 = 30;

#[derive(Clone, Copy, Debug)]
enum Phase {
    Idle(Option<Plan>),
    Composing {
        plan: Plan,
        since: Time,
    },
    /// `soonest` is the earliest vblank at which the flip can land.
    Pending {
        plan: Plan,
        soonest: Msc,
        slack: Span,
    },
}

/// `P` rides with each commit and comes back in its answer.
pub struct Scheduler<P> {
    display: DisplayTiming,
    clock: VblankClock,
    lead: Lead,
    queues: BTreeMap<SurfaceId, Queue<P>>,
    steps: VecDeque<Step<P>>,
    phase: Phase,
    last_commit_id: CommitId,
    /// The vblank after the last flip.
    first_open: Msc,
    /// When the display may next be asked for its vblank; `None` if it cannot tell.
    ask_at: Option<Time>,
    /// The scene changed in a way that no waiting commit stands for.
    damaged: bool,
    /// The vblank for which a composition was made but held back.
    given_up: Option<Msc>,
    /// A flip is wanted only for its timestamp.
    is_sounding: bool,
    last_submit: Time,
}

impl<P> Scheduler<P> {
    /// `fixed_lead` turns adaptation off.
    pub fn new(display: DisplayTiming, fixed_lead: Option<Span>, now: Time) -> Self {
        Self {
            display,
            clock: VblankClock::new(display.refresh, display.precision, now),
            lead: Lead::new(fixed_lead, display.guard),
            queues: BTreeMap::new(),
            steps: VecDeque::new(),
            phase: Phase::Idle(None),
            last_commit_id: CommitId(0),
            first_open: Msc(0),
            ask_at: Some(Time::ZERO),
            damaged: false,
            given_up: None,
            is_sounding: false,
            last_submit: now,
        }
    }

    pub fn clock(&self) -> &VblankClock {
        &self.clock
    }

    /// How many of a surface's commits are not yet applied, and how many not yet answered.
    pub fn backlog(&self, surface: SurfaceId) -> (usize, usize) {
        self.queues.get(&surface).map_or((0, 0), Queue::backlog)
    }

    /// The mode changed, or the display came back. A pending flip must still be reported or abandoned.
    pub fn reconfigure(&mut self, display: DisplayTiming, now: Time) {
        self.clock.restart(display.refresh, display.precision, now);
        self.lead.reset_guard(display.guard);
        (self.display, self.ask_at, self.damaged, self.given_up) = (display, Some(Time::ZERO), true, None);
        if let Phase::Idle(plan) = &mut self.phase {
            *plan = None;
        }
    }

    pub fn commit(&mut self, surface: SurfaceId, commit: Commit, payload: P, now: Time) -> CommitId {
        self.last_commit_id.0 += 1;
        let commit_id = self.last_commit_id;
        self.queues
            .entry(surface)
            .or_insert_with(|| Queue::new(surface))
            .push(commit_id, commit, payload, now);
        self.lead.is_paced |= commit.is_paced();
        if !commit.fenced {
            self.signal(surface, commit_id, now);
        }
        commit_id
    }

    /// A fenced commit's buffer became ready. Returns its payload if it is still queued.
    pub fn signal(&mut self, surface: SurfaceId, commit_id: CommitId, now: Time) -> Option<&P> {
        let (lead, period) = (&self.lead, self.period());
        self.queues.get_mut(&surface)?.signal(commit_id, now, lead.guard(), |pixels| lead.get(pixels, period))
    }

    /// Lifts one of a commit's holds.
    pub fn release(&mut self, surface: SurfaceId, commit_id: CommitId, now: Time) {
        if let Some(queue) = self.queues.get_mut(&surface) {
            queue.release(commit_id, now);
        }
    }

    /// The chosen queued commits lose their targets and become replaceable.
    pub fn flush(&mut self, surface: SurfaceId, is_flushed: impl Fn(&P) -> bool, now: Time) {
        if let Some(queue) = self.queues.get_mut(&surface) {
            queue.flush(is_flushed, now);
        }
    }

    pub fn remove_surface(&mut self, surface: SurfaceId) {
        if let Some(queue) = self.queues.get_mut(&surface) {
            queue.remove(&self.clock, &mut self.steps);
            if queue.is_finished() {
                self.queues.remove(&surface);
            }
            self.damaged = true;
        }
    }

    /// The scene changed without a commit.
    pub fn damage(&mut self) {
        self.damaged = true;
    }

    /// A step that is already decided, if there is one: an `Apply` or an `Completion`.
    pub fn next_step(&mut self) -> Option<Step<P>> {
        self.steps.pop_front()
    }

    /// Call until it says to sleep, and again after every event.
    pub fn poll(&mut self, now: Time) -> Step<P> {
        if let Some(step) = self.steps.pop_front() {
            return step;
        }
        let planned = match self.phase {
            Phase::Composing { .. } => return Step::Sleep(None),
            Phase::Pending { .. } => None,
            Phase::Idle(_) if self.needs_anchor(now) => return Step::QueryVblank,
            Phase::Idle(planned) => planned,
        };
        let outlook =
            Outlook { clock: &self.clock, now, open: self.open(now), phase_unknown: self.phase_unknown(now) };
        for queue in self.queues.values_mut() {
            self.damaged |= queue.advance(outlook, &mut self.steps);
        }
        if let Some(step) = self.steps.pop_front() {
            return step;
        }
        if let Phase::Pending { .. } = self.phase {
            return Step::Sleep(None);
        }
        let mut sounding = self.sounding_due(now);
        self.is_sounding |= sounding.take_if(|due| *due <= now).is_some();
        self.damaged |= self.is_sounding;
        // A deadline that has come is kept, so that the record shows how late the wake-up was.
        let next = planned
            .filter(|plan| plan.reason == Reason::Deadline && plan.due <= now)
            .map_or_else(|| self.plan(now), Ok);
        self.phase = Phase::Idle(next.ok());
        let own_wait = match next {
            Ok(plan) if plan.due <= now => return Step::Latch,
            Ok(plan) => Wait::Time(plan.due),
            Err(wait) => wait,
        };
        let waits = self.queues.values().map(Queue::wait).chain([own_wait]).chain(sounding.map(Wait::Time));
        Step::Sleep(waits.filter_map(|wait| self.wake_for(wait, now)).min())
    }

    /// The answer to `Step::QueryVblank`. After `None` the scheduler relies on prediction until it is reconfigured.
    pub fn vblank_queried(&mut self, latest: Option<(Msc, Time)>, now: Time) {
        let Some((msc, time)) = latest else { return self.ask_at = None };
        self.observe(msc, time);
        let overdue = now - self.clock.grid().time_of(msc + 1);
        self.ask_at = match self.display.refresh.longest {
            Some(longest) => Some((time + longest.span()).max(now + self.period() / 8)),
            None if overdue > self.period() * STOPPED_AFTER => None,
            None if overdue >= Span::ZERO => Some(now + ASK_AGAIN.max(overdue / 2)),
            None => Some(now),
        };
    }

    pub fn latch(&mut self, now: Time) {
        if let Phase::Idle(Some(plan)) = self.phase {
            if plan.reason == Reason::Deadline {
                self.lead.woke(now - plan.due, self.period());
            }
            self.phase = Phase::Composing { plan, since: now };
        }
    }

    /// `changed` says whether the picture differs from the one last submitted. Returns whether to flip.
    pub fn composed(
        &mut self,
        changed: bool,
        is_visible: impl Fn(SurfaceId) -> bool,
        now: Time,
    ) -> Option<FlipRequest> {
        let Phase::Composing { plan, since } = self.phase else { return None };
        let vblank = self.clock.grid().time_of(plan.msc);
        let open = self.open(since);
        let resume = match self.display.refresh.is_variable() {
            true => now + self.period(),
            false => self.clock.grid().time_of(plan.msc.max(open)),
        };
        let attempt = Attempt { msc: plan.msc, due: plan.due, latch: since, composed: now };
        for (&surface, queue) in &mut self.queues {
            queue.set_visible(is_visible(surface), resume, &self.clock, &mut self.steps);
            queue.attempt(attempt, self.first_open, &self.clock);
        }
        self.damaged = changed;
        // A surface that was thought hidden may turn out to be seen, and not want to tear.
        let would_tear_unwilling = plan.reason == Reason::Tear
            && !self.queues.values().all(|queue| queue.may_tear(plan.msc, now, &self.clock));
        if !would_tear_unwilling && (changed || self.is_sounding || self.queues.values().any(Queue::is_dirty))
        {
            if !self.should_hold_back(plan, now) {
                return Some(FlipRequest { tear: plan.reason == Reason::Tear, vblank });
            }
            self.lead.worked(now - since, self.pixels(), self.period());
            self.given_up = Some(plan.msc);
        }
        self.phase = Phase::Idle(None);
        None
    }

    pub fn submitted(&mut self, now: Time) {
        let Phase::Composing { plan, since } = self.phase else { return };
        self.lead.worked(now - since, self.pixels(), self.period());
        self.queues.values_mut().for_each(|queue| queue.submit(now));
        let soonest = self.open(since) - i64::from(plan.reason == Reason::Tear);
        self.phase = Phase::Pending { plan, soonest, slack: self.clock.grid().time_of(plan.msc) - now };
        (self.damaged, self.given_up, self.is_sounding, self.last_submit) = (false, None, false, now);
    }

    /// The submitted flip happened.
    pub fn flipped(&mut self, flip: PageFlip) {
        let Phase::Pending { plan, slack, .. } = self.phase else { return };
        let msc = match flip.sequence {
            Sequence::Unknown if flip.torn => self.clock.grid().last_at_or_before(flip.time),
            sequence => self.clock.number(sequence, flip.time),
        };
        let epoch = self.clock.epoch();
        if !flip.torn {
            self.observe(msc, flip.time);
        }
        match plan.reason {
            _ if epoch != self.clock.epoch() || self.display.refresh.is_variable() => {}
            Reason::Deadline => self.lead.flipped(slack, msc <= plan.msc, self.period()),
            Reason::Settled | Reason::Late => self.lead.flipped_at_once(slack, msc <= plan.msc),
            Reason::Tear => {}
        }
        self.first_open = msc + 1;
        self.land(Some((msc, flip.time, flip.torn)));
    }

    /// The submitted flip will never be reported, so nobody can say that its frames were shown.
    pub fn abandon_flip(&mut self) {
        if let Phase::Pending { .. } = self.phase {
            self.land(None);
        }
    }

    fn land(&mut self, flip: Option<(Msc, Time, bool)>) {
        self.queues.retain(|_, queue| {
            queue.land(flip, &self.clock, &mut self.steps);
            !queue.is_finished()
        });
        self.lead.is_paced = self.queues.values().any(Queue::was_paced);
        self.phase = Phase::Idle(None);
    }

    fn observe(&mut self, msc: Msc, time: Time) {
        let epoch = self.clock.epoch();
        self.clock.observe(msc, time);
        if self.clock.epoch() != epoch {
            (self.first_open, self.given_up) = (msc + 1, None);
            if let Phase::Idle(plan) = &mut self.phase {
                *plan = None;
            }
        }
    }

    fn period(&self) -> Span {
        self.clock.grid().period.span()
    }

    fn pixels(&self) -> u64 {
        self.queues.values().map(Queue::pixels).fold(0, u64::saturating_add)
    }

    fn lead(&self) -> Span {
        self.lead.get(self.pixels(), self.period())
    }
}
