//! A window of recent measurements.

use crate::timing::Span;

/// Keeps a window's sum far from overflowing.
const LONGEST: Span = Span::from_millis(3_600_000);

/// The last `N` spans, none negative. Every statistic of an empty window is zero.
#[derive(Clone, Debug)]
pub(super) struct Recent<const N: usize> {
    values: [Span; N],
    len: usize,
    next: usize,
    sum: Span,
    /// The highest value and the second highest.
    top: [Span; 2],
}

impl<const N: usize> Recent<N> {
    pub fn new() -> Self {
        Self { values: [Span::ZERO; N], len: 0, next: 0, sum: Span::ZERO, top: [Span::ZERO; 2] }
    }

    pub fn push(&mut self, value: Span) {
        let value = value.clamp(Span::ZERO, LONGEST);
        let oldest = std::mem::replace(&mut self.values[self.next], value);
        self.next = (self.next + 1) % N;
        self.len = N.min(self.len + 1);
        self.sum += value - oldest;
        let with = |[first, second]: [Span; 2], value: Span| [first.max(value), second.max(first.min(value))];
        if oldest < self.top[1] {
            self.top = with(self.top, value);
        } else if oldest != value {
            self.top = self.values.into_iter().fold([Span::ZERO; 2], with);
        }
    }

    pub fn least_of_last(&self, count: usize) -> Span {
        (1..=count.min(self.len)).map(|age| self.values[(self.next + N - age) % N]).min().unwrap_or_default()
    }

    pub fn mean(&self) -> Span {
        self.share(self.sum)
    }

    /// The mean distance from the mean.
    pub fn deviation(&self) -> Span {
        let mean = self.mean();
        self.share(self.values[..self.len].iter().fold(Span::ZERO, |sum, &value| sum + (value - mean).abs()))
    }

    /// A bound that the next value is unlikely to pass: the second highest, which ignores a lone spike, and
    /// half its distance from the mean again, for the tail that a short window has not seen.
    pub fn high_estimate(&self) -> Span {
        let high = self.top[usize::from(self.len >= 4)];
        high + (high - self.share(self.sum - (self.top[0] - high))) / 2
    }

    fn share(&self, total: Span) -> Span {
        total / self.len.max(1) as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_spike_is_ignored_and_two_are_forgotten_in_time() {
        let mut recent = Recent::<8>::new();
        let mut after = |millis: &[i64]| {
            millis.iter().for_each(|&value| recent.push(Span::from_millis(value)));
            recent.high_estimate().as_millis_f64()
        };
        assert_eq!(after(&[4, 4, 4, 4, 40, 4, 4, 4]), 4.0);
        assert_eq!(after(&[12]), 15.0);
        assert_eq!(after(&[4, 4, 4, 4]), 4.0);
    }
}
