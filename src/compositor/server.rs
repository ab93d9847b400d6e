//! The compositor's event loop. It sleeps until a descriptor is readable or the scheduler has work.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, bail};
use calloop::generic::Generic;
use calloop::signals::{Signal, Signals};
use calloop::{EventLoop, Interest, LoopHandle, Mode, PostAction};
use tracing::warn;
use wayland_server::{Display, ListeningSocket};

use super::layer_check;
use super::overlays::Overlays;
use super::presenter::Presenter;
use super::protocols::{ProtocolStates, count_registries, new_output};
use super::request_flood::FloodDetector;
use super::{Compositor, WhatIf, input};
use crate::backend::Backend;
use crate::recorder::Recorder;
use crate::render::{Canvas, Renderer};
use crate::sampler::Sampler;
use crate::scenario::inject::Injector;
use crate::scheduler::Scheduler;
use crate::sys::{TimerFd, now};
use crate::timing::{Period, Span, Time};
use crate::x11::DisplaySocket;

/// How long to wait for a pending flip when the session ends.
const LAST_FLIP_TIMEOUT: Span = Span::from_millis(1_500);

/// The options of a session that the compositor acts on.
pub struct ServerSettings {
    /// A fixed lead in place of the adaptive one.
    pub latch_lead: Option<Span>,
    pub what_if: WhatIf,
    pub injector: Injector,
    pub hud: bool,
    /// Whether to sample the stacks of stalled threads.
    pub stacks: bool,
    /// How often to make up pointer motion, if at all.
    pub synthetic_input: Option<Period>,
    /// Where X11 clients may connect.
    pub x11_display: Option<DisplaySocket>,
}

/// The compositor with its event loop.
pub struct Server {
    state: Compositor,
    event_loop: EventLoop<'static, Compositor>,
    wayland: Display<Compositor>,
    wake_timer: TimerFd,
}

/// Calls `handler` whenever `fd` is readable. An error from it ends the session.
fn on_readable(
    loop_handle: &LoopHandle<'static, Compositor>,
    fd: BorrowedFd,
    mut handler: impl FnMut(&mut Compositor) -> anyhow::Result<()> + 'static,
) -> anyhow::Result<()> {
    let source = Generic::new(fd.try_clone_to_owned()?, Interest::READ, Mode::Level);
    let inserted = loop_handle.insert_source(source, move |_, _, state| {
        let earlier_error = state.fatal_error.take();
        let result = handler(state);
        state.fatal_error = earlier_error.or(result.err());
        Ok(PostAction::Continue)
    });
    inserted.map(drop).map_err(|error| error.error.into())
}

impl Server {
    /// `start_recorder` is called last, so that a session that fails to start leaves no file.
    pub fn new(
        backend: Box<dyn Backend>,
        renderer: Renderer,
        socket: ListeningSocket,
        settings: ServerSettings,
        start_recorder: impl FnOnce() -> anyhow::Result<Recorder>,
    ) -> anyhow::Result<Self> {
        let event_loop = EventLoop::try_new()?;
        let loop_handle = event_loop.handle();
        let wake_timer = TimerFd::new()?;
        let output = backend.output();
        let wayland = Display::<Compositor>::new()
            .context("libwayland-server did not load; install libwayland-server0")?;
        let display = wayland.handle();
        let flood = FloodDetector::default();
        count_registries(&display, flood.batch_number());
        let mut protocols = ProtocolStates::new(&display, &renderer, &*backend);
        let input = input::InputState::new(
            &mut protocols.seats,
            &display,
            output.logical_size(),
            settings.synthetic_input,
        )?;

        on_readable(&loop_handle, backend.fd(), Compositor::dispatch_backend)?;
        on_readable(&loop_handle, wake_timer.as_fd(), |_| Ok(()))?;
        on_readable(&loop_handle, wayland.as_fd(), |state| {
            state.should_dispatch_clients = true;
            Ok(())
        })?;
        // Edge-triggered, so that running out of descriptors does not spin the loop.
        let inserted = loop_handle.insert_source(
            Generic::new(socket, Interest::READ, Mode::Edge),
            |_, socket, state| {
                while let Ok(Some(stream)) =
                    socket.accept().inspect_err(|error| warn!("cannot accept a client: {error}"))
                {
                    state.accept(stream);
                }
                Ok(PostAction::Continue)
            },
        );
        inserted.map_err(|error| error.error)?;
        let (hud_drawn, hud_source) = calloop::ping::make_ping()?;
        loop_handle
            .insert_source(hud_source, |(), (), state| state.update_hud())
            .map_err(|error| error.error)?;

        let layer_check = layer_check::start(&loop_handle)?;

        let recorder = start_recorder()?;
        let sampler = match Sampler::start(recorder.evidence_sink(), settings.stacks) {
            Ok(sampler) => sampler,
            Err(error) => {
                recorder.discard();
                bail!("cannot start the sampler's threads: {error}; raise `ulimit -u`");
            }
        };
        let hud = recorder.hud();
        hud.on_picture(move || hud_drawn.ping());
        let mut state = Compositor {
            wl_output: new_output(&display, &output),
            display,
            loop_handle,
            protocols,
            what_if: settings.what_if,
            client_count: Default::default(),
            surfaces: Default::default(),
            should_dispatch_clients: false,
            flood,
            fences: Default::default(),
            frame_callbacks: Default::default(),
            scheduler: Scheduler::new(output.display, settings.latch_lead, now()),
            presenter: Presenter::new(settings.injector),
            layer_check,
            overdue: Default::default(),
            sampler,
            windows: Default::default(),
            x11: Default::default(),
            overlays: Overlays::new(hud, settings.hud, output.scale),
            input,
            scene: Default::default(),
            is_layout_valid: false,
            input_element_count: 0,
            output,
            backend,
            renderer,
            recorder,
            is_quit_requested: false,
            received_signals: Vec::new(),
            fatal_error: None,
        };
        if let Some(display) = settings.x11_display {
            state.offer_x11(display);
        }
        state.query_vblank(now());
        state.invalidate_layout();
        Ok(Self { state, event_loop, wayland, wake_timer })
    }

