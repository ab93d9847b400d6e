//! Finds hitches that recur at a steady interval, such as those of a collector or an autosave.

use std::collections::{BTreeMap, VecDeque};

use super::{Pattern, rounded};
use crate::analysis::{Cause, FrameAnalysis, Reason};
use crate::timing::{Span, Time};

/// The pattern is looked for in the latest hitches of each kind.
const MAX_HITCHES: usize = 128;
/// A late frame that is due within this many refreshes of the last one belongs to the same hitch.
const SAME_HITCH_REFRESHES: i64 = 4;
/// How many unrelated hitches may lie between two of the series.
const MAX_STRAYS: usize = 3;

/// Hitches with different causes or reasons have different sources, and are regular together only by chance.
type Kind = (Cause, Option<Reason>);

#[derive(Default)]
pub struct Hitches {
    /// When the hitches of each kind were due.
    times: BTreeMap<Kind, VecDeque<Time>>,
    last_late_flip: Option<Time>,
}

impl Hitches {
    pub fn push(&mut self, flip: Time, analysis: &FrameAnalysis, period: Span) {
        let Some((miss, due)) = analysis.miss.zip(analysis.due) else { return };
        if matches!(miss.cause, Cause::RateMismatch | Cause::Queued) {
            return;
        }
        if self.last_late_flip.replace(flip).is_none_or(|last| due - last > period * SAME_HITCH_REFRESHES) {
            let times =
                self.times.entry((miss.cause, analysis.reason.map(|found| found.reason))).or_default();
            if times.len() == MAX_HITCHES {
                times.pop_front();
            }
            times.push_back(due);
        }
    }

    /// The longest series that holds more than half of the hitches of its kind.
    pub fn pattern(&self, period: Span) -> Option<Pattern> {
        let longest_of_kind = |times: &VecDeque<Time>| {
            let pairs = (0..times.len() / 2)
                .flat_map(|first| (first + 1..=first + 1 + MAX_STRAYS).map(move |second| (first, second)));
            let longest = pairs.filter_map(|(first, second)| series(times, first, second, period)).max();
            longest.filter(|&(count, _)| count * 2 > times.len())
        };
        let (count, interval) = self.times.values().filter_map(longest_of_kind).max()?;
        Some(Pattern::Periodic { interval_s: rounded(interval.as_secs_f64()), hitches: count as u64 })
    }
}

/// The number of hitches in the series that begins with these two, and its mean interval.
fn series(times: &VecDeque<Time>, first: usize, second: usize, period: Span) -> Option<(usize, Span)> {
    let start = times[first];
    let mut last = *times.get(second)?;
    let mut count = 2;
    let tolerance = (period * 5 / 4).max((last - start) / 25);
    for &time in times.range(second + 1..) {
        if (time - last - (last - start) / (count - 1)).abs() <= tolerance {
            (last, count) = (time, count + 1);
        }
    }
    let interval = (last - start) / (count - 1);
    // A short interval is easily matched by chance, so it takes a longer series.
    let min_count = if interval >= tolerance * 20 { 4 } else { 8 };
    (count >= min_count).then_some((count as usize, interval))
}
