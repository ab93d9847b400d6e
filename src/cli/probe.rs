//! `flipscope probe`: checks and measures the frame timing of a running compositor.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Args, ValueEnum, value_parser};
use indicatif::{ProgressBar, ProgressStyle};

use super::{stdio, values};
use crate::probe::{self, ProbeReport};
use crate::timing::Span;

const EXAMPLES: &str = "\
Examples:
  flipscope probe                                 # the desktop that it is on
  flipscope run -- flipscope probe                # flipscope's compositor
  flipscope probe --only seq,refresh,flags        # only its timestamps
  flipscope probe --only lead-busy --format json  # one figure, for a script

The probe opens small windows, and one full-screen; keep them in view. It exits with 1 if a rule is broken.";

#[derive(Clone, Copy, ValueEnum)]
enum ProbeFormat {
    Text,
    Json,
}

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct ProbeArgs {
    /// What to print
    #[arg(long, value_enum, ignore_case = true, default_value = "text")]
    format: ProbeFormat,
    /// Run only these checks and measurements
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = item_names())]
    only: Vec<String>,
    /// Run the checks but not the measurements
    #[arg(long, conflicts_with = "only")]
    checks: bool,
    /// How many frames each measurement uses
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(10..=1_000_000))]
    frames: u32,
    /// How long to wait for the compositor before abandoning a check
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = values::span)]
    timeout: Span,
}

fn item_names() -> PossibleValuesParser {
    PossibleValuesParser::new(probe::items().map(|item| PossibleValue::new(item.name).help(item.about)))
}

impl ProbeArgs {
    pub fn execute(self) -> Result<ExitCode> {
        ensure!(
            self.timeout > Span::ZERO,
            "no compositor answers within a --timeout of 0; give more, such as 3s"
        );
        let socket = compositor_socket()?;
        let is_selected = |item: &&probe::ProbeItem| match &self.only[..] {
            [] => item.is_check() || !self.checks,
            names => names.iter().any(|name| name == item.name),
        };
        let items: Vec<_> = probe::items().filter(is_selected).collect();
        let style = ProgressStyle::with_template("{pos}/{len} {msg}")?;
        let progress = ProgressBar::new(items.len() as u64).with_style(style);
        // The measurements commit at exact times. If this call fails, they are only less precise.
        let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1));
        let findings = items.iter().map(|item| {
            progress.set_message(item.name);
            let finding = item.run(&socket, self.timeout, self.frames as usize);
            progress.inc(1);
            finding
        });
        let report = ProbeReport::new(&socket, findings.collect());
        progress.finish_and_clear();
        let text = match self.format {
            ProbeFormat::Text => report.to_string(),
            ProbeFormat::Json => serde_json::to_string_pretty(&report)?,
        };
        stdio::print(text + "\n")?;
        Ok(ExitCode::from(u8::from(report.violations > 0)))
    }
}

/// The socket that `WAYLAND_DISPLAY` names, if a compositor is listening on it.
fn compositor_socket() -> Result<PathBuf> {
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
