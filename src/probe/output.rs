//! Formats the probe's findings as a table or as JSON.

use std::fmt;
use std::path::Path;

use comfy_table::{ContentArrangement, Table, presets};
use serde::Serialize;

use super::Finding;

const TABLE_WIDTH: u16 = 110;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Passed,
    Measured,
    Failed,
    Hung,
    Disconnected,
    NotOffered,
    Inconclusive,
}

impl Status {
    const LABELS: [(Self, &str); 7] = [
        (Self::Passed, "passed"),
        (Self::Measured, "measured"),
        (Self::Failed, "FAILED"),
        (Self::Hung, "HUNG"),
        (Self::Disconnected, "DISCONNECTED"),
        (Self::NotOffered, "not offered"),
        (Self::Inconclusive, "inconclusive"),
    ];

    fn label(self) -> &'static str {
        Self::LABELS.iter().find(|(status, _)| *status == self).map_or("", |(_, label)| label)
    }

    fn is_violation(self) -> bool {
        matches!(self, Self::Failed | Self::Hung | Self::Disconnected)
    }
}

#[derive(Serialize)]
pub struct ProbeReport {
    socket: String,
    pub violations: usize,
    results: Vec<Finding>,
}

impl ProbeReport {
    pub fn new(socket: &Path, results: Vec<Finding>) -> Self {
        let violations = results.iter().filter(|finding| finding.status.is_violation()).count();
        Self { socket: socket.display().to_string(), violations, results }
    }
}

impl fmt::Display for ProbeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new();
        table.load_preset(presets::NOTHING).set_content_arrangement(ContentArrangement::Dynamic);
        table.set_width(TABLE_WIDTH).set_header(["CHECK", "RESULT", "SEEN"]);
        for finding in &self.results {
            let detail = match finding.status {
                Status::Failed => format!("{}\nRule: {}", finding.detail, finding.about),
                _ => finding.detail.clone(),
            };
            table.add_row([finding.name, finding.status.label(), &detail]);
        }
        let counts = Status::LABELS.iter().filter_map(|(status, label)| {
            let count = self.results.iter().filter(|finding| finding.status == *status).count();
            (count > 0).then(|| format!("{count} {label}"))
        });
        write!(f, "{}\n\n{}: {}", table.trim_fmt(), self.socket, counts.collect::<Vec<_>>().join(", "))
    }
}
