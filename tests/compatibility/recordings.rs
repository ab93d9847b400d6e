//! The release's version 1 recordings still open, keep all their data and give the same figures.

use std::collections::BTreeSet;

use flipscope::record::{Ending, Entry, Reader};
use serde_json::Value;

use super::{fixture, flipscope, succeed, text};

/// The name of each recording's expected results, and its file.
const RECORDINGS: [(&str, &str); 4] = [
    ("version-1", "../version-1.jsonl"),
    ("live", "live.jsonl"),
    ("torn", "torn.jsonl"),
    ("vrr", "vrr.jsonl"),
];

fn parse_lines(recording: &str) -> Vec<Value> {
    recording.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Panics unless all of `expected` is in `found`, whose objects may have more keys.
fn assert_contains(found: &Value, expected: &Value, path: &str) {
    match (found, expected) {
        (Value::Object(found), Value::Object(expected)) => {
            for (key, expected) in expected {
                let found = found.get(key).unwrap_or_else(|| panic!("{path}.{key} is missing"));
                assert_contains(found, expected, &format!("{path}.{key}"));
            }
        }
        (Value::Array(found), Value::Array(expected)) => {
            assert_eq!(found.len(), expected.len(), "the length of {path}");
            for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
                assert_contains(found, expected, &format!("{path}[{index}]"));
            }
        }
        _ => assert_eq!(found, expected, "{path}"),
    }
}

/// Reads all of a recording with the library, writes it again, and checks that nothing was lost.
fn assert_round_trip(recording: &str, name: &str) {
    let mut reader = Reader::new(recording.as_bytes()).unwrap_or_else(|error| panic!("{name}: {error}"));
    let mut written = Vec::new();
    Entry::Header(reader.header().clone()).write_line(&mut written).unwrap();
    for entry in reader.by_ref() {
        entry.unwrap_or_else(|error| panic!("{name}: {error}")).write_line(&mut written).unwrap();
    }
    assert_eq!((reader.ending(), reader.skipped()), (Ending::Complete, None), "{name}");
    assert_contains(&parse_lines(&text(&written)).into(), &parse_lines(recording).into(), name);
}

#[test]
fn every_key_and_value_survives_reading_and_writing() {
    let mut entry_types = BTreeSet::new();
    for (name, file) in RECORDINGS {
        let recording = fixture(file);
        assert_round_trip(&recording, name);
        entry_types
            .extend(parse_lines(&recording).iter().map(|entry| entry["type"].as_str().unwrap().to_owned()));
    }
    let all = ["header", "surface", "frame", "mode", "input", "fault", "loss", "end"];
    assert_eq!(entry_types, all.map(str::to_owned).into());
}

/// These take a real display, real input or another client to record, so they are substituted.
#[test]
fn the_enumerated_values_that_no_fixture_has_survive_too() {
    let cases = [
        ("timestamps", "simulated", "kernel host estimated"),
        ("kind", "synthetic", "key pointer"),
        ("mode", "fifo", "fifo_relaxed fifo_latest_ready"),
        ("outcome", "presented", "hidden destroyed"),
        ("path", "composed", "scanout"),
        ("path_reason", "backend", "forbidden not_dmabuf not_full_screen overlapped refused"),
    ];
    let recording = fixture("live.jsonl");
    for (key, recorded, others) in cases {
        let field = |value| format!(r#""{key}":"{value}""#);
        assert!(recording.contains(&field(recorded)), "{key}");
        for value in others.split(' ') {
            assert_round_trip(&recording.replace(&field(recorded), &field(value)), &field(value));
        }
    }
}

/// Compares each recording's summary with its `NAME.KIND.json`.
fn check_summaries(kind: &str) {
    for (name, file) in RECORDINGS {
        let output = succeed(flipscope().args(["report", file, "--format", "json"]));
        assert_eq!(text(&output.stderr), "", "{name}");
        let expected = serde_json::from_str(&fixture(&format!("{name}.{kind}.json"))).unwrap();
        assert_contains(&serde_json::from_slice(&output.stdout).unwrap(), &expected, name);
    }
}

#[test]
fn the_measured_figures_are_those_of_the_release() {
    check_summaries("figures");
}

/// A release may correct a verdict. This test makes that a deliberate edit of `*.verdicts.json`.
#[test]
fn the_verdicts_and_causes_are_as_last_accepted() {
    check_summaries("verdicts");
}
