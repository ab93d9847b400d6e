//! A connection to the host compositor, and what can be learnt from it before the app starts.

use std::env;
use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use wayland_backend::protocol::Interface;
use wayland_client::Proxy;
use wayland_client::protocol::wl_callback::WlCallback;
use wayland_client::protocol::wl_display;

use super::host_globals::HostGlobals;
use super::message::{self, Argument, Message};
use super::objects::{DISPLAY_ID, Objects};
use super::stream::{Received, Stream};
use super::x11::X11Desktop;
use crate::record::{Fallback, Mode};
use crate::sys::now;
use crate::sys::poll::wait_readable;
use crate::timing::Span;

const ANSWER_TIMEOUT: Span = Span::from_millis(10_000);
const USE_RUN: &str = "use `flipscope run`, which brings its own compositor";

pub struct HostLink {
    pub stream: Stream,
    pub objects: Objects,
}

impl HostLink {
    pub fn connect(socket: &Path) -> std::io::Result<Self> {
        Ok(Self { stream: Stream::new(UnixStream::connect(socket)?), objects: Objects::new() })
    }

    /// Queues a request that creates an object of the proxy's own, whose id follows `arguments`. Returns that id.
    pub fn create(
        &mut self,
        interface: &'static Interface,
        sender: u32,
        opcode: u16,
        arguments: &[Argument],
    ) -> u32 {
        let id = self.objects.create_on_host(interface, None);
        let arguments: smallvec::SmallVec<[_; 4]> =
            arguments.iter().copied().chain([Argument::Word(id)]).collect();
        self.stream.queue(&message::encode(sender, opcode, &arguments));
        id
    }

    /// Queues a `wl_display.sync`, and returns the callback's id.
    pub fn sync(&mut self) -> u32 {
        self.create(WlCallback::interface(), DISPLAY_ID, wl_display::REQ_SYNC_OPCODE, &[])
    }
}

/// The desktop that the environment names.
pub enum Desktop {
    Wayland(HostInfo),
    X11(X11Desktop),
}

impl Desktop {
    /// Fails, with the remedy, unless there is a desktop that reports when it shows frames.
    pub fn query() -> anyhow::Result<Self> {
        match ["WAYLAND_DISPLAY", "DISPLAY"].map(|name| env::var_os(name).filter(|value| !value.is_empty())) {
            [Some(name), _] => HostInfo::query(name).map(Self::Wayland),
            [None, Some(_)] => X11Desktop::query().map(Self::X11),
            [None, None] => bail!(
                "WAYLAND_DISPLAY is not set, nor is DISPLAY, so there is no desktop to observe; {USE_RUN}"
            ),
        }
    }
}

/// A Wayland compositor.
pub struct HostInfo {
    pub socket: PathBuf,
    /// The name and the mode of its first output.
    pub output: String,
    pub mode: Mode,
    /// What the app will not be offered.
    pub fallbacks: Vec<Fallback>,
}

impl HostInfo {
    fn query(name: OsString) -> anyhow::Result<Self> {
        let socket = PathBuf::from(env::var_os("XDG_RUNTIME_DIR").unwrap_or_default()).join(name);
        let host = socket.display();
        let mut link = HostLink::connect(&socket).map_err(|error| {
            anyhow!(
                "cannot connect to {host} ({error}); check WAYLAND_DISPLAY and XDG_RUNTIME_DIR, or {USE_RUN}"
            )
        })?;
        let mut globals = HostGlobals::new(&mut link);
        let mut received = Received::default();
        // The first brings the globals, and the second the events of those that were bound.
        if !(0..2).all(|_| round_trip(&mut link, &mut globals, &mut received)) {
            bail!("the compositor at {host} does not answer; check WAYLAND_DISPLAY, or {USE_RUN}");
        }
        if globals.clock.is_none() {
            bail!(
                "the compositor at {host} has no wp_presentation on a clock that can be read, so it does not say when \
                 frames are shown; use `flipscope run` from a text console"
            );
        }
        let output = globals.first_output().cloned().unwrap_or_default();
        Ok(Self { mode: output.mode(), output: output.name, fallbacks: globals.fallbacks(), socket })
    }
}

/// Returns whether the host answered.
fn round_trip(link: &mut HostLink, globals: &mut HostGlobals, received: &mut Received) -> bool {
    globals.bind_outputs(link);
    let callback = link.sync();
    let deadline = now() + ANSWER_TIMEOUT;
    while !link.stream.has_ended && now() < deadline {
        link.stream.flush();
        wait_readable(&link.stream, Some(deadline));
        link.stream.receive(received);
        while let Some(bytes) = received.next_message() {
            let sender = message::sender(bytes);
            if sender == callback {
                return true;
            }
            if let Some(object) = link.objects.of_host(sender)
                && let Ok(event) = Message::parse(object.interface, object.interface.events, bytes)
            {
                globals.handle_event(&event, link);
            }
        }
    }
    false
}
