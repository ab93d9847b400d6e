//! The compositor's event loop, with its display and its faults.

use std::collections::VecDeque;

use super::{START, SURFACE, System};
use crate::record::{Entry, Frame, Mode, ModeChange, Path, PathReason};
use crate::scenario::inject::{FaultKind, Injector};
use crate::scheduler::{
    Commit, CommitId, Completion, PageFlip, Scheduler, SimulatedDisplay, Step, Target, VblankClock,
};
use crate::timing::{Msc, PresentMode, Refresh, Span, Time};

/// The layer's default rounding of a target.
const SNAP: Span = Span::from_micros(50);

/// What the app says of a frame.
#[derive(Clone, Copy, Debug)]
pub struct Present {
    pub id: u64,
    pub target: Option<Time>,
    pub acquire_begin: Time,
    pub acquire: Time,
    pub input: Time,
    pub animation: Time,
    /// Rides along for the pacer's feedback.
    pub busy: Span,
}

pub enum Output {
    Completion(Completion<(Present, Time)>),
    Entry(Entry),
}

pub struct Compositor<'a> {
    system: &'a System,
    present_mode: PresentMode,
    scheduler: Scheduler<(Present, Time)>,
    display: SimulatedDisplay,
    mode: Mode,
    injector: Injector,
    /// Runs ahead of the app's time while the compositor is busy.
    pub now: Time,
    timer: Option<Time>,
    /// The pending flip, and when the news of it comes.
    flip: Option<(PageFlip, Time)>,
    presents: VecDeque<(Present, Time)>,
    unsignalled: VecDeque<CommitId>,
    signals: VecDeque<Time>,
}

impl<'a> Compositor<'a> {
    pub fn new(system: &'a System, present_mode: PresentMode, seed: u64) -> Self {
        let injector = Injector::new(&system.injections, seed, START);
        let display = injector.apply_to(SimulatedDisplay::new(system.mode.refresh, Msc(1), START));
        Self {
            system,
            present_mode,
            scheduler: Scheduler::new(display.description(), system.latch_lead, START),
            display,
            mode: system.mode,
            injector,
            now: START,
            timer: None,
            flip: None,
            presents: VecDeque::new(),
            unsignalled: VecDeque::new(),
            signals: VecDeque::new(),
        }
    }

    pub fn clock(&self) -> &VblankClock {
        self.scheduler.clock()
    }

    /// Whether a fault strikes: its delay, and the entry that records it.
    pub fn inject(&mut self, kind: FaultKind, now: Time) -> Option<(Span, Entry)> {
        self.injector.inject(kind, self.mode.refresh.period, now)
    }

    pub fn present(&mut self, present: Present, time: Time) {
        self.presents.push_back((present, time));
    }

    /// The oldest frame that has not been signalled will be ready at `time`.
    pub fn signal_at(&mut self, time: Time) {
        self.signals.push_back(time);
    }

    pub fn next_wake(&self) -> Option<Time> {
        let sooner =
            |one: Option<Time>, other: Option<Time>| one.unwrap_or(Time::MAX).min(other.unwrap_or(Time::MAX));
        let from_app = sooner(self.presents.front().map(|&(_, time)| time), self.signals.front().copied());
        let time = from_app.min(sooner(self.flip.map(|(_, news)| news), self.timer));
        (time < Time::MAX).then(|| time.max(self.now))
    }

    /// Handles all that is due at `now`.
    pub fn wake(&mut self, now: Time, outputs: &mut VecDeque<(Output, Time)>) {
        self.now = now;
        self.take_events();
        loop {
            match self.scheduler.poll(now) {
                Step::Apply { .. } => {}
                Step::Complete(answer) => outputs.push_back((Output::Completion(answer), now)),
                Step::QueryVblank => self.scheduler.vblank_queried(Some(self.display.latest(now)), now),
                Step::Latch if self.change_rate(outputs) => {}
                Step::Latch => return self.latch(outputs),
                Step::Sleep(timer) => return self.timer = timer,
            }
        }
    }

