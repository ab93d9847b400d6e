//! Frame generation: spaces generated frames evenly between real ones.

use super::sliding_window::SlidingWindow;
use crate::timing::{Span, Time};

/// The largest fraction by which the gap between presents is stretched or shrunk to reach the cushion.
const MAX_GAP_ADJUSTMENT: f64 = 0.02;
/// The cushion is how far presents run behind the renderer. This is its size, in mean deviations of the real
/// frame time.
const CUSHION_DEVIATIONS: i64 = 8;

/// When to present a real frame, and the generated ones that go before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Spacing {
    /// When to present the first frame that is generated between the last real frame and this one. The first real frame
    /// has none.
    pub generated: Option<Time>,
    /// When to present the real frame.
    pub real: Time,
    generated_count: u32,
}

impl Spacing {
    /// For each generated frame, when to present it, and what it depicts: a moment from 0, which is the last real
    /// frame, to 1, which is this one.
    pub fn generated_frames(&self) -> impl Iterator<Item = (Time, f64)> + use<> {
        let Self { generated, real, generated_count: count } = *self;
        (0..count).filter_map(move |index| {
            let when = generated? + (real - generated?) * index.into() / count.into();
            Some((when, (f64::from(index) + 1.0) / (f64::from(count) + 1.0)))
        })
    }
}

/// The pacing thread's half of [`Strategy::Framegen`](super::Strategy::Framegen). It never allocates.
///
/// Presents divide the moving average of the real frame time into equal steps. Where that time jitters they also run
/// a little behind the renderer, so that a slow frame does not leave a gap.
#[derive(Debug)]
pub struct FrameSpacer {
    generated_count: u32,
    frame_times: SlidingWindow<16>,
    /// When the last real frame was ready, and when it was to be presented.
    last: Option<(Time, Time)>,
}

/// One generated frame between each two real ones.
impl Default for FrameSpacer {
    fn default() -> Self {
        Self::new(1)
    }
}

impl FrameSpacer {
    /// A spacer for `generated` frames between each two real ones. 0 counts as 1.
    pub fn new(generated: u32) -> Self {
        Self { generated_count: generated.max(1), frame_times: SlidingWindow::new(), last: None }
    }

    /// Schedules a real frame. `ready` is when the first frame generated from it can be presented, which is after its
    /// rendering, the interpolation and composing the UI, so that the average includes them. `stalled` is how long the renderer
    /// waited for the pacing thread before it could start on the frame. That wait is left out of the frame
    /// time, because it would keep the rate down after the load has fallen.
    pub fn schedule(&mut self, ready: Time, stalled: Span) -> Spacing {
        let generated_count = self.generated_count;
        let spacing = match self.last {
            None => Spacing { generated: None, real: ready, generated_count },
            Some((last_ready, last_present)) => {
                self.frame_times.push(ready - last_ready - stalled);
                let frame_time = self.frame_times.mean();
                let steps = i64::from(generated_count) + 1;
                let step = frame_time / steps;
                let cushion = (frame_time / 2).min(self.frame_times.deviation() * CUSHION_DEVIATIONS);
                let max_adjustment = step.mul_f64(MAX_GAP_ADJUSTMENT);
                let behind = (last_present + step - ready).max(Span::ZERO);
                // Each real frame makes up a quarter of the difference.
                let gap = step + ((cushion - behind) / (4 * steps)).clamp(-max_adjustment, max_adjustment);
                // The average lags a fall in load, so limit the delay to one real frame.
                let generated = (last_present + gap).clamp(ready, ready + frame_time);
                Spacing { generated: Some(generated), real: generated + gap * (steps - 1), generated_count }
            }
        };
        self.last = Some((ready, spacing.real));
        spacing
    }
}
