//! `--fail-on`: a condition over the numbers of the JSON summary.

use std::str::FromStr;

use serde_json::Value;

use super::{Stage, Stats, Summary, SurfaceSummary, format};
use crate::analysis::Cause;

const FORM: &str =
    "give a key, a comparison and a number, in quotes, such as 'late>1%' or 'latency_ms.p99>20'";

type Comparison = fn(&f64, &f64) -> bool;

/// Longer signs first, so that `>=` is not read as `>`.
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

/// A key split into which surface it names, if any, and the rest.
enum Scope<'a> {
    Recording(&'a str),
    Surfaces(Option<usize>, &'a str),
}

fn scope(key: &str) -> Scope<'_> {
    if let Some(rest) = key.strip_prefix("recording.") {
        return Scope::Recording(rest);
    }
    let rest = key.strip_prefix("surfaces.").unwrap_or(key);
    let numbered = rest.split_once('.').and_then(|(at, rest)| Some((at.parse().ok()?, rest)));
    numbered.map_or(Scope::Surfaces(None, rest), |(at, rest)| Scope::Surfaces(Some(at), rest))
}

fn find<'a>(value: &'a Value, key: &str) -> Option<&'a Value> {
    key.split('.').try_fold(value, |value, part| match value {
        Value::Array(items) => items.get(part.parse::<usize>().ok()?),
        _ => value.get(part),
    })
}

/// A summary that has every key, with a number or null for just those that can hold a number.
fn template() -> Value {
    let worst = super::summary::WorstFrame {
        surface: 0,
        frame: 0,
        time_s: 0.0,
        late_ms: 0.0,
        cause: Cause::Unknown,
        amount_ms: 0.0,
        gap_ms: None,
    };
    let surface = SurfaceSummary {
        title: Some(String::new()),
        role: Some(String::new()),
        stages_ms: Stage::ALL.map(|stage| (stage, Stats::default())).into(),
        cadence: (0..=super::tally::LONGEST_HOLD).map(|hold| (hold, 0)).collect(),
        causes: Cause::ALL.map(|cause| (cause, 0)).into(),
        cause_amounts_ms: Cause::ALL.map(|cause| (cause, Stats::default())).into(),
        worst: vec![worst; super::tally::WORST_KEPT],
        ..SurfaceSummary::default()
    };
    let mut summary = Summary { surfaces: vec![surface], ..Summary::default() };
    (summary.recording.renderer, summary.recording.date) = (Some(String::new()), Some(String::new()));
    summary.to_value()
}

/// Refuses a key that no summary has, since a mistyped gate would never fail.
fn check_key(key: &str) -> Result<(), String> {
    let template = template();
    let (root, rest) = match scope(key) {
        Scope::Recording(rest) => (&template["recording"], rest),
        Scope::Surfaces(_, rest) => (&template["surfaces"][0], rest),
    };
    let found = find(root, rest);
    if let Some(Value::Number(_) | Value::Null) = found {
        return Ok(());
    }
    let parent = rest.rsplit_once('.').and_then(|(parent, _)| find(root, parent));
    let near = [found, parent, Some(root)].into_iter().flatten().find_map(Value::as_object);
    let choices = near.into_iter().flatten().filter(|(_, value)| !value.is_string() && !value.is_array());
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
        let (key, rest) = text.split_at(text.find(['<', '>', '=', '!']).ok_or(FORM)?);
        let key = key.trim().to_lowercase().replace('[', ".").replace(']', "");
        let (sign, compare) = COMPARISONS.into_iter().find(|(sign, _)| rest.starts_with(sign)).ok_or(FORM)?;
        check_key(&key)?;
        let limit = rest[sign.len()..].trim();
        let percent = limit.ends_with('%');
        let unit = match scope(&key) {
            _ if key.contains("_ms") && !key.ends_with(".count") => "ms",
            _ if key.ends_with("fps") => "fps",
            Scope::Surfaces(..) if !key.contains("queue_depth") => "%",
            _ => "",
        };
        if percent && unit != "%" {
            return Err(format!("'{key}' is not a number of frames; give its limit without the %"));
        }
        let number = limit.strip_suffix(unit).unwrap_or(limit).trim().parse().ok();
        let limit = number.filter(|limit: &f64| limit.is_finite()).ok_or(FORM)?;
        Ok(Self { text: text.trim().to_owned(), key, compare, limit, percent })
    }
}

impl Gate {
    /// Why the gate fails, if it does. So does one with nothing to measure: an app that never drew must not pass.
    fn failure(&self, summary: &Summary, json: &Value) -> Option<String> {
        let (only, key) = match scope(&self.key) {
            Scope::Recording(key) => {
                return match find(&json["recording"], key).and_then(Value::as_f64) {
                    Some(value) => (self.compare)(&value, &self.limit).then(|| format!("it is {value}")),
                    None => Some("the recording has no such figure".to_owned()),
                };
            }
            Scope::Surfaces(only, key) => (only, key),
        };
        // What never happened is left out of the summary, and amounts to nothing.
        let absent =
            ["causes.", "cause_amounts_ms.", "cadence.", "worst."].iter().any(|map| key.starts_with(map));
        let mut measured = false;
        for (at, surface) in
            summary.surfaces.iter().enumerate().filter(|(at, _)| only.is_none_or(|only| only == *at))
        {
            let Some(value) = find(&json["surfaces"][at], key).map_or(absent.then_some(0.0), Value::as_f64)
            else {
                continue;
            };
            measured = true;
            let frames = surface.counts.frames;
            let share = value * 100.0 / frames.max(1) as f64;
            if (self.compare)(if self.percent { &share } else { &value }, &self.limit) {
                let of =
                    if self.percent { format!(" of {frames} frames ({share:.2}%)") } else { String::new() };
                return Some(format!("it is {value}{of} for {}", format::label(&surface.app, surface.id)));
            }
        }
        (!measured).then(|| "no frame was recorded that gives this figure".to_owned())
    }
}

/// A line for each gate that fails.
pub fn failures(gates: &[Gate], summary: &Summary) -> Vec<String> {
    let json = summary.to_value();
    let line = |gate: &Gate| Some(format!("failed on '{}': {}", gate.text, gate.failure(summary, &json)?));
    gates.iter().filter_map(line).collect()
}
