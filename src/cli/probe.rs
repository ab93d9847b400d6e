//! `flipscope probe`.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Args, ValueEnum, value_parser};
use indicatif::{ProgressBar, ProgressStyle};

use super::values;
use crate::probe::{self, Report};
use crate::timing::Span;

const EXAMPLES: &str = "\
Examples:
  flipscope probe                                   judge the desktop that this runs on
  flipscope run -- flipscope probe                  judge flipscope
  flipscope probe --only seq,refresh,flags          are its timestamps true?
  flipscope probe --only lead-busy --format json    one figure, for a script

The probe opens small windows, and one full-screen; keep them in view. It exits with 1 if a rule is broken.";

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct ProbeArgs {
    /// What to print
    #[arg(long, value_enum, ignore_case = true, default_value = "text")]
    format: Format,
    /// Run only these checks and measurements
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = names())]
    only: Vec<String>,
    /// Run the checks, and leave the measurements out
    #[arg(long, conflicts_with = "only")]
    checks: bool,
    /// How many frames a measurement rests on
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(10..=1_000_000))]
    frames: u32,
    /// How long to wait for the compositor before giving a check up
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = values::span)]
    timeout: Span,
}

fn names() -> PossibleValuesParser {
    PossibleValuesParser::new(probe::items().map(|item| PossibleValue::new(item.name).help(item.about)))
}

impl ProbeArgs {
    pub fn execute(self) -> Result<ExitCode> {
        ensure!(
            self.timeout > Span::ZERO,
            "no compositor answers within a --timeout of 0; give more, such as 3s"
        );
        let socket = socket()?;
        let wanted = |item: &&probe::Item| match &self.only[..] {
            [] => item.is_check() || !self.checks,
            names => names.iter().any(|name| name == item.name),
        };
        let items: Vec<_> = probe::items().filter(wanted).collect();
        let style = ProgressStyle::with_template("{pos}/{len} {msg}")?;
        let progress = ProgressBar::new(items.len() as u64).with_style(style);
        // The measurements commit at exact moments. Where this is refused they only spin less precisely.
        let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1));
        let findings = items.iter().map(|item| {
            progress.set_message(item.name);
            let finding = item.run(&socket, self.timeout, self.frames as usize);
            progress.inc(1);
            finding
        });
        let report = Report::new(&socket, findings.collect());
        progress.finish_and_clear();
        let text = match self.format {
            Format::Text => report.to_string(),
            Format::Json => serde_json::to_string_pretty(&report)?,
        };
        match writeln!(std::io::stdout(), "{text}") {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => {}
            result => result.context("cannot print the result")?,
        }
        Ok(ExitCode::from(u8::from(report.violations > 0)))
    }
}

/// The socket that `WAYLAND_DISPLAY` names, if something listens there.
fn socket() -> Result<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let mut socket = variable("WAYLAND_DISPLAY").context(
        "WAYLAND_DISPLAY is not set; name a compositor's socket in it, or try `flipscope run -- flipscope probe`",
    )?;
    if socket.is_relative() {
        let folder = variable("XDG_RUNTIME_DIR").context(
            "XDG_RUNTIME_DIR is not set; set it, or give the socket's full path in WAYLAND_DISPLAY",
        )?;
        socket = folder.join(socket);
    }
    UnixStream::connect(&socket).map_err(|error| {
        anyhow::anyhow!("no compositor answers at {}: {error}; check WAYLAND_DISPLAY", socket.display())
    })?;
    Ok(socket)
}
