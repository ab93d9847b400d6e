//! One client, and the connection to the host that stands in for it.
//!
//! The proxy judges no request. One that is malformed is passed on as such, so the client gets the host's own error.

use std::collections::{HashSet, VecDeque};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use rustix::event::PollFlags;
use wayland_backend::protocol::{ArgumentType, Interface};
use wayland_client::Proxy;
use wayland_client::protocol::{wl_display, wl_registry};

use super::host::HostLink;
use super::host_globals::HostGlobals;
use super::interfaces::find_global;
use super::message::Argument::{Text, Word};
use super::message::{self, Message};
use super::objects::DISPLAY_ID;
use super::stream::{MAX_WAITING_FDS, Received, Stream};
use super::watcher::{Recording, Watcher};
use crate::protocol::client::flipscope_observer_v1::FlipscopeObserverV1;
use crate::sys::{now, process};
use crate::timing::Time;

/// The registry's name for flipscope_observer_v1. Hosts count theirs up from 1.
const OBSERVER_GLOBAL: u32 = 0x7fff_fff0;

pub struct Connection {
    pub pid: Option<u32>,
    from_client: Received,
    from_host: Received,
    pub relay: Relay,
}

/// All of a connection but the messages that are being handled.
pub struct Relay {
    pub client: Stream,
    pub host: HostLink,
    globals: HostGlobals,
    /// The registry's names for the globals that the client was not told of.
    hidden_globals: HashSet<u32>,
    /// The client's descriptors whose requests have not arrived yet. They have been passed on already.
    unclaimed_fds: VecDeque<Rc<OwnedFd>>,
    /// Whether the host has listed its globals to the proxy. The client waits until then, so that its own list is not
    /// split behind that one. Some clients, such as older vkcubes, read only once and expect all of it.
    has_globals: bool,
    /// `None` once the client has gone.
    pub watcher: Option<Watcher>,
}

impl Connection {
    pub fn new(client: UnixStream, mut host: HostLink) -> Self {
        let (pid, process_name) = process::peer_of(&client);
        let globals = HostGlobals::new(&mut host);
        host.sync();
        let relay = Relay {
            client: Stream::new(client),
            globals,
            host,
            hidden_globals: HashSet::new(),
            unclaimed_fds: VecDeque::new(),
            has_globals: false,
            watcher: Some(Watcher::new(pid, process_name)),
        };
        Self { pid, from_client: Received::default(), from_host: Received::default(), relay }
    }

    /// The client's socket and the host's, each with what to wait for on it.
    pub fn interests(&self) -> [(&Stream, PollFlags); 2] {
        let (client, host) = (&self.relay.client, &self.relay.host.stream);
        [(client, host, self.relay.has_globals), (host, client, true)].map(|(stream, other, may_read)| {
            let mut flags = PollFlags::empty();
            flags.set(PollFlags::IN, may_read && !stream.has_ended && !other.is_full());
            flags.set(PollFlags::OUT, stream.has_unsent());
            (stream, flags)
        })
    }

    /// Reads once from each of the two sockets that is ready, and passes on what came.
    pub fn dispatch(&mut self, [client_is_readable, host_is_readable]: [bool; 2], recording: &mut Recording) {
        let relay = &mut self.relay;
        if client_is_readable {
            let fds = relay.client.receive(&mut self.from_client);
            let time = now();
            relay.host.stream.queue_fds(&fds);
            relay.unclaimed_fds.extend(fds);
            relay.unclaimed_fds.truncate(MAX_WAITING_FDS);
            while let Some(bytes) = self.from_client.next_message() {
                relay.handle_request(bytes, time, recording);
            }
            relay.host.stream.flush();
        }
        if host_is_readable {
            let fds = relay.host.stream.receive(&mut self.from_host);
            let time = now();
            relay.client.queue_fds(&fds);
            while let Some(bytes) = self.from_host.next_message() {
                relay.handle_event(bytes, time, recording);
            }
        }
        relay.client.flush();
        relay.host.stream.flush();
        if relay.client.has_ended || relay.host.stream.has_ended {
            relay.stop_watching(recording);
        }
        if relay.client.has_ended && !relay.host.stream.has_unsent() {
            relay.host.stream.end_like(&relay.client);
        }
    }

    /// Whether the host has hung up, and the client has been given all that it sent.
    pub fn is_over(&self) -> bool {
        self.relay.host.stream.has_ended && !self.relay.client.has_unsent()
    }
}

impl Relay {
    /// A panic in the watcher ends the recording of this connection, and not the app.
    pub fn watch<T>(&mut self, action: impl FnOnce(&mut Watcher, &HostGlobals) -> T) -> Option<T> {
        let watcher = self.watcher.as_mut()?;
        let result = catch_unwind(AssertUnwindSafe(|| action(watcher, &self.globals)));
        result.inspect_err(|_| self.watcher = None).ok()
    }

    /// Asks the host for a sign of life if a window has waited long for it. Returns when to call this again.
    pub fn check_on_host(&mut self, now: Time) -> Option<Time> {
        if self.watch(|watcher, _| watcher.take_long_waits(now))? {
            self.host.sync();
            self.host.stream.flush();
        }
        self.watcher.as_ref()?.next_long_wait()
    }

    pub fn stop_watching(&mut self, recording: &mut Recording) {
        self.watch(|watcher, _| watcher.finish(now(), recording));
        self.watcher = None;
    }

