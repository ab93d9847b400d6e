//! Percentiles of spans in memory that does not grow with their number.
//!
//! Most distributions get few samples, and cost only the buckets in use. One that gets many takes a table of all the
//! usual buckets at once. Each bucket answers with its mean, so a steady value comes back exactly.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::timing::Span;

/// A bucket is at most 1/128 of its value wide.
const PRECISION_BITS: u32 = 7;
/// And at least 1,024 ns.
const UNIT_BITS: u32 = 10;
/// The table's buckets, which reach from zero to 0.27 s.
const USUAL: usize = 12 << PRECISION_BITS;
/// With more loose buckets than this, the table is made.
const FEW: usize = 32;

#[derive(Clone, Copy, Default)]
struct Bucket {
    count: u64,
    sum: f64,
}

/// A bucket of the table, in half the room.
#[derive(Clone, Copy, Default)]
struct Cell {
    count: u32,
    /// The mean's distance from the bucket's lower edge.
    offset: f32,
}

#[derive(Clone, Default)]
pub struct Distribution {
    /// What came before the table or does not fit it.
    loose: BTreeMap<i32, Bucket>,
    table: Vec<Cell>,
    /// The count and sum of all, since a cell's mean is rounded.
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

fn key_of(value: Span) -> i32 {
    let units = value.as_nanos().unsigned_abs() >> UNIT_BITS;
    let shift = (u64::BITS - units.leading_zeros()).saturating_sub(PRECISION_BITS + 1);
    let key = (shift << PRECISION_BITS) as i32 + (units >> shift) as i32;
    if value < Span::ZERO { -key } else { key }
}

/// The lower edge of a bucket of the table.
fn edge_of(key: i32) -> f64 {
    let shift = (key >> PRECISION_BITS).max(1) - 1;
    f64::from((key - (shift << PRECISION_BITS)) << shift << UNIT_BITS)
}

impl Bucket {
    fn add(&mut self, other: Self) {
        (self.count, self.sum) = (self.count + other.count, self.sum + other.sum);
    }

    fn mean(self) -> f64 {
        self.sum / self.count as f64
    }
}

impl Distribution {
    pub fn add(&mut self, value: Span) {
        let bucket = Bucket { count: 1, sum: value.as_nanos() as f64 };
        self.add_bucket(key_of(value), bucket);
        self.widen(bucket, (value, value));
    }

    pub fn merge(&mut self, other: &Self) {
        other.buckets().into_iter().for_each(|(key, bucket)| self.add_bucket(key, bucket));
        other.range.into_iter().for_each(|range| self.widen(other.total, range));
    }

    fn widen(&mut self, by: Bucket, (low, high): (Span, Span)) {
        self.total.add(by);
        self.range = Some(self.range.map_or((low, high), |(min, max)| (min.min(low), max.max(high))));
    }

    #[inline]
    fn add_bucket(&mut self, key: i32, new: Bucket) {
        if let Some(cell) = self.table.get_mut(key as usize)
            && let Ok(count) = u32::try_from(u64::from(cell.count) + new.count)
        {
            let excess = new.sum - new.count as f64 * (edge_of(key) + f64::from(cell.offset));
            *cell = Cell { count, offset: cell.offset + excess as f32 / count as f32 };
        } else {
            self.add_loose(key, new);
        }
    }

    fn add_loose(&mut self, key: i32, new: Bucket) {
        self.loose.entry(key).or_default().add(new);
        if self.loose.len() > FEW && self.table.is_empty() {
            self.table = vec![Cell::default(); USUAL];
            std::mem::take(&mut self.loose).into_iter().for_each(|(key, old)| self.add_bucket(key, old));
        }
    }

    /// Those in use.
    fn buckets(&self) -> BTreeMap<i32, Bucket> {
        let mut all = self.loose.clone();
        for (key, cell) in (0..).zip(&self.table).filter(|(_, cell)| cell.count > 0) {
            let sum = f64::from(cell.count) * (edge_of(key) + f64::from(cell.offset));
            all.entry(key).or_default().add(Bucket { count: cell.count.into(), sum });
        }
        all
    }

    pub fn stats(&self) -> Stats {
        let (buckets, count) = (self.buckets(), self.total.count);
        let millis = |nanos: f64| nanos.round() / 1e6;
        let percentile = |percent: u64| {
            let (rank, mut seen) = ((count * percent).div_ceil(100), 0);
            let bucket = buckets.values().find(|bucket| {
                seen += bucket.count;
                seen >= rank
            });
            bucket.map(|bucket| millis(bucket.mean()))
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
    fn so_it_does_among_outliers_and_past_the_count_that_a_cell_holds() {
        let mut distribution = Distribution::default();
        (0..100).for_each(|step| distribution.add(Span::from_millis(20 + step * 10)));
        (0..1_000).for_each(|_| distribution.add(Span::from_nanos(16_666_667)));
        assert_eq!((distribution.table.len(), distribution.stats().p50), (USUAL, Some(16.666667)));
        (0..30).for_each(|_| distribution.merge(&distribution.clone()));
        let stats = distribution.stats();
        assert_eq!((stats.count, stats.p90, stats.p95), (1_100 << 30, Some(16.666667), Some(460.0)));
    }

    #[test]
    fn each_bucket_of_the_table_begins_at_its_edge() {
        for key in 1..USUAL as i32 {
            let edge = edge_of(key) as i64;
            assert_eq!([edge - 1, edge].map(|nanos| key_of(Span::from_nanos(nanos))), [key - 1, key]);
        }
        assert_eq!(edge_of(USUAL as i32), 268_435_456.0);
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
