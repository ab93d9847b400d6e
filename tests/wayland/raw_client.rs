//! A client that writes Wayland's wire format itself, so that it can send what a library would refuse to.

use std::collections::HashMap;
use std::fs::File;
use std::io::{ErrorKind, IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::Errno;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use wayland_client::Proxy;
use wayland_client::backend::protocol::{ArgumentType, Interface};
pub use wayland_client::protocol::__interfaces::*;
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use crate::now;
use crate::support::{Session, WAIT_TIMEOUT, guest};

wayland_scanner::generate_interfaces!("protocols/flipscope-timing-v1.xml");

pub const DISPLAY: Object = Object { id: 1, interface: &WL_DISPLAY_INTERFACE };

const SHM_FILE_SIZE: u32 = 1 << 16;
const XRGB8888: u32 = 1;
/// A message starts with a word for its object, and a word for its size and opcode.
const HEADER_SIZE: usize = 8;
/// Requests are flushed at this size, which fits libwayland's 4,096-byte read buffer.
const MAX_BUFFERED_BYTES: usize = 4_000;

const DISPLAY_ERROR_OPCODE: u32 = 0;
const DISPLAY_DELETE_ID_OPCODE: u32 = 1;
const REGISTRY_GLOBAL_OPCODE: u32 = 0;
const REGISTRY_BIND_OPCODE: u32 = 0;

#[derive(Clone, Copy)]
pub struct Object {
    pub id: u32,
    pub interface: &'static Interface,
}

#[derive(Clone, Copy)]
pub struct Global {
    name: u32,
    version: u32,
}

pub struct RawWindow {
    pub surface: Object,
    pub xdg_surface: Object,
    pub toplevel: Object,
    pub pool: Object,
    pub buffer: Object,
}

pub struct RawClient {
    stream: UnixStream,
    /// The file that is sent for every descriptor argument.
    pub shm_file: File,
    /// The text that is sent for every string or array argument.
    pub string_argument: String,
    /// Whether events are left in the socket while requests are sent.
    pub ignores_events: bool,
    pub is_closed: bool,
    /// The message of the protocol error, if there was one.
    pub error: Option<String>,
    /// By interface name.
    pub globals: HashMap<String, Global>,
    /// The first argument of the latest event on each of the client's objects, indexed by id.
    latest_events: Vec<Option<u32>>,
    registry: Object,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    free_ids: Vec<u32>,
}

impl RawClient {
    pub fn connect(session: &Session) -> Self {
        let stream = UnixStream::connect(session.socket()).unwrap();
        stream.set_nonblocking(true).unwrap();
        let shm_file = File::from(memfd_create("raw", MemfdFlags::CLOEXEC).unwrap());
        shm_file.set_len(SHM_FILE_SIZE.into()).unwrap();
        let mut client = Self {
            stream,
            shm_file,
            string_argument: "raw".into(),
            ignores_events: false,
            is_closed: false,
            error: None,
            globals: HashMap::new(),
            latest_events: vec![None; DISPLAY.id as usize + 1],
            registry: DISPLAY,
            outgoing: Vec::new(),
            incoming: Vec::new(),
            free_ids: Vec::new(),
        };
        client.registry = client.request(DISPLAY, "get_registry", &[]);
        assert!(client.roundtrip(), "the compositor refused a client");
        client
    }

    pub fn with_window(session: &Session) -> (Self, RawWindow) {
        let mut client = Self::connect(session);
        let window = client.create_window();
        (client, window)
    }

    fn new_object(&mut self, interface: &'static Interface) -> Object {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.latest_events.push(None);
            self.latest_events.len() as u32 - 1
        });
        self.latest_events[id as usize] = None;
        Object { id, interface }
    }

    pub fn bind(&mut self, interface: &'static Interface) -> Object {
        let global = self.globals[interface.name];
        let object = self.new_object(interface);
        let mut body = vec![global.name];
        body.extend(encode_string(interface.name));
        body.extend([global.version.min(interface.version), object.id]);
        self.send_message(self.registry, REGISTRY_BIND_OPCODE, &body);
        object
    }

    /// Sends the request called `name`, with `arguments` for its numbers and object ids.
    /// Returns the object that it creates, or else `object`.
    pub fn request(&mut self, object: Object, name: &str, arguments: &[u32]) -> Object {
        let requests = object.interface.requests;
        let opcode = requests.iter().position(|request| request.name == name).expect(name);
        let mut created = object;
        let mut arguments = arguments.iter();
        let mut body = Vec::new();
        let mut has_fd = false;
        for argument_type in requests[opcode].signature {
            match argument_type {
                ArgumentType::NewId => {
                    created = self.new_object(requests[opcode].child_interface.unwrap());
                    body.push(created.id);
                }
                ArgumentType::Str(_) | ArgumentType::Array => {
                    body.extend(encode_string(&self.string_argument))
                }
                ArgumentType::Fd => has_fd = true,
                _ => body.push(*arguments.next().expect(name)),
            }
        }
        self.send_message(object, opcode as u32, &body);
        if has_fd {
            self.write_outgoing(true);
        }
        created
    }

    /// Sends a request without checking it against any signature.
    pub fn send_message(&mut self, object: Object, opcode: u32, body: &[u32]) {
        if self.outgoing.len() + size_of_val(body) > MAX_BUFFERED_BYTES {
            self.flush();
        }
        let size = (HEADER_SIZE + size_of_val(body)) as u32;
        self.outgoing.extend_from_slice(&object.id.to_ne_bytes());
        self.outgoing.extend_from_slice(&(size << 16 | opcode).to_ne_bytes());
        for word in body {
            self.outgoing.extend_from_slice(&word.to_ne_bytes());
        }
    }

    pub fn flush(&mut self) {
        self.write_outgoing(false);
    }

    fn write_outgoing(&mut self, mut has_unsent_fd: bool) {
        while !self.outgoing.is_empty() && !self.is_closed {
            let mut space = [MaybeUninit::uninit(); 64];
            let fds = [self.shm_file.as_fd()];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if has_unsent_fd {
                let fits = control.push(SendAncillaryMessage::ScmRights(&fds));
                assert!(fits);
            }
            match sendmsg(&self.stream, &[IoSlice::new(&self.outgoing)], &mut control, SendFlags::NOSIGNAL) {
                Ok(sent) => {
                    self.outgoing.drain(..sent);
                    has_unsent_fd &= sent == 0;
                }
                Err(Errno::AGAIN) if self.ignores_events => self.poll_socket(PollFlags::OUT),
                Err(Errno::AGAIN) => self.poll_socket(PollFlags::OUT | PollFlags::IN),
                Err(_) => self.is_closed = true,
            }
            if !self.ignores_events {
                self.read_events();
            }
        }
        self.outgoing.clear();
    }

    fn poll_socket(&self, interest: PollFlags) {
        // The guest's clock can jump, so there the VM's own limit ends a hang.
        let timeout = (!guest::is_inside()).then(|| WAIT_TIMEOUT.try_into().unwrap());
        let ready = poll(&mut [PollFd::new(&self.stream, interest)], timeout.as_ref());
        assert_ne!(ready, Ok(0), "the compositor hangs");
    }

    fn read_events(&mut self) {
        let result = self.stream.read_to_end(&mut self.incoming);
        let is_open = result.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        self.is_closed |= !is_open;
        let incoming = std::mem::take(&mut self.incoming);
        let mut rest = &incoming[..];
        while rest.len() >= HEADER_SIZE {
            let size_and_opcode = word_at(rest, 1);
            let Some((event, later)) = rest.split_at_checked(size_and_opcode as usize >> 16) else { break };
            self.handle_event(word_at(event, 0), size_and_opcode & 0xffff, &event[HEADER_SIZE..]);
            rest = later;
        }
        self.incoming = rest.to_vec();
    }

    fn handle_event(&mut self, id: u32, opcode: u32, body: &[u8]) {
        if id == DISPLAY.id && opcode == DISPLAY_ERROR_OPCODE {
            self.error = Some(string_at(body, 2));
            self.is_closed = true;
        } else if id == DISPLAY.id && opcode == DISPLAY_DELETE_ID_OPCODE {
            self.free_ids.push(word_at(body, 0));
        } else if id == self.registry.id && opcode == REGISTRY_GLOBAL_OPCODE {
            let global = Global { name: word_at(body, 0), version: word_at(body, body.len() / 4 - 1) };
            self.globals.insert(string_at(body, 1), global);
        } else if let Some(latest) = self.latest_events.get_mut(id as usize) {
            *latest = Some(if body.is_empty() { 0 } else { word_at(body, 0) });
        }
    }

    /// Returns the first argument of an event on `object`, or `None` if the connection ends before one comes.
    pub fn wait_for_event(&mut self, object: Object) -> Option<u32> {
        self.flush();
        loop {
            self.read_events();
            let event = self.latest_events[object.id as usize].take();
            if event.is_some() || self.is_closed {
                return event;
            }
            self.poll_socket(PollFlags::IN);
        }
    }

    /// Waits until the compositor has handled every request, and returns whether it kept the connection.
    pub fn roundtrip(&mut self) -> bool {
        let callback = self.request(DISPLAY, "sync", &[]);
        let done = self.wait_for_event(callback);
        done.is_some() && self.error.is_none()
    }

    /// Waits for an event on `object`, and fails the test if the connection ends first.
    #[track_caller]
    pub fn expect_event(&mut self, object: Object) -> u32 {
        let event = self.wait_for_event(object);
        let Some(argument) = event else {
            panic!("disconnected before an event on {}: {:?}", object.interface.name, self.error)
        };
        argument
    }

    /// Asserts that the compositor accepts every request so far.
    #[track_caller]
    pub fn assert_accepted(&mut self) {
        let is_connected = self.roundtrip();
        assert!(is_connected, "valid requests were refused: {:?}", self.error);
    }

    /// Asserts that the requests so far raise a protocol error whose message contains `message`.
    #[track_caller]
    pub fn assert_protocol_error(&mut self, message: &str) {
        let is_connected = self.roundtrip();
        assert!(!is_connected, "the compositor raised no error");
        assert!(self.error.as_ref().is_some_and(|error| error.contains(message)), "{:?}", self.error);
    }

    pub fn create_surface(&mut self) -> Object {
        let compositor = self.bind(&WL_COMPOSITOR_INTERFACE);
        self.request(compositor, "create_surface", &[])
    }

    /// Returns a pool over the whole file, and a square buffer at its start.
    pub fn create_buffer(&mut self, side: u32) -> (Object, Object) {
        let shm = self.bind(&WL_SHM_INTERFACE);
        let pool = self.request(shm, "create_pool", &[SHM_FILE_SIZE]);
        (pool, self.request(pool, "create_buffer", &[0, side, side, side * 4, XRGB8888]))
    }

    /// Attaches `buffer`, damages it and commits.
    pub fn commit_buffer(&mut self, surface: Object, buffer: Object) {
        self.request(surface, "attach", &[buffer.id, 0, 0]);
        self.request(surface, "damage", &[0, 0, 1 << 12, 1 << 12]);
        self.request(surface, "commit", &[]);
    }

    /// Creates a small toplevel and maps it.
    pub fn create_window(&mut self) -> RawWindow {
        let surface = self.create_surface();
        let (pool, buffer) = self.create_buffer(32);
        let wm_base = self.bind(XdgWmBase::interface());
        let xdg_surface = self.request(wm_base, "get_xdg_surface", &[surface.id]);
        let toplevel = self.request(xdg_surface, "get_toplevel", &[]);
        self.map(surface, xdg_surface, buffer);
        RawWindow { surface, xdg_surface, toplevel, pool, buffer }
    }

    /// Makes the initial commit, acknowledges its configure and commits `buffer`.
    /// <https://wayland.app/protocols/xdg-shell#xdg_surface:request:ack_configure>
    pub fn map(&mut self, surface: Object, xdg_surface: Object, buffer: Object) {
        self.request(surface, "commit", &[]);
        let serial = self.expect_event(xdg_surface);
        self.request(xdg_surface, "ack_configure", &[serial]);
        self.commit_buffer(surface, buffer);
    }

    /// Returns a new `wl_surface` under `parent`, and its `wl_subsurface`.
    pub fn create_subsurface(&mut self, parent: Object) -> (Object, Object) {
        let surface = self.create_surface();
        let subcompositor = self.bind(&WL_SUBCOMPOSITOR_INTERFACE);
        (surface, self.request(subcompositor, "get_subsurface", &[surface.id, parent.id]))
    }

    /// Binds the global `I`, and returns the object that its request `name` creates for `surface`.
    pub fn create_extension<I: Proxy>(&mut self, name: &str, surface: Object) -> Object {
        let manager = self.bind(I::interface());
        self.request(manager, name, &[surface.id])
    }

    /// Creates a `wp_commit_timer_v1`, sets the timestamp of the next commit of `surface`, and returns the timer.
    pub fn set_timestamp(&mut self, surface: Object, seconds: u64, nanos: u32) -> Object {
        let timer = self.create_extension::<WpCommitTimingManagerV1>("get_timer", surface);
        self.request(timer, "set_timestamp", &[(seconds >> 32) as u32, seconds as u32, nanos])
    }

    pub fn set_timestamp_an_hour_ahead(&mut self, surface: Object) -> Object {
        self.set_timestamp(surface, now().as_nanos() / 1_000_000_000 + 3_600, 0)
    }

    pub fn create_swapchain(&mut self, surface: Object) -> Object {
        let manager = self.bind(&FLIPSCOPE_TIMING_MANAGER_V1_INTERFACE);
        self.request(manager, "get_swapchain", &[surface.id, 3])
    }
}

/// Plain indexing, as slice methods are slow in a debug build and a flood reads millions of words.
fn word_at(bytes: &[u8], index: usize) -> u32 {
    let start = index * 4;
    u32::from_ne_bytes([bytes[start], bytes[start + 1], bytes[start + 2], bytes[start + 3]])
}

/// The string whose length, which counts its terminating NUL, is the word at `index`.
fn string_at(bytes: &[u8], index: usize) -> String {
    let length = word_at(bytes, index) as usize - 1;
    String::from_utf8_lossy(&bytes[(index + 1) * 4..][..length]).into_owned()
}

fn encode_string(text: &str) -> Vec<u32> {
    let mut bytes = text.as_bytes().to_vec();
    bytes.resize((text.len() + 1).next_multiple_of(4), 0);
    let words = bytes.as_chunks().0.iter().map(|&chunk| u32::from_ne_bytes(chunk));
    [text.len() as u32 + 1].into_iter().chain(words).collect()
}
