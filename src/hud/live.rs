//! The last moments of the busy surface, for the status line and the HUD.

use std::collections::VecDeque;

use crate::analysis::{Cause, Judgement, Miss, Verdict};
use crate::record::Frame;
use crate::timing::{Span, Time};

pub const SAMPLES: usize = 160;
/// Another surface is followed once the current one has shown nothing for this long.
const QUIET: Span = Span::from_millis(500);

#[derive(Clone, Copy)]
pub struct Sample {
    pub interval: Span,
    pub latency: Span,
    pub cause: Option<Cause>,
}

#[derive(Default)]
pub struct Live {
    pub surface: u64,
    pub period: Span,
    pub samples: VecDeque<Sample>,
    /// Of all surfaces.
    pub shown: u64,
    pub missed: u64,
    /// With the frame's index.
    pub last_miss: Option<(u64, Miss)>,
    last_flip: Option<Time>,
}

impl Live {
    pub fn push(&mut self, frame: &Frame, judgement: &Judgement) {
        let Some(flip) = frame.shown() else { return };
        self.shown += 1;
        if let Some(miss) = judgement.miss {
            self.missed += 1;
            self.last_miss = Some((frame.index, miss));
        }
        if frame.surface != self.surface {
            if self.last_flip.is_some_and(|last| flip - last < QUIET) {
                return;
            }
            self.surface = frame.surface;
            self.samples.clear();
        }
        (self.last_flip, self.period) = (Some(flip), frame.period.span());
        let Some(interval) = judgement.interval.filter(|_| judgement.verdict != Verdict::AfterPause) else {
            return;
        };
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        let cause = judgement.miss.map(|miss| miss.cause);
        self.samples.push_back(Sample { interval, latency: flip - frame.start(), cause });
    }

    /// The rate and the mean latency in milliseconds, over about the last second.
    pub fn figures(&self) -> Option<(f64, f64)> {
        let (mut count, mut time, mut latency) = (0.0, 0.0, 0.0);
        for sample in self.samples.iter().rev() {
            (count, time) = (count + 1.0, time + sample.interval.as_secs_f64());
            latency += sample.latency.as_millis_f64();
            if time >= 1.0 {
                break;
            }
        }
        (time > 0.0).then(|| (count / time, latency / count))
    }
}
