//! Works out when an app began a frame, from the calls that it made.
//!
//! Acquire alone can mislead. DXVK acquires straight after its last present and only then waits for the game, and
//! vkd3d-proton acquires just before its final copy.

use std::collections::VecDeque;

use crate::timing::{Span, Time};

/// An acquire this soon after the last present returned comes "straight after" it, and a shorter sleep is ignored.
const NEGLIGIBLE: Span = Span::from_millis(1);
/// A submission that nothing follows for this long is not part of the next frame.
const MAX_GAP_WITHIN_FRAME: Span = Span::from_millis(100);
/// The idle score rises for each frame with a sleep before its work, and falls for each without. From this score on,
/// sleeping is the app's habit and not a hitch within the frame.
const HABITUAL_IDLE_SCORE: u8 = 3;
const MAX_IDLE_SCORE: u8 = 5;
/// How many frames an app may mark ahead of its presents.
const MAX_MARKERS: usize = 64;

/// The evidence for a frame's start, where it is neither the app's own claim nor acquire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartSource {
    LatencyMarker,
    AntiLag,
    PresentWait,
    Submit,
}

/// What one thread had used at one moment.
#[derive(Clone, Copy, Debug)]
pub struct ThreadSample {
    pub time: Time,
    pub cpu_time: Span,
    /// How often it has given up its CPU by choice.
    pub sleeps: u64,
}

/// A thread's latest return from a present, an acquire or a present wait.
#[derive(Clone, Copy, Debug)]
pub struct ThreadMark {
    pub sample: ThreadSample,
    pub is_present_wait: bool,
}

impl ThreadMark {
    fn wait_end(self) -> Option<Time> {
        self.is_present_wait.then_some(self.sample.time)
    }
}

#[derive(Clone, Copy, Debug)]
struct FirstSubmit {
    time: Time,
    /// `time` less the CPU time that the thread has used since its mark.
    work_began: Time,
    /// Whether the thread has slept since its mark, or has none because another thread acquired.
    followed_sleep: bool,
    wait_end: Option<Time>,
}

/// The submissions to one queue since its last present.
#[derive(Clone, Copy, Debug, Default)]
pub struct QueueActivity {
    last_present_end: Time,
    first_submit: Option<FirstSubmit>,
    last_submit: Time,
}

impl QueueActivity {
    pub fn after_present(end: Time) -> Self {
        Self { last_present_end: end, ..Self::default() }
    }

    /// Notes a submission of commands. `sample` is called only for the first of a frame, as it costs system calls.
    pub fn submit(&mut self, now: Time, mark: Option<ThreadMark>, sample: impl FnOnce() -> ThreadSample) {
        if self.first_submit.is_none() || now - self.last_submit > MAX_GAP_WITHIN_FRAME {
            let mark = self.if_recent(mark);
            let since_mark = mark.map(|mark| (mark.sample, sample()));
            self.first_submit = Some(FirstSubmit {
                time: now,
                work_began: since_mark
                    .map_or(now, |(then, current)| (now - (current.cpu_time - then.cpu_time)).max(then.time)),
                followed_sleep: since_mark.is_none_or(|(then, current)| current.sleeps > then.sleeps),
                wait_end: mark.and_then(ThreadMark::wait_end),
            });
        }
        self.last_submit = now;
    }

    pub fn first_submit(&self) -> Option<Time> {
        self.first_submit.map(|submit| submit.time)
    }

    fn if_recent(&self, mark: Option<ThreadMark>) -> Option<ThreadMark> {
        mark.filter(|mark| mark.sample.time >= self.last_present_end)
    }
}

/// The times that an app has marked for its coming frames, by its own numbers for them.
#[derive(Default)]
pub struct Markers(VecDeque<(u64, Time)>);

impl Markers {
    pub fn set(&mut self, frame: u64, time: Time) {
        self.take(frame);
        self.set_if_absent(frame, time);
    }

    pub fn set_if_absent(&mut self, frame: u64, time: Time) {
        if self.0.iter().all(|&(marked, _)| marked != frame) {
            self.0.truncate(MAX_MARKERS - 1);
            self.0.push_front((frame, time));
        }
    }

    pub fn take(&mut self, frame: u64) -> Option<Time> {
        let position = self.0.iter().position(|&(marked, _)| marked == frame)?;
        self.0.remove(position).map(|(_, time)| time)
    }
}

/// What a present's device, queue and thread know of the frame's start.
#[derive(Clone, Copy, Debug, Default)]
pub struct StartEvidence {
    pub anti_lag: Option<Time>,
    pub queue: QueueActivity,
    /// The mark of the thread that presents.
    pub mark: Option<ThreadMark>,
}

/// Chooses the start of each of one swapchain's frames.
pub struct StartEstimator {
    /// From VK_NV_low_latency2, by present id.
    pub latency_markers: Markers,
    idle_score: u8,
}

impl Default for StartEstimator {
    fn default() -> Self {
        Self { latency_markers: Markers::default(), idle_score: HABITUAL_IDLE_SCORE - 1 }
    }
}

impl StartEstimator {
    /// The frame's start, or `None` if that is the end of acquire. `acquire` is when that call began and ended.
    pub fn estimate(
        &mut self,
        present_id: u64,
        acquire: Option<(Time, Time)>,
        evidence: StartEvidence,
    ) -> Option<(StartSource, Time)> {
        let marker = self.latency_markers.take(present_id).map(|time| (StartSource::LatencyMarker, time));
        let anti_lag = evidence.anti_lag.map(|time| (StartSource::AntiLag, time));
        marker.or(anti_lag).or_else(|| self.estimate_from_calls(acquire?, evidence))
    }

    /// A present wait counts only on the thread that goes on to do the frame, as another may just be watching.
    fn estimate_from_calls(
        &mut self,
        (acquire_begin, acquire_end): (Time, Time),
        StartEvidence { queue, mark, .. }: StartEvidence,
    ) -> Option<(StartSource, Time)> {
        let Some(submit) = queue.first_submit else {
            return queue.if_recent(mark)?.wait_end().map(|time| (StartSource::PresentWait, time));
        };
        let by_submit = Some((StartSource::Submit, submit.work_began));
        if submit.wait_end.is_none() && submit.time < acquire_begin {
            return by_submit;
        }
        let acquired_at_once = (Span::ZERO..NEGLIGIBLE).contains(&(acquire_begin - queue.last_present_end));
        let idle_time = submit.work_began - submit.wait_end.unwrap_or(acquire_end);
        let was_idle = submit.followed_sleep && idle_time >= NEGLIGIBLE;
        self.idle_score = if was_idle && (acquired_at_once || submit.wait_end.is_some()) {
            (self.idle_score + 1).min(MAX_IDLE_SCORE)
        } else {
            self.idle_score.saturating_sub(1)
        };
        if was_idle && self.idle_score >= HABITUAL_IDLE_SCORE {
            return by_submit;
        }
        submit.wait_end.map(|time| (StartSource::PresentWait, time))
    }
}

#[cfg(test)]
mod tests;
