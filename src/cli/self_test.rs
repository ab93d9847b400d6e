//! `flipscope doctor --self-test`: its options, and what it prints.

use std::io::Write;
use std::path::PathBuf;
use std::time::SystemTime;

use clap::Args;

use super::{stdio, value_name};
use crate::backend::BackendChoice;
use crate::recorder::{Destination, cannot_write};
use crate::render::RendererChoice;
use crate::report::format;
use crate::scenario::values;
use crate::self_test::{self, Finding, PrivateNames, SelfTestReport, Status};

const LINE_WIDTH: usize = 110;
/// The width of the columns for a check's name and its status.
const INDENT: usize = 29;

#[derive(Args, Debug)]
#[command(next_help_heading = "Self-test")]
pub struct SelfTestArgs {
    /// Also show frames for under a minute, to check the display, its driver and the Vulkan layer
    #[arg(long)]
    self_test: bool,
    /// Where frames are shown
    #[arg(long, value_enum, ignore_case = true, requires = "self_test")]
    backend: Option<BackendChoice>,
    /// The renderer that composes frames
    #[arg(long, value_enum, ignore_case = true, requires = "self_test")]
    renderer: Option<RendererChoice>,
    /// The size, the rate or both, as for `flipscope run`
    #[arg(long, value_name = "WxH@HZ", value_parser = checked_mode, requires = "self_test")]
    mode: Option<String>,
    /// The DRM device for KMS, such as /dev/dri/card1
    #[arg(long, value_name = "PATH", requires = "self_test")]
    device: Option<String>,
    /// The connector for KMS, as `flipscope outputs` names it
    #[arg(long, value_name = "NAME", requires = "self_test")]
    connector: Option<String>,
    /// Where to write the results [default: a new, dated file in the current folder]
    #[arg(short, long, value_name = "FILE", requires = "self_test")]
    output: Option<PathBuf>,
    /// Overwrite the file if it exists
    #[arg(long, requires = "output")]
    force: bool,
}

fn checked_mode(text: &str) -> Result<String, String> {
    values::mode(text).map(|_| text.to_owned())
}

impl SelfTestArgs {
    /// Returns whether a check failed. `machine` is what `doctor` has found so far.
    pub fn run_if_asked(&self, machine: &[(&str, String)], has_vulkan: bool) -> anyhow::Result<bool> {
        if !self.self_test {
            return Ok(false);
        }
        let mut destination = match &self.output {
            Some(path) => Destination::named(path, self.force)?,
            None => Destination::dated("flipscope-self-test", SystemTime::now(), "json")?,
        };
        stdio::print("\nSelf-test; keep its window in view, and leave the mouse and the keyboard alone\n")?;
        // The file is written even if nothing more can be printed.
        let report =
            self_test::run(&self.session_flags(), has_vulkan, |finding| _ = stdio::print(line(finding)));
        let json = report.to_json(machine, &PrivateNames::of_this_process());
        let name = format::escape_control(&destination.path.to_string_lossy());
        let written = destination.open().and_then(|mut file| file.write_all(format!("{json}\n").as_bytes()));
        written.map_err(|error| cannot_write(&destination.path, &error))?;
        stdio::print(ending(&report, &name))?;
        Ok(report.count(Status::Failed) > 0)
    }

    fn session_flags(&self) -> Vec<String> {
        let options = [
            ("backend", self.backend.map(value_name)),
            ("renderer", self.renderer.map(value_name)),
            ("mode", self.mode.clone()),
            ("device", self.device.clone()),
            ("connector", self.connector.clone()),
        ];
        options.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?))).collect()
    }
}

fn row(first: &str, second: &str, detail: &str) -> String {
    let detail = format::wrap(&format::escape_control(detail), LINE_WIDTH - INDENT, &" ".repeat(INDENT));
    format!("{first:<18}{second:<11}{detail}\n")
}

fn line(finding: &Finding) -> String {
    let status = match finding.status {
        Status::Held => "held",
        Status::Failed => "FAILED",
        Status::NotTried => "not tried",
    };
    row(finding.name, status, &finding.detail)
}

fn ending(report: &SelfTestReport, file_name: &str) -> String {
    let fallbacks = report.fallbacks.iter();
    let fallbacks: String = fallbacks
        .map(|fallback| row("", "fallback", &format!("{}: {}", fallback.name, fallback.detail)))
        .collect();
    let place = report
        .header
        .as_ref()
        .map(|header| format!(", on {} with the {} backend", header.output, header.backend));
    let [held, failed, not_tried] =
        [Status::Held, Status::Failed, Status::NotTried].map(|status| report.count(status));
    format!(
        "{fallbacks}\n{held} held, {failed} failed, {not_tried} not tried{}.\n\
         Saved to {file_name}, to attach to a bug report. It has no user or host name.\n",
        place.unwrap_or_default()
    )
}
