//! `flipscope demo`.

use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;

use super::load::{LoadArgs, PacerName};
use super::session::{Job, SessionArgs};
use crate::demo;
use crate::timing::Span;

const DURATION: Span = Span::from_millis(5_000);

const EXAMPLES: &str = "\
By default a bar scrolls at half the refresh rate, and the window flashes red when a frame misses.

Examples:
  flipscope demo
  flipscope demo --pacer low-latency --cpu 4ms --cpu-jitter 1ms
  flipscope demo --pacer adaptive --cpu 8ms --cpu-step 22ms@2s,8ms@4s --duration 6s
  flipscope demo --pacer framegen --cpu 22ms --backend headless --vrr 64-120
  WAYLAND_DISPLAY=flipscope-1 flipscope demo --client";

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES)]
pub struct DemoArgs {
    /// Be only the client, of the compositor that WAYLAND_DISPLAY names
    #[arg(long, conflicts_with_all = session_only())]
    client: bool,
    /// Fill the screen
    #[arg(long)]
    fullscreen: bool,
    /// Only see whether there is a Vulkan driver
    #[arg(long, hide = true)]
    check_driver: bool,
    #[command(flatten)]
    load: LoadArgs,
    #[command(flatten)]
    session: SessionArgs,
}

/// The options that mean nothing without a compositor of our own.
fn session_only() -> Vec<clap::Id> {
    let session = SessionArgs::augment_args(clap::Command::new("session"));
    session.get_arguments().map(|argument| argument.get_id().clone()).filter(|id| id != "seed").collect()
}

fn this_demo(flag: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe().context("cannot find flipscope's own file")?);
    command.args(["demo", flag]);
    Ok(command)
}

impl DemoArgs {
    pub fn execute(&self) -> Result<ExitCode> {
        if self.check_driver {
            return demo::check_driver().map(|()| ExitCode::SUCCESS);
        }
        let is_piped = self.load.replay.as_deref() == Some(Path::new("-"));
        ensure!(self.client || !is_piped, "the demo's client reads --replay again, so name its file");
        let setups = self.load.setups(PacerName::Locked, DURATION, self.session.seed)?;
        let [setup] = <[_; 1]>::try_from(setups).map_err(|_| {
            anyhow!("the demo runs one set-up; give each option one value, or sweep with `flipscope sim`")
        })?;
        if self.client {
            return demo::run(setup, self.fullscreen).map(|()| ExitCode::SUCCESS);
        }

        // In a process of its own, which keeps the driver's memory and threads out of the compositor.
        let checked = this_demo("--check-driver")?.env(demo::NO_DEVICE_SELECT, "1").status();
        let checked = checked.context("cannot start the demo's client")?;
        match checked.code() {
            Some(0) => {}
            Some(code) => return Ok(ExitCode::from(code as u8)),
            None => {
                return Err(anyhow!(
                    "the Vulkan driver crashed ({checked}); choose another with VK_DRIVER_FILES"
                ));
            }
        }
        let mut settings = self.load.settings(&setup);
        settings.extend(self.fullscreen.then(|| ("fullscreen".to_owned(), true.to_string())));
        let mut client = this_demo("--client")?;
        client.args(settings.iter().map(|(name, value)| match name.as_str() {
            "early-input" | "fullscreen" => format!("--{name}"),
            _ => format!("--{name}={value}"),
        }));
        self.session.serve(Job { command: Some(client), settings, ..Job::default() })
    }
}
