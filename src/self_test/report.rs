//! The self-test's findings, and the file that holds them.

use serde::Serialize;
use serde_json::{Value, json};

use super::PrivateNames;
use super::subject::SeenFlip;
use crate::probe::client::{ClientError, Result};
use crate::record::{Fallback, Header, PRODUCER, Source};
use crate::sys::kernel_release;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Held,
    Failed,
    NotTried,
}

pub struct Finding {
    pub name: &'static str,
    pub status: Status,
    pub detail: String,
    flips: Vec<SeenFlip>,
}

#[derive(Default)]
pub struct SelfTestReport {
    /// The header of the first session's recording, if that session started.
    pub header: Option<Header>,
    pub fallbacks: Vec<Fallback>,
    pub findings: Vec<Finding>,
}

impl SelfTestReport {
    pub(super) fn add(
        &mut self,
        name: &'static str,
        result: Result<String>,
        flips: Vec<SeenFlip>,
    ) -> &Finding {
        let is_simulated = self.header.as_ref().is_some_and(|header| header.timestamps == Source::Simulated);
        let (status, detail) = match result {
            Ok(seen) if is_simulated => (Status::Held, format!("on the simulated display, {seen}")),
            Ok(seen) => (Status::Held, seen),
            Err(ClientError::Inconclusive(reason)) => (Status::NotTried, reason),
            Err(ClientError::NotOffered(global)) => {
                (Status::NotTried, format!("the session has no {global}"))
            }
            Err(ClientError::Violation(detail) | ClientError::Disconnected(detail)) => {
                (Status::Failed, detail)
            }
            Err(ClientError::Hung) => (Status::Failed, "the session hangs".to_owned()),
            Err(ClientError::Protocol(error)) => (Status::Failed, error.to_string()),
        };
        self.findings.push(Finding { name, status, detail, flips });
        &self.findings[self.findings.len() - 1]
    }

    pub(super) fn add_fallbacks(&mut self, fallbacks: Vec<Fallback>) {
        for fallback in fallbacks {
            if !self
                .fallbacks
                .iter()
                .any(|known| (&known.name, &known.detail) == (&fallback.name, &fallback.detail))
            {
                self.fallbacks.push(fallback);
            }
        }
    }

    pub fn count(&self, status: Status) -> usize {
        self.findings.iter().filter(|finding| finding.status == status).count()
    }

    /// `machine` has a subject and a text for each of `doctor`'s ordinary checks.
    pub fn to_json(&self, machine: &[(&str, String)], names: &PrivateNames) -> Value {
        let clean = |text: &String| names.remove_from(text);
        let session = self.header.as_ref().map(|header| {
            json!({
                "backend": header.backend,
                "renderer": header.renderer,
                "gpu": header.gpu.as_ref().map(clean),
                "driver": header.driver.as_ref().map(clean),
                "output": header.output,
                "mode": header.mode,
                "timestamps": header.timestamps,
            })
        });
        let machine =
            machine.iter().map(|(subject, text)| json!({ "subject": subject, "detail": clean(text) }));
        let fallbacks = self
            .fallbacks
            .iter()
            .map(|fallback| json!({ "name": fallback.name, "detail": clean(&fallback.detail) }));
        let checks = self.findings.iter().map(|Finding { name, status, detail, .. }| {
            json!({ "name": name, "status": status, "detail": clean(detail) })
        });
        let flips = self.findings.iter().filter(|finding| !finding.flips.is_empty());
        json!({
            "producer": PRODUCER,
            "kernel": clean(&kernel_release()),
            "machine": Value::from_iter(machine),
            "session": session,
            "fallbacks": Value::from_iter(fallbacks),
            "checks": Value::from_iter(checks),
            "flips": Value::from_iter(flips.map(|finding| (finding.name, json!(finding.flips)))),
        })
    }
}
