//! Statistics over a sliding window of recent measurements.

use crate::timing::Span;

/// Values are capped at an hour, which keeps a window's sum far from overflowing.
const MAX_VALUE: Span = Span::from_millis(3_600_000);

/// The last `N` spans, none negative. Every statistic of an empty window is zero.
#[derive(Clone, Debug)]
pub(super) struct SlidingWindow<const N: usize> {
    values: [Span; N],
    len: usize,
    /// The index of the value to overwrite next.
    next: usize,
    sum: Span,
    /// The highest value and the second highest.
    top: [Span; 2],
}

impl<const N: usize> SlidingWindow<N> {
    pub fn new() -> Self {
        Self { values: [Span::ZERO; N], len: 0, next: 0, sum: Span::ZERO, top: [Span::ZERO; 2] }
    }

    pub fn push(&mut self, value: Span) {
        let value = value.clamp(Span::ZERO, MAX_VALUE);
        let oldest = std::mem::replace(&mut self.values[self.next], value);
        self.next = (self.next + 1) % N;
        self.len = N.min(self.len + 1);
        self.sum += value - oldest;
        let top_two_with =
            |[first, second]: [Span; 2], value: Span| [first.max(value), second.max(first.min(value))];
        if oldest < self.top[1] {
            self.top = top_two_with(self.top, value);
        } else if oldest != value {
            self.top = self.values.into_iter().fold([Span::ZERO; 2], top_two_with);
        }
    }

    pub fn min_of_last(&self, count: usize) -> Span {
        (1..=count.min(self.len)).map(|age| self.values[(self.next + N - age) % N]).min().unwrap_or_default()
    }

    pub fn mean(&self) -> Span {
        self.per_sample(self.sum)
    }

    /// The mean distance from the mean.
    pub fn deviation(&self) -> Span {
        let mean = self.mean();
        let distances = self.values[..self.len].iter().map(|&value| (value - mean).abs());
        self.per_sample(distances.fold(Span::ZERO, |sum, distance| sum + distance))
    }

    /// A bound that the next value is unlikely to exceed. It is the second highest value, which ignores a
    /// lone spike, plus half its distance from the mean, for the rare values that a short window has not
    /// seen.
    pub fn high_estimate(&self) -> Span {
        let high = self.top[usize::from(self.len >= 4)];
        let mean_without_spike = self.per_sample(self.sum - (self.top[0] - high));
        high + (high - mean_without_spike) / 2
    }

    fn per_sample(&self, total: Span) -> Span {
        total / self.len.max(1) as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_spike_is_ignored_and_two_are_forgotten_in_time() {
        let mut window = SlidingWindow::<8>::new();
        let mut after = |millis: &[i64]| {
            millis.iter().for_each(|&value| window.push(Span::from_millis(value)));
            window.high_estimate().as_millis_f64()
        };
        assert_eq!(after(&[4, 4, 4, 4, 40, 4, 4, 4]), 4.0);
        assert_eq!(after(&[12]), 15.0);
        assert_eq!(after(&[4, 4, 4, 4]), 4.0);
    }
}
