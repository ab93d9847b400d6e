//! The command line: a file a subcommand.

mod compare;
mod demo;
mod doctor;
#[cfg(test)]
mod fuzz;
mod install_layer;
mod load;
mod manual;
mod outputs;
mod probe;
mod reading;
mod recording;
mod replay;
mod report;
mod run;
mod session;
mod sim;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::scenario::values;

/// The status for a wrong command line or a failure of flipscope's own. A failed check exits with 1.
const FAILURE: u8 = 2;

const EXAMPLES: &str = "\
Examples:
  flipscope demo
  flipscope run -o cube.jsonl -- vkcube --display_timing
  flipscope report cube.jsonl --format html -o cube.html
  flipscope doctor";

#[derive(Parser)]
#[command(version, about, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program under the compositor, record its frames and summarise them
    Run(Box<run::RunArgs>),
    /// Run the bundled Vulkan client and summarise its frames
    Demo(Box<demo::DemoArgs>),
    /// Try pacing and swapchain settings against a modelled app and display, in virtual time
    Sim(Box<sim::SimArgs>),
    /// Summarise a recording, tell one frame's story, or export it
    Report(report::ReportArgs),
    /// Show two recordings side by side
    Compare(compare::CompareArgs),
    /// List the connectors, their exact rates and what they can do
    Outputs(outputs::OutputsArgs),
    /// Check and measure the frame timing of the compositor that WAYLAND_DISPLAY names
    Probe(probe::ProbeArgs),
    /// Install the Vulkan layer for apps that flipscope does not start
    #[command(after_help = install_layer::EXAMPLES)]
    InstallLayer(install_layer::InstallLayerArgs),
    /// Say what this machine offers, and how to mend what is missing
    Doctor(doctor::DoctorArgs),
    /// Print a shell's completion script
    Completions(manual::CompletionsArgs),
    /// Print the man page
    Man(manual::ManArgs),
}

impl Command {
    fn execute(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Run(args) => args.execute(),
            Self::Demo(args) => args.execute(),
            Self::Sim(args) => args.execute(),
            Self::InstallLayer(args) => args.execute(),
            Self::Report(args) => args.execute(),
            Self::Compare(args) => args.execute(),
            Self::Outputs(args) => args.execute(),
            Self::Probe(args) => args.execute(),
            Self::Doctor(args) => args.execute(),
            Self::Completions(args) => args.execute(Cli::command()),
            Self::Man(args) => args.execute(Cli::command()),
        }
    }
}

pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error)
            if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            error.exit()
        }
        Err(error) => return fail(&one_line(&error)),
    };
    if let Ok(filter) = EnvFilter::try_from_default_env() {
        let log = tracing_subscriber::fmt().with_env_filter(filter).with_span_events(FmtSpan::CLOSE);
        log.with_ansi(std::io::stderr().is_terminal()).with_writer(std::io::stderr).init();
    }
    cli.command.execute().unwrap_or_else(|error| fail(&format!("{error:#}")))
}

fn fail(message: &str) -> ExitCode {
    eprintln!("flipscope: {message}");
    ExitCode::from(FAILURE)
}

/// Clap's cause and tips, without its usage block.
fn one_line(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let lines = text
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let words: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    format!("{} (see --help)", words.join(" ").trim_start_matches("error: ").replace(" tip: ", "; "))
}
