//! Miss counts, and the recent frame times of one active surface, for the status line and the HUD.

use std::collections::VecDeque;

use crate::analysis::{Cause, Explanation, FrameAnalysis, Miss, Reason};
use crate::record::Frame;
use crate::report::format::millis;
use crate::timing::{Span, Time};

pub const MAX_SAMPLES: usize = 160;
/// The samples switch to another surface once the current one has shown nothing for this long.
const SURFACE_IDLE_TIMEOUT: Span = Span::from_millis(500);

#[derive(Clone, Copy)]
pub struct FrameSample {
    pub interval: Span,
    /// A generated frame has none.
    pub latency: Option<Span>,
    pub cause: Option<Cause>,
}

#[derive(Clone, Copy)]
pub struct LastMiss {
    pub frame: u64,
    pub miss: Miss,
    reason: Option<Explanation>,
}

impl LastMiss {
    /// The app's reason if it is known, and else the cause, with its amount.
    pub fn describe(&self) -> String {
        match self.reason.filter(|explanation| explanation.reason != Reason::Unknown) {
            Some(Explanation { reason, amount, .. }) => {
                format!("{} {}", reason.name(), millis(amount.as_millis_f64()))
            }
            None => format!("{} by {}", self.miss.cause.name(), millis(self.miss.amount.as_millis_f64())),
        }
    }
}

#[derive(Default)]
pub struct LiveStats {
    /// The surface that `samples` describes.
    pub surface: u64,
    pub period: Span,
    pub samples: VecDeque<FrameSample>,
    /// This count and `missed` cover all surfaces.
    pub shown: u64,
    pub missed: u64,
    pub last_miss: Option<LastMiss>,
    last_flip: Option<Time>,
}

impl LiveStats {
    pub fn push(&mut self, frame: &Frame, analysis: &FrameAnalysis) {
        let Some(flip) = frame.shown() else { return };
        self.shown += 1;
        if let Some(miss) = analysis.miss {
            self.missed += 1;
            self.last_miss = Some(LastMiss { frame: frame.index, miss, reason: analysis.reason });
        }
        if frame.surface != self.surface {
            if self.last_flip.is_some_and(|last| flip - last < SURFACE_IDLE_TIMEOUT) {
                return;
            }
            self.surface = frame.surface;
            self.samples.clear();
        }
        self.last_flip = Some(flip);
        self.period = frame.period.span();
        let Some(interval) = analysis.frame_time else {
            return;
        };
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        let cause = analysis.miss.map(|miss| miss.cause);
        self.samples.push_back(FrameSample { interval, latency: frame.latency(), cause });
    }

    /// The frames per second and the mean latency in milliseconds, over about the last second.
    pub fn fps_and_latency(&self) -> Option<(f64, f64)> {
        let mut count = 0.0;
        let mut seconds = 0.0;
        let mut real_count = 0.0;
        let mut total_latency_ms = 0.0;
        for sample in self.samples.iter().rev() {
            count += 1.0;
            seconds += sample.interval.as_secs_f64();
            if let Some(latency) = sample.latency {
                real_count += 1.0;
                total_latency_ms += latency.as_millis_f64();
            }
            if seconds >= 1.0 {
                break;
            }
        }
        (seconds > 0.0 && real_count > 0.0).then(|| (count / seconds, total_latency_ms / real_count))
    }
}
