//! The patterns that hold if enough of a surface's frames show them.

use super::{Pattern, rate, rounded};
use crate::analysis::app_clock::{ClockRate, drift_per_frame};
use crate::analysis::{Cause, FrameAnalysis, Load};
use crate::record::{Frame, StartSource};
use crate::timing::Span;

/// Fewer frames than this make no pattern.
const MIN_FRAMES: i64 = 20;

#[derive(Default)]
pub struct Serialization {
    frames: i64,
    serialized: i64,
    /// Sums over the serialized frames.
    cpu: Span,
    gpu: Span,
    gpu_wait: Span,
}

impl Serialization {
    pub fn push(&mut self, load: &Load) {
        self.frames += 1;
        if load.is_serialized {
            self.serialized += 1;
            self.cpu += load.cpu.unwrap_or_default();
            self.gpu += load.gpu.unwrap_or_default().max(load.gpu_wait);
            self.gpu_wait += load.gpu_wait;
        }
    }

    /// Only if overlap would raise the rate by a tenth.
    pub fn pattern(&self, period: Span) -> Option<Pattern> {
        if self.serialized < MIN_FRAMES || self.serialized * 2 < self.frames {
            return None;
        }
        let [cpu, gpu, gpu_wait] = [self.cpu, self.gpu, self.gpu_wait].map(|sum| sum / self.serialized);
        let overlapped = cpu.max(gpu).max(period);
        ((cpu + gpu_wait) * 10 > overlapped * 11).then(|| Pattern::Serialized {
            cpu_ms: rounded(cpu.as_millis_f64()),
            gpu_ms: rounded(gpu.as_millis_f64()),
            overlapped_fps: rate(overlapped),
        })
    }
}

#[derive(Default)]
pub struct Mismatch {
    frames: i64,
    /// The frames that kept to a mismatched clock, and the longest measurement of that clock.
    mismatched: i64,
    rate: Option<ClockRate>,
    has_cost_a_frame: bool,
}

impl Mismatch {
    pub fn push(&mut self, analysis: &FrameAnalysis) {
        self.frames += 1;
        self.has_cost_a_frame |= analysis.miss.is_some_and(|miss| miss.cause == Cause::RateMismatch);
        if let Some(rate) = analysis.mismatched_clock {
            self.mismatched += 1;
            self.rate = self.rate.filter(|longest| longest.frames > rate.frames).or(Some(rate));
        }
    }

    /// Only if the clocks have drifted far enough apart for it to show.
    pub fn pattern(&self, period: Span, tick: Option<Span>) -> Option<Pattern> {
        if self.mismatched < MIN_FRAMES || self.mismatched * 3 < self.frames {
            return None;
        }
        let interval = self.rate?.interval;
        // An app that outruns the highest rate meets a display that acts as a fixed one.
        let tick = tick.filter(|_| interval >= period);
        let step = tick.unwrap_or(period);
        let drift = drift_per_frame(interval, period, step).max(Span::from_nanos(1));
        let frames_between = step.min(interval).as_secs_f64() / drift.as_secs_f64();
        (self.has_cost_a_frame || self.mismatched as f64 >= frames_between).then(|| Pattern::RateMismatch {
            app_fps: rate(interval),
            refresh_hz: rate(period),
            tick_hz: tick.map(rate),
            every_s: rounded(interval.as_secs_f64() * frames_between),
        })
    }
}

#[derive(Default)]
pub struct Jitter {
    last_frame_time: Option<Span>,
    /// The frames that were shown as long after the previous one as that was after its own.
    even: i64,
    /// Of those, the ones whose animation step was much longer and much shorter than that time.
    ahead: i64,
    behind: i64,
    errors: Span,
}

impl Jitter {
    pub fn push(&mut self, frame: &Frame, analysis: &FrameAnalysis) {
        let last = std::mem::replace(&mut self.last_frame_time, analysis.frame_time);
        let Some(((frame_time, last), error)) = analysis.frame_time.zip(last).zip(analysis.animation_error)
        else {
            return;
        };
        // A commit says nothing of when its frame began.
        let is_start_known = frame.source_of_start() != StartSource::Commit || frame.has_target();
        if !is_start_known || !analysis.has_rhythm || (frame_time - last).abs() > frame_time / 8 {
            return;
        }
        self.even += 1;
        if error.abs() > frame_time / 4 {
            *if error > Span::ZERO { &mut self.ahead } else { &mut self.behind } += 1;
            self.errors += error.abs();
        }
    }

    /// Steps of one sign only are a queue that fills or drains, so both must be common.
    pub fn pattern(&self) -> Option<Pattern> {
        let frames = self.ahead + self.behind;
        (frames >= MIN_FRAMES && self.ahead.min(self.behind) * 20 >= self.even).then(|| {
            Pattern::AnimationJitter {
                frames: frames.unsigned_abs(),
                error_ms: rounded((self.errors / frames).as_millis_f64()),
            }
        })
    }
}
