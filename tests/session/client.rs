//! A Wayland client that logs every event as text, and keeps the presentation feedback of each frame.

use std::any::Any;
use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use wayland_client::backend::ObjectData;
use wayland_client::globals::{GlobalList, GlobalListContents, registry_queue_init};
use wayland_client::protocol::{
    wl_buffer::WlBuffer, wl_compositor::WlCompositor, wl_data_offer::WlDataOffer, wl_output::WlOutput,
    wl_registry::WlRegistry, wl_shm, wl_surface::WlSurface,
};
use wayland_client::{Connection, Dispatch, EventQueue, Proxy, QueueHandle};
use wayland_protocols::wp::fifo::v1::client::{wp_fifo_manager_v1::WpFifoManagerV1, wp_fifo_v1::WpFifoV1};
use wayland_protocols::wp::presentation_time::client::{
    wp_presentation::WpPresentation, wp_presentation_feedback as feedback,
};
use wayland_protocols::xdg::shell::client::{xdg_surface, xdg_toplevel::XdgToplevel, xdg_wm_base::XdgWmBase};

use crate::support::{Session, wait_for};

/// A `wp_presentation_feedback.presented` event.
#[derive(Clone, Copy, Debug)]
pub struct Presentation {
    pub seq: u64,
    pub nanos: u64,
    pub flags: feedback::Kind,
}

#[derive(Default)]
pub struct ClientState {
    pub event_log: Vec<String>,
    /// The latest one.
    pub data_offer: Option<WlDataOffer>,
    /// By frame number. `None` is `discarded`.
    feedbacks: HashMap<usize, Option<Presentation>>,
}

/// The user data of an object whose events are only logged.
pub struct LogEvents;
/// The user data of an xdg_surface, whose configures are acknowledged.
pub struct AckConfigure;

impl<I: Proxy<Event: std::fmt::Debug> + 'static> Dispatch<I, LogEvents> for ClientState {
    fn event(
        state: &mut Self,
        proxy: &I,
        event: I::Event,
        _: &LogEvents,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        state.event_log.push(format!("{} {event:?}", I::interface().name));
        if let Some(offer) = (proxy as &dyn Any).downcast_ref::<WlDataOffer>() {
            state.data_offer = Some(offer.clone());
        }
    }

    /// A data offer is the only object that flipscope creates for these clients.
    fn event_created_child(_: u16, handle: &QueueHandle<Self>) -> Arc<dyn ObjectData> {
        handle.make_data::<WlDataOffer, _>(LogEvents)
    }
}

impl Dispatch<WlRegistry, GlobalListContents> for ClientState {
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

impl Dispatch<xdg_surface::XdgSurface, AckConfigure> for ClientState {
    fn event(
        _: &mut Self,
        surface: &xdg_surface::XdgSurface,
        event: xdg_surface::Event,
        _: &AckConfigure,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        if let xdg_surface::Event::Configure { serial } = event {
            surface.ack_configure(serial);
        }
    }
}

impl Dispatch<feedback::WpPresentationFeedback, usize> for ClientState {
    fn event(
        state: &mut Self,
        _: &feedback::WpPresentationFeedback,
        event: feedback::Event,
        &frame: &usize,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let presentation = match event {
            feedback::Event::Presented { tv_sec_lo, tv_nsec, seq_lo, flags, .. } => {
                let nanos = u64::from(tv_sec_lo) * 1_000_000_000 + u64::from(tv_nsec);
                Some(Presentation { seq: seq_lo.into(), nanos, flags: flags.into_result().unwrap() })
            }
            feedback::Event::Discarded => None,
            _ => return,
        };
        let earlier = state.feedbacks.insert(frame, presentation);
        assert!(earlier.is_none(), "frame {frame} got feedback twice");
    }
}

pub struct TestWindow {
    pub surface: WlSurface,
    pub xdg_surface: xdg_surface::XdgSurface,
    pub toplevel: XdgToplevel,
    pub fifo: WpFifoV1,
}

pub struct TestClient {
    pub state: ClientState,
    pub handle: QueueHandle<ClientState>,
    queue: EventQueue<ClientState>,
    globals: GlobalList,
    presentation: WpPresentation,
    frame_count: usize,
}

impl TestClient {
    pub fn connect(session: &Session) -> Self {
        let connection = Connection::from_socket(UnixStream::connect(session.socket()).unwrap()).unwrap();
        let (globals, queue) = registry_queue_init(&connection).unwrap();
        let handle = queue.handle();
        let presentation = globals.bind(&handle, 1..=2, LogEvents).unwrap();
        Self { state: ClientState::default(), handle, queue, globals, presentation, frame_count: 0 }
    }

