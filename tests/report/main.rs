//! `report`, `compare` and the causes, through the command line.

#[path = "../support/mod.rs"]
pub mod support;

mod commands;
mod session;
mod truth;

use std::collections::HashMap;
use std::path::Path;
use std::process::Output;

fn run(folder: &Path, arguments: &[&str]) -> Output {
    support::flipscope(folder).args(arguments).output().unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// What a command that must succeed prints.
fn stdout(folder: &Path, arguments: &[&str]) -> String {
    let output = run(folder, arguments);
    assert!(output.status.success(), "{arguments:?}: {}", text(&output.stderr));
    text(&output.stdout)
}

/// The CSV export of a recording.
fn rows(path: &Path) -> Vec<HashMap<String, String>> {
    let table = stdout(path.parent().unwrap(), &["report", path.to_str().unwrap(), "--format", "csv"]);
    csv::Reader::from_reader(table.as_bytes()).deserialize().map(Result::unwrap).collect()
}
