//! Predicts how long composing and submitting will take, from recent compositions that were not much larger.

use super::high_samples::{HighSamples, Level};
use crate::timing::Span;

/// The most pixels in each class of compositions.
const SIZE_CLASSES: [u64; 5] = [1 << 14, 1 << 16, 1 << 18, 1 << 20, u64::MAX];
/// A surface can commit just before a latch, so the next composition may be as large as any of this many before it.
const RECENT_LATCHES: usize = 8;

/// The compositions of one size class and of all smaller ones.
#[derive(Clone, Debug, Default)]
struct SizeClass {
    times: HighSamples,
    pixel_counts: HighSamples,
}

#[derive(Clone, Debug, Default)]
pub struct ComposeTimes {
    classes: [SizeClass; SIZE_CLASSES.len()],
    /// Newest first.
    recent_pixels: [u64; RECENT_LATCHES],
}

fn class_of(pixels: u64) -> usize {
    SIZE_CLASSES.partition_point(|&most| most < pixels)
}

impl ComposeTimes {
    pub fn add(&mut self, time: Span, pixels: u64, period: Span) {
        for class in &mut self.classes[class_of(pixels)..] {
            class.times.add_delay(time, period);
            class.pixel_counts.add(pixels.try_into().unwrap_or(i64::MAX));
        }
        self.recent_pixels.rotate_right(1);
        self.recent_pixels[0] = pixels;
    }

    /// The time for this many pixels, or `None` until there are enough samples.
    pub fn predict(&self, pixels: u64, level: Level) -> Option<Span> {
        let largest = self.recent_pixels.into_iter().fold(pixels, u64::max);
        self.classes[class_of(largest)..].iter().find_map(|class| {
            // More pixels than in the samples are assumed to take longer in proportion.
            let scale = pixels as f64 / class.pixel_counts.rare()?.max(1) as f64;
            Some(Span::from_nanos(level(&class.times)?).mul_f64(scale.max(1.0)))
        })
    }
}
