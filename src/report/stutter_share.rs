//! The share of time that is spent in stutter.

use crate::timing::Span;

/// A frame is a stutter if it takes this many times the moving average, as in CapFrameX.
const STUTTER_FACTOR: f64 = 2.5;
/// The average is over this many frames, the last of which is the frame itself.
const AVERAGE_FRAMES: usize = 40;

#[derive(Default)]
pub struct StutterShare {
    recent: Vec<Span>,
    recent_sum: Span,
    count: usize,
    in_stutter: Span,
    total: Span,
}

impl StutterShare {
    pub fn add(&mut self, frame_time: Span) {
        match self.recent.get_mut(self.count % AVERAGE_FRAMES) {
            Some(oldest) => self.recent_sum -= std::mem::replace(oldest, frame_time),
            None => self.recent.push(frame_time),
        }
        self.count += 1;
        self.recent_sum += frame_time;
        self.total += frame_time;
        if frame_time > (self.recent_sum / self.recent.len() as i64).mul_f64(STUTTER_FACTOR) {
            self.in_stutter += frame_time;
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.in_stutter += other.in_stutter;
        self.total += other.total;
    }

    /// From 0 to 1.
    pub fn share(&self) -> Option<f64> {
        (self.total > Span::ZERO)
            .then(|| (self.in_stutter.as_secs_f64() / self.total.as_secs_f64() * 1e6).round() / 1e6)
    }
}
