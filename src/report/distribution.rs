//! Percentiles of spans in bounded memory.
//!
//! Unlike a dense histogram it costs only the pages in use, which matters with a dozen for each of a
//! hundred surfaces. Each bucket answers with its mean, so a steady value comes back exactly.

use serde::Serialize;

use crate::timing::Span;

/// A bucket is at most 1/128 of its value wide.
const PRECISION_BITS: u32 = 7;
/// And at least 1,024 ns.
const UNIT_BITS: u32 = 10;
/// Buckets are allocated this many at a time, so that finding one touches little memory.
const PAGE: i32 = 64;

#[derive(Clone, Copy, Default)]
struct Bucket {
    count: u64,
    sum: f64,
}

#[derive(Clone, Default)]
pub struct Distribution {
    /// In the order of their numbers.
    pages: Vec<(i32, Box<[Bucket; PAGE as usize]>)>,
    range: Option<(Span, Span)>,
}

/// A distribution in milliseconds. Without samples, each figure is absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Stats {
    pub count: u64,
    pub min: Option<f64>,
    pub mean: Option<f64>,
    pub p50: Option<f64>,
    pub p90: Option<f64>,
    pub p95: Option<f64>,
    pub p99: Option<f64>,
    pub max: Option<f64>,
}

fn key_of(value: Span) -> i32 {
    let units = value.as_nanos().unsigned_abs() >> UNIT_BITS;
    let shift = (u64::BITS - units.leading_zeros()).saturating_sub(PRECISION_BITS + 1);
    let key = (shift << PRECISION_BITS) as i32 + (units >> shift) as i32;
    if value < Span::ZERO { -key } else { key }
}

impl Distribution {
    pub fn add(&mut self, value: Span) {
        self.add_bucket(key_of(value), Bucket { count: 1, sum: value.as_nanos() as f64 });
        self.widen((value, value));
    }

    pub fn merge(&mut self, other: &Self) {
        other.buckets().for_each(|(key, bucket)| self.add_bucket(key, bucket));
        other.range.into_iter().for_each(|range| self.widen(range));
    }

    fn widen(&mut self, (low, high): (Span, Span)) {
        self.range = Some(self.range.map_or((low, high), |(min, max)| (min.min(low), max.max(high))));
    }

    fn add_bucket(&mut self, key: i32, new: Bucket) {
        let number = key.div_euclid(PAGE);
        let at = self.pages.binary_search_by_key(&number, |page| page.0).unwrap_or_else(|at| {
            self.pages.insert(at, (number, Box::new([Bucket::default(); PAGE as usize])));
            at
        });
        let bucket = &mut self.pages[at].1[key.rem_euclid(PAGE) as usize];
        (bucket.count, bucket.sum) = (bucket.count + new.count, bucket.sum + new.sum);
    }

    /// Those in use, in the order of their keys.
    fn buckets(&self) -> impl Iterator<Item = (i32, Bucket)> {
        let all = self.pages.iter().flat_map(|(number, page)| (number * PAGE..).zip(page.iter().copied()));
        all.filter(|(_, bucket)| bucket.count > 0)
    }

    pub fn stats(&self) -> Stats {
        let buckets = || self.buckets().map(|(_, bucket)| bucket);
        let count: u64 = buckets().map(|bucket| bucket.count).sum();
        let millis = |nanos: f64| nanos.round() / 1e6;
        let percentile = |percent: u64| {
            let (rank, mut seen) = ((count * percent).div_ceil(100), 0);
            let bucket = buckets().find(|bucket| {
                seen += bucket.count;
                seen >= rank
            });
            bucket.map(|bucket| millis(bucket.sum / bucket.count as f64))
        };
        let sum: f64 = buckets().map(|bucket| bucket.sum).sum();
        Stats {
            count,
            min: self.range.map(|(min, _)| min.as_millis_f64()),
            mean: (count > 0).then(|| millis(sum / count as f64)),
            p50: percentile(50),
            p90: percentile(90),
            p95: percentile(95),
            p99: percentile(99),
            max: self.range.map(|(_, max)| max.as_millis_f64()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_value_comes_back_exactly() {
        let mut distribution = Distribution::default();
        (0..1_000).for_each(|_| distribution.add(Span::from_nanos(16_666_667)));
        let stats = distribution.stats();
        assert_eq!([stats.min, stats.mean, stats.p50, stats.p99, stats.max], [Some(16.666667); 5]);
        assert_eq!(Distribution::default().stats(), Stats::default());
    }

    #[test]
    fn percentiles_are_within_a_bucket_of_the_truth_also_after_a_merge() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut values: Vec<_> = (0..20_000).map(|_| random.i64(-5_000_000..90_000_000)).collect();
        let mut halves = [Distribution::default(), Distribution::default()];
        values.iter().enumerate().for_each(|(at, &value)| halves[at % 2].add(Span::from_nanos(value)));
        let [mut whole, other] = halves;
        whole.merge(&other);
        values.sort_unstable();
        let stats = whole.stats();
        for (found, rank) in [(stats.min, 1), (stats.p50, 10_000), (stats.p99, 19_800), (stats.max, 20_000)] {
            let truth = values[rank - 1] as f64 / 1e6;
            assert!((found.unwrap() - truth).abs() <= truth.abs() / 128.0, "{found:?} for {truth}");
        }
    }
}
