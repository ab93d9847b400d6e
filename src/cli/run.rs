//! `flipscope run`: runs a program under the compositor and records its frames.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Args, value_parser};

use super::live_session::command_from;
use super::session::{SessionArgs, SessionPlan};
use crate::compositor::WhatIf;
use crate::scenario::values;
use crate::timing::{PresentMode, Span};

const EXAMPLES: &str = "\
Examples:
  flipscope run -- ./game
  flipscope run --backend headless --mode 144 --fail-on 'late>1%' -- ./game
  flipscope run --stacks -- ./game
  flipscope run --images 2 --present-mode fifo -- ./game
  flipscope run --socket scope -o session.jsonl

Keys, all with Ctrl+Alt: Q or Backspace quits, Tab or N cycles windows, F toggles full screen, H toggles the HUD, \
F1 to F12 switch VT.";

const WHAT_IF: &str = "What if (Vulkan apps)";
const MAX_SNAP: Span = Span::from_millis(1_000);

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES)]
pub struct RunArgs {
    #[command(flatten)]
    session: SessionArgs,
    /// Give the program no X display, so that one which can choose uses Wayland
    #[arg(long, help_heading = "Session")]
    no_xwayland: bool,
    /// Give each swapchain this many images
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=16), help_heading = WHAT_IF)]
    images: Option<u32>,
    /// Present in this mode: fifo, fifo-relaxed, fifo-latest-ready, mailbox or immediate
    #[arg(long, value_name = "MODE", value_parser = values::present_mode, help_heading = WHAT_IF)]
    present_mode: Option<PresentMode>,
    /// Start a frame only while fewer than this many presents are waiting to be shown
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=16), help_heading = WHAT_IF)]
    max_frame_latency: Option<u32>,
    /// Show each frame for at least this many refreshes, or ticks under --arr
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000), help_heading = WHAT_IF)]
    swap_interval: Option<u32>,
    /// A target up to this long after a vblank means that vblank; 0 is strict [default: 50us]
    #[arg(long, value_name = "TIME", value_parser = parse_snap, help_heading = WHAT_IF)]
    snap: Option<Span>,
    /// The program to run, with its arguments. Without one, flipscope serves until it is stopped
    #[arg(value_name = "COMMAND", trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn parse_snap(text: &str) -> Result<Span, String> {
    let snap = values::span(text)?;
    if snap <= MAX_SNAP { Ok(snap) } else { Err("give at most 1s, such as 50us".to_owned()) }
}

impl RunArgs {
    pub fn execute(&self) -> anyhow::Result<ExitCode> {
        let Self { images, present_mode, max_frame_latency, swap_interval, snap, .. } = *self;
        let mode_name = values::PRESENT_MODES.iter().find(|(_, mode)| Some(*mode) == present_mode);
        let settings = [
            ("images", images.map(|count| count.to_string())),
            ("present-mode", mode_name.map(|&(name, _)| name.to_owned())),
            ("max-frame-latency", max_frame_latency.map(|count| count.to_string())),
            ("swap-interval", swap_interval.map(|count| count.to_string())),
            ("snap", snap.map(|snap| snap.to_string())),
        ];
        let settings: BTreeMap<_, _> =
            settings.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect();
        self.session.serve(SessionPlan {
            command: command_from(&self.command),
            offers_x11: !self.no_xwayland,
            what_if: WhatIf {
                images,
                present_mode,
                max_frame_latency,
                swap_interval,
                snap,
                ..WhatIf::default()
            },
            what_if_names: settings.keys().cloned().collect(),
            settings,
        })
    }
}
