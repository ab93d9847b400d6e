//! Formats numbers and names for people to read, and makes untrusted text safe to print.

use std::fmt::Write;

use crate::record::StartSource;

/// `1,234,567`.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `1 frame`, `2 frames`.
pub fn plural(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// A percentage that reads 0% or 100% only if that is exact.
pub fn percent(part: u64, total: u64) -> String {
    match part as f64 * 100.0 / total.max(1) as f64 {
        _ if part == 0 => "0%".to_owned(),
        _ if part == total => "100%".to_owned(),
        share if share < 0.05 => "<0.1%".to_owned(),
        share if share >= 99.95 && part < total => ">99.9%".to_owned(),
        share => format!("{share:.1}%"),
    }
}

/// A figure with two decimals, or a dash.
pub fn figure(value: Option<f64>) -> String {
    value.map_or("-".to_owned(), |value| format!("{value:.2}"))
}

/// `16.7 ms`, `0.25 ms`, `0.004 ms`.
pub fn millis(value: f64) -> String {
    let decimals = match value.abs() {
        size if size >= 2.0 || size == 0.0 => 1,
        size if size >= 0.1 => 2,
        _ => 3,
    };
    format!("{value:.decimals$} ms")
}

/// `7.4 s`, `0.25 s`, `83 ms`.
pub fn seconds(value: f64) -> String {
    match value {
        _ if value >= 2.0 => format!("{value:.1} s"),
        _ if value >= 0.2 => format!("{value:.2} s"),
        _ => format!("{:.0} ms", value * 1e3),
    }
}

/// `60 fps`, `59.7 fps`, `23.98 fps`.
pub fn fps(value: f64) -> String {
    format!("{} fps", (value * 100.0).round() / 100.0)
}

/// The name that a value has in JSON.
pub fn name_of(value: &impl serde::Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(str::to_owned)).unwrap_or_default()
}

/// Cuts `text` to at most `max_chars` characters, ending in an ellipsis if any were dropped.
pub fn shorten(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some(_) => text.chars().take(max_chars.saturating_sub(1)).chain(['…']).collect(),
        None => text.to_owned(),
    }
}

/// Whether a terminal would act on the character: a control, a bidirectional mark or a line separator.
fn is_terminal_control(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes control characters, so that text from a client or a file is safe to print.
pub fn escape_control(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if is_terminal_control(character) {
            safe.extend(character.escape_default())
        } else {
            safe.push(character)
        }
    }
    safe
}

/// Escapes control characters and `<`, so that the JSON is safe to print and to put in an HTML script element.
pub fn escape_control_json(json: &str) -> String {
    let mut safe = String::with_capacity(json.len());
    for character in json.chars() {
        if character == '<' || (character != '\n' && is_terminal_control(character)) {
            let _ = write!(safe, "\\u{:04x}", u32::from(character));
        } else {
            safe.push(character);
        }
    }
    safe
}

/// A surface's name in reports: its app's, or else its id.
pub fn label(app: &str, id: Option<u64>) -> String {
    match id {
        Some(id) if app.is_empty() => format!("surface {id}"),
        _ => escape_control(&shorten(app, 40)),
    }
}

/// Breaks `text` into lines of at most `width` characters, and puts `indent` before all but the first.
///
/// `textwrap` counts columns rather than characters, so it would break names in wide scripts at other places.
pub fn wrap(text: &str, width: usize, indent: &str) -> String {
    let mut wrapped = String::new();
    let mut used = 0;
    for word in text.split(' ') {
        let length = word.chars().count();
        if used > 0 && used + 1 + length > width {
            wrapped.extend(["\n", indent]);
            used = 0;
        } else if used > 0 {
            wrapped.push(' ');
            used += 1;
        }
        wrapped.push_str(word);
        used += length;
    }
    wrapped
}

/// The evidence for a frame's start, as words that follow "from".
pub fn start_source(source: StartSource) -> &'static str {
    match source {
        StartSource::Input => "the poll for input",
        StartSource::LatencyMarker => "the low-latency marker",
        StartSource::AntiLag => "the anti-lag update",
        StartSource::PresentWait => "the end of a present wait",
        StartSource::Submit => "the work before the first submit",
        StartSource::Acquire => "acquire",
        StartSource::Commit => "the commit",
    }
}

/// What the time that a frame stays on screen is counted in, in the singular and the plural.
pub fn hold_units(has_ticks: bool) -> [&'static str; 2] {
    if has_ticks { ["tick", "ticks"] } else { ["refresh", "refreshes"] }
}
