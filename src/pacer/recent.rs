//! A window of recent measurements.

use crate::timing::Span;

/// The last `N` spans. Every statistic of an empty window is zero.
#[derive(Clone, Debug)]
pub(super) struct Recent<const N: usize> {
    values: [Span; N],
    len: usize,
    next: usize,
}

impl<const N: usize> Recent<N> {
    pub fn new() -> Self {
        Self { values: [Span::ZERO; N], len: 0, next: 0 }
    }

    pub fn push(&mut self, value: Span) {
        self.values[self.next] = value;
        self.next = (self.next + 1) % N;
        self.len = N.min(self.len + 1);
    }

    pub fn least_of_last(&self, count: usize) -> Span {
        (1..=count.min(self.len)).map(|age| self.values[(self.next + N - age) % N]).min().unwrap_or_default()
    }

    pub fn mean(&self) -> Span {
        self.average(|value| value)
    }

    /// The mean distance from the mean.
    pub fn deviation(&self) -> Span {
        let mean = self.mean();
        self.average(|value| (value - mean).abs())
    }

    /// A bound that the next value is unlikely to pass: the second highest, which ignores a lone spike, and
    /// half its distance from the mean again, for the tail that a short window has not seen.
    pub fn high_estimate(&self) -> Span {
        let (mut highest, mut second) = (Span::ZERO, Span::ZERO);
        for &value in &self.values[..self.len] {
            second = second.max(value.min(highest));
            highest = highest.max(value);
        }
        let high = if self.len < 4 { highest } else { second };
        high + (high - self.average(|value| value.min(high))) / 2
    }

    fn average(&self, of: impl Fn(Span) -> Span) -> Span {
        self.values[..self.len].iter().fold(Span::ZERO, |sum, &value| sum + of(value))
            / self.len.max(1) as i64
    }
}
