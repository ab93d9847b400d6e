//! Tests the recorder, `report`, `compare` and the causes of missed frames through the command line.

#[path = "../support/mod.rs"]
pub mod support;

mod causes;
mod commands;
mod hints;
mod session;

use std::collections::HashMap;
use std::path::Path;
use std::process::Output;

fn run(folder: &Path, arguments: &[&str]) -> Output {
    support::flipscope(folder).args(arguments).output().unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Runs a command that must succeed, and returns its standard output.
fn stdout(folder: &Path, arguments: &[&str]) -> String {
    let output = run(folder, arguments);
    assert!(output.status.success(), "{arguments:?}: {}", text(&output.stderr));
    text(&output.stdout)
}

/// The rows of a recording's CSV export, each keyed by column name.
fn csv_rows(path: &Path) -> Vec<HashMap<String, String>> {
    let table = stdout(path.parent().unwrap(), &["report", path.to_str().unwrap(), "--format", "csv"]);
    csv::Reader::from_reader(table.as_bytes()).deserialize().map(Result::unwrap).collect()
}
