//! Parses and evaluates the gates of `--fail-on`, which are conditions on the numbers of the JSON summary.

use std::str::FromStr;

use serde_json::Value;

use super::bound::Bound;
use super::summary::{FinalFreeze, RecordingSummary};
use super::worst::{MAX_WORST_FRAMES, WorstFrame};
use super::{FrameStage, Stats, Summary, SurfaceSummary, format};
use crate::analysis::{Cause, Pattern, Reason};
use crate::record::StartSource;

const SYNTAX_HINT: &str =
    "give a key, a comparison and a number, in quotes, such as 'late>1%' or 'latency_ms.p99>20'";

/// These leave out what never happened, so a missing key counts as zero.
const SPARSE_KEYS: [&str; 8] = [
    "causes.",
    "cause_amounts_ms.",
    "reasons.",
    "reason_amounts_ms.",
    "cadence.",
    "start_sources.",
    "worst.",
    "final_freeze.",
];

type Comparison = fn(&f64, &f64) -> bool;

/// Longer operators first, so that `>=` is not read as `>`.
const COMPARISONS: [(&str, Comparison); 7] = [
    (">=", f64::ge),
    ("<=", f64::le),
    ("==", f64::eq),
    ("!=", f64::ne),
    (">", f64::gt),
    ("<", f64::lt),
    ("=", f64::eq),
];

#[derive(Clone, Debug)]
pub struct Gate {
    text: String,
    key: String,
    compare: Comparison,
    limit: f64,
    /// The limit is a percentage of the surface's frames.
    percent: bool,
}

/// The part of the summary that a key refers to, and the path within that part.
enum KeyScope<'a> {
    Recording(&'a str),
    /// The surface at this index, or without one every surface.
    Surfaces(Option<usize>, &'a str),
}

fn scope(key: &str) -> KeyScope<'_> {
    if let Some(rest) = key.strip_prefix("recording.") {
        return KeyScope::Recording(rest);
    }
    let rest = key.strip_prefix("surfaces.").unwrap_or(key);
    let numbered = rest.split_once('.').and_then(|(index, rest)| Some((index.parse().ok()?, rest)));
    numbered.map_or(KeyScope::Surfaces(None, rest), |(index, rest)| KeyScope::Surfaces(Some(index), rest))
}

fn find<'a>(value: &'a Value, key: &str) -> Option<&'a Value> {
    key.split('.').try_fold(value, |value, part| match value {
        Value::Array(items) => items.get(part.parse::<usize>().ok()?),
        _ => value.get(part),
    })
}

/// A summary that has every key. Exactly the keys that can hold a number are a number or null in it.
fn template() -> Value {
    let worst = WorstFrame {
        surface: 0,
        frame: 0,
        time_s: 0.0,
        late_ms: 0.0,
        cause: Cause::Unknown,
        amount_ms: 0.0,
        gap_ms: None,
        reason: Some(Reason::Unknown),
        reason_ms: None,
        thread: None,
        stack: None,
        place: None,
    };
    let surface = SurfaceSummary {
        title: Some(String::new()),
        role: Some(String::new()),
        stages_ms: FrameStage::ALL.map(|stage| (stage, Stats::default())).into(),
        cadence: (0..=super::totals::MAX_HOLD).map(|hold| (hold, 0)).collect(),
        causes: Cause::ALL.map(|cause| (cause, 0)).into(),
        cause_amounts_ms: Cause::ALL.map(|cause| (cause, Stats::default())).into(),
        start_sources: StartSource::ALL.map(|source| (source, 0)).into(),
        worst: vec![worst; MAX_WORST_FRAMES],
        reasons: Reason::ALL.map(|reason| (reason, 0)).into(),
        reason_amounts_ms: Reason::ALL.map(|reason| (reason, Stats::default())).into(),
        bound_by: Some(Bound::Display),
        final_freeze: Some(FinalFreeze { duration_s: 0.0, reason: Reason::Unknown }),
        ..SurfaceSummary::default()
    };
    let mut summary = Summary { surfaces: vec![surface], ..Summary::default() };
    let RecordingSummary { renderer, gpu, driver, kernel, date, .. } = &mut summary.recording;
    [renderer, gpu, driver, kernel, date].into_iter().for_each(|text| *text = Some(String::new()));
    gated_values(&summary)
}

/// The JSON summary, but with the number of patterns of each kind in place of their list.
fn gated_values(summary: &Summary) -> Value {
    let mut json = summary.to_value();
    for (index, surface) in summary.surfaces.iter().enumerate() {
        let count = |kind| surface.patterns.iter().filter(|pattern| pattern.kind() == kind).count();
        json["surfaces"][index]["patterns"] =
            Pattern::KINDS.into_iter().map(|kind| (kind, count(kind))).collect();
    }
    json
}

