//! Sums up a surface's run in a few sentences.

use super::format::{count, fps, percent, plural, seconds};
use super::worst::HitchGroup;
use super::{Stats, SurfaceSummary, patterns};
use crate::analysis::{Cause, MIN_FREEZE, Pattern, Reason};

/// Late frames are described as hitches while they are no more than one frame in this many.
const MIN_FRAMES_PER_HITCH: u64 = 20;

/// The causes of late and early frames, the commonest first. A miss makes the few frames behind it late
/// too, so `queued` ranks by its count only if the other misses do not account for it.
pub fn ranked_causes(surface: &SurfaceSummary) -> Vec<(Cause, u64)> {
    let causes = surface.causes.iter().map(|(&cause, &count)| (cause, count));
    let mut causes: Vec<_> =
        causes.filter(|(cause, _)| !matches!(cause, Cause::Replaced | Cause::Hidden)).collect();
    // Frames that a mismatched rate replaced have that cause too, but are not late.
    let missed = surface.counts.late + surface.counts.early;
    let by_other_causes: u64 =
        causes.iter().filter(|(cause, _)| *cause != Cause::RateMismatch).map(|(_, count)| count).sum();
    causes.retain(|&(cause, _)| cause != Cause::RateMismatch || by_other_causes < missed);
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

/// The commonest reason for the app's late frames and its count, unless that is `unknown`. Of equally common ones it is
/// the one that cost most time.
pub fn main_reason(surface: &SurfaceSummary) -> Option<(Reason, u64)> {
    let mean_micros = |reason| Some((surface.reason_amounts_ms.get(reason)?.mean? * 1e3) as u64);
    let commonest = surface.reasons.iter().max_by_key(|&(reason, count)| (count, mean_micros(reason)));
    commonest.map(|(&reason, &count)| (reason, count)).filter(|&(reason, _)| reason != Reason::Unknown)
}

/// `all` are the recording's surfaces, among them `surface`.
pub fn for_surface(surface: &SurfaceSummary, all: &[SurfaceSummary]) -> String {
    let counts = &surface.counts;
    if counts.presented == 0 {
        return format!("Nothing was shown: {} discarded.", plural(counts.discarded, "frame"));
    }
    // A pattern that accounts for the late frames says more than their number does.
    let pattern = surface.patterns.first();
    let pattern_leads = match pattern {
        Some(Pattern::Serialized { .. } | Pattern::SlowSpell { .. }) => true,
        Some(Pattern::RateMismatch { .. }) => {
            ranked_causes(surface).first().is_none_or(|&(cause, _)| cause == Cause::RateMismatch)
        }
        _ => false,
    };
    let mut sentences: Vec<_> = pattern
        .map(patterns::describe)
        .into_iter()
        .chain(gaps(surface))
        .chain(other_windows(surface, all))
        .collect();
    let frames = hitches(surface).filter(|_| !pattern_leads);
    let frames = frames.or_else(|| Some(misses(surface)? + &longest_freeze(surface).unwrap_or_default()));
    let frames = frames.unwrap_or_else(|| without_misses(surface, sentences.is_empty()));
    sentences.insert(pattern_leads.into(), frames);
    sentences.join(" ")
}

/// "On time" is kept for a run of which there is nothing more to say.
fn without_misses(surface: &SurfaceSummary, is_all: bool) -> String {
    let counts = &surface.counts;
    let shown = plural(counts.presented, "frame");
    match (is_all, counts.uneven) {
        (true, 0) if counts.on_target == counts.presented => {
            format!("On time: {shown} shown, all on target.")
        }
        (true, 0) => format!("On time: {shown} shown, none late."),
        (false, 0) => format!("{shown} shown, none late."),
        (_, uneven) => {
            let start = if is_all { "On time but uneven: " } else { "" };
            format!("{start}{shown} shown, none late, yet {} broke the rhythm.", plural(uneven, "target"))
        }
    }
}

/// For an app that is late now and then, if the commonest reason is known.
fn hitches(surface: &SurfaceSummary) -> Option<String> {
    let counts = &surface.counts;
    let (reason, times) = main_reason(surface)?;
    let Stats { count: hitches, min, max, .. } = surface.hitch_ms;
    let is_rare = hitches * MIN_FRAMES_PER_HITCH <= counts.presented;
    if !is_rare || ranked_causes(surface).first()?.0 != Cause::AppLate {
        return None;
    }
    let [shortest, longest] = [min?, max?].map(|millis| format!("{millis:.0}"));
    let length = if shortest == longest { longest } else { format!("{shortest} to {longest}") };
    let (noun, how_many) = match hitches {
        1 => ("hitch", ""),
        _ if times == hitches => ("hitches", "all "),
        _ if times * 2 > hitches => ("hitches", "mostly "),
        _ => ("hitches", "for several reasons, most often "),
    };
    let group = surface.hitch_groups.iter().find(|group| group.reason == Some(reason));
    let is_typical = |group: &&HitchGroup| {
        let alike = surface.hitch_groups.iter().filter(|other| other.reason == group.reason);
        group.frames.len() * 2 > alike.map(|other| other.frames.len()).sum()
    };
    let place = group.filter(is_typical).and_then(|group| Some(format!(", in {}", group.place.as_ref()?)));
    let is_tied = surface.reasons.values().filter(|&&count| count == times).count() > 1;
    let why = if is_tied {
        let names: Vec<_> = surface.reasons.keys().map(|reason| reason.name()).collect();
        format!("for several reasons: {}", names.join(", "))
    } else {
        format!("{how_many}while {}{}", reason.describe(), place.unwrap_or_default())
    };
    let rest =
        match (counts.late + counts.early - hitches, steady_hold(surface).zip(surface.frame_time_ms.p50)) {
            (0, Some((_, millis))) => format!(" Otherwise a steady {}.", fps((1e4 / millis).round() / 10.0)),
            (0, None) => String::new(),
            (others, _) => format!(" {} missed for other causes.", plural(others, "more frame")),
        };
    Some(
        format!("{} {noun} of {length} ms in {}, {why}.{rest}", count(hitches), seconds(surface.duration_s),),
    )
}

fn misses(surface: &SurfaceSummary) -> Option<String> {
    let counts = &surface.counts;
    let (missed, how) = match (counts.late, counts.early) {
        (0, 0) => return None,
        (late, 0) => (late, "late"),
        (0, early) => (early, "early"),
        (late, early) => (late + early, "late or early"),
    };
    let describe = |cause: Cause| match main_reason(surface).filter(|_| cause == Cause::AppLate) {
        Some((reason, times)) => {
            let mostly = if Some(&times) == surface.causes.get(&cause) { "" } else { "most often " };
            format!("{}, {mostly}while {}", cause.describe(), reason.describe())
        }
        None => cause.describe().to_owned(),
    };
    let why = match ranked_causes(surface)[..] {
        [] => String::new(),
        [(cause, _)] => format!(": {}", describe(cause)),
        [(cause, times), ..] if times * 2 > missed => format!("; mostly, {}", describe(cause)),
        [(cause, _), ..] => format!("; above all, {}", describe(cause)),
    };
    let verb = if missed == 1 { "was" } else { "were" };
    let shown = plural(counts.presented, "frame");
    Some(format!("{} of {shown} ({}) {verb} {how}{why}.", count(missed), percent(missed, counts.presented)))
}

/// A freeze is mentioned whatever the commonest cause is.
fn longest_freeze(surface: &SurfaceSummary) -> Option<String> {
    let worst = surface.worst.first()?;
    let length = worst.gap_ms.filter(|&gap| gap.min(worst.late_ms) >= MIN_FREEZE.as_millis_f64())?;
    let why = match worst.reason.filter(|&reason| reason != Reason::Unknown) {
        Some(reason) => format!("while {}", reason.describe()),
        None => format!("as {}", worst.cause.describe()),
    };
    let place = worst.place.as_ref().map(|place| format!(", in {place}")).unwrap_or_default();
    Some(format!(" The longest freeze took {}, {why}{place}.", seconds(length / 1e3)))
}

/// A sentence for each kind of time that the rate leaves out.
fn gaps(surface: &SurfaceSummary) -> impl Iterator<Item = String> {
    let counts = &surface.counts;
    let freeze = surface.final_freeze.map(|freeze| {
        format!(
            "After its last frame it froze for {} or more, while {}.",
            seconds(freeze.duration_s),
            freeze.reason.describe()
        )
    });
    let unexplained = (counts.unexplained_gaps > 0).then(|| {
        let gaps = plural(counts.unexplained_gaps, "unexplained gap");
        format!(
            "{gaps} took {}: the recording does not show whether the app was idle or frozen.",
            seconds(surface.unexplained_s)
        )
    });
    let pauses = (counts.pauses > 0).then(|| {
        format!(
            "It {}had nothing to draw for {}, in {}.",
            if surface.was_hidden { "was hidden or " } else { "" },
            seconds(surface.paused_s),
            plural(counts.pauses, "pause")
        )
    });
    let loading = (surface.loading_s > 0.0)
        .then(|| format!("It spent {} loading at the start.", seconds(surface.loading_s)));
    [freeze, unexplained, pauses, loading].into_iter().flatten()
}

fn other_windows(surface: &SurfaceSummary, all: &[SurfaceSummary]) -> Option<String> {
    let is_same_app = |other: &&SurfaceSummary| {
        other.id != surface.id
            && (other.app == surface.app || (other.pid.is_some() && other.pid == surface.pid))
    };
    let trouble = |other: &SurfaceSummary| {
        other.counts.late + other.counts.unexplained_gaps + u64::from(other.final_freeze.is_some())
    };
    let worst = all.iter().filter(is_same_app).max_by_key(|other| trouble(other))?;
    let what = match worst.counts {
        _ if trouble(surface) > 0 || trouble(worst) == 0 => return None,
        _ if worst.final_freeze.is_some() => "froze".to_owned(),
        counts if counts.late > 0 => format!("stuttered, with {}", plural(counts.late, "late frame")),
        counts => format!("had {}", plural(counts.unexplained_gaps, "unexplained gap")),
    };
    Some(format!("Another window of the app (surface {}) {what}.", worst.id?))
}
