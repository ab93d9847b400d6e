//! Plays the calls of an app with one thread, in virtual time.

use super::StartSource::{AntiLag, LatencyMarker, PresentWait, Submit};
use super::*;

#[derive(Clone, Copy)]
enum Call {
    /// For this many milliseconds.
    Compute(i64),
    Sleep(i64),
    /// The thread is runnable, and another has the CPU.
    Starve(i64),
    Acquire,
    WaitForPresent,
    SubmitCommands,
}

use Call::*;

struct App {
    sample: ThreadSample,
    evidence: StartEvidence,
    estimator: StartEstimator,
}

impl App {
    fn new() -> Self {
        let sample = ThreadSample { time: Time::ZERO, cpu_time: Span::ZERO, sleeps: 0 };
        Self { sample, evidence: StartEvidence::default(), estimator: StartEstimator::default() }
    }

    fn mark(&mut self, is_present_wait: bool) {
        self.evidence.mark = Some(ThreadMark { sample: self.sample, is_present_wait });
    }

    /// Makes `calls` and presents. Gives the start's source, and its milliseconds after the previous present.
    fn frame(&mut self, calls: &[Call]) -> (Option<StartSource>, f64) {
        let previous_present = self.sample.time;
        self.evidence.queue = QueueActivity::after_present(previous_present);
        self.mark(false);
        let mut acquired = Time::ZERO;
        for &call in calls {
            if let Compute(millis) | Sleep(millis) | Starve(millis) = call {
                self.sample.time += Span::from_millis(millis);
            }
            match call {
                Compute(millis) => self.sample.cpu_time += Span::from_millis(millis),
                Sleep(_) => self.sample.sleeps += 1,
                Starve(_) => {}
                Acquire if self.evidence.mark.is_some_and(|mark| mark.is_present_wait) => {
                    acquired = self.sample.time
                }
                Acquire => {
                    acquired = self.sample.time;
                    self.mark(false);
                }
                WaitForPresent => self.mark(true),
                SubmitCommands => {
                    self.evidence.queue.submit(self.sample.time, self.evidence.mark, || self.sample)
                }
            }
        }
        let start = self.estimator.estimate(7, Some((acquired, acquired)), self.evidence);
        let time = start.map_or(acquired, |(_, time)| time);
        (start.map(|(source, _)| source), (time - previous_present).as_millis_f64())
    }
}

const ORDINARY: &[Call] = &[Acquire, Compute(8), SubmitCommands];

/// The start of a frame of `calls`, which must be the same for every frame.
fn steady_start(calls: &[Call]) -> (Option<StartSource>, f64) {
    let mut app = App::new();
    let first = app.frame(calls);
    (0..20).for_each(|_| assert_eq!(app.frame(calls), first));
    first
}

#[test]
fn an_app_that_works_after_acquire_starts_there() {
    assert_eq!(steady_start(ORDINARY), (None, 0.0));
    assert_eq!(steady_start(&[Acquire, Compute(4), Starve(9), SubmitCommands]), (None, 0.0));
    // It waits for its own workers, but its acquire is not an early one.
    assert_eq!(steady_start(&[Sleep(5), Acquire, Sleep(4), SubmitCommands]), (None, 5.0));
}

#[test]
fn with_dxvks_order_a_frame_starts_after_the_sleep_that_follows_acquire() {
    let dxvk = [Acquire, Sleep(40), Compute(3), SubmitCommands, Compute(2), SubmitCommands];
    assert_eq!(steady_start(&dxvk), (Some(Submit), 40.0));
}

#[test]
fn with_vkd3d_protons_order_a_frame_starts_before_acquire() {
    let vkd3d = [Sleep(6), Compute(3), SubmitCommands, Compute(5), SubmitCommands, Acquire, SubmitCommands];
    assert_eq!(steady_start(&vkd3d), (Some(Submit), 6.0));
}

#[test]
fn a_hitch_after_acquire_stays_within_its_frame() {
    let mut app = App::new();
    (0..5).for_each(|_| _ = app.frame(ORDINARY));
    for _ in 0..2 {
        assert_eq!(app.frame(&[Acquire, Sleep(80), SubmitCommands]), (None, 0.0));
    }
}

#[test]
fn a_submission_long_before_the_frame_is_not_its_start() {
    assert_eq!(steady_start(&[SubmitCommands, Sleep(5_000), Acquire, SubmitCommands]), (None, 5_000.0));
}

#[test]
fn a_present_wait_starts_the_frame_unless_the_app_sleeps_on() {
    let before_acquire = [Sleep(9), WaitForPresent, Compute(2), Acquire, SubmitCommands];
    assert_eq!(steady_start(&before_acquire), (Some(PresentWait), 9.0));
    let after_acquire = [Acquire, Sleep(9), WaitForPresent, Compute(2), SubmitCommands];
    assert_eq!(steady_start(&after_acquire), (Some(PresentWait), 9.0));
    let sleeps_on = [Sleep(2), WaitForPresent, Sleep(9), Acquire, Compute(2), SubmitCommands];
    assert_eq!(steady_start(&sleeps_on), (Some(Submit), 11.0));
    let after_the_work = [Acquire, Compute(2), SubmitCommands, Sleep(9), WaitForPresent];
    assert_eq!(steady_start(&after_the_work), (None, 0.0));
}

#[test]
fn markers_come_before_any_other_evidence_and_serve_one_frame() {
    let at = |millis| Time::ZERO + Span::from_millis(millis);
    let mut app = App::new();
    app.evidence.anti_lag = Some(at(11));
    app.estimator.latency_markers.set_if_absent(7, at(1));
    app.estimator.latency_markers.set(7, at(2));
    app.estimator.latency_markers.set_if_absent(7, at(3));
    app.estimator.latency_markers.set(8, at(4));
    assert_eq!(app.frame(ORDINARY), (Some(LatencyMarker), 2.0));
    assert_eq!(app.frame(ORDINARY), (Some(AntiLag), 3.0));
}
