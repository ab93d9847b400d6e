//! The JSON outputs still have every key of the release with its type, and the CSV every column.

use std::collections::BTreeSet;

use serde_json::{Deserializer, Value};

use super::support::{self, Session, wait_for};
use super::{fixture, flipscope, succeed, text};

/// Objects whose keys depend on what happened in the run. `metrics.txt` guards the names of their keys.
const KEYED_BY_DATA: [&str; 3] = [".causes", ".cause_amounts_ms", ".cadence"];

/// Adds a line such as `.surfaces[].fps float` for `value` and for all that is in it.
fn collect_keys(value: &Value, path: &str, keys: &mut BTreeSet<String>) {
    let type_name = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(items) => {
            for item in items {
                collect_keys(item, &format!("{path}[]"), keys);
            }
            "array"
        }
        Value::Object(fields) => {
            let is_keyed_by_data = KEYED_BY_DATA.iter().any(|name| path.ends_with(name));
            for (name, field) in fields {
                let name = if is_keyed_by_data { "*" } else { name };
                collect_keys(field, &format!("{path}.{name}"), keys);
            }
            "object"
        }
    };
    keys.insert(format!("{path} {type_name}"));
}

/// Checks a file of paragraphs. Each has commands, after `$ `, and then the keys that they print between them.
fn check_keys(list: &str, run: impl Fn(&str) -> Vec<u8>) {
    let mut failures = Vec::new();
    for paragraph in fixture(list).split("\n\n") {
        let (commands, expected): (Vec<_>, Vec<_>) =
            paragraph.lines().partition(|line| line.starts_with("$ "));
        let mut found = BTreeSet::new();
        for command in &commands {
            for value in Deserializer::from_slice(&run(&command[2..])).into_iter::<Value>() {
                let value = value.unwrap();
                // The keys of a recording's entry are listed under its type.
                collect_keys(&value, value["type"].as_str().unwrap_or_default(), &mut found);
            }
        }
        let missing: Vec<_> = expected.into_iter().filter(|&key| !found.contains(key)).collect();
        if !missing.is_empty() {
            failures.push(format!("{commands:?} lack {missing:?}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn report_and_sim_print_every_json_key() {
    check_keys("json-keys.txt", |command| succeed(flipscope().args(command.split(' '))).stdout);
}

#[test]
fn the_probe_prints_every_json_key() {
    let session = Session::headless(&["--mode", "320x240@100"]);
    check_keys("probe-keys.txt", |command| {
        // On a busy host a measurement can be inconclusive, and then it has no values.
        wait_for(command, || {
            let output = session.client(support::flipscope_path()).args(command.split(' ')).output().unwrap();
            let report: Value =
                serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
            let status = report["results"][0]["status"].as_str();
            (!matches!(status, Some("inconclusive" | "hung" | "failed"))).then_some(output.stdout)
        })
    });
}

#[test]
fn the_csv_has_every_column() {
    let csv = text(&succeed(flipscope().args(["report", "live.jsonl", "--format", "csv"])).stdout);
    let columns: Vec<_> = csv.lines().next().unwrap().split(',').collect();
    let expected = fixture("csv-columns.txt");
    let missing: Vec<_> = expected.lines().filter(|name| !columns.contains(name)).collect();
    assert!(missing.is_empty(), "the CSV lacks {missing:?}");
}
