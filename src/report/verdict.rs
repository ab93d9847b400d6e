//! Sums up a surface's run in one sentence.

use super::SurfaceSummary;
use super::format::{count, percent, plural};
use crate::analysis::Cause;

/// The causes of late and early frames, the commonest first. A miss makes the few frames behind it late
/// too, so `queued` ranks by its count only if the other misses do not account for it.
pub fn ranked_causes(surface: &SurfaceSummary) -> Vec<(Cause, u64)> {
    let causes = surface.causes.iter().map(|(&cause, &count)| (cause, count));
    let mut causes: Vec<_> =
        causes.filter(|(cause, _)| !matches!(cause, Cause::Replaced | Cause::Hidden)).collect();
    let others: u64 =
        causes.iter().filter(|(cause, _)| *cause != Cause::Queued).map(|(_, count)| count).sum();
    let is_knock_on =
        |cause, count| cause == Cause::Queued && count <= others * u64::from(surface.queue_depth.max + 1);
    causes.sort_by_key(|&(cause, count)| (is_knock_on(cause, count), std::cmp::Reverse(count)));
    causes
}

/// The number of refreshes for which at least 90% of the frames stayed on screen, if there is one.
pub fn steady_hold(surface: &SurfaceSummary) -> Option<u32> {
    let total: u64 = surface.cadence.values().sum();
    surface.cadence.iter().find(|&(_, &count)| count * 10 >= total * 9).map(|(&hold, _)| hold)
}

pub fn for_surface(surface: &SurfaceSummary) -> String {
    let counts = &surface.counts;
    let shown = plural(counts.presented, "frame");
    if counts.presented == 0 {
        return format!("Nothing was shown: {} discarded.", plural(counts.discarded, "frame"));
    }
    let (missed, how) = match (counts.late, counts.early) {
        (0, 0) if counts.uneven > 0 => {
            let uneven = plural(counts.uneven, "target");
            return format!("On time but uneven: {shown} shown, none late, yet {uneven} broke the rhythm.");
        }
        (0, 0) if counts.on_target == counts.presented => {
            return format!("On time: {shown} shown, all on target.");
        }
        (0, 0) => return format!("On time: {shown} shown, none late."),
        (late, 0) => (late, "late"),
        (0, early) => (early, "early"),
        (late, early) => (late + early, "late or early"),
    };
    let share = percent(missed, counts.presented);
    let verb = if missed == 1 { "was" } else { "were" };
    let why = match ranked_causes(surface)[..] {
        [] => String::new(),
        [(cause, _)] => format!(": {}", cause.describe()),
        [(cause, times), ..] if times * 2 > missed => format!("; mostly, {}", cause.describe()),
        [(cause, _), ..] => format!("; above all, {}", cause.describe()),
    };
    format!("{} of {shown} ({share}) {verb} {how}{why}.", count(missed))
}
