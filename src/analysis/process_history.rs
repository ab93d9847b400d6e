//! A client process's recent calls, samples, inputs and frames, which all its surfaces share.

use std::collections::VecDeque;

use crate::record::{Calls, Frame, Input, Sample, ThreadSample};
use crate::timing::{Span, Time};

const MAX_CALLS: usize = 1_024;
const MAX_SAMPLES: usize = 512;
const MAX_THREADS: usize = 16;
const MAX_INPUTS: usize = 4_096;
const MAX_COMMITS: usize = 64;
/// Of the inputs or commits within this time only the first is kept, so that a high rate does not shorten the history.
const RESOLUTION: Span = Span::from_millis(10);

/// Each list is in time order.
#[derive(Default)]
pub struct ProcessHistory {
    /// By their ends.
    calls: VecDeque<Calls>,
    samples: VecDeque<Sample>,
    inputs: VecDeque<Time>,
    /// Each with the thread that presented.
    commits: VecDeque<(Time, Option<u32>)>,
}

fn insert_in_order<T>(list: &mut VecDeque<T>, item: T, time_of: impl Fn(&T) -> Time, max_len: usize) {
    if list.len() == max_len {
        list.pop_front();
    }
    list.insert(list.partition_point(|other| time_of(other) <= time_of(&item)), item);
}

impl ProcessHistory {
    pub fn add_calls(&mut self, calls: Calls) {
        insert_in_order(&mut self.calls, calls, |calls| calls.end, MAX_CALLS);
    }

    pub fn add_sample(&mut self, sample: &Sample) {
        let without_name = |thread: &ThreadSample| ThreadSample { name: String::new(), ..*thread };
        let sample = Sample {
            threads: sample.threads.iter().take(MAX_THREADS).map(without_name).collect(),
            ..*sample
        };
        insert_in_order(&mut self.samples, sample, |sample| sample.time, MAX_SAMPLES);
    }

    pub fn add_input(&mut self, input: &Input) {
        if !input.unheard && self.inputs.back().is_none_or(|&last| input.delivered - last >= RESOLUTION) {
            insert_in_order(&mut self.inputs, input.delivered, |&time| time, MAX_INPUTS);
        }
    }

    pub fn add_shown_frame(&mut self, frame: &Frame) {
        if self.commits.back().is_none_or(|&(last, _)| frame.commit - last >= RESOLUTION) {
            insert_in_order(&mut self.commits, (frame.commit, frame.thread), |&(time, _)| time, MAX_COMMITS);
        }
    }

    /// The calls that ended after `since`.
    pub fn calls_after(&self, since: Time) -> impl Iterator<Item = &Calls> + Clone {
        self.calls.range(self.calls.partition_point(|calls| calls.end <= since)..)
    }

    pub fn samples_between(
        &self,
        since: Time,
        until: Time,
    ) -> impl DoubleEndedIterator<Item = &Sample> + Clone {
        let [first, end] =
            [since, until.max(since)].map(|time| self.samples.partition_point(|sample| sample.time <= time));
        self.samples.range(first..end)
    }

    pub fn first_input_after(&self, time: Time) -> Option<Time> {
        self.inputs.get(self.inputs.partition_point(|&input| input <= time)).copied()
    }

    /// Whether `thread`, or any thread if that is unknown, committed a frame in that time that was then shown.
    pub fn drew_between(&self, since: Time, until: Time, thread: Option<u32>) -> bool {
        self.commits
            .iter()
            .any(|&(time, other)| since < time && time < until && (thread.is_none() || thread == other))
    }
}
