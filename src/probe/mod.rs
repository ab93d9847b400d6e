//! `flipscope probe`: a Wayland client that checks and measures any compositor's frame timing.

mod checks;
pub mod client;
mod measurements;
mod output;
pub mod stats;

use std::path::Path;

use serde::Serialize;

pub use output::ProbeReport;

use crate::sys::toplevel;
use crate::timing::Span;
use client::{Client, ClientError, Result};
use output::Status;

/// One check or measurement. Each gets its own connection, so that a failure cannot affect the next.
pub struct ProbeItem {
    pub name: &'static str,
    /// The rule that is checked, or the quantity that is measured.
    pub about: &'static str,
    kind: ItemKind,
}

enum ItemKind {
    /// Returns a short description of what it observed.
    Check(fn(&mut Client) -> Result<String>),
    /// Takes the number of frames to use.
    Measure(fn(&mut Client, usize) -> Result<Measurement>),
}

struct Measurement {
    summary: String,
    values: Vec<(&'static str, f64)>,
}

/// The result of one check or measurement.
#[derive(Serialize)]
pub struct Finding {
    name: &'static str,
    about: &'static str,
    status: Status,
    detail: String,
    #[serde(skip_serializing_if = "serde_json::Map::is_empty")]
    values: serde_json::Map<String, serde_json::Value>,
}

/// Every check, then every measurement.
pub fn items() -> impl Iterator<Item = &'static ProbeItem> {
    checks::ALL.iter().copied().flatten().chain(measurements::ALL)
}

impl ProbeItem {
    const fn check(name: &'static str, about: &'static str, run: fn(&mut Client) -> Result<String>) -> Self {
        Self { name, about, kind: ItemKind::Check(run) }
    }

    pub fn is_check(&self) -> bool {
        matches!(self.kind, ItemKind::Check(_))
    }

    pub fn run(&self, socket: &Path, timeout: Span, frames: usize) -> Finding {
        let mut values = serde_json::Map::new();
        let result = Client::connect(socket, timeout).and_then(|mut client| match self.kind {
            ItemKind::Check(check) => Ok((Status::Passed, check(&mut client)?)),
            ItemKind::Measure(measure) => {
                let measurement = measure(&mut client, frames)?;
                values
                    .extend(measurement.values.into_iter().map(|(name, value)| (name.into(), value.into())));
                Ok((Status::Measured, measurement.summary))
            }
        });
        let (status, detail) = result.unwrap_or_else(|error| match error {
            ClientError::NotOffered(global) => (Status::NotOffered, global.to_owned()),
            ClientError::Violation(detail) => (Status::Failed, detail),
            ClientError::Inconclusive(detail) => (Status::Inconclusive, detail),
            ClientError::Hung => {
                (Status::Hung, format!("no reply to anything for {} s", timeout.as_secs_f64()))
            }
            ClientError::Protocol(error) => {
                (Status::Disconnected, format!("protocol error {} on {}", error.code, error.object_interface))
            }
            ClientError::Disconnected(detail) => (Status::Disconnected, detail),
        });
        Finding { name: self.name, about: self.about, status, detail, values }
    }
}

/// Returns a `ClientError::Violation` from the enclosing function unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let condition: bool = $condition;
        if !condition {
            return Err($crate::probe::client::ClientError::Violation(format!($($message)+)));
        }
    };
}
pub(crate) use require;
