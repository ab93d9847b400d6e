//! Sets up and runs a live session from the options that `run` and `demo` share.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::bail;
use clap::Args;

use super::live_session::{LiveSession, command_line, timestamp_source};
use super::recording_args::RecordingArgs;
use crate::backend::{self, BackendChoice, OpenedBackend, OutputInfo};
use crate::compositor::{Server, ServerSettings, WhatIf, explicit_sync_fallback};
use crate::layer::install::{Purpose, StagedLayer};
use crate::record::{Fallback, FallbackKind, Header};
use crate::render::RendererChoice;
use crate::scenario::inject::{Injection, Injector};
use crate::scenario::values::{self, ModeRequest, RateRange, RateSteps};
use crate::session::{self, Socket};
use crate::sys::{kernel_release, now};
use crate::timing::{Period, Span};
use crate::x11::DisplaySocket;

#[derive(Args, Debug)]
pub struct SessionArgs {
    /// Where frames are shown
    #[arg(long, value_enum, default_value_t, ignore_case = true, help_heading = "Display")]
    backend: BackendChoice,
    /// The renderer that composes frames
    #[arg(long, value_enum, default_value_t, ignore_case = true, help_heading = "Display")]
    renderer: RendererChoice,
    /// The size, the rate or both, such as 1920x1080@59.94 [default: the monitor's own; headless 1920x1080@60]
    #[arg(long, value_name = "WxH@HZ", value_parser = values::mode, help_heading = "Display")]
    mode: Option<ModeRequest>,
    /// Use variable refresh. Headless needs the range, such as 48-144
    #[arg(long, value_name = "MIN-MAX", value_parser = values::rate_range, help_heading = "Display")]
    vrr: Option<Option<RateRange>>,
    /// Use adaptive refresh in steps: the tick rate and the highest rate, such as 240/120. KMS emulates it with
    /// variable refresh
    #[arg(long, value_name = "TICK/HIGHEST", value_parser = values::rate_steps, conflicts_with = "vrr", help_heading = "Display")]
    arr: Option<RateSteps>,
    /// The DRM device for KMS, such as /dev/dri/card1
    #[arg(long, value_name = "PATH", help_heading = "Display")]
    device: Option<PathBuf>,
    /// The connector for KMS, as `flipscope outputs` names it
    #[arg(long, value_name = "NAME", help_heading = "Display")]
    connector: Option<String>,
    /// Compose every frame, even one that the display could read directly
    #[arg(long, help_heading = "Display")]
    no_scanout: bool,
    /// Draw frame times, latency and the last miss on the screen. Ctrl+Alt+H toggles it
    #[arg(long, help_heading = "Display")]
    hud: bool,

    /// The socket's name or path [default: the first free flipscope-N]
    #[arg(long, value_name = "NAME", help_heading = "Session")]
    socket: Option<PathBuf>,
    /// Latch this long before each vblank, in place of the adaptive lead
    #[arg(long, value_name = "TIME", value_parser = values::span, help_heading = "Session")]
    latch_lead: Option<Span>,
    /// Do not ask for real-time priority
    #[arg(long, help_heading = "Session")]
    no_realtime: bool,
    /// Move the pointer over the top window this often, to estimate input latency without a real mouse
    #[arg(long, value_name = "HZ", value_parser = values::rate, help_heading = "Session")]
    synthetic_input: Option<Period>,
    /// Save the screen to this PNG file on each SIGUSR1, which may cost a frame
    #[arg(long, value_name = "FILE", help_heading = "Session")]
    screenshot: Option<PathBuf>,
    /// Inject a fault into the compositor or the display, such as late-wake=5ms@2% (see --help)
    #[arg(long, value_name = "FAULT", value_delimiter = ',', long_help = Injection::HELP, help_heading = "Session")]
    inject: Vec<Injection>,
    /// The random seed for injected faults and varying loads
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Session")]
    pub seed: u64,

    /// While a frame is overdue, sample the stalled thread's stack and name its functions. Uses ptrace
    #[arg(long, help_heading = "Evidence")]
    stacks: bool,
    /// Measure each Vulkan frame's time on the GPU, by adding timestamp queries to the app's submissions
    #[arg(long, help_heading = "Evidence")]
    gpu_time: bool,

    #[command(flatten)]
    recording: RecordingArgs,
}

/// What `run` or `demo` asks of a session.
#[derive(Default)]
pub struct SessionPlan {
    /// Without one, the session serves until it is stopped.
    pub command: Option<Command>,
    pub offers_x11: bool,
    pub what_if: WhatIf,
    /// The names of the what-if switches among `settings`.
    pub what_if_names: Vec<String>,
    /// Extra settings for the recording's header, keyed by the name of the flag.
    pub settings: BTreeMap<String, String>,
}

