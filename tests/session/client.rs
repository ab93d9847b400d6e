//! A Wayland client that notes every event as text, and the answer to each frame.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use wayland_client::globals::{GlobalList, GlobalListContents, registry_queue_init};
use wayland_client::protocol::{
    wl_buffer::WlBuffer, wl_compositor::WlCompositor, wl_registry::WlRegistry, wl_shm, wl_surface::WlSurface,
};
use wayland_client::{Connection, Dispatch, EventQueue, Proxy, QueueHandle};
use wayland_protocols::wp::fifo::v1::client::{wp_fifo_manager_v1::WpFifoManagerV1, wp_fifo_v1::WpFifoV1};
use wayland_protocols::wp::presentation_time::client::{
    wp_presentation::WpPresentation, wp_presentation_feedback as feedback,
};
use wayland_protocols::xdg::shell::client::{xdg_surface, xdg_toplevel::XdgToplevel, xdg_wm_base::XdgWmBase};

use crate::support::{Session, wait_for};

#[derive(Clone, Copy, Debug)]
pub struct Shown {
    pub seq: u64,
    pub nanos: u64,
    pub flags: feedback::Kind,
}

#[derive(Default)]
pub struct State {
    pub log: Vec<String>,
    answers: HashMap<usize, Option<Shown>>,
}

/// The user data of an object whose events are only noted.
pub struct Noted;
/// The user data of an xdg_surface, whose configures are acknowledged.
pub struct Acked;

impl<I: Proxy<Event: std::fmt::Debug>> Dispatch<I, Noted> for State {
    fn event(state: &mut Self, _: &I, event: I::Event, _: &Noted, _: &Connection, _: &QueueHandle<Self>) {
        state.log.push(format!("{} {event:?}", I::interface().name));
    }
}

impl Dispatch<WlRegistry, GlobalListContents> for State {
    fn event(
        _: &mut Self,
        _: &WlRegistry,
        _: <WlRegistry as Proxy>::Event,
        _: &GlobalListContents,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
    }
}

impl Dispatch<xdg_surface::XdgSurface, Acked> for State {
    fn event(
        _: &mut Self,
        surface: &xdg_surface::XdgSurface,
        event: xdg_surface::Event,
        _: &Acked,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        if let xdg_surface::Event::Configure { serial } = event {
            surface.ack_configure(serial);
        }
    }
}

impl Dispatch<feedback::WpPresentationFeedback, usize> for State {
    fn event(
        state: &mut Self,
        _: &feedback::WpPresentationFeedback,
        event: feedback::Event,
        &frame: &usize,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let answer = match event {
            feedback::Event::Presented { tv_sec_lo, tv_nsec, seq_lo, flags, .. } => {
                let nanos = u64::from(tv_sec_lo) * 1_000_000_000 + u64::from(tv_nsec);
                Some(Shown { seq: seq_lo.into(), nanos, flags: flags.into_result().unwrap() })
            }
            feedback::Event::Discarded => None,
            _ => return,
        };
        assert!(state.answers.insert(frame, answer).is_none(), "frame {frame} was answered twice");
    }
}

pub struct Window {
    pub surface: WlSurface,
    pub shell: xdg_surface::XdgSurface,
    pub toplevel: XdgToplevel,
    pub fifo: WpFifoV1,
}

pub struct Client {
    pub state: State,
    pub handle: QueueHandle<State>,
    queue: EventQueue<State>,
    globals: GlobalList,
    presentation: WpPresentation,
    frames: usize,
}

impl Client {
    pub fn connect(session: &Session) -> Self {
        let connection = Connection::from_socket(UnixStream::connect(session.socket()).unwrap()).unwrap();
        let (globals, queue) = registry_queue_init(&connection).unwrap();
        let handle = queue.handle();
        let presentation = globals.bind(&handle, 1..=2, Noted).unwrap();
        Self { state: State::default(), handle, queue, globals, presentation, frames: 0 }
    }

    pub fn bind<I: Proxy<Event: std::fmt::Debug> + 'static>(&self) -> I {
        self.globals.bind(&self.handle, 1..=I::interface().version, Noted).unwrap()
    }

    pub fn sync(&mut self) {
        self.queue.roundtrip(&mut self.state).unwrap();
    }

    pub fn surface(&self) -> (WlSurface, xdg_surface::XdgSurface) {
        let surface = self.bind::<WlCompositor>().create_surface(&self.handle, Noted);
        let shell = self.bind::<XdgWmBase>().get_xdg_surface(&surface, &self.handle, Acked);
        (surface, shell)
    }

    pub fn window(&mut self, app: &str, full_screen: bool) -> Window {
        let (surface, shell) = self.surface();
        let toplevel = shell.get_toplevel(&self.handle, Noted);
        toplevel.set_app_id(app.to_owned());
        if full_screen {
            toplevel.set_fullscreen(None);
        }
        let fifo = self.bind::<WpFifoManagerV1>().get_fifo(&surface, &self.handle, Noted);
        surface.commit();
        self.sync();
        Window { surface, shell, toplevel, fifo }
    }

    /// `colour` gives each pixel's 0xRRGGBB from its column.
    pub fn shm(&self, width: i32, height: i32, colour: impl Fn(i32) -> u32) -> WlBuffer {
        let mut file: File = tempfile::tempfile().unwrap();
        let row: Vec<_> = (0..width).flat_map(|x| colour(x).to_le_bytes()).collect();
        file.write_all(&row.repeat(height as usize)).unwrap();
        let pool =
            self.bind::<wl_shm::WlShm>().create_pool(file.as_fd(), width * height * 4, &self.handle, Noted);
        pool.create_buffer(0, width, height, width * 4, wl_shm::Format::Xrgb8888, &self.handle, Noted)
    }

    /// Returns the frame's number.
    pub fn commit(&mut self, surface: &WlSurface, buffer: &WlBuffer) -> usize {
        surface.attach(Some(buffer), 0, 0);
        surface.damage_buffer(0, 0, i32::MAX, i32::MAX);
        self.presentation.feedback(surface, &self.handle, self.frames);
        surface.commit();
        self.queue.flush().unwrap();
        self.frames += 1;
        self.frames - 1
    }

    pub fn queue(&mut self, window: &Window, buffer: &WlBuffer) -> usize {
        window.fifo.set_barrier();
        window.fifo.wait_barrier();
        self.commit(&window.surface, buffer)
    }

    pub fn is_answered(&mut self, frame: usize) -> bool {
        self.sync();
        self.state.answers.contains_key(&frame)
    }

    /// `None` if it was discarded.
    pub fn answer(&mut self, frame: usize) -> Option<Shown> {
        while !self.state.answers.contains_key(&frame) {
            self.queue.blocking_dispatch(&mut self.state).unwrap();
        }
        self.state.answers[&frame]
    }

    pub fn show(&mut self, surface: &WlSurface, buffer: &WlBuffer) -> Shown {
        let frame = self.commit(surface, buffer);
        self.answer(frame).expect("it is shown")
    }

    /// Waits for an event whose text holds all of `words`, and forgets the events up to it.
    pub fn expect(&mut self, words: &[&str]) {
        let found = wait_for(&format!("an event with {words:?}"), || {
            self.sync();
            self.state.log.iter().position(|event| words.iter().all(|word| event.contains(word)))
        });
        self.state.log.drain(..=found);
    }
}

pub fn rgb(colour: u32) -> [u8; 3] {
    let [_, red, green, blue] = colour.to_be_bytes();
    [red, green, blue]
}
