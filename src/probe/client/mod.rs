//! A small Wayland client that uses only standard protocols and puts a timeout on every wait.
//!
//! The integration tests and the benchmarks include this module too, so it imports only `crate::timing` and
//! `super::toplevel`, which they provide.

mod events;
mod feedback;
pub mod surface;

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustix::event::{PollFd, PollFlags, poll};
use wayland_client::backend::WaylandError;
use wayland_client::backend::protocol::ProtocolError;
use wayland_client::protocol::wl_registry::WlRegistry;
use wayland_client::{Connection, Dispatch, EventQueue, Proxy, QueueHandle};
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

pub use events::{Events, Signal};
pub use feedback::{Feedback, Presented};
pub use surface::Surface;

use super::toplevel;
use crate::timing::{Span, Time};

/// Why a client could not go on.
#[derive(Clone, Debug)]
pub enum ClientError {
    /// The compositor lacks this global.
    NotOffered(&'static str),
    /// The compositor broke a rule.
    Violation(String),
    /// What was seen decides nothing.
    Inconclusive(String),
    /// The compositor answers nothing at all.
    Hung,
    /// The compositor raised a protocol error.
    Protocol(ProtocolError),
    /// The connection ended, or never began.
    Disconnected(String),
}

pub type Result<T> = std::result::Result<T, ClientError>;

pub struct Client {
    pub connection: Connection,
    pub handle: QueueHandle<Events>,
    pub events: Events,
    /// Version 1, in which a `refresh` of 0 gives variable refresh away.
    pub presentation: Option<WpPresentation>,
    queue: EventQueue<Events>,
    registry: WlRegistry,
    timeout: Span,
}

impl Client {
    /// Connects to `socket`. Whatever takes the compositor longer than `timeout` is given up on.
    pub fn connect(socket: &Path, timeout: Span) -> Result<Self> {
        let stream = UnixStream::connect(socket).map_err(disconnected)?;
        let connection = Connection::from_socket(stream).map_err(disconnected)?;
        let queue = connection.new_event_queue();
        let handle = queue.handle();
        let registry = connection.display().get_registry(&handle, ());
        let events = Events::default();
        let mut client = Self { connection, handle, events, presentation: None, queue, registry, timeout };
        client.roundtrip()?;
        client.presentation = client.bind(1).ok();
        client.roundtrip()?;
        Ok(client)
    }

    /// Binds a global, at `version` or the highest one below it.
    pub fn bind<I: Proxy + 'static>(&self, version: u32) -> Result<I>
    where
        Events: Dispatch<I, ()>,
    {
        let interface = I::interface().name;
        let &(name, offered) =
            self.events.globals.get(interface).ok_or(ClientError::NotOffered(interface))?;
        Ok(self.registry.bind(name, version.min(offered), &self.handle, ()))
    }

    /// The time on the compositor's presentation clock.
    pub fn now(&self) -> Time {
        self.events.now()
    }

    /// Waits until the compositor has handled every request so far.
    pub fn roundtrip(&mut self) -> Result<()> {
        let done: Signal = Arc::new(OnceLock::new());
        self.connection.display().sync(&self.handle, done.clone());
        let answered = self.dispatch_within(self.timeout, |_| done.get().is_some())?;
        answered.then_some(()).ok_or(ClientError::Hung)
    }

    /// Waits for `what`, which the compositor owes.
    pub fn wait_for(&mut self, what: &str, done: impl Fn(&Events) -> bool) -> Result<()> {
        if !self.dispatch_within(self.timeout, &done)? {
            self.roundtrip()?;
        }
        let never =
            || ClientError::Violation(format!("{what} did not come within {} s", self.timeout.as_secs_f64()));
        done(&self.events).then_some(()).ok_or_else(never)
    }

    /// Handles events until `time`.
    pub fn sleep_until(&mut self, time: Time) -> Result<()> {
        self.dispatch_within(time - self.now(), |_| false).map(drop)
    }

    /// Handles events until `done` holds, or says that it did not within `limit`.
    pub fn dispatch_within(&mut self, limit: Span, done: impl Fn(&Events) -> bool) -> Result<bool> {
        // Not the presentation clock: that one is unknown at first, and the compositor's to choose.
        let deadline = std::time::Instant::now() + limit.into();
        loop {
            self.queue.dispatch_pending(&mut self.events).map_err(|error| self.broken(error))?;
            let interest = if self.flush()? { PollFlags::IN } else { PollFlags::IN | PollFlags::OUT };
            if done(&self.events) {
                return Ok(true);
            }
            let left = deadline.saturating_duration_since(std::time::Instant::now());
            if left.is_zero() {
                return Ok(false);
            }
            let Some(reader) = self.queue.prepare_read() else { continue };
            let socket = reader.connection_fd();
            let mut ready = [PollFd::new(&socket, interest)];
            if poll(&mut ready, left.try_into().ok().as_ref()).is_ok_and(|count| count > 0) {
                self.unless_blocked(reader.read())?;
            }
        }
    }

    /// Sends the requests so far, and says whether the socket took them all.
    pub fn flush(&self) -> Result<bool> {
        self.unless_blocked(self.connection.flush())
    }

    fn unless_blocked<T>(&self, result: std::result::Result<T, WaylandError>) -> Result<bool> {
        match result {
            Ok(_) => Ok(true),
            Err(WaylandError::Io(error)) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(self.broken(error)),
        }
    }

    fn broken(&self, error: impl std::error::Error) -> ClientError {
        self.connection.protocol_error().map_or_else(|| disconnected(error), ClientError::Protocol)
    }
}

fn disconnected(error: impl std::error::Error) -> ClientError {
    ClientError::Disconnected(error.to_string())
}