    /// Makes each signal from `source` end the sleep in `dispatch`, and keeps it for `take_signals`.
    pub fn watch_signals(&mut self, source: &'static mut Signals) -> anyhow::Result<()> {
        let inserted = self.state.loop_handle.insert_source(source, |event, (), state| {
            state.received_signals.push(event.signal());
        });
        inserted.map(drop).map_err(|error| error.error.into())
    }

    /// Does the work that is due, then sleeps until there are events, or at the latest `until`, and handles them.
    pub fn dispatch(&mut self, until: Option<Time>) -> anyhow::Result<()> {
        let scheduler_wake = self.state.run_scheduler()?;
        let input_wake = self.state.synthesize_input();
        self.state.flush_clients();
        let overdue_wake = self.state.sample_overdue_clients();
        self.wake_timer.set([scheduler_wake, input_wake, overdue_wake, until].into_iter().flatten().min())?;
        self.event_loop.dispatch(None, &mut self.state)?;
        if std::mem::take(&mut self.state.should_dispatch_clients) {
            self.dispatch_clients()?;
        }
        self.state.fatal_error.take().map_or(Ok(()), Err)
    }

    fn dispatch_clients(&mut self) -> std::io::Result<()> {
        self.state.before_batch();
        let dispatched = self.wayland.dispatch_clients(&mut self.state);
        self.state.flood.end_batch(now);
        match dispatched {
            Err(error) if error.kind() != std::io::ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }

    /// The signals that have arrived since the last call.
    pub fn take_signals(&mut self) -> Vec<Signal> {
        std::mem::take(&mut self.state.received_signals)
    }

    /// Whether the user has pressed the keys to quit, or closed the window, since the last call.
    pub fn take_quit_request(&mut self) -> bool {
        std::mem::take(&mut self.state.is_quit_requested)
    }

    /// The process id behind each mapped window.
    pub fn window_owners(&self) -> impl Iterator<Item = u32> {
        let surfaces =
            self.state.windows.stack.iter().filter_map(|window| self.state.surfaces.get(window.surface));
        let mapped = surfaces.filter(|surface| surface.committed_layout.view.is_some());
        mapped.filter_map(|surface| surface.pid())
    }

    pub fn xwayland_pid(&self) -> Option<u32> {
        self.state.x11.xwayland_pid()
    }

    /// Draws the current scene into memory.
    pub fn screenshot(&mut self) -> anyhow::Result<Canvas> {
        let mut canvas = Canvas::in_memory(self.state.output.size)?;
        self.state.update_layout();
        self.state.renderer.paint(&self.state.scene, &mut canvas)?;
        Ok(canvas)
    }

    /// Completes every remaining commit, releases the display and returns the recorder.
    pub fn finish(mut self) -> Recorder {
        let state = &mut self.state;
        for surface in state.surfaces.iter_mut() {
            state.scheduler.remove_surface(surface.id);
        }
        let deadline = now() + LAST_FLIP_TIMEOUT;
        while self.state.presenter.is_flip_pending() && now() < deadline {
            let dispatched = self.dispatch(Some(deadline));
            if dispatched.is_err() {
                break;
            }
        }
        self.state.scheduler.abandon_flip();
        self.state.drain_steps();
        self.state.flush_clients();
        self.state.sampler.finish();
        self.state.recorder
    }
}
