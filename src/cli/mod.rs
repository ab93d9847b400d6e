//! Parses the command line, sets up logging and runs a subcommand. Each subcommand has its own file.

mod browser;
mod compare;
mod demo;
mod doctor;
#[cfg(test)]
mod fuzz;
mod hints;
mod install_layer;
mod live_session;
mod load;
mod manual;
mod observe;
mod outputs;
mod probe;
mod recording_args;
mod recording_reader;
mod replay;
mod report;
mod run;
mod self_test;
mod session;
mod sim;
mod stdio;
mod steam;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::FmtSpan;

use self::stdio::{IgnoreBrokenPipe, print_to_stderr};
use crate::scenario::values;

/// The exit status for a wrong command line or an error in flipscope. A failed gate or check exits with 1.
const ERROR_STATUS: u8 = 2;

const EXAMPLES: &str = "\
Examples:
  flipscope demo --hitches
  flipscope observe -o game.jsonl -- ./game
  flipscope run -o game.jsonl -- ./game
  flipscope report game.jsonl --open
  flipscope doctor";

#[derive(Parser)]
#[command(version, about, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program on your own desktop, record its frames and summarise them
    Observe(observe::ObserveArgs),
    /// Run a program under the compositor, record its frames and summarise them
    Run(Box<run::RunArgs>),
    /// Run the bundled Vulkan client and summarise its frames
    Demo(Box<demo::DemoArgs>),
    /// Try pacing and swapchain settings against a modelled app and display, in virtual time
    Sim(Box<sim::SimArgs>),
    /// Summarise a recording, show one frame in detail, or export it
    Report(report::ReportArgs),
    /// Show two recordings side by side
    Compare(compare::CompareArgs),
    /// List the connectors, their exact refresh rates and their capabilities
    Outputs(outputs::OutputsArgs),
    /// Check and measure the frame timing of the compositor that WAYLAND_DISPLAY names
    Probe(probe::ProbeArgs),
    /// Install the Vulkan layer for apps that flipscope does not start
    #[command(after_help = install_layer::EXAMPLES)]
    InstallLayer(install_layer::InstallLayerArgs),
    /// Check what this machine supports, and say how to fix what is missing
    Doctor(doctor::DoctorArgs),
    /// Print a shell's completion script
    Completions(manual::CompletionsArgs),
    /// Print the man page
    Man(manual::ManArgs),
}

impl Command {
    fn execute(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Observe(args) => args.execute(),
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
    if let Err(error) = steam::start_log() {
        print_to_stderr(&format!(
            "flipscope: cannot write to ~/flipscope ({error}), so files go to the current folder\n"
        ));
    }
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error)
            if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            error.exit()
        }
        Err(error) => return fail(&one_line_message(&error)),
    };
    init_logging();
    cli.command.execute().unwrap_or_else(|error| fail(&format!("{error:#}")))
}

/// The word that selects `value` on the command line.
fn value_name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Sends the log events that `RUST_LOG` selects to standard error.
fn init_logging() {
    let Ok(filter) = EnvFilter::try_from_default_env() else { return };
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_span_events(FmtSpan::CLOSE)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(|| IgnoreBrokenPipe::new(std::io::stderr()))
        .init();
}

fn fail(message: &str) -> ExitCode {
    print_to_stderr(&format!("flipscope: {message}\n"));
    ExitCode::from(ERROR_STATUS)
}

/// Clap's message and tips on one line, without its usage block.
fn one_line_message(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let lines = text
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    format!("{} (see --help)", lines.join(" ").trim_start_matches("error: ").replace(" tip: ", "; "))
}
