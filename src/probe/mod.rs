//! A client that judges a compositor's frame timing from outside.

mod checks;
mod client;
mod measures;
mod output;
mod stats;

use std::path::Path;

use serde::Serialize;

pub use output::Report;

use crate::sys::toplevel;
use crate::timing::Span;
use client::{Client, ClientError, Result};
use output::Status;

/// One check or measurement. Each gets a connection of its own, so none can spoil the next.
pub struct Item {
    pub name: &'static str,
    /// The rule, or what is measured.
    pub about: &'static str,
    run: Run,
}

enum Run {
    /// Gives a few words on what it saw.
    Check(fn(&mut Client) -> Result<String>),
    /// Takes the number of frames to use.
    Measure(fn(&mut Client, usize) -> Result<Measurement>),
}

struct Measurement {
    summary: String,
    values: Vec<(&'static str, f64)>,
}

/// What came of one item.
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
pub fn items() -> impl Iterator<Item = &'static Item> {
    checks::ALL.iter().copied().flatten().chain(measures::ALL)
}

impl Item {
    const fn check(name: &'static str, about: &'static str, run: fn(&mut Client) -> Result<String>) -> Self {
        Self { name, about, run: Run::Check(run) }
    }

    pub fn is_check(&self) -> bool {
        matches!(self.run, Run::Check(_))
    }

    pub fn run(&self, socket: &Path, timeout: Span, frames: usize) -> Finding {
        let mut values = serde_json::Map::new();
        let result = Client::connect(socket, timeout).and_then(|mut client| match self.run {
            Run::Check(check) => Ok((Status::Passed, check(&mut client)?)),
            Run::Measure(measure) => {
                let measurement = measure(&mut client, frames)?;
                values
                    .extend(measurement.values.into_iter().map(|(name, value)| (name.into(), value.into())));
                Ok((Status::Measured, measurement.summary))
            }
        });
        let (status, detail) = result.unwrap_or_else(|stop| match stop {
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

/// Stops with a violation unless the condition holds.
macro_rules! require {
    ($holds:expr, $($message:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::probe::ClientError::Violation(format!($($message)+)));
        }
    };
}
use require;
