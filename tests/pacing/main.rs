//! `flipscope sim` and `flipscope demo`, as a user runs them.

mod demo;
mod kms;
mod published;
mod sim;
#[path = "../support/mod.rs"]
pub mod support;

use std::process::Output;

use serde_json::Value;
use tempfile::TempDir;

/// An empty folder to run flipscope in.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn run(&self, line: &str) -> Output {
        support::flipscope(self.0.path()).args(line.split_whitespace()).output().unwrap()
    }

    /// What a command that succeeds prints on standard output.
    fn text(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --format json"))).unwrap()
    }

    /// The summary of the busiest surface.
    fn surface(&self, line: &str) -> Value {
        self.json(line)["surfaces"][0].take()
    }
}

/// The number at a key such as `latency_ms.p50`.
fn figure(summary: &Value, key: &str) -> f64 {
    key.split('.').fold(summary, |value, part| &value[part]).as_f64().unwrap_or_else(|| panic!("no {key}"))
}

fn assert_refused(output: &Output, cause: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), message.lines().count()), (Some(2), 1), "{message}");
    assert!(message.contains(cause), "{message}");
}