    pub fn bind<I: Proxy<Event: std::fmt::Debug> + 'static>(&self) -> I {
        self.globals.bind(&self.handle, 1..=I::interface().version, LogEvents).unwrap()
    }

    pub fn outputs(&self) -> Vec<WlOutput> {
        let globals =
            self.globals.contents().clone_list().into_iter().filter(|global| global.interface == "wl_output");
        globals.map(|global| self.globals.registry().bind(global.name, 1, &self.handle, LogEvents)).collect()
    }

    pub fn roundtrip(&mut self) {
        self.queue.roundtrip(&mut self.state).unwrap();
    }

    pub fn surface(&self) -> (WlSurface, xdg_surface::XdgSurface) {
        let surface = self.bind::<WlCompositor>().create_surface(&self.handle, LogEvents);
        let xdg_surface = self.bind::<XdgWmBase>().get_xdg_surface(&surface, &self.handle, AckConfigure);
        (surface, xdg_surface)
    }

    pub fn window(&mut self, app: &str) -> TestWindow {
        self.create_window(app, false)
    }

    pub fn full_screen_window(&mut self, app: &str) -> TestWindow {
        self.create_window(app, true)
    }

    fn create_window(&mut self, app: &str, is_full_screen: bool) -> TestWindow {
        let (surface, xdg_surface) = self.surface();
        let toplevel = xdg_surface.get_toplevel(&self.handle, LogEvents);
        toplevel.set_app_id(app.to_owned());
        if is_full_screen {
            toplevel.set_fullscreen(None);
        }
        let fifo = self.bind::<WpFifoManagerV1>().get_fifo(&surface, &self.handle, LogEvents);
        surface.commit();
        self.roundtrip();
        TestWindow { surface, xdg_surface, toplevel, fifo }
    }

    /// `colour` gives each pixel's 0xRRGGBB from its column.
    pub fn shm_buffer(&self, width: i32, height: i32, colour: impl Fn(i32) -> u32) -> WlBuffer {
        let mut file: File = tempfile::tempfile().unwrap();
        let row: Vec<_> = (0..width).flat_map(|x| colour(x).to_le_bytes()).collect();
        file.write_all(&row.repeat(height as usize)).unwrap();
        let pool = self.bind::<wl_shm::WlShm>().create_pool(
            file.as_fd(),
            width * height * 4,
            &self.handle,
            LogEvents,
        );
        pool.create_buffer(0, width, height, width * 4, wl_shm::Format::Xrgb8888, &self.handle, LogEvents)
    }

    /// Commits `buffer` with feedback, and returns the frame's number.
    pub fn commit(&mut self, surface: &WlSurface, buffer: &WlBuffer) -> usize {
        surface.attach(Some(buffer), 0, 0);
        surface.damage_buffer(0, 0, i32::MAX, i32::MAX);
        self.presentation.feedback(surface, &self.handle, self.frame_count);
        surface.commit();
        self.queue.flush().unwrap();
        self.frame_count += 1;
        self.frame_count - 1
    }

    pub fn commit_fifo(&mut self, window: &TestWindow, buffer: &WlBuffer) -> usize {
        window.fifo.set_barrier();
        window.fifo.wait_barrier();
        self.commit(&window.surface, buffer)
    }

    pub fn has_feedback(&mut self, frame: usize) -> bool {
        self.roundtrip();
        self.state.feedbacks.contains_key(&frame)
    }

    /// Returns `None` if the frame was discarded.
    pub fn wait_feedback(&mut self, frame: usize) -> Option<Presentation> {
        while !self.state.feedbacks.contains_key(&frame) {
            self.queue.blocking_dispatch(&mut self.state).unwrap();
        }
        self.state.feedbacks[&frame]
    }

    pub fn present_and_wait(&mut self, surface: &WlSurface, buffer: &WlBuffer) -> Presentation {
        let frame = self.commit(surface, buffer);
        self.wait_feedback(frame).expect("the frame is presented")
    }

    /// Waits for an event whose text contains all of `words`, and returns it. The log up to it is dropped.
    pub fn expect_event(&mut self, words: &[&str]) -> String {
        let found = wait_for(&format!("an event with {words:?}"), || {
            self.roundtrip();
            self.state.event_log.iter().position(|event| words.iter().all(|word| event.contains(word)))
        });
        self.state.event_log.drain(..=found).next_back().unwrap()
    }
}

pub fn rgb(colour: u32) -> [u8; 3] {
    let [_, red, green, blue] = colour.to_be_bytes();
    [red, green, blue]
}