impl SessionArgs {
    pub fn serve(&self, mut plan: SessionPlan) -> anyhow::Result<ExitCode> {
        if let Some(injection) = self.inject.iter().find(|injection| injection.needs_simulated_app()) {
            bail!("--inject {injection} is a fault of the app, which only `flipscope sim` can simulate");
        }
        let signals = session::block_signals()?;
        let inherited_settings = session::InheritedSettings::save_and_tune();
        let (socket, listener) = Socket::bind(self.socket.as_deref())?;
        let layer =
            plan.command.as_ref().map(|_| StagedLayer::new(socket.folder(), Purpose::Run)).transpose()?;
        let mut opened = backend::open(self.backend, &self.backend_options())?;
        let x11_display = plan.offers_x11.then(DisplaySocket::bind).transpose().unwrap_or_else(|error| {
            let detail =
                format!("X11 apps cannot run, as no X display could be made: {error}; make /tmp writable");
            opened.fallbacks.push(FallbackKind::NoXwayland.because(detail));
            None
        });
        let x11_name = x11_display.as_ref().map(DisplaySocket::name);

        let is_real_time = if self.no_realtime { false } else { session::request_real_time() };
        let header = self.header(&opened, &plan, is_real_time);
        let mut startup_message = startup_message(&opened, &header.fallbacks);
        let settings = ServerSettings {
            latch_lead: self.latch_lead,
            what_if: WhatIf { gpu_time: self.gpu_time, ..plan.what_if },
            injector: Injector::new(&self.inject, self.seed, header.start),
            hud: self.hud,
            stacks: self.stacks,
            synthetic_input: self.synthetic_input,
            x11_display,
        };
        let start_recorder = || self.recording.start(header);
        let server = Server::new(opened.backend, opened.renderer, listener, settings, start_recorder)?;

        if let (Some(command), Some(layer)) = (&mut plan.command, &layer) {
            socket.set_display_env(command, x11_name.as_deref());
            layer.enable(command);
            if x11_name.is_some() {
                // If the socket is on another file system, the layer still finds it through WAYLAND_DISPLAY.
                let _ = std::fs::hard_link(
                    socket.folder().join(socket.address()),
                    layer.name_x11_socket(command),
                );
            }
        }
        if plan.command.is_none() {
            let address = socket.address();
            startup_message
                .extend(x11_name.map(|name| format!("flipscope: X11 apps can use DISPLAY={name}\n")));
            startup_message +=
                &format!("flipscope: serving until Ctrl+C, on WAYLAND_DISPLAY={}\n", address.display());
        }
        let screenshot = |server: &mut Server| {
            self.screenshot.iter().for_each(|path| session::save_screenshot(server, path));
        };
        let recording = &self.recording;
        LiveSession { recording, signals, inherited_settings, command: plan.command, startup_message }
            .run(server, screenshot)
    }

    fn backend_options(&self) -> backend::BackendOptions {
        backend::BackendOptions {
            renderer: self.renderer,
            mode: self.mode.unwrap_or_default(),
            vrr: self.vrr,
            arr: self.arr,
            device: self.device.clone(),
            connector: self.connector.clone(),
            no_scanout: self.no_scanout,
            injections: self.inject.clone(),
            seed: self.seed,
        }
    }

    fn header(&self, opened: &OpenedBackend, plan: &SessionPlan, is_real_time: bool) -> Header {
        let output = opened.backend.output();
        let mut header = Header::new(opened.name, output.timestamps, output.mode(), now());
        header.renderer = Some(opened.renderer.name().to_owned());
        header.gpu = opened.renderer.gpu_name();
        header.driver = opened.renderer.driver_name();
        header.kernel = Some(kernel_release());
        header.fallbacks = opened.fallbacks.clone();
        header.fallbacks.extend(explicit_sync_fallback(&opened.renderer));
        header.output = output.name;
        header.command = plan.command.as_ref().map(command_line).unwrap_or_default();
        let faults: Vec<_> = self.inject.iter().map(Injection::to_string).collect();
        let settings = [
            ("latch-lead", self.latch_lead.map(|lead| lead.to_string())),
            ("no-realtime", (!is_real_time).then(|| "true".to_owned())),
            ("no-scanout", self.no_scanout.then(|| "true".to_owned())),
            ("hud", self.hud.then(|| "true".to_owned())),
            ("stacks", self.stacks.then(|| "true".to_owned())),
            ("gpu-time", self.gpu_time.then(|| "true".to_owned())),
            ("synthetic-input", self.synthetic_input.map(|period| format!("{:.3}Hz", period.as_hz()))),
            ("inject", (!faults.is_empty()).then(|| faults.join(","))),
            ("seed", (!faults.is_empty()).then(|| self.seed.to_string())),
        ];
        header.what_if = plan.what_if_names.clone();
        header.settings = plan.settings.clone();
        header
            .settings
            .extend(settings.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
        header
    }
}

/// Says which backend runs, why, where its flip timestamps come from, and what it cannot do.
fn startup_message(opened: &OpenedBackend, fallbacks: &[Fallback]) -> String {
    let OutputInfo { name, size, display, timestamps, .. } = opened.backend.output();
    let highest = display.refresh.period.as_hz();
    let rate = match (display.refresh.longest, display.tick()) {
        (Some(longest), _) => format!("{:.0} to {highest:.0} Hz", longest.as_hz()),
        (_, Some(tick)) => format!("up to {highest:.3} Hz on a tick of {:.3} Hz", tick.as_hz()),
        (None, None) => format!("{highest:.3} Hz"),
    };
    let timestamp_source = timestamp_source(timestamps);
    let reason = opened.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    let backend = opened.name;
    let renderer = opened.renderer.name();
    let fallbacks = fallbacks.iter().map(|fallback| format!("{}: {}", fallback.name, fallback.detail));
    let notes: String = opened
        .backend
        .notes()
        .into_iter()
        .chain(fallbacks)
        .map(|note| format!("flipscope: {note}\n"))
        .collect();
    format!(
        "flipscope: {backend}{reason}: {name} {}x{} at {rate}, {renderer}, \
         flip times are {timestamp_source}\n{notes}",
        size.w, size.h
    )
}
