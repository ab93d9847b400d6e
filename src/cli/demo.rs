//! `flipscope demo`: runs the bundled Vulkan client, in a session of its own or on another compositor.

use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;

use super::load::{LoadArgs, PacerName};
use super::session::{SessionArgs, SessionPlan};
use crate::demo;
use crate::timing::Span;

const DEFAULT_DURATION: Span = Span::from_millis(5_000);

const EXAMPLES: &str = "\
By default a bar scrolls at half the refresh rate, and the window flashes red when a frame misses.

Examples:
  flipscope demo --hitches
  flipscope demo --pacer low-latency --cpu 4ms --cpu-jitter 1ms
  flipscope demo --pacer adaptive --cpu 8ms --cpu-step 22ms@2s,8ms@4s
  flipscope demo --pacer framegen --cpu 22ms --backend headless --vrr 64-120
  WAYLAND_DISPLAY=flipscope-1 flipscope demo --client";

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES, mut_arg("stacks", |stacks| stacks.default_value_if("hitches", "true", "true")))]
pub struct DemoArgs {
    /// Run only the client, on the compositor that WAYLAND_DISPLAY names
    #[arg(long, conflicts_with_all = session_only_options())]
    client: bool,
    /// Plant three hitches of different kinds for the summary to find. Implies --stacks, and by default --pacer waitable
    #[arg(long)]
    hitches: bool,
    /// Fill the screen
    #[arg(long)]
    fullscreen: bool,
    /// Only check that there is a Vulkan driver
    #[arg(long, hide = true)]
    check_driver: bool,
    #[command(flatten)]
    load: LoadArgs,
    #[command(flatten)]
    session: SessionArgs,
}

/// The options that configure flipscope's own compositor, and so conflict with `--client`.
fn session_only_options() -> Vec<clap::Id> {
    let session = SessionArgs::augment_args(clap::Command::new("session"));
    session.get_arguments().map(|argument| argument.get_id().clone()).filter(|id| id != "seed").collect()
}

/// A command that runs this executable again, as `flipscope demo` with `flag`.
fn demo_command(flag: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe().context("cannot find flipscope's executable")?);
    command.args(["demo", flag]);
    Ok(command)
}

impl DemoArgs {
    pub fn execute(&self) -> Result<ExitCode> {
        if self.check_driver {
            return demo::check_driver().map(|()| ExitCode::SUCCESS);
        }
        let replays_stdin = self.load.replay.as_deref() == Some(Path::new("-"));
        ensure!(self.client || !replays_stdin, "the demo's client reads --replay again, so name its file");
        let default_pacer = if self.hitches { PacerName::Waitable } else { PacerName::Locked };
        let setups = self.load.setups(default_pacer, DEFAULT_DURATION, self.session.seed)?;
        let [setup] = <[_; 1]>::try_from(setups).map_err(|_| {
            anyhow!("the demo runs one set-up; give each option one value, or sweep with `flipscope sim`")
        })?;
        if self.client {
            return demo::run(setup, self.fullscreen, self.hitches).map(|()| ExitCode::SUCCESS);
        }

        // The check runs in a child process, to keep the driver's memory and threads out of the compositor.
        let status = demo_command("--check-driver")?.env(demo::NO_DEVICE_SELECT, "1").status();
        let status = status.context("cannot start the demo's client")?;
        match status.code() {
            Some(0) => {}
            Some(code) => return Ok(ExitCode::from(code as u8)),
            None => {
                return Err(anyhow!(
                    "the Vulkan driver crashed ({status}); choose another with VK_DRIVER_FILES"
                ));
            }
        }
        let mut settings = self.load.settings(&setup);
        for (name, is_set) in [("fullscreen", self.fullscreen), ("hitches", self.hitches)] {
            settings.extend(is_set.then(|| (name.to_owned(), true.to_string())));
        }
        let mut client = demo_command("--client")?;
        client.args(settings.iter().map(|(name, value)| match name.as_str() {
            "early-input" | "fullscreen" | "hitches" => format!("--{name}"),
            _ => format!("--{name}={value}"),
        }));
        self.session.serve(SessionPlan { command: Some(client), settings, ..SessionPlan::default() })
    }
}
