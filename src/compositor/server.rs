//! The event loop. It sleeps until a descriptor or the scheduler's alarm wakes it.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Context;
use calloop::generic::Generic;
use calloop::{EventLoop, Interest, LoopHandle, Mode, PostAction};
use tracing::warn;
use wayland_server::{Display, ListeningSocket};

use super::flood::Flood;
use super::overlays::Overlays;
use super::presenter::Presenter;
use super::protocols::{Protocols, count_registries, new_output};
use super::{Compositor, WhatIf, input};
use crate::backend::Backend;
use crate::recorder::Recorder;
use crate::render::{Canvas, Renderer};
use crate::scenario::inject::Injector;
use crate::scheduler::Scheduler;
use crate::sys::TimerFd;
use crate::sys::now;
use crate::timing::{Period, Span, Time};

/// How long to wait at the end for a flip that is under way.
const LAST_FLIP: Span = Span::from_millis(1_500);

pub struct Settings {
    pub latch_lead: Option<Span>,
    pub what_if: WhatIf,
    pub injector: Injector,
    pub hud: bool,
    pub synthetic_input: Option<Period>,
}

pub struct Server {
    state: Compositor,
    event_loop: EventLoop<'static, Compositor>,
    alarm: TimerFd,
}

/// Calls `handle` while `fd` is readable.
fn watch(
    events: &LoopHandle<'static, Compositor>,
    fd: BorrowedFd,
    mut handle: impl FnMut(&mut Compositor) -> anyhow::Result<()> + 'static,
) -> anyhow::Result<()> {
    let source = Generic::new(fd.try_clone_to_owned()?, Interest::READ, Mode::Level);
    let inserted = events.insert_source(source, move |_, _, state| {
        state.failure = state.failure.take().or(handle(state).err());
        Ok(PostAction::Continue)
    });
    inserted.map(drop).map_err(|error| error.error.into())
}

impl Server {
    /// `record` starts the recorder, once nothing else can fail. `interrupt` wakes `turn` while it is readable.
    pub fn new(
        backend: Box<dyn Backend>,
        renderer: Renderer,
        socket: ListeningSocket,
        interrupt: BorrowedFd,
        settings: Settings,
        record: impl FnOnce() -> anyhow::Result<Recorder>,
    ) -> anyhow::Result<Self> {
        let event_loop = EventLoop::try_new()?;
        let (events, alarm, output) = (event_loop.handle(), TimerFd::new()?, backend.output());
        let mut wayland = Display::<Compositor>::new()
            .context("libwayland-server did not load; install libwayland-server0")?;
        let display = wayland.handle();
        let flood = Flood::default();
        count_registries(&display, flood.batch_number());
        let mut protocols = Protocols::new(&display, &renderer, &*backend);
        let input = input::Seat::new(&mut protocols.seats, &display, output.size, settings.synthetic_input)?;

        watch(&events, backend.fd(), Compositor::dispatch_backend)?;
        watch(&events, alarm.as_fd(), |_| Ok(()))?;
        watch(&events, interrupt, |state| {
            state.is_interrupted = true;
            Ok(())
        })?;
        watch(&events, wayland.as_fd().try_clone_to_owned()?.as_fd(), move |state| {
            state.before_batch();
            let dispatched = wayland.dispatch_clients(state);
            state.flood.end_batch(now);
            match dispatched {
                Err(error) if error.kind() != std::io::ErrorKind::Interrupted => Err(error.into()),
                _ => Ok(()),
            }
        })?;
        // Edge-triggered, so that running out of descriptors does not spin the loop.
        let accepting =
            events.insert_source(Generic::new(socket, Interest::READ, Mode::Edge), |_, socket, state| {
                while let Ok(Some(stream)) =
                    socket.accept().inspect_err(|error| warn!("cannot accept a client: {error}"))
                {
                    state.accept(stream);
                }
                Ok(PostAction::Continue)
            });
        accepting.map_err(|error| error.error)?;
        let (hud_drawn, hud_source) = calloop::ping::make_ping()?;
        events.insert_source(hud_source, |(), (), state| state.update_hud()).map_err(|error| error.error)?;

        let recorder = record()?;
        let hud = recorder.hud();
        hud.on_picture(move || hud_drawn.ping());
        let mut state = Compositor {
            wl_output: new_output(&display, &output),
            display,
            events,
            protocols,
            what_if: settings.what_if,
            client_count: Default::default(),
            surfaces: Default::default(),
            flood,
            fences: Default::default(),
            callbacks: Default::default(),
            scheduler: Scheduler::new(output.display, settings.latch_lead, now()),
            presenter: Presenter::new(settings.injector),
            windows: Default::default(),
            overlays: Overlays::new(hud, settings.hud),
            input,
            scene: Default::default(),
            is_arranged: false,
            input_layers: 0,
            output,
            backend,
            renderer,
            recorder,
            is_asked_to_quit: false,
            is_interrupted: false,
            failure: None,
        };
        state.refresh_clock(now());
        state.rearrange();
        Ok(Self { state, event_loop, alarm })
    }

    /// Does what is due, then sleeps until something happens or, at the latest, `until`.
    pub fn turn(&mut self, until: Option<Time>) -> anyhow::Result<()> {
        let wakes = [self.state.advance()?, self.state.synthesize_input(), until];
        self.state.flush_clients();
        self.alarm.set(wakes.into_iter().flatten().min())?;
        self.event_loop.dispatch(None, &mut self.state)?;
        self.state.failure.take().map_or(Ok(()), Err)
    }

    /// Whether the interrupting descriptor was readable since the last call.
    pub fn take_interrupt(&mut self) -> bool {
        std::mem::take(&mut self.state.is_interrupted)
    }

    /// Whether the user pressed the keys to quit, or closed the window, since the last call.
    pub fn take_quit(&mut self) -> bool {
        std::mem::take(&mut self.state.is_asked_to_quit)
    }

    /// Draws the output as it is now, into memory.
    pub fn screenshot(&mut self) -> anyhow::Result<Canvas> {
        let mut canvas = Canvas::in_memory(self.state.output.size)?;
        self.state.arrange();
        let _ = self.state.renderer.paint(&self.state.scene, &mut canvas)?;
        Ok(canvas)
    }

    /// Answers every commit that is left and gives the display back.
    pub fn finish(mut self) -> Recorder {
        let state = &mut self.state;
        for surface in state.surfaces.iter_mut() {
            state.scheduler.remove_surface(surface.id);
        }
        let give_up = now() + LAST_FLIP;
        while self.state.presenter.is_flipping() && now() < give_up && self.turn(Some(give_up)).is_ok() {}
        self.state.scheduler.abandon_flip();
        self.state.drain_answers();
        self.state.flush_clients();
        self.state.recorder
    }
}
