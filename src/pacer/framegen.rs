//! Spacing generated frames between real ones.

use super::recent::Recent;
use crate::timing::{Span, Time};

/// The most by which a gap is stretched or shrunk to steer the cushion.
const NUDGE: f64 = 0.02;
/// The cushion, in mean deviations of the real frame time.
const CUSHION: i64 = 8;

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
    frame_times: Recent<16>,
    /// When the last real frame was ready, and when it was to be presented.
    last: Option<(Time, Time)>,
}

impl Default for FrameSpacer {
    fn default() -> Self {
        Self { frame_times: Recent::new(), last: None }
    }
}

impl FrameSpacer {
    /// Schedules a real frame that finished rendering at `ready`. `stalled` is how long the renderer had
    /// waited for the pacing thread before it could start on it; counted as frame time, such waits would keep
    /// the rate down after the load has fallen.
    pub fn schedule(&mut self, ready: Time, stalled: Span) -> Spacing {
        let spacing = match self.last {
            None => Spacing { generated: None, real: ready },
            Some((last_ready, last_present)) => {
                self.frame_times.push(ready - last_ready - stalled);
                let half = self.frame_times.mean() / 2;
                let cushion = half.min(self.frame_times.deviation() * CUSHION);
                let most = half.mul_f64(NUDGE);
                let behind = (last_present + half - ready).max(Span::ZERO);
                let gap = half + ((cushion - behind) / 8).clamp(-most, most);
                // Never more than a real frame behind, however the average lags a fall in load.
                let generated = (last_present + gap).clamp(ready, ready + half * 2);
                Spacing { generated: Some(generated), real: generated + gap }
            }
        };
        self.last = Some((ready, spacing.real));
        spacing
    }
}
