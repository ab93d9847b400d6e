//! Runs the scheduler against a simulated display, in virtual time.

mod cases;
mod frame_callbacks;
mod logging;
mod properties;
mod replacement;
mod ticks;

use super::*;
use crate::timing::{Msc, Period, PresentMode, Refresh, Span, Time};

const START: Time = Time::from_nanos(1_000_000_000_000);
/// Close enough to 2^32 that most tests cross the wrap of a 32-bit sequence.
const FIRST_MSC: Msc = Msc((1 << 32) - 20);
const COMPOSE_TIME: Span = Span::from_micros(300);

fn ms(millis: f64) -> Span {
    Span::from_secs_f64(millis / 1e3)
}

/// Drives the scheduler as the compositor does. Each commit's payload is its index.
struct TestDriver {
    scheduler: Scheduler<usize>,
    display: SimulatedDisplay,
    now: Time,
    pending_flip: Option<PageFlip>,
    completions: Vec<Completion<usize>>,
    commits: usize,
    hidden: Vec<SurfaceId>,
    can_be_queried: bool,
    /// How many vblanks each of the next flips misses, taken from the end.
    missed_flips: Vec<u32>,
    /// How late each of the next latches begins, taken from the end.
    late_wakes: Vec<Span>,
    /// Whether the picture has changed without a commit.
    has_changed: bool,
    wakes: usize,
    flips: usize,
}

impl TestDriver {
    fn new(display: SimulatedDisplay, fixed_lead: Option<Span>) -> Self {
        Self {
            scheduler: Scheduler::new(display.timing(), fixed_lead, START),
            display,
            now: START,
            pending_flip: None,
            completions: Vec::new(),
            commits: 0,
            hidden: Vec::new(),
            can_be_queried: true,
            missed_flips: Vec::new(),
            late_wakes: Vec::new(),
            has_changed: false,
            wakes: 0,
            flips: 0,
        }
    }

    /// 100 Hz and a lead of 1 ms, so that vblank n is at 10 n ms.
    fn at_100_hz() -> Self {
        Self::new(
            SimulatedDisplay::new(Refresh::fixed(Period::from_hz(100.0)), FIRST_MSC, START),
            Some(ms(1.0)),
        )
    }

    fn commit(&mut self, surface: SurfaceId, commit: Commit) -> CommitId {
        self.commits += 1;
        self.scheduler.commit(surface, commit, self.commits - 1, self.now)
    }

    fn redraw(&mut self) {
        self.has_changed = true;
        self.scheduler.damage();
    }

    fn run_to(&mut self, millis: f64) {
        self.run_until(START + ms(millis));
    }

    fn run_until(&mut self, end: Time) {
        loop {
            match self.scheduler.poll(self.now) {
                Step::Apply { .. } | Step::Skip { .. } => {}
                Step::Complete(completion) => self.completions.push(completion),
                Step::QueryVblank => self.scheduler.vblank_queried(
                    self.can_be_queried.then(|| self.display.latest_vblank(self.now)),
                    self.now,
                ),
                Step::Latch => self.latch(),
                Step::Sleep(wake) => {
                    assert!(wake.is_none_or(|wake| wake > self.now), "the caller would spin");
                    let next = wake.into_iter().chain(self.pending_flip.map(|flip| flip.time)).min();
                    let Some(next) = next.filter(|&next| next <= end) else { break };
                    self.now = self.now.max(next);
                    self.wakes += 1;
                    self.report_due_flip();
                }
            }
        }
        self.now = self.now.max(end);
    }

    /// Reports the flip with a 32-bit sequence, as DRM does, once the clock knows the upper half.
    fn report_due_flip(&mut self) {
        let Some(flip) = self.pending_flip.take_if(|flip| flip.time <= self.now) else { return };
        let sequence = match flip.sequence {
            Sequence::Full(msc) if self.scheduler.clock().is_anchored() => Sequence::Low(msc.0 as u32),
            sequence => sequence,
        };
        self.scheduler.flipped(PageFlip { sequence, ..flip });
    }

    fn latch(&mut self) {
        self.now += self.late_wakes.pop().unwrap_or_default();
        self.scheduler.latch(self.now);
        self.now += COMPOSE_TIME;
        let request =
            self.scheduler.composed(self.has_changed, |surface| !self.hidden.contains(&surface), self.now);
        if let Some(request) = request {
            let missed = self.missed_flips.pop().unwrap_or(0);
            self.pending_flip = Some(self.display.flip(self.now, request.tear, missed));
            self.scheduler.submitted(self.now);
            self.has_changed = false;
            self.flips += 1;
        }
    }

    fn completion(&self, commit: usize) -> &Completion<usize> {
        self.completions
            .iter()
            .find(|completion| completion.payload == commit)
            .expect("the commit has completed")
    }

    fn shown(&self, commit: usize) -> Shown {
        match self.completion(commit).outcome {
            CommitOutcome::Shown(shown) => shown,
            outcome => panic!("commit {commit} was {outcome:?}"),
        }
    }

    /// For each commit, its vblank counted from the start, if it was shown.
    fn vblanks(&self) -> Vec<Option<i64>> {
        let vblank = |outcome| {
            if let CommitOutcome::Shown(shown) = outcome { Some(shown.msc - FIRST_MSC) } else { None }
        };
        (0..self.commits).map(|commit| vblank(self.completion(commit).outcome)).collect()
    }
}

/// A display that cannot be queried, as with a host compositor. It is idle from 10 ms on, and its vblanks
/// then move to 17 ms, 27 ms and so on.
fn driver_that_loses_its_phase() -> TestDriver {
    let mut driver = TestDriver { can_be_queried: false, ..TestDriver::at_100_hz() };
    driver.commit(1, fifo());
    driver.run_to(17.0);
    driver.display.set_refresh(Refresh::fixed(Period::from_hz(100.0)), driver.now);
    driver
}

fn vblanks_of(commits: impl IntoIterator<Item = Commit>) -> Vec<Option<i64>> {
    let mut driver = TestDriver::at_100_hz();
    for commit in commits {
        driver.commit(1, commit);
    }
    driver.run_to(1_000.0);
    driver.vblanks()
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

/// Adds a commit-timing timestamp, `millis` after the start.
fn not_before(commit: Commit, millis: f64) -> Commit {
    Commit { not_before: Some(START + ms(millis)), ..commit }
}
