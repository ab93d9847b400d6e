//! Runs the probe.

use std::path::Path;

use serde_json::Value;

/// What `flipscope probe --format json` said.
pub struct ProbeResults {
    pub status: Option<i32>,
    pub results: Vec<Value>,
}

impl ProbeResults {
    pub fn of(socket: &Path, arguments: &[&str]) -> Self {
        let mut probe = super::flipscope(socket.parent().unwrap());
        probe.env("WAYLAND_DISPLAY", socket).args(["probe", "--format", "json"]).args(arguments);
        let output = probe.output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        Self { status: output.status.code(), results: report["results"].as_array().unwrap().clone() }
    }

    pub fn result(&self, name: &str) -> &Value {
        self.results
            .iter()
            .find(|result| result["name"] == name)
            .unwrap_or_else(|| panic!("{name} did not run"))
    }

    pub fn value(&self, name: &str, key: &str) -> f64 {
        self.result(name)["values"][key]
            .as_f64()
            .unwrap_or_else(|| panic!("no {key} in {}", self.result(name)))
    }

    pub fn assert_all(&self, status: &str) {
        let others: Vec<_> = self.results.iter().filter(|result| result["status"] != status).collect();
        assert!(others.is_empty(), "{others:#?}");
    }
}
