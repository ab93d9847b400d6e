//! A small Wayland client that uses only standard protocols and puts a timeout on every wait.
//!
//! The integration tests and the benchmarks include this module too, so it imports only `crate::timing` and
//! `super::toplevel`, which they provide.

mod feedback;
mod state;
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

pub use feedback::{FeedbackRequest, Presented};
pub use state::{CallbackTime, ClientState};
pub use surface::ShmSurface;

use super::toplevel;
use crate::timing::{Span, Time};

/// Why the client could not continue.
#[derive(Clone, Debug)]
pub enum ClientError {
    /// The compositor lacks this global.
    NotOffered(&'static str),
    /// The compositor broke a rule.
    Violation(String),
    /// The observations neither confirm nor refute the rule.
    Inconclusive(String),
    /// The compositor did not reply even to `wl_display.sync`.
    Hung,
    /// The compositor raised a protocol error.
    Protocol(ProtocolError),
    /// The connection was closed, or could not be made.
    Disconnected(String),
}

pub type Result<T> = std::result::Result<T, ClientError>;

pub struct Client {
    pub connection: Connection,
    pub handle: QueueHandle<ClientState>,
    pub state: ClientState,
    /// Bound at version 1, which reveals variable refresh by a `refresh` of 0.
    pub presentation: Option<WpPresentation>,
    queue: EventQueue<ClientState>,
    registry: WlRegistry,
    timeout: Span,
}

impl Client {
    /// Connects to `socket`. `timeout` bounds each wait for the compositor.
    pub fn connect(socket: &Path, timeout: Span) -> Result<Self> {
        let stream = UnixStream::connect(socket).map_err(disconnected)?;
        let connection = Connection::from_socket(stream).map_err(disconnected)?;
        let queue = connection.new_event_queue();
        let handle = queue.handle();
        let registry = connection.display().get_registry(&handle, ());
        let state = ClientState::default();
        let mut client = Self { connection, handle, state, presentation: None, queue, registry, timeout };
        client.roundtrip()?;
        client.presentation = client.bind(1).ok();
        client.roundtrip()?;
        Ok(client)
    }

    /// Binds a global, at `version` or the highest one below it.
    pub fn bind<I: Proxy + 'static>(&self, version: u32) -> Result<I>
    where
        ClientState: Dispatch<I, ()>,
    {
        let interface = I::interface().name;
        let &(name, offered) = self.state.globals.get(interface).ok_or(ClientError::NotOffered(interface))?;
        Ok(self.registry.bind(name, version.min(offered), &self.handle, ()))
    }

    /// The time on the compositor's presentation clock.
    pub fn now(&self) -> Time {
        self.state.now()
    }

    /// Waits until the compositor has handled every request so far.
    pub fn roundtrip(&mut self) -> Result<()> {
        let done: CallbackTime = Arc::new(OnceLock::new());
        self.connection.display().sync(&self.handle, done.clone());
        let is_done = self.dispatch_within(self.timeout, |_| done.get().is_some())?;
        is_done.then_some(()).ok_or(ClientError::Hung)
    }

    /// Waits until `done` holds. A timeout is a violation that names `what`, unless the compositor has hung
    /// altogether.
    pub fn wait_for(&mut self, what: &str, done: impl Fn(&ClientState) -> bool) -> Result<()> {
        let is_done = self.dispatch_within(self.timeout, &done)?;
        if !is_done {
            self.roundtrip()?;
        }
        let timed_out =
            || ClientError::Violation(format!("{what} did not come within {} s", self.timeout.as_secs_f64()));
        done(&self.state).then_some(()).ok_or_else(timed_out)
    }

    /// Handles events until `time`.
    pub fn sleep_until(&mut self, time: Time) -> Result<()> {
        self.dispatch_within(time - self.now(), |_| false).map(drop)
    }

    /// Handles events until `done` holds, and returns false if `duration` passes first.
    pub fn dispatch_within(&mut self, duration: Span, done: impl Fn(&ClientState) -> bool) -> Result<bool> {
        // The deadline does not use the presentation clock, which the compositor chooses and which is unknown
        // at first.
        let deadline = std::time::Instant::now() + duration.into();
        loop {
            self.queue.dispatch_pending(&mut self.state).map_err(|error| self.connection_error(error))?;
            let is_flushed = self.flush()?;
            let interest = if is_flushed { PollFlags::IN } else { PollFlags::IN | PollFlags::OUT };
            if done(&self.state) {
                return Ok(true);
            }
            let remaining = deadline.saturating_duration_since(std::time::Instant::now());
            if remaining.is_zero() {
                return Ok(false);
            }
            let Some(reader) = self.queue.prepare_read() else { continue };
            let socket = reader.connection_fd();
            let mut ready = [PollFd::new(&socket, interest)];
            let ready_count = poll(&mut ready, remaining.try_into().ok().as_ref()).unwrap_or(0);
            if ready_count > 0 {
                self.check_io(reader.read())?;
            }
        }
    }

    /// Sends the queued requests, and returns whether they all fitted into the socket.
    pub fn flush(&self) -> Result<bool> {
        self.check_io(self.connection.flush())
    }

    /// Returns false if the operation would have blocked, and an error if the connection has failed.
    fn check_io<T>(&self, result: std::result::Result<T, WaylandError>) -> Result<bool> {
        match result {
            Ok(_) => Ok(true),
            Err(WaylandError::Io(error)) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(self.connection_error(error)),
        }
    }

    fn connection_error(&self, error: impl std::error::Error) -> ClientError {
        self.connection.protocol_error().map_or_else(|| disconnected(error), ClientError::Protocol)
    }
}

fn disconnected(error: impl std::error::Error) -> ClientError {
    ClientError::Disconnected(error.to_string())
}
