//! A histogram of durations that gives percentiles in bounded memory.
//!
//! Most distributions get few samples, so buckets start in a sparse map and move to a dense table once there are
//! many. A percentile is the mean of its bucket, so a steady value comes back exactly.
//!
//! `hdrhistogram` keeps only a count for each bucket, so it would report a steady 16.666667 ms as a nearby value.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::timing::Span;

/// A bucket is at most 1/128 of its value wide.
const PRECISION_BITS: u32 = 7;
/// A bucket is at least 1,024 ns wide.
const UNIT_BITS: u32 = 10;
/// The size of the dense table, which covers zero to 0.27 s.
const DENSE_BUCKETS: usize = 12 << PRECISION_BITS;
/// The dense table is allocated once more buckets than this are in use.
const MAX_SPARSE_BUCKETS: usize = 32;

#[derive(Clone, Copy, Default)]
struct Bucket {
    count: u64,
    sum: f64,
}

/// A bucket of the dense table, half the size of a [`Bucket`].
#[derive(Clone, Copy, Default)]
struct DenseBucket {
    count: u32,
    /// The mean's distance from the bucket's lower edge.
    offset: f32,
}

#[derive(Clone, Default)]
pub struct Distribution {
    /// The buckets in use before the dense table is allocated, and afterwards those that do not fit in it.
    sparse: BTreeMap<i32, Bucket>,
    dense: Vec<DenseBucket>,
    /// The exact count and sum of all samples, kept because a dense bucket's mean is rounded.
    total: Bucket,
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

fn bucket_key(value: Span) -> i32 {
    let units = value.as_nanos().unsigned_abs() >> UNIT_BITS;
    let shift = (u64::BITS - units.leading_zeros()).saturating_sub(PRECISION_BITS + 1);
    let key = (shift << PRECISION_BITS) as i32 + (units >> shift) as i32;
    if value < Span::ZERO { -key } else { key }
}

/// The lower edge of a dense bucket, in nanoseconds.
fn lower_edge(key: i32) -> f64 {
    let shift = (key >> PRECISION_BITS).max(1) - 1;
    f64::from((key - (shift << PRECISION_BITS)) << shift << UNIT_BITS)
}

impl Bucket {
    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
    }

    fn mean(self) -> f64 {
        self.sum / self.count as f64
    }
}

impl Distribution {
    pub fn add(&mut self, value: Span) {
        let bucket = Bucket { count: 1, sum: value.as_nanos() as f64 };
        self.add_bucket(bucket_key(value), bucket);
        self.add_to_totals(bucket, (value, value));
    }

    pub fn merge(&mut self, other: &Self) {
        for (key, bucket) in other.buckets() {
            self.add_bucket(key, bucket);
        }
        if let Some(range) = other.range {
            self.add_to_totals(other.total, range);
        }
    }

    /// Adds the samples of `other` with their signs changed.
    pub fn merge_negated(&mut self, other: &Self) {
        let negated = |bucket: Bucket| Bucket { sum: -bucket.sum, ..bucket };
        for (key, bucket) in other.buckets() {
            self.add_bucket(-key, negated(bucket));
        }
        if let Some((low, high)) = other.range {
            self.add_to_totals(negated(other.total), (-high, -low));
        }
    }

    fn add_to_totals(&mut self, added: Bucket, (low, high): (Span, Span)) {
        self.total.add(added);
        self.range = Some(self.range.map_or((low, high), |(min, max)| (min.min(low), max.max(high))));
    }

    #[inline]
    fn add_bucket(&mut self, key: i32, new: Bucket) {
        if let Some(dense) = self.dense.get_mut(key as usize)
            && let Ok(count) = u32::try_from(u64::from(dense.count) + new.count)
        {
            let excess = new.sum - new.count as f64 * (lower_edge(key) + f64::from(dense.offset));
            *dense = DenseBucket { count, offset: dense.offset + excess as f32 / count as f32 };
        } else {
            self.add_sparse(key, new);
        }
    }