    fn handle_request(&mut self, bytes: &mut [u8], time: Time, recording: &mut Recording) {
        let sender = message::sender(bytes);
        let object = self.host.objects.of_client(sender);
        let parsed = match object {
            Some(object) => Message::parse(object.interface, object.interface.requests, bytes),
            None => Err(bytes),
        };
        let mut request = match parsed {
            Ok(request) => request,
            Err(bytes) => {
                message::set_sender(bytes, self.host.objects.host_id(sender));
                return self.host.stream.queue(bytes);
            }
        };
        let fd_count = request.arguments().filter(|(_, kind)| *kind == ArgumentType::Fd).count();
        let fd = self.unclaimed_fds.drain(..fd_count.min(self.unclaimed_fds.len())).next();
        let wants_feedback =
            self.watch(|watcher, globals| watcher.request(&request, fd, time, globals, recording));
        if wants_feedback == Some(true) {
            let surface = self.host.objects.host_id(sender);
            if let Some(feedback) = self.globals.ask_for_feedback(&mut self.host, surface) {
                self.watch(|watcher, _| watcher.feedback_asked(sender, feedback));
            }
        }

        let is_bind = request.name() == ("wl_registry", "bind");
        let binds_observer = is_bind && request.word(0) == OBSERVER_GLOBAL;
        let child = match (is_bind, binds_observer) {
            (_, true) => Some(FlipscopeObserverV1::interface()),
            (true, _) => find_global(&request.text(1)),
            _ => request.description.child_interface,
        };
        let is_for_proxy = binds_observer || object.is_some_and(|object| object.host_id.is_none());
        if is_for_proxy && request.new_id().is_none_or(|id| self.host.objects.is_free(id)) {
            return self.serve(&request, child);
        }
        // wl_fixes destroys a registry on its behalf.
        let destroyed = (request.name() == ("wl_fixes", "destroy_registry")).then(|| request.word(0));
        self.host.objects.translate_request(&mut request, child);
        destroyed.into_iter().for_each(|registry| self.host.objects.destroy(registry));
        if is_bind && request.text(1) == "wl_output" {
            self.globals.output_numbers.insert(request.word(3), request.word(0));
        }
        self.host.stream.queue(request.bytes);
    }

    /// Keeps track of the objects of the layer's protocol, which the host never sees.
    fn serve(&mut self, request: &Message, child: Option<&'static Interface>) {
        if let Some((interface, id)) = child.zip(request.new_id()) {
            self.host.objects.create_in_proxy(interface, id);
        }
        if request.description.is_destructor {
            self.host.objects.destroy(request.sender());
            let arguments = [Word(request.sender())];
            self.client.queue(&message::encode(DISPLAY_ID, wl_display::EVT_DELETE_ID_OPCODE, &arguments));
        }
    }

    fn handle_event(&mut self, bytes: &mut [u8], time: Time, recording: &mut Recording) {
        let Some(object) = self.host.objects.of_host(message::sender(bytes)) else { return };
        let parsed = Message::parse(object.interface, object.interface.events, bytes);
        match (parsed, object.client_id) {
            (Ok(event), Some(client_id)) => self.pass_event_on(event, client_id, time, recording),
            (Ok(event), None) if event.name() == ("wl_callback", "done") => {
                self.has_globals = true;
                self.watch(|watcher, _| watcher.host_is_running(time));
            }
            (Ok(event), None) => {
                if let Some(answer) = self.globals.handle_event(&event, &mut self.host) {
                    self.watch(|watcher, globals| watcher.answer(answer, time, globals, recording));
                }
            }
            (Err(bytes), Some(client_id)) => {
                message::set_sender(bytes, client_id);
                self.client.queue(bytes);
            }
            (Err(_), None) => {}
        }
    }

    fn pass_event_on(&mut self, mut event: Message, client_id: u32, time: Time, recording: &mut Recording) {
        if let ("wl_surface", name @ ("enter" | "leave")) = event.name()
            && let Some(&output) = self.globals.output_numbers.get(&event.word(0))
        {
            self.watch(|watcher, _| watcher.set_on_output(client_id, output, name == "enter"));
        }
        let own_object = self.host.objects.own_object_in(&event);
        match (event.name(), own_object) {
            (("wl_display", "delete_id"), _) => match self.host.objects.delete(event.word(0)) {
                Some(deleted) => event.set_word(0, deleted),
                None => return,
            },
            (("wl_display", "error"), Some(_)) => event.set_word(0, DISPLAY_ID),
            (("wl_registry", "global"), _) => match find_global(&event.text(1)) {
                Some(known) => event.set_word(2, event.word(2).min(known.version)),
                None => {
                    self.hidden_globals.insert(event.word(0));
                    return;
                }
            },
            (("wl_registry", "global_remove"), _) if self.hidden_globals.contains(&event.word(0)) => return,
            (_, Some(_)) => return,
            _ => {}
        }
        self.host.objects.translate_event(&mut event, client_id);
        self.watch(|watcher, _| watcher.event(&event, time, recording));
        self.client.queue(event.bytes);
        // The proxy's global goes among the host's, of which this one is sure to come.
        if event.name() == ("wl_registry", "global") && event.text(1) == "wp_presentation" {
            let observer = FlipscopeObserverV1::interface();
            let arguments = [Word(OBSERVER_GLOBAL), Text(observer.name), Word(observer.version)];
            self.client.queue(&message::encode(client_id, wl_registry::EVT_GLOBAL_OPCODE, &arguments));
        }
    }
}
