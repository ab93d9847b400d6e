//! Recognises an app that makes its frames by a steady clock of its own, such as a limiter or a video's frame rate.

use super::NOISE;
use super::surface_history::{SortedWindow, SpanWindow};
use crate::record::Frame;
use crate::timing::{Span, Time};

const MIN_INTERVALS: usize = 3;
/// A slower clock drives no animation.
const MAX_INTERVAL: Span = Span::from_millis(100);
/// Only a limiter that spins on the clock keeps its intervals this exact.
const SPIN_PRECISION: Span = Span::from_micros(4);

/// The interval of an app's clock, and the number of frames over which it was measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockRate {
    pub interval: Span,
    pub frames: i64,
}

/// The intervals since the last that was far from the usual.
#[derive(Clone, Copy, Default)]
struct Run {
    count: i64,
    sum: Span,
    sum_of_errors: Span,
    largest_error: Span,
}

impl Run {
    fn with(self, interval: Span, error: Span) -> Self {
        Self {
            count: self.count + 1,
            sum: self.sum + interval,
            sum_of_errors: self.sum_of_errors + error,
            largest_error: self.largest_error.max(error),
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct AppClock {
    /// When the last two frames were ready, the latest first.
    ticks: [Option<Time>; 2],
    intervals: SortedWindow,
    run: Run,
    /// Whether the latest frame came when the clock called for it.
    is_on_time: bool,
    /// The intervals between calls of acquire and of present, with the latest of each.
    calls: [(SpanWindow, Option<Time>); 2],
}

impl AppClock {
    pub fn push(&mut self, frame: &Frame) {
        let tick = frame.finished();
        let tolerance = frame.period.span() / 4;
        let [last, before_last] = std::mem::replace(&mut self.ticks, [Some(tick), None]);
        self.ticks[1] = last;
        let calls = frame.cpu_time.map(|_| [frame.acquire_begin, frame.present]).into_iter().flatten();
        for ((intervals, last), call) in self.calls.iter_mut().zip(calls) {
            if let Some((call, last)) = call.zip(std::mem::replace(last, call)) {
                intervals.push(call - last);
            }
        }
        let Some(interval) = last.map(|last| tick - last) else { return };
        let usual = self.intervals.median().unwrap_or(interval);
        let tolerance = tolerance.min(usual / 4);
        let error = (interval - usual).abs();
        // After an early frame the next interval is long, although the next frame is on time.
        let error_of_two = before_last.map_or(error, |before_last| (tick - before_last - usual * 2).abs());
        self.is_on_time = usual <= MAX_INTERVAL
            && error.min(error_of_two) <= tolerance
            && self.intervals.is_mostly_within(usual, tolerance, MIN_INTERVALS);
        self.run = if error <= tolerance { self.run.with(interval, error) } else { Run::default() };
        self.intervals.push(interval);
    }

    pub fn is_on_time(&self) -> bool {
        self.is_on_time
    }

    /// The clock's rate, if the latest frame kept to it and it has drifted against the display by more than its
    /// jitter explains. One rate that divides the other does not drift.
    pub fn mismatched_rate(&self, period: Span, tick: Span) -> Option<ClockRate> {
        let Run { count, sum, sum_of_errors, largest_error } = Some(self.run).filter(|_| self.is_on_time)?;
        let (interval, jitter) = if count > 0 {
            (sum / count, sum_of_errors / count)
        } else {
            (self.intervals.median()?, NOISE / 2)
        };
        // A clock drifts a little with every frame. One step is a change in the app's work.
        let drift = drift_per_frame(interval, period, tick) * count.max(1) - largest_error;
        (drift > (jitter * 4).max(NOISE)).then_some(ClockRate { interval, frames: count })
    }

    pub fn is_spinning(&self) -> bool {
        self.calls.iter().any(|(intervals, _)| {
            intervals.spread(MIN_INTERVALS * 2).is_some_and(|spread| spread <= SPIN_PRECISION)
        })
    }
}

/// How far each frame moves against the vblanks, compared with the nearest rate that would not move at all. `tick`
/// differs from `period` only under adaptive refresh.
pub fn drift_per_frame(interval: Span, period: Span, tick: Span) -> Span {
    let ratio = |longer: Span, shorter: Span| {
        (longer.as_secs_f64() / shorter.as_secs_f64()).round().clamp(1.0, 1e6) as i64
    };
    let nearest =
        if interval >= period { tick * ratio(interval, tick) } else { period / ratio(period, interval) };
    (interval - nearest).abs()
}
