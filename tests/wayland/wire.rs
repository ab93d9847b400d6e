//! A client that writes Wayland's wire format itself, so that no library keeps it from misbehaving.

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
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use crate::support::{Session, WAIT_TIMEOUT, guest};

wayland_scanner::generate_interfaces!("protocols/flipscope-timing-v1.xml");

/// The size of the file that every descriptor argument refers to.
pub const FILE_SIZE: u32 = 1 << 16;
pub const XRGB8888: u32 = 1;
pub const DISPLAY: Object = Object { id: 1, interface: &WL_DISPLAY_INTERFACE };

#[derive(Clone, Copy)]
pub struct Object {
    pub id: u32,
    pub interface: &'static Interface,
}

pub struct Wire {
    stream: UnixStream,
    pub file: File,
    /// What every string argument says.
    pub text: String,
    /// Whether events are left unread.
    pub is_deaf: bool,
    pub is_closed: bool,
    /// The message of the protocol error, once there was one.
    pub error: Option<String>,
    /// The name and version of each global.
    pub globals: HashMap<String, (u32, u32)>,
    /// The first word of the latest event on each object.
    heard: HashMap<u32, u32>,
    registry: Object,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    last_id: u32,
    free_ids: Vec<u32>,
}

impl Wire {
    pub fn connect(session: &Session) -> Self {
        let stream = UnixStream::connect(session.socket()).unwrap();
        stream.set_nonblocking(true).unwrap();
        let file = File::from(memfd_create("wire", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(FILE_SIZE.into()).unwrap();
        let mut wire = Self {
            stream,
            file,
            text: "wire".into(),
            is_deaf: false,
            is_closed: false,
            error: None,
            globals: HashMap::new(),
            heard: HashMap::new(),
            registry: DISPLAY,
            outgoing: Vec::new(),
            incoming: Vec::new(),
            last_id: DISPLAY.id,
            free_ids: Vec::new(),
        };
        wire.registry = wire.call(DISPLAY, "get_registry", &[]);
        assert!(wire.roundtrip(), "the compositor refused a client");
        wire
    }

    fn new_object(&mut self, interface: &'static Interface) -> Object {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.last_id += 1;
            self.last_id
        });
        self.heard.remove(&id);
        Object { id, interface }
    }

    pub fn bind(&mut self, interface: &'static Interface) -> Object {
        let (name, version) = self.globals[interface.name];
        let object = self.new_object(interface);
        let body = [vec![name], string(interface.name), vec![version.min(interface.version), object.id]];
        self.send(self.registry, 0, &body.concat());
        object
    }

    /// Sends a request, with `words` for its numbers and objects. Gives the object that it makes, else `object`.
    pub fn call(&mut self, object: Object, request: &str, words: &[u32]) -> Object {
        let requests = object.interface.requests;
        let opcode = requests.iter().position(|it| it.name == request).expect(request);
        let (mut made, mut words, mut body, mut has_file) = (object, words.iter(), Vec::new(), false);
        for argument in requests[opcode].signature {
            match argument {
                ArgumentType::NewId => {
                    made = self.new_object(requests[opcode].child_interface.unwrap());
                    body.push(made.id);
                }
                ArgumentType::Str(_) | ArgumentType::Array => body.extend(string(&self.text)),
                ArgumentType::Fd => has_file = true,
                _ => body.push(*words.next().expect(request)),
            }
        }
        self.send(object, opcode as u32, &body);
        if has_file {
            self.flush_with(true);
        }
        made
    }

    /// Sends a request whose body need fit no signature.
    pub fn send(&mut self, object: Object, opcode: u32, body: &[u32]) {
        if self.outgoing.len() + body.len() * 4 > 4_000 {
            self.flush();
        }
        let header = [object.id, (8 + 4 * body.len() as u32) << 16 | opcode];
        self.outgoing.extend(header.iter().chain(body).flat_map(|word| word.to_ne_bytes()));
    }

    pub fn flush(&mut self) {
        self.flush_with(false);
    }

    fn flush_with(&mut self, mut file: bool) {
        while !self.outgoing.is_empty() && !self.is_closed {
            let (mut space, files) = ([MaybeUninit::uninit(); 64], [self.file.as_fd()]);
            let mut control = SendAncillaryBuffer::new(&mut space);
            assert!(!file || control.push(SendAncillaryMessage::ScmRights(&files)));
            match sendmsg(&self.stream, &[IoSlice::new(&self.outgoing)], &mut control, SendFlags::NOSIGNAL) {
                Ok(sent) => file = self.outgoing.drain(..sent).count() == 0,
                Err(Errno::AGAIN) => {
                    self.wait(if self.is_deaf { PollFlags::OUT } else { PollFlags::OUT | PollFlags::IN })
                }
                Err(_) => self.is_closed = true,
            }
            if !self.is_deaf {
                self.receive();
            }
        }
        self.outgoing.clear();
    }

    fn wait(&self, interest: PollFlags) {
        let limit = (!guest::is_inside()).then(|| WAIT_TIMEOUT.try_into().unwrap());
        assert_ne!(
            poll(&mut [PollFd::new(&self.stream, interest)], limit.as_ref()),
            Ok(0),
            "the compositor hangs"
        );
    }

