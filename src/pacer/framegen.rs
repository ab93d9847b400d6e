//! Frame generation: spaces generated frames evenly between real ones.

use super::sliding_window::SlidingWindow;
use crate::timing::{Span, Time};

/// The largest fraction by which the gap between presents is stretched or shrunk to reach the cushion.
const MAX_GAP_ADJUSTMENT: f64 = 0.02;
/// The cushion is how far presents run behind the renderer. This is its size, in mean deviations of the real
/// frame time.
const CUSHION_DEVIATIONS: i64 = 8;

/// When to present a real frame, and the generated one that goes before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Spacing {
    /// When to present the blend of this real frame and the last. The first real frame has none.
    pub generated: Option<Time>,
    /// When to present the real frame.
    pub real: Time,
}

/// The pacing thread's half of [`Strategy::Framegen`](super::Strategy::Framegen). It never allocates.
///
/// Presents are half the moving average of the real frame time apart. Where that time jitters they also run
/// a little behind the renderer, so that a slow frame does not leave a gap.
#[derive(Debug)]
pub struct FrameSpacer {
    frame_times: SlidingWindow<16>,
    /// When the last real frame was ready, and when it was to be presented.
    last: Option<(Time, Time)>,
}

impl Default for FrameSpacer {
    fn default() -> Self {
        Self { frame_times: SlidingWindow::new(), last: None }
    }
}

impl FrameSpacer {
    /// Schedules a real frame that finished rendering at `ready`. `stalled` is how long the renderer
    /// waited for the pacing thread before it could start on the frame. That wait is left out of the frame
    /// time, because it would keep the rate down after the load has fallen.
    pub fn schedule(&mut self, ready: Time, stalled: Span) -> Spacing {
        let spacing = match self.last {
            None => Spacing { generated: None, real: ready },
            Some((last_ready, last_present)) => {
                self.frame_times.push(ready - last_ready - stalled);
                let half_frame = self.frame_times.mean() / 2;
                let cushion = half_frame.min(self.frame_times.deviation() * CUSHION_DEVIATIONS);
                let max_adjustment = half_frame.mul_f64(MAX_GAP_ADJUSTMENT);
                let behind = (last_present + half_frame - ready).max(Span::ZERO);
                let gap = half_frame + ((cushion - behind) / 8).clamp(-max_adjustment, max_adjustment);
                // The average lags a fall in load, so limit the delay to one real frame.
                let generated = (last_present + gap).clamp(ready, ready + half_frame * 2);
                Spacing { generated: Some(generated), real: generated + gap }
            }
        };
        self.last = Some((ready, spacing.real));
        spacing
    }
}