    fn add_sparse(&mut self, key: i32, new: Bucket) {
        self.sparse.entry(key).or_default().add(new);
        if self.sparse.len() > MAX_SPARSE_BUCKETS && self.dense.is_empty() {
            self.dense = vec![DenseBucket::default(); DENSE_BUCKETS];
            for (key, bucket) in std::mem::take(&mut self.sparse) {
                self.add_bucket(key, bucket);
            }
        }
    }

    /// The buckets that hold samples.
    fn buckets(&self) -> BTreeMap<i32, Bucket> {
        let mut all = self.sparse.clone();
        for (key, dense) in (0..).zip(&self.dense).filter(|(_, dense)| dense.count > 0) {
            let sum = f64::from(dense.count) * (lower_edge(key) + f64::from(dense.offset));
            all.entry(key).or_default().add(Bucket { count: dense.count.into(), sum });
        }
        all
    }

    /// The mean in milliseconds of the highest samples: one in each `one_in`, and at least one.
    pub fn mean_of_highest(&self, one_in: u64) -> Option<f64> {
        let wanted = self.total.count.div_ceil(one_in);
        let mut taken = Bucket::default();
        for bucket in self.buckets().values().rev() {
            let count = bucket.count.min(wanted - taken.count);
            taken.add(Bucket { count, sum: bucket.mean() * count as f64 });
        }
        (wanted > 0).then(|| taken.mean() / 1e6)
    }

    pub fn stats(&self) -> Stats {
        let buckets = self.buckets();
        let count = self.total.count;
        let millis = |nanos: f64| nanos.round() / 1e6;
        let percentile = |percent: u64| {
            let rank = (count * percent).div_ceil(100);
            let mut seen = 0;
            for bucket in buckets.values() {
                seen += bucket.count;
                if seen >= rank {
                    return Some(millis(bucket.mean()));
                }
            }
            None
        };
        Stats {
            count,
            min: self.range.map(|(min, _)| min.as_millis_f64()),
            mean: (count > 0).then(|| millis(self.total.mean())),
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
    fn a_steady_value_stays_exact_among_outliers_and_when_a_dense_count_would_overflow() {
        let mut distribution = Distribution::default();
        (0..100).for_each(|step| distribution.add(Span::from_millis(20 + step * 10)));
        (0..1_000).for_each(|_| distribution.add(Span::from_nanos(16_666_667)));
        assert_eq!((distribution.dense.len(), distribution.stats().p50), (DENSE_BUCKETS, Some(16.666667)));
        (0..30).for_each(|_| distribution.merge(&distribution.clone()));
        let stats = distribution.stats();
        assert_eq!((stats.count, stats.p90, stats.p95), (1_100 << 30, Some(16.666667), Some(460.0)));
    }

    #[test]
    fn each_dense_bucket_begins_at_its_lower_edge() {
        for key in 1..DENSE_BUCKETS as i32 {
            let edge = lower_edge(key) as i64;
            assert_eq!([edge - 1, edge].map(|nanos| bucket_key(Span::from_nanos(nanos))), [key - 1, key]);
        }
        assert_eq!(lower_edge(DENSE_BUCKETS as i32), 268_435_456.0);
    }

    #[test]
    fn percentiles_are_within_a_bucket_of_the_exact_value_even_after_a_merge() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut values: Vec<_> = (0..20_000).map(|_| random.i64(-5_000_000..90_000_000)).collect();
        let mut halves = [Distribution::default(), Distribution::default()];
        values.iter().enumerate().for_each(|(at, &value)| halves[at % 2].add(Span::from_nanos(value)));
        let [mut merged, other] = halves;
        merged.merge(&other);
        values.sort_unstable();
        let stats = merged.stats();
        for (found, rank) in [(stats.min, 1), (stats.p50, 10_000), (stats.p99, 19_800), (stats.max, 20_000)] {
            let exact = values[rank - 1] as f64 / 1e6;
            assert!((found.unwrap() - exact).abs() <= exact.abs() / 128.0, "{found:?} for {exact}");
        }
    }
}
