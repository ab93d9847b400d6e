//! Serves flipscope_x11_observer_v1 to one Vulkan instance: a Wayland server with that global alone.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::net::UnixStream;

use wayland_backend::protocol::Interface;
use wayland_client::Proxy;
use wayland_client::protocol::{wl_callback, wl_display, wl_registry};

use super::server_threads::{News, ServerThreads};
use super::window::ObservedWindow;
use crate::protocol::client::flipscope_x11_observer_v1::FlipscopeX11ObserverV1;
use crate::proxy::message::Argument::{Text, Word};
use crate::proxy::message::{self, Message};
use crate::proxy::objects::DISPLAY_ID;
use crate::proxy::stream::{Received, Stream};
use crate::proxy::watcher::Recording;
use crate::sys::poll::is_readable;
use crate::sys::{now, process};

/// A client with more objects or windows than this is not the layer, and is disconnected.
const MAX_OBJECTS: usize = 4_096;
/// Enough to empty a socket's buffer, and no more, so that a flood holds up nothing else.
const MAX_READS_AT_ONCE: usize = 8;

struct Swapchain {
    window: u32,
    presents: u32,
}

pub struct LayerConnection {
    pub stream: Stream,
    pub pid: Option<u32>,
    process_name: String,
    objects: HashMap<u32, &'static Interface>,
    swapchains: HashMap<u32, Swapchain>,
    windows: BTreeMap<u32, ObservedWindow>,
    /// The `wl_display.sync` callbacks that wait until the server's threads have answered for every window.
    callbacks: Vec<u32>,
    received: Received,
}

impl LayerConnection {
    pub fn new(socket: UnixStream) -> Self {
        let (pid, process_name) = process::peer_of(&socket);
        Self {
            stream: Stream::new(socket),
            pid,
            process_name,
            objects: [(DISPLAY_ID, wl_display::WlDisplay::interface())].into(),
            swapchains: HashMap::new(),
            windows: BTreeMap::new(),
            callbacks: Vec::new(),
            received: Received::default(),
        }
    }

    pub fn read(&mut self, server: &mut ServerThreads, recording: &mut Recording) {
        for _ in 0..MAX_READS_AT_ONCE {
            if self.stream.has_ended || !is_readable(&self.stream) {
                break;
            }
            self.stream.receive(&mut self.received);
            while let Some(mut bytes) =
                self.received.next_message().map(|bytes| smallvec::SmallVec::<[u8; 128]>::from_slice(bytes))
            {
                let interface = self.objects.get(&message::sender(&bytes));
                match interface
                    .and_then(|interface| Message::parse(interface, interface.requests, &mut bytes).ok())
                {
                    Some(request) if self.objects.len().max(self.windows.len()) < MAX_OBJECTS => {
                        self.handle(&request, server, recording)
                    }
                    _ => return self.stream.has_ended = true,
                }
            }
        }
    }

    fn handle(&mut self, request: &Message, server: &mut ServerThreads, recording: &mut Recording) {
        let observer = FlipscopeX11ObserverV1::interface();
        let sender = request.sender();
        self.objects
            .extend(request.new_id().map(|id| (id, request.description.child_interface.unwrap_or(observer))));
        match request.name() {
            ("wl_display", "get_registry") => {
                let arguments = [Word(1), Text(observer.name), Word(observer.version)];
                self.stream.queue(&message::encode(
                    request.word(0),
                    wl_registry::EVT_GLOBAL_OPCODE,
                    &arguments,
                ));
            }
            ("wl_display", "sync") => self.callbacks.push(request.word(0)),
            ("flipscope_x11_observer_v1", "get_swapchain") => {
                let (id, display) = (request.word(1), request.word(4));
                self.swapchains.insert(request.word(0), Swapchain { window: id, presents: 0 });
                let new_window = || ObservedWindow::new(self.pid, &self.process_name, recording);
                let window = self.windows.entry(id).or_insert_with(new_window);
                window.report(request, recording);
                if !std::mem::replace(&mut window.awaits_server, true) {
                    server.follow(display, id);
                }
            }
            ("flipscope_x11_observer_v1", "present") => {
                if let Some(swapchain) = self.swapchains.get_mut(&request.word(0)) {
                    swapchain.presents = swapchain.presents.wrapping_add(1);
                    self.windows
                        .entry(swapchain.window)
                        .and_modify(|window| window.present(swapchain.presents, recording));
                }
            }
            _ => {
                let window = self
                    .swapchains
                    .get(&sender)
                    .and_then(|swapchain| self.windows.get_mut(&swapchain.window));
                window.into_iter().for_each(|window| window.report(request, recording));
            }
        }
        if request.description.is_destructor {
            self.swapchains.remove(&sender);
            self.delete(sender);
        }
    }

    fn delete(&mut self, id: u32) {
        self.objects.remove(&id);
        self.stream.queue(&message::encode(DISPLAY_ID, wl_display::EVT_DELETE_ID_OPCODE, &[Word(id)]));
    }

    pub fn take_news(&mut self, news: &News, recording: &mut Recording) {
        let id = match news {
            News::Following(window, _) | News::Info(window, _) => window,
            News::Completed(event, _) => &event.window,
        };
        let Some(window) = self.windows.get_mut(id) else { return };
        match news {
            News::Following(_, result) => window.server_answered(result.clone().err()),
            News::Info(_, info) => window.info = info.clone(),
            News::Completed(event, time) => window.complete(event, *time, recording),
        }
    }

    pub fn flush(&mut self) {
        if !self.windows.values().any(|window| window.awaits_server) {
            for callback in std::mem::take(&mut self.callbacks) {
                self.stream.queue(&message::encode(callback, wl_callback::EVT_DONE_OPCODE, &[Word(0)]));
                self.delete(callback);
            }
        }
        self.stream.flush();
        self.stream.has_ended |= self.stream.is_full() || self.callbacks.len() > MAX_OBJECTS;
    }

    pub fn finish(self, recording: &mut Recording) {
        self.windows.into_values().for_each(|window| window.finish(now(), recording));
    }
}
