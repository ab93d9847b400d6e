//! The scheduler against a simulated display, in virtual time.

mod cases;
mod properties;

use super::*;
use crate::timing::{Msc, Period, PresentMode, Refresh, Span, Time};

const START: Time = Time::from_nanos(1_000_000_000_000);
const FIRST_MSC: Msc = Msc((1 << 32) - 20);
const WORK: Span = Span::from_micros(300);

fn ms(millis: f64) -> Span {
    Span::from_secs_f64(millis / 1e3)
}

/// Plays the compositor. Each commit's payload is its number.
struct Rig {
    scheduler: Scheduler<usize>,
    display: SimulatedDisplay,
    now: Time,
    pending: Option<PageFlip>,
    answers: Vec<Completion<usize>>,
    commits: usize,
    hidden: Vec<SurfaceId>,
    can_be_asked: bool,
    /// Used up one a flip: how many vblanks it misses.
    missed_flips: Vec<u32>,
    /// Used up one a latch.
    late_wakes: Vec<Span>,
    wakes: usize,
    flips: usize,
}

impl Rig {
    fn new(display: SimulatedDisplay, fixed_lead: Option<Span>) -> Self {
        Self {
            scheduler: Scheduler::new(display.description(), fixed_lead, START),
            display,
            now: START,
            pending: None,
            answers: Vec::new(),
            commits: 0,
            hidden: Vec::new(),
            can_be_asked: true,
            missed_flips: Vec::new(),
            late_wakes: Vec::new(),
            wakes: 0,
            flips: 0,
        }
    }

    /// 100 Hz and a lead of 1 ms, so that vblank n is at 10 n ms.
    fn simple() -> Self {
        Self::new(
            SimulatedDisplay::new(Refresh::fixed(Period::from_hz(100.0)), FIRST_MSC, START),
            Some(ms(1.0)),
        )
    }

    fn commit(&mut self, surface: SurfaceId, commit: Commit) -> CommitId {
        self.commits += 1;
        self.scheduler.commit(surface, commit, self.commits - 1, self.now)
    }

    fn run_to(&mut self, millis: f64) {
        self.run_until(START + ms(millis));
    }

    fn run_until(&mut self, end: Time) {
        loop {
            match self.scheduler.poll(self.now) {
                Step::Apply { .. } => {}
                Step::Complete(answer) => self.answers.push(answer),
                Step::QueryVblank => self
                    .scheduler
                    .vblank_queried(self.can_be_asked.then(|| self.display.latest(self.now)), self.now),
                Step::Latch => self.latch(),
                Step::Sleep(wake) => {
                    assert!(wake.is_none_or(|wake| wake > self.now), "it would spin");
                    let next = wake.into_iter().chain(self.pending.map(|flip| flip.time)).min();
                    let Some(next) = next.filter(|&next| next <= end) else { break };
                    self.now = self.now.max(next);
                    self.wakes += 1;
                    if let Some(flip) = self.pending.take_if(|flip| flip.time <= self.now) {
                        let low = |msc: Msc| Sequence::Low(msc.0 as u32);
                        let sequence = match flip.sequence {
                            Sequence::Full(msc) if self.scheduler.clock().is_anchored() => low(msc),
                            sequence => sequence,
                        };
                        self.scheduler.flipped(PageFlip { sequence, ..flip });
                    }
                }
            }
        }
        self.now = self.now.max(end);
    }

    fn latch(&mut self) {
        self.now += self.late_wakes.pop().unwrap_or_default();
        self.scheduler.latch(self.now);
        self.now += WORK;
        if let Some(submit) =
            self.scheduler.composed(false, |surface| !self.hidden.contains(&surface), self.now)
        {
            self.pending =
                Some(self.display.flip(self.now, submit.tear, self.missed_flips.pop().unwrap_or(0)));
            self.scheduler.submitted(self.now);
            self.flips += 1;
        }
    }

    fn answer(&self, commit: usize) -> &Completion<usize> {
        self.answers.iter().find(|answer| answer.payload == commit).expect("it is answered")
    }

    fn shown(&self, commit: usize) -> Shown {
        match self.answer(commit).outcome {
            CommitOutcome::Shown(shown) => shown,
            outcome => panic!("commit {commit} was {outcome:?}"),
        }
    }

    /// For each commit, its vblank counted from the start, if it was shown.
    fn vblanks(&self) -> Vec<Option<i64>> {
        let vblank = |outcome| {
            if let CommitOutcome::Shown(shown) = outcome { Some(shown.msc - FIRST_MSC) } else { None }
        };
        (0..self.commits).map(|commit| vblank(self.answer(commit).outcome)).collect()
    }
}

fn frame(mode: PresentMode) -> Commit {
    Commit::frame(mode, 100)
}

fn fifo() -> Commit {
    frame(PresentMode::Fifo)
}

fn mailbox() -> Commit {
    frame(PresentMode::Mailbox)
}

fn aimed(commit: Commit, millis: f64) -> Commit {
    Commit { not_before: Some(START + ms(millis)), ..commit }
}
