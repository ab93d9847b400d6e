//! Collects the time that a process's threads spend in slow Vulkan calls, in a bounded number of runs.

use crate::timing::{Span, Time};

/// Calls of one kind that follow each other this closely form one run.
const MAX_GAP: Span = Span::from_millis(1);
/// A call this long is a run of its own, because the moment at which it ends shows who waited for it.
const LONG_CALL: Span = Span::from_millis(8);
/// A run with less time in its calls explains no missed frame, and is left out.
const MIN_BUSY: Span = Span::from_micros(100);
/// The most runs that one present reports. The protocol allows no more.
const MAX_RUNS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallKind {
    Pipeline,
    Memory,
    GpuWait,
    Swapchain,
}

/// One thread's consecutive calls of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallRun {
    pub thread: u32,
    pub kind: CallKind,
    pub begin: Time,
    pub end: Time,
    pub busy: Span,
}

impl CallRun {
    /// A new swapchain matters however quickly it was made, as the app then rebuilds what depends on it.
    fn is_worth_reporting(&self) -> bool {
        self.busy >= MIN_BUSY || self.kind == CallKind::Swapchain
    }
}

pub struct CallLog {
    /// Each run, and whether a further call may join it.
    runs: Vec<(CallRun, bool)>,
    /// The thread, kind and beginning of each call that has not returned.
    under_way: Vec<(u32, CallKind, Time)>,
}

impl CallLog {
    pub const fn new() -> Self {
        Self { runs: Vec::new(), under_way: Vec::new() }
    }

    pub fn begin(&mut self, thread: u32, kind: CallKind, now: Time) {
        self.under_way.push((thread, kind, now));
    }

    pub fn end(&mut self, thread: u32, now: Time) {
        if let Some(position) = self.under_way.iter().rposition(|call| call.0 == thread) {
            let (_, kind, begin) = self.under_way.remove(position);
            self.add(thread, kind, begin, now);
        }
    }

    fn add(&mut self, thread: u32, kind: CallKind, begin: Time, end: Time) {
        let call = CallRun { thread, kind, begin, end: end.max(begin), busy: (end - begin).max(Span::ZERO) };
        let is_short = call.busy < LONG_CALL;
        let is_full = self.runs.len() >= MAX_RUNS;
        match self.runs.iter_mut().rfind(|(run, _)| (run.thread, run.kind) == (thread, kind)) {
            Some((run, is_open)) if is_full || (*is_open && is_short && begin - run.end <= MAX_GAP) => {
                run.end = call.end;
                run.busy += call.busy;
            }
            Some(last) if !last.0.is_worth_reporting() => *last = (call, is_short),
            _ if !is_full => self.runs.push((call, is_short)),
            _ => {
                let smallest = self.runs.iter().enumerate().min_by_key(|(_, (run, _))| run.busy);
                if let Some((position, _)) = smallest.filter(|(_, (run, _))| run.busy < call.busy) {
                    self.runs.remove(position);
                    self.runs.push((call, is_short));
                }
            }
        }
    }

    /// The runs since the last call of this. A call that is under way is cut at `now`.
    pub fn take(&mut self, now: Time) -> Vec<CallRun> {
        for position in 0..self.under_way.len() {
            let (thread, kind, begin) = self.under_way[position];
            self.add(thread, kind, begin, now);
            self.under_way[position].2 = now.max(begin);
        }
        self.runs.drain(..).map(|(run, _)| run).filter(CallRun::is_worth_reporting).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: i64) -> Time {
        Time::ZERO + Span::from_micros(micros)
    }

    /// Makes calls, each given as its thread, beginning and end, and returns the runs in the same form with their
    /// busy time.
    fn runs(calls: impl IntoIterator<Item = (u32, i64, i64)>) -> Vec<(u32, i64, i64, i64)> {
        let mut log = CallLog::new();
        for (thread, begin, end) in calls {
            log.begin(thread, CallKind::Pipeline, at(begin));
            log.end(thread, at(end));
        }
        let micros = |span: Span| span.as_nanos() / 1_000;
        let describe =
            |run: CallRun| (run.thread, micros(run.begin - at(0)), micros(run.end - at(0)), micros(run.busy));
        log.take(Time::MAX).into_iter().map(describe).collect()
    }

    #[test]
    fn close_calls_of_one_thread_form_a_run_and_brief_ones_are_left_out() {
        let calls = [(1, 0, 60), (2, 10, 500), (1, 900, 960), (1, 5_000, 5_010), (1, 9_000, 9_200)];
        assert_eq!(runs(calls), [(1, 0, 960, 120), (2, 10, 500, 490), (1, 9_000, 9_200, 200)]);
    }

    #[test]
    fn a_long_call_keeps_its_own_times() {
        let calls = [(1, 0, 200), (1, 300, 20_300), (1, 20_400, 20_600)];
        assert_eq!(runs(calls), [(1, 0, 200, 200), (1, 300, 20_300, 20_000), (1, 20_400, 20_600, 200)]);
    }

    #[test]
    fn a_full_log_keeps_the_total_and_makes_room_for_a_longer_call() {
        let scattered = (0..1_000).map(|call| (1, call * 5_000, call * 5_000 + 200));
        let found = runs(scattered.clone());
        assert_eq!((found.len(), found.iter().map(|run| run.3).sum::<i64>()), (MAX_RUNS, 200_000));
        let found = runs(scattered.chain([(2, 0, 50_000)]));
        assert_eq!((found.len(), found[MAX_RUNS - 1]), (MAX_RUNS, (2, 0, 50_000, 50_000)));
    }

    #[test]
    fn a_call_under_way_is_cut_at_each_present() {
        let mut log = CallLog::new();
        log.begin(7, CallKind::Memory, at(0));
        let first = log.take(at(1_000));
        log.end(7, at(1_500));
        let bounds = |runs: Vec<CallRun>| runs.iter().map(|run| (run.begin, run.end)).collect::<Vec<_>>();
        assert_eq!(bounds(first), [(at(0), at(1_000))]);
        assert_eq!(bounds(log.take(at(2_000))), [(at(1_000), at(1_500))]);
    }
}
