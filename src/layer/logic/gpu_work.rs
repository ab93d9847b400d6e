//! Turns the timestamps around a frame's batches into its time on the GPU.

use crate::timing::{Span, Time};

/// A frame's work on the GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GpuWork {
    /// When the app presented the frame.
    pub present: Time,
    pub begin: Option<Time>,
    pub duration: Span,
    pub busy: Span,
}

/// The counter that a queue's timestamps come from.
/// <https://registry.khronos.org/vulkan/specs/latest/html/vkspec.html#queries-timestamps>
#[derive(Clone, Copy, Debug)]
pub struct GpuClock {
    pub nanos_per_tick: f64,
    /// The counter wraps around at this many bits.
    pub valid_bits: u32,
}

impl GpuClock {
    /// Negative if `later` is in fact the earlier.
    fn between(self, earlier: u64, later: u64) -> Span {
        let unused_bits = u64::BITS - self.valid_bits.clamp(1, u64::BITS);
        let ticks = (later.wrapping_sub(earlier) << unused_bits) as i64 >> unused_bits;
        Span::from_nanos((ticks as f64 * self.nanos_per_tick) as i64)
    }

    /// `batches` are the timestamps before and after each batch, in the order of submission. `calibration` is a
    /// recent timestamp with its time.
    pub fn work(
        self,
        present: Time,
        batches: &[[u64; 2]],
        calibration: Option<(u64, Time)>,
    ) -> Option<GpuWork> {
        let first = batches.first()?[0];
        let mut duration = Span::ZERO;
        let mut busy = Span::ZERO;
        for batch in batches {
            // A batch can begin before the one ahead of it has ended, and that time must not count twice.
            let [begin, end] = batch.map(|stamp| self.between(first, stamp).max(duration));
            busy += (end - begin).max(Span::ZERO);
            duration = end;
        }
        let begin = calibration.map(|(stamp, time)| time + self.between(stamp, first));
        Some(GpuWork { present, begin, duration, busy })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_and_overlaps_are_not_busy_time_even_when_the_counter_wraps() {
        let clock = GpuClock { nanos_per_tick: 10.0, valid_bits: 36 };
        let stamp = |ticks: u64| ((1 << 36) - 150 + ticks) % (1 << 36);
        let batches = [[0, 100], [80, 200], [500, 600]].map(|batch| batch.map(stamp));
        let work = clock.work(Time::ZERO, &batches, Some((stamp(1_000), Time::from_nanos(50_000)))).unwrap();
        assert_eq!(work.begin, Some(Time::from_nanos(40_000)));
        assert_eq!([work.duration, work.busy], [6_000, 3_000].map(Span::from_nanos));
    }
}
