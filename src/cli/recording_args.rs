//! The options for writing a recording and for `--fail-on` gates, which several subcommands share.

use std::path::{self, Path, PathBuf};
use std::time::SystemTime;

use anyhow::bail;
use clap::Args;

use super::stdio::print_to_stderr;
use super::{hints, steam, values};
use crate::record::Header;
use crate::recorder::{Destination, FinishedRecording, Recorder};
use crate::report::gate::{self, Gate};
use crate::report::{Summary, format};
use crate::timing::{Span, Time};

#[derive(Args, Debug, Default)]
pub struct GateArgs {
    /// Exit with 1 if this holds for a surface, such as 'late>1%', 'early>0' or 'latency_ms.p99>20'
    #[arg(long, value_name = "EXPR")]
    fail_on: Vec<Gate>,
}

impl GateArgs {
    /// Prints a line for each gate that fails, and returns whether all passed.
    pub fn check(&self, summary: &Summary) -> bool {
        let failures = gate::failures(&self.fail_on, summary);
        failures.iter().for_each(|failure| print_to_stderr(&format!("flipscope: {failure}\n")));
        failures.is_empty()
    }
}

#[derive(Args, Debug, Default)]
pub struct RecordingArgs {
    /// Where to record, compressed if the name ends in .zst [default: a new, dated file in the current folder, or under Steam in ~/flipscope]
    #[arg(short, long, value_name = "FILE", help_heading = "Recording")]
    output: Option<PathBuf>,
    /// Overwrite the file if it exists
    #[arg(long, help_heading = "Recording")]
    force: bool,
    /// Keep only about this much of the end of the session in the file, such as 30s
    #[arg(long, value_name = "TIME", value_parser = parse_keep_last, help_heading = "Recording")]
    keep_last: Option<Span>,
    #[command(flatten)]
    gates: GateArgs,
}

fn parse_keep_last(text: &str) -> Result<Span, String> {
    let span = values::span(text)?;
    if span > Span::ZERO {
        Ok(span)
    } else {
        Err("that would keep nothing; give a time such as 30s".to_owned())
    }
}

impl RecordingArgs {
    /// Starts the recorder. The header gains the date, the offset of `CLOCK_BOOTTIME` and `--keep-last`.
    pub fn start(&self, mut header: Header) -> anyhow::Result<Recorder> {
        let date = SystemTime::now();
        header.date.get_or_insert_with(|| humantime::format_rfc3339_millis(date).to_string());
        header.boottime_offset.get_or_insert_with(boottime_offset);
        let destination = match (&self.output, steam::log_path()) {
            // The reader of the summary does not know the working folder.
            (Some(path), Some(_)) if path != Path::new("-") => {
                Destination::named(&path::absolute(path)?, self.force)?
            }
            (Some(path), _) => Destination::named(path, self.force)?,
            (None, Some(log)) => Destination::named(&log.with_extension("jsonl"), false)?,
            (None, None) => Destination::dated("flipscope", date, "jsonl")?,
        };
        let keep_last = self.keep_last.filter(|_| destination.path != Path::new("/dev/null"));
        if let Some(keep) = keep_last {
            if !destination.is_regular_file() {
                bail!("--keep-last rewrites the recording, so -o must name a file, not a pipe or a device");
            }
            header.settings.insert("keep-last".to_owned(), format!("{}s", keep.as_secs_f64()));
        }
        Recorder::start(destination, &header, keep_last)
    }

    /// Finishes the file and prints the summary. Returns whether the gates passed. An incomplete file is an
    /// error, which is returned only after everything has been printed. `app_word_count` is the length of the
    /// app's command.
    pub fn finish(&self, recorder: Recorder, end: Time, app_word_count: usize) -> anyhow::Result<bool> {
        let FinishedRecording { path, summary, write_outcome } = recorder.finish(end)?;
        print_to_stderr(&summary.to_string());
        let name = format::escape_control(&path.to_string_lossy());
        if path != Path::new("-") && path.is_file() {
            let kept_part = self
                .keep_last
                .map(|keep| format!(" (its last {} s)", keep.as_secs_f64()))
                .unwrap_or_default();
            print_to_stderr(&format!("  Saved to    {name}{kept_part}\n"));
            print_to_stderr(&format!(
                "  Timeline    {} report {} --open\n",
                hints::program(),
                hints::quote_path(&path)
            ));
        }
        // A Steam game cannot be started from a shell.
        let advice =
            summary.surfaces.first().filter(|_| steam::log_path().is_none()).map(|surface| &surface.advice);
        let words = Vec::from_iter(std::env::args_os());
        if let Some(command) = advice.and_then(|advice| hints::follow_advice(&words, app_word_count, advice))
        {
            print_to_stderr(&format!("  Try next    {command}\n"));
        }
        let passed = self.gates.check(&summary);
        if let Some(reason) = write_outcome.error {
            let lost = format::count(write_outcome.lost_entries);
            bail!("{name} is incomplete, with {lost} entries missing: {reason}; record elsewhere with -o");
        }
        Ok(passed)
    }
}

/// How far `CLOCK_BOOTTIME` is ahead of `CLOCK_MONOTONIC`.
fn boottime_offset() -> Span {
    let before = crate::sys::now();
    let boot = crate::sys::read_clock(rustix::time::ClockId::Boottime);
    let monotonic = before + (crate::sys::now() - before) / 2;
    boot - monotonic
}