    fn take_events(&mut self) {
        let now = self.now;
        if let Some((flip, _)) = self.flip.take_if(|(_, news)| *news <= now) {
            self.scheduler.flipped(flip);
        }
        while let Some(&(present, time)) = self.presents.front().filter(|(_, time)| *time <= now) {
            self.presents.pop_front();
            let pixels = u64::from(self.mode.width) * u64::from(self.mode.height);
            let target = present.target.map_or(Target::None, |time| self.map(time - self.system.latch_early));
            let commit = Commit { target, fenced: true, ..Commit::frame(self.present_mode, pixels) };
            self.unsignalled.push_back(self.scheduler.commit(SURFACE, commit, (present, time), now));
        }
        while self.signals.front().is_some_and(|&time| time <= now) {
            self.signals.pop_front();
            if let Some(commit_id) = self.unsignalled.pop_front() {
                self.scheduler.signal(SURFACE, commit_id, now);
            }
        }
    }

    /// As the layer does.
    fn map(&self, time: Time) -> Target {
        let clock = self.clock();
        if clock.refresh().is_variable() {
            return Target::Time { time, tolerance: Span::ZERO, mapped: None };
        }
        let mapped =
            clock.is_anchored().then(|| (clock.epoch(), clock.grid().first_at_or_after(time - SNAP)));
        Target::Time { time, tolerance: SNAP, mapped }
    }

    fn change_rate(&mut self, outputs: &mut VecDeque<(Output, Time)>) -> bool {
        let Some((period, fault)) = self.injector.rate_change(self.now) else { return false };
        self.mode.refresh = Refresh::fixed(period);
        self.display.set_refresh(self.mode.refresh, self.now);
        self.scheduler.reconfigure(self.display.description(), self.now);
        let change = Entry::Mode(ModeChange { time: self.now, mode: self.mode });
        outputs.extend([fault, change].map(|entry| (Output::Entry(entry), self.now)));
        true
    }

    fn latch(&mut self, outputs: &mut VecDeque<(Output, Time)>) {
        let mut suffer = |this: &mut Self, kind| {
            let (delay, fault) = this.inject(kind, this.now)?;
            outputs.push_back((Output::Entry(fault), this.now));
            Some(delay)
        };
        let late = suffer(self, FaultKind::LateWake).unwrap_or_default();
        self.now += late;
        self.scheduler.latch(self.now);
        let slow = suffer(self, FaultKind::SlowCompose).unwrap_or_default();
        self.now += self.system.compose + slow;
        if let Some(submit) = self.scheduler.composed(false, |_| true, self.now) {
            let missed = suffer(self, FaultKind::MissedFlip).is_some();
            let flip = self.display.flip(self.now, submit.tear, missed.into());
            self.flip = Some((flip, flip.time + suffer(self, FaultKind::LateFeedback).unwrap_or_default()));
            self.scheduler.submitted(self.now);
        }
        self.timer = Some(self.now);
    }

    /// The record of a frame that was answered at `now`.
    pub fn record(&self, answer: &Completion<(Present, Time)>, now: Time) -> Frame {
        let (present, time) = answer.payload;
        let stamps = Frame {
            index: present.id - 1,
            present_id: Some(present.id),
            mode: self.present_mode,
            acquire_begin: Some(present.acquire_begin),
            acquire: Some(present.acquire),
            input: Some(present.input),
            animation: Some(present.animation),
            present: Some(time),
            ..Frame::default()
        };
        let frame = stamps.with_completion(answer, now);
        // The scheduler's vblanks are the moments of latching; the display's come `early` after them.
        let early = self.system.latch_early;
        Frame {
            scanline: frame
                .flip
                .filter(|_| frame.torn)
                .map(|time| self.display.scanline(time, self.mode.height)),
            path: frame.flip.map(|_| Path::Composed),
            path_reason: frame.flip.map(|_| PathReason::Backend),
            flip: frame.flip.map(|time| time + early),
            target_time: frame.target_time.map(|time| time + early),
            lead: frame.lead.map(|lead| lead + early),
            guard: frame.guard.map(|guard| guard + early),
            answered: now + early,
            ..frame
        }
    }
}
