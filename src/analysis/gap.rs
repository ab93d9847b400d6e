//! Tells a pause, in which the app had nothing to draw, from a freeze.

use super::NOISE;
use super::frame_work::FrameWork;
use super::process_history::ProcessHistory;
use super::thread_activity::{Activity, StallActivity, waits_for_events};
use crate::record::{Sample, ThreadState};
use crate::timing::{Span, Time};

/// The shortest stall that counts as a freeze. In an app without a rhythm, a shorter one is not even late.
pub const MIN_FREEZE: Span = Span::from_millis(100);
/// An app that waits for events for this long has stopped drawing, whatever it does afterwards.
const MIN_IDLE: Span = Span::from_millis(50);
/// A thread that waits for input wakes within this time of getting some.
const MAX_WAKE_TIME: Span = Span::from_millis(20);

/// A time without frames that is no stutter, or is not known to be one. It is left out of the frame rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gap {
    Pause,
    /// The app was busy before it first reached a steady rhythm.
    Loading,
    Unexplained,
}

/// What the samples show of the time between two of a surface's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GapEvidence {
    None,
    /// The app waited for events.
    Idle,
    /// The app drew its other surfaces.
    DrewOthers,
    Busy,
    /// The app was idle until this input, and then did not wait for events again until it presented.
    BusyAfterInput(Time),
}

impl GapEvidence {
    pub fn of(work: &FrameWork, process: &ProcessHistory, period: Span) -> Self {
        // Waiting for an earlier frame to be shown is no sign of having nothing to draw.
        let samples = process.samples_between(work.since.max(work.queue_busy_until), work.until);
        let margin = period * 2;
        let drew_others = work.length() > margin * 2
            && process.drew_between(work.since + margin, work.until - margin, work.thread);
        let without_samples = if drew_others { Self::DrewOthers } else { Self::None };
        if samples.clone().next().is_none() {
            return without_samples;
        }
        // A driver can wait for the GPU in `poll`.
        let is_in_call = |sample: &Sample| work.is_in_call(sample.time, process);
        let holder =
            StallActivity::new(samples.clone(), |_| true).held_up_by(work.thread, work.frame_count, |_| true);
        let mostly = match holder.map(|holder| holder.activity) {
            _ if samples.clone().next().is_some_and(is_in_call) => Activity::Blocked,
            None | Some(Activity::Unknown) => return without_samples,
            Some(activity) => activity,
        };
        let is_idle =
            |sample: &&Sample| !is_in_call(sample) && waits_for_events(sample, work.thread, work.frame_count);
        let idle_at_first = samples.clone().take_while(is_idle).last();
        let went_idle = mostly == Activity::Polling
            || idle_at_first.is_some_and(|last| last.time - work.since >= MIN_IDLE);
        match (went_idle, drew_others) {
            (true, true) => return Self::Idle,
            (false, true) => return Self::DrewOthers,
            (false, false) => return Self::Busy,
            (true, false) => {}
        }
        let last_idle = samples.clone().rfind(is_idle).map_or(work.since, |sample| sample.time);
        let was_sampled_after = |input: &Time| samples.clone().any(|sample| sample.time > *input);
        let unanswered = input_slept_through(process.samples_between(work.since, last_idle), process)
            .or_else(|| process.first_input_after(last_idle - NOISE).filter(was_sampled_after));
        match unanswered.filter(|&input| work.until - input >= MIN_FREEZE) {
            Some(input) if input - work.since < MIN_IDLE + period * 2 => Self::Busy,
            Some(input) => Self::BusyAfterInput(input),
            None => Self::Idle,
        }
    }
}

/// The first input that woke none of the threads which were polling at the last sample. They were waiting for
/// something else, such as a reply over D-Bus.
fn input_slept_through<'a>(
    samples: impl DoubleEndedIterator<Item = &'a Sample>,
    process: &ProcessHistory,
) -> Option<Time> {
    let mut newest_first = samples.rev();
    let last = newest_first.next()?;
    let polling = last.threads.iter().filter(|thread| thread.state == ThreadState::Polling);
    let none_woke_since = |earlier: &&Sample| {
        polling.clone().all(|thread| {
            earlier.threads.iter().any(|then| (then.id, then.sleeps) == (thread.id, thread.sleeps))
        })
    };
    let earliest =
        newest_first.take_while(none_woke_since).last().filter(|_| polling.clone().next().is_some())?;
    process.first_input_after(earliest.time).filter(|&input| last.time - input >= MAX_WAKE_TIME)
}
