//! Tests `flipscope sim` and `flipscope demo` through their command lines.

mod demo;
mod kms;
mod published;
mod sim;
#[path = "../support/mod.rs"]
pub mod support;

use std::path::Path;
use std::process::Output;

use serde_json::Value;
use support::Recording;
use tempfile::TempDir;

/// An empty temporary folder to run flipscope in.
struct TestDir(TempDir);

impl TestDir {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    /// Runs flipscope with `arguments`, which are split at white space.
    fn run(&self, arguments: &str) -> Output {
        support::flipscope(self.path()).args(arguments.split_whitespace()).output().unwrap()
    }

    /// Runs a command that must succeed, and returns its standard output.
    fn stdout(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.stdout(&format!("{arguments} --format json"))).unwrap()
    }

    /// Runs a command that prints a report, and returns the summary of the busiest surface.
    fn surface_summary(&self, arguments: &str) -> Value {
        self.json(arguments)["surfaces"][0].take()
    }

    fn recording(&self, file_name: &str) -> Recording {
        Recording::read(&self.path().join(file_name))
    }
}

/// The number at a key such as `latency_ms.p50`.
fn figure(summary: &Value, key: &str) -> f64 {
    key.split('.').fold(summary, |value, part| &value[part]).as_f64().unwrap_or_else(|| panic!("no {key}"))
}

/// Asserts that flipscope exited with status 2 and one line of error that contains `cause`.
fn assert_one_line_error(output: &Output, cause: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), message.lines().count()), (Some(2), 1), "{message}");
    assert!(message.contains(cause), "{message}");
}
