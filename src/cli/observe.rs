//! `flipscope observe`: runs a program on the user's own desktop, through a proxy that records its frames.

use std::env;
use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Context, bail};
use clap::Args;

use super::live_session::{LiveSession, command_from, command_line, timestamp_source};
use super::recording_args::RecordingArgs;
use crate::layer::install::{Purpose, StagedLayer};
use crate::proxy::{Desktop, Proxy, X11Observer};
use crate::record::{Header, Source};
use crate::report::format::escape_control;
use crate::session::{self, InheritedSettings, Socket};
use crate::sys::{kernel_release, now};

const EXAMPLES: &str = "\
Examples:
  flipscope observe -- ./game
  flipscope observe --stacks --keep-last 30s -o game.jsonl -- ./game

As a game's launch options in Steam:
  flipscope observe -- %command%";

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES)]
pub struct ObserveArgs {
    /// While a frame is overdue, sample the stalled thread's stack and name its functions. Uses ptrace
    #[arg(long, help_heading = "Evidence")]
    stacks: bool,
    #[command(flatten)]
    recording: RecordingArgs,
    #[command(flatten)]
    refused: RefusedArgs,
    /// The program to run, with its arguments
    #[arg(value_name = "COMMAND", trailing_var_arg = true, required = true)]
    command: Vec<OsString>,
}

/// The switches of `run` that change the app. They are parsed only to be refused with a remedy.
#[derive(Args, Debug)]
struct RefusedArgs {
    #[arg(long, hide = true)]
    images: Option<String>,
    #[arg(long, hide = true)]
    present_mode: Option<String>,
    #[arg(long, hide = true)]
    max_frame_latency: Option<String>,
    #[arg(long, hide = true)]
    swap_interval: Option<String>,
    #[arg(long, hide = true)]
    snap: Option<String>,
    #[arg(long, hide = true)]
    gpu_time: bool,
}

impl RefusedArgs {
    fn first_given(&self) -> Option<&'static str> {
        let switches = [
            ("--images", self.images.is_some()),
            ("--present-mode", self.present_mode.is_some()),
            ("--max-frame-latency", self.max_frame_latency.is_some()),
            ("--swap-interval", self.swap_interval.is_some()),
            ("--snap", self.snap.is_some()),
            ("--gpu-time", self.gpu_time),
        ];
        switches.into_iter().find_map(|(name, is_given)| is_given.then_some(name))
    }
}

impl ObserveArgs {
    pub fn execute(&self) -> anyhow::Result<ExitCode> {
        if let Some(switch) = self.refused.first_given() {
            bail!("{switch} changes the app, which `observe` never does; give it to `flipscope run`");
        }
        let mut command = command_from(&self.command).context("give a program to run")?;
        let desktop = Desktop::query()?;
        let signals = session::block_signals()?;
        let inherited_settings = InheritedSettings::save_and_tune();
        let (socket, listener) = Socket::bind(None)?;
        let layer = StagedLayer::new(socket.folder(), Purpose::Observe)?;
        layer.enable(&mut command);
        let x11_display = env::var("DISPLAY").ok().filter(|name| !name.is_empty());
        let x11 = x11_display.as_ref().map(|_| {
            let path = layer.name_x11_socket(&mut command);
            X11Observer::bind(&path)
                .with_context(|| format!("cannot listen on {} (check XDG_RUNTIME_DIR)", path.display()))
        });
        let x11 = x11.transpose()?;

        let (mut header, place, wayland) = match desktop {
            Desktop::Wayland(host) => {
                // The rest of the environment stays, as the app is on its own desktop.
                command.env("WAYLAND_DISPLAY", socket.address()).env_remove("WAYLAND_SOCKET");
                let header = Header::new(Header::OBSERVE, Source::Host, host.mode, now());
                let place = host.socket.to_string_lossy().into_owned();
                (
                    Header { fallbacks: host.fallbacks, output: host.output, ..header },
                    place,
                    Some((listener, host.socket)),
                )
            }
            Desktop::X11(server) => {
                let header = Header::new(Header::OBSERVE, server.timestamps, server.mode, now());
                (
                    Header { output: server.output, ..header },
                    format!("X display {}", x11_display.unwrap_or_default()),
                    None,
                )
            }
        };
        header.kernel = Some(kernel_release());
        header.command = command_line(&command);
        let settings = [("stacks", self.stacks), ("no-realtime", !session::request_real_time())];
        let in_force = settings.into_iter().filter(|&(_, is_set)| is_set);
        header.settings = in_force.map(|(name, _)| (name.to_owned(), "true".to_owned())).collect();

        let startup_message = format!(
            "flipscope: observing on {}, flip times are {}\n",
            escape_control(&place),
            timestamp_source(header.timestamps)
        );
        let recording = &self.recording;
        let proxy = Proxy::new(wayland, x11, header.mode, self.stacks, || recording.start(header))?;
        LiveSession { recording, signals, inherited_settings, command: Some(command), startup_message }
            .run(proxy, |_| ())
    }
}
