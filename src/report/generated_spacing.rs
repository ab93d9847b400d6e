//! Measures how evenly generated frames divide the time between two real ones.

use crate::analysis::FrameAnalysis;
use crate::record::Frame;
use crate::timing::{Span, Time};

/// With more generated frames in a row than this, their interval is not measured. It bounds the memory.
const MAX_GENERATED: usize = 64;

/// The flip of the last real frame that was shown, and then those of the generated frames since. Empty while there is
/// no such real frame.
#[derive(Default)]
pub struct GeneratedSpacing(Vec<Time>);

impl GeneratedSpacing {
    /// Takes a shown frame. A real one ends an interval, and `add` then gets, for each generated frame in it, how far
    /// its flip lay from where equal steps would have put it.
    pub fn push(&mut self, frame: &Frame, flip: Time, analysis: &FrameAnalysis, mut add: impl FnMut(Span)) {
        let flips = &mut self.0;
        if analysis.gap.is_some() || analysis.frame_time.is_none() || flips.len() > MAX_GENERATED {
            flips.clear();
        }
        if frame.is_generated() {
            flips.extend(flips.first().and(Some(flip)));
            return;
        }
        if let Some((&start, generated)) = flips.split_first() {
            for (step, &shown) in (1..).zip(generated) {
                add((shown - (start + (flip - start) * step / flips.len() as i64)).abs());
            }
        }
        flips.clear();
        flips.push(flip);
    }
}
