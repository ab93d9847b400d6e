//! The timings of a surface's recent frames, which separate an outlier from what is normal for the app.

use super::app_clock::AppClock;
use super::frame_work::UsualWork;
use crate::record::Frame;
use crate::timing::{Span, Time};

const WINDOW_LEN: usize = 15;
/// A cadence needs this many samples before a frame can break it.
const MIN_CADENCE_SAMPLES: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct SurfaceHistory {
    /// From a frame's start to the time that it was due.
    pub start_to_due: SpanWindow,
    pub app_time: SpanWindow,
    pub gpu_time: SpanWindow,
    /// From one shown frame being ready to the next.
    pub ready_interval: SpanWindow,
    /// Under `observe`: from the previous flip to the frame callback that a frame followed, and from that until it was ready.
    pub flip_to_callback: SpanWindow,
    pub callback_to_ready: SpanWindow,
    pub cadence: Cadence,
    pub has_had_rhythm: bool,
    /// For how many more frames the surface counts as drawing on demand.
    pub on_demand_frames: u32,
    pub work: UsualWork,
    pub clock: AppClock,
}

/// The frame's start, moved later by any wait in acquire that came after it. That wait is not the app's work, and
/// delays the frame just as a late start would.
pub fn work_start(frame: &Frame) -> Time {
    let start = frame.start();
    let wait = frame.acquire_begin.zip(frame.acquire).map(|(begin, end)| end - begin.max(start));
    start + wait.unwrap_or_default().max(Span::ZERO)
}

/// A time for each of the client's two stages of a frame.
#[derive(Clone, Copy)]
pub struct StageTimes {
    /// From the frame's start to its present, without any wait in acquire.
    pub app: Span,
    /// From its present until its buffer is ready, without any wait for a frame callback.
    pub gpu: Span,
}

impl StageTimes {
    pub fn of(frame: &Frame) -> Self {
        Self { app: frame.presented() - work_start(frame), gpu: frame.finished() - frame.unthrottled() }
    }

    pub fn longest(self) -> Span {
        self.app.max(self.gpu)
    }
}

/// A sliding window over the last `WINDOW_LEN` values of a duration.
#[derive(Clone, Copy, Default)]
pub struct SpanWindow {
    ring: [Span; WINDOW_LEN],
    pushed: usize,
}

impl SpanWindow {
    pub fn push(&mut self, value: Span) {
        self.ring[self.pushed % WINDOW_LEN] = value;
        self.pushed += 1;
    }

    fn values(&self) -> &[Span] {
        &self.ring[..self.pushed.min(WINDOW_LEN)]
    }

    pub fn latest(&self) -> Option<Span> {
        Some(self.ring[self.pushed.checked_sub(1)? % WINDOW_LEN])
    }

    pub fn median(&self) -> Option<Span> {
        let count = self.values().len();
        let mut values = self.ring;
        (count > 0).then(|| *values[..count].select_nth_unstable(count / 2).1)
    }

    /// The median distance from the median, if there are at least `min_count` values.
    pub fn spread(&self, min_count: usize) -> Option<Span> {
        let median = self.median().filter(|_| self.pushed >= min_count)?;
        Self { ring: self.ring.map(|value| (value - median).abs()), ..*self }.median()
    }

    /// How far `value` lies above the median. Negative if it lies below, and zero if the window is empty.
    pub fn excess(&self, value: Span) -> Span {
        self.median().map_or(Span::ZERO, |median| value - median)
    }
}

/// A [`SpanWindow`] for a median that is needed for every frame. It keeps its values in order too.
#[derive(Clone, Copy, Default)]
pub struct SortedWindow {
    window: SpanWindow,
    sorted: [Span; WINDOW_LEN],
}

impl SortedWindow {
    pub fn push(&mut self, value: Span) {
        let SpanWindow { ring, pushed } = &self.window;
        let count = (pushed + 1).min(WINDOW_LEN);
        // The new value takes the place of the oldest, and then moves to where it belongs.
        let oldest = ring[pushed % WINDOW_LEN];
        let mut place = if *pushed < WINDOW_LEN {
            *pushed
        } else {
            self.sorted.iter().filter(|&&other| other < oldest).count()
        };
        while place > 0 && self.sorted[place - 1] > value {
            self.sorted[place] = self.sorted[place - 1];
            place -= 1;
        }
        while place + 1 < count && self.sorted[place + 1] < value {
            self.sorted[place] = self.sorted[place + 1];
            place += 1;
        }
        self.sorted[place] = value;
        self.window.push(value);
    }

    pub fn values(&self) -> &[Span] {
        &self.sorted[..self.window.pushed.min(WINDOW_LEN)]
    }

    pub fn median(&self) -> Option<Span> {
        self.values().get(self.values().len() / 2).copied()
    }

    /// Whether there are at least `min_count` values, and two thirds of them lie within `tolerance` of `centre`.
    pub fn is_mostly_within(&self, centre: Span, tolerance: Span, min_count: usize) -> bool {
        let values = self.values();
        let below = values.iter().take_while(|&&value| value < centre - tolerance).count();
        let above = values.iter().rev().take_while(|&&value| value > centre + tolerance).count();
        values.len() >= min_count && (below + above) * 3 <= values.len()
    }
}

/// The interval at which an app's frames are shown. Each sample is the mean of two consecutive intervals, so
/// that a 2, 3 cadence is as steady as any other.
#[derive(Clone, Copy, Default)]
pub struct Cadence {
    samples: SortedWindow,
    last_interval: Option<Span>,
}

impl Cadence {
    pub fn push(&mut self, interval: Span) {
        if let Some(last_interval) = self.last_interval {
            self.samples.push((last_interval + interval) / 2);
        }
        self.last_interval = Some(interval);
    }

    /// None if the intervals are too irregular, as for an app that draws on demand.
    pub fn usual_interval(&self, period: Span) -> Option<Span> {
        if self.samples.values().len() < MIN_CADENCE_SAMPLES {
            return None;
        }
        let median = self.samples.median()?;
        let slack = (period * 5 / 8).max(median / 8);
        (median <= period * 2 || self.samples.is_mostly_within(median, slack, MIN_CADENCE_SAMPLES))
            .then_some(median)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sorted_window_holds_the_same_values_as_a_plain_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut plain, mut sorted) = (SpanWindow::default(), SortedWindow::default());
        for value in (0..500).map(|_| Span::from_nanos(random.i64(-10..10))) {
            plain.push(value);
            sorted.push(value);
            let mut expected = plain.values().to_vec();
            expected.sort_unstable();
            assert_eq!((sorted.values(), sorted.median()), (&expected[..], plain.median()));
        }
    }
}