/// Refuses a key that no summary has, since a mistyped gate would never fail.
fn check_key(key: &str) -> Result<(), String> {
    let template = template();
    let (root, rest) = match scope(key) {
        KeyScope::Recording(rest) => (&template["recording"], rest),
        KeyScope::Surfaces(_, rest) => (&template["surfaces"][0], rest),
    };
    let found = find(root, rest);
    if let Some(Value::Number(_) | Value::Null) = found {
        return Ok(());
    }
    let parent = rest.rsplit_once('.').and_then(|(parent, _)| find(root, parent));
    let nearest_object = [found, parent, Some(root)].into_iter().flatten().find_map(Value::as_object);
    let choices =
        nearest_object.into_iter().flatten().filter(|(_, value)| !value.is_string() && !value.is_array());
    let choices: Vec<_> = choices.map(|(name, _)| name.as_str()).collect();
    Err(format!(
        "the summary has no number '{}'; there it has {}",
        format::escape_control(key),
        choices.join(", ")
    ))
}

impl FromStr for Gate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (key, rest) = text.split_at(text.find(['<', '>', '=', '!']).ok_or(SYNTAX_HINT)?);
        let key = key.trim().to_lowercase().replace('[', ".").replace(']', "");
        let (operator, compare) =
            COMPARISONS.into_iter().find(|(operator, _)| rest.starts_with(operator)).ok_or(SYNTAX_HINT)?;
        check_key(&key)?;
        let limit = rest[operator.len()..].trim();
        let percent = limit.ends_with('%');
        let unit = match scope(&key) {
            _ if key.contains("_ms") && !key.ends_with(".count") => "ms",
            _ if key.ends_with("fps") || key.contains("fps_low") => "fps",
            _ if key.ends_with("_s") && !key.contains("worst.") => "s",
            KeyScope::Surfaces(..) if !key.contains("queue_depth") => "%",
            _ => "",
        };
        if percent && unit != "%" {
            return Err(format!("'{key}' is not a number of frames; give its limit without the %"));
        }
        let number = limit.strip_suffix(unit).unwrap_or(limit).trim().parse().ok();
        let limit = number.filter(|limit: &f64| limit.is_finite()).ok_or(SYNTAX_HINT)?;
        // This one is a share of the time already.
        let (limit, percent) =
            if percent && key.ends_with("stutter_share") { (limit / 100.0, false) } else { (limit, percent) };
        Ok(Self { text: text.trim().to_owned(), key, compare, limit, percent })
    }
}

impl Gate {
    /// Why the gate fails, if it does. A gate with nothing to measure fails, so that an app that never drew cannot
    /// pass.
    fn failure(&self, summary: &Summary, json: &Value) -> Option<String> {
        let (only, key) = match scope(&self.key) {
            KeyScope::Recording(key) => {
                return match find(&json["recording"], key).and_then(Value::as_f64) {
                    Some(value) => (self.compare)(&value, &self.limit).then(|| format!("it is {value}")),
                    None => Some("the recording has no such figure".to_owned()),
                };
            }
            KeyScope::Surfaces(only, key) => (only, key),
        };
        let missing_is_zero = SPARSE_KEYS.iter().any(|map| key.starts_with(map));
        let mut measured = false;
        for (index, surface) in summary.surfaces.iter().enumerate() {
            if only.is_some_and(|only| only != index) {
                continue;
            }
            let value = match find(&json["surfaces"][index], key) {
                Some(value) => value.as_f64(),
                None => missing_is_zero.then_some(0.0),
            };
            let Some(value) = value else { continue };
            measured = true;
            let frames = surface.counts.frames;
            let share = value * 100.0 / frames.max(1) as f64;
            if (self.compare)(if self.percent { &share } else { &value }, &self.limit) {
                let of_total =
                    if self.percent { format!(" of {frames} frames ({share:.2}%)") } else { String::new() };
                return Some(format!(
                    "it is {value}{of_total} for {}",
                    format::label(&surface.app, surface.id)
                ));
            }
        }
        (!measured).then(|| "no frame was recorded that gives this figure".to_owned())
    }
}

/// A line for each gate that fails.
pub fn failures(gates: &[Gate], summary: &Summary) -> Vec<String> {
    let json = gated_values(summary);
    let line = |gate: &Gate| Some(format!("failed on '{}': {}", gate.text, gate.failure(summary, &json)?));
    gates.iter().filter_map(line).collect()
}