    fn receive(&mut self) {
        let outcome = self.stream.read_to_end(&mut self.incoming);
        self.is_closed |= !outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let incoming = std::mem::take(&mut self.incoming);
        let mut rest = &incoming[..];
        while rest.len() >= 8 && rest.len() >= word(rest, 1) as usize >> 16 {
            let (event, later) = rest.split_at(word(rest, 1) as usize >> 16);
            match (word(event, 0), word(event, 1) & 0xffff) {
                (1, 0) => (self.error, self.is_closed) = (Some(text(event, 4)), true),
                (1, 1) => self.free_ids.push(word(event, 2)),
                (id, 0) if id == self.registry.id => {
                    self.globals.insert(text(event, 3), (word(event, 2), word(event, event.len() / 4 - 1)));
                }
                (id, _) => drop(self.heard.insert(id, if event.len() > 8 { word(event, 2) } else { 0 })),
            }
            rest = later;
        }
        self.incoming = rest.to_vec();
    }

    /// Waits for an event on `object` and gives its first word, unless the connection ends.
    pub fn hear(&mut self, object: Object) -> Option<u32> {
        self.flush();
        loop {
            self.receive();
            if self.is_closed || self.heard.contains_key(&object.id) {
                return self.heard.remove(&object.id);
            }
            self.wait(PollFlags::IN);
        }
    }

    /// Waits until the compositor has handled every request, and says whether it kept the connection.
    pub fn roundtrip(&mut self) -> bool {
        let callback = self.call(DISPLAY, "sync", &[]);
        self.hear(callback).is_some() && self.error.is_none()
    }

    pub fn surface(&mut self) -> Object {
        let compositor = self.bind(&WL_COMPOSITOR_INTERFACE);
        self.call(compositor, "create_surface", &[])
    }

    /// A pool over the whole file, and a square buffer at its start.
    pub fn buffer(&mut self, side: u32) -> (Object, Object) {
        let shm = self.bind(&WL_SHM_INTERFACE);
        let pool = self.call(shm, "create_pool", &[FILE_SIZE]);
        (pool, self.call(pool, "create_buffer", &[0, side, side, side * 4, XRGB8888]))
    }

    /// Attaches `buffer`, damages it and commits.
    pub fn draw(&mut self, surface: Object, buffer: Object) {
        self.call(surface, "attach", &[buffer.id, 0, 0]);
        self.call(surface, "damage", &[0, 0, 1 << 12, 1 << 12]);
        self.call(surface, "commit", &[]);
    }

    /// A small mapped window.
    pub fn window(&mut self) -> Window {
        let (surface, (pool, buffer)) = (self.surface(), self.buffer(32));
        let base = self.bind(XdgWmBase::interface());
        let xdg = self.call(base, "get_xdg_surface", &[surface.id]);
        let toplevel = self.call(xdg, "get_toplevel", &[]);
        self.map(surface, xdg, buffer);
        Window { surface, xdg, toplevel, pool, buffer }
    }

    pub fn map(&mut self, surface: Object, xdg: Object, buffer: Object) {
        self.call(surface, "commit", &[]);
        let serial = self.hear(xdg).expect("a configure");
        self.call(xdg, "ack_configure", &[serial]);
        self.draw(surface, buffer);
    }

    /// A surface and its role, under `parent`.
    pub fn subsurface(&mut self, parent: Object) -> (Object, Object) {
        let (surface, subcompositor) = (self.surface(), self.bind(&WL_SUBCOMPOSITOR_INTERFACE));
        (surface, self.call(subcompositor, "get_subsurface", &[surface.id, parent.id]))
    }

    /// The object that `request` of the global `I` makes for `surface`.
    pub fn extend<I: Proxy>(&mut self, request: &str, surface: Object) -> Object {
        let manager = self.bind(I::interface());
        self.call(manager, request, &[surface.id])
    }

    pub fn swapchain(&mut self, surface: Object) -> Object {
        let manager = self.bind(&FLIPSCOPE_TIMING_MANAGER_V1_INTERFACE);
        self.call(manager, "get_swapchain", &[surface.id, 3])
    }
}

pub struct Window {
    pub surface: Object,
    pub xdg: Object,
    pub toplevel: Object,
    pub pool: Object,
    pub buffer: Object,
}

fn word(message: &[u8], index: usize) -> u32 {
    u32::from_ne_bytes(message.as_chunks().0[index])
}

/// The string whose length is the word at `index`.
fn text(message: &[u8], index: usize) -> String {
    String::from_utf8_lossy(&message[index * 4 + 4..][..word(message, index) as usize - 1]).into_owned()
}

fn string(text: &str) -> Vec<u32> {
    let mut bytes = text.as_bytes().to_vec();
    bytes.resize((text.len() + 1).next_multiple_of(4), 0);
    let words = bytes.as_chunks().0.iter().map(|&chunk| u32::from_ne_bytes(chunk));
    [text.len() as u32 + 1].into_iter().chain(words).collect()
}
