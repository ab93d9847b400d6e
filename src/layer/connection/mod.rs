//! The layer's private event queue on a Wayland connection, shared by any number of threads.
//!
//! The layer starts no thread. A caller that needs events reads the socket with libwayland's
//! `wl_display_prepare_read` protocol, without holding the lock, and other callers wait for that read.

mod frame_requests;
mod protocol_state;
mod stand_in;

use std::env;
use std::ffi::c_void;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

pub use protocol_state::{PresentSurface, ProtocolState};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
pub use stand_in::{StandIn, X11Globals};
use wayland_backend::client::{Backend, ObjectId};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, EventQueue, Proxy};

use super::logic::WhatIfSettings;
use super::{X11_SOCKET_VARIABLE, lock};
use crate::sys::now;
use crate::timing::{Span, Time};

/// How long the compositor has to send its globals and its clock before the app runs without the layer.
const HANDSHAKE_TIMEOUT: Span = Span::from_millis(5_000);

/// Why a wait ended without a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitError {
    Timeout,
    ConnectionLost,
}

/// A Wayland connection to flipscope, with the layer's event queue and protocol state.
pub struct CompositorConnection {
    shared: Mutex<SharedState>,
    /// Notified after each read of the socket, and by [`Self::update_and_notify`].
    changed: Condvar,
    /// An eventfd that interrupts the reading thread's `poll`.
    wake_fd: OwnedFd,
    connection: Connection,
}

struct SharedState {
    state: ProtocolState,
    queue: EventQueue<ProtocolState>,
    /// Whether a thread is reading the socket.
    reading: bool,
}

/// The two ways in which an app can run with flipscope.
#[derive(Clone, Copy)]
pub enum Session {
    /// flipscope is its compositor.
    Run(WhatIfSettings),
    /// flipscope is a proxy in front of its compositor.
    Observe,
}

/// flipscope's session, if the environment names one for the kinds of window that the app uses. This opens a separate
/// connection, because the layer must list its extensions before the app passes it a window.
pub fn find_session(uses_wayland: bool, uses_x11: bool) -> Option<Session> {
    let for_wayland = uses_wayland.then(CompositorConnection::to_wayland_display).flatten();
    let connection = for_wayland.or_else(|| uses_x11.then(CompositorConnection::for_x11_windows)?)?;
    Some(connection.with_state(|state| {
        if state.is_observed() { Session::Observe } else { Session::Run(state.tracker.display.settings) }
    }))
}

impl CompositorConnection {
    /// Returns `None` unless flipscope listens on `socket`.
    fn to_socket(socket: &Path) -> Option<Self> {
        Self::new(Connection::from_socket(UnixStream::connect(socket).ok()?).ok()?)
    }

    fn to_wayland_display() -> Option<Self> {
        // `connect_to_env` would consume `WAYLAND_SOCKET`, which the app needs.
        let folder = PathBuf::from(env::var_os("XDG_RUNTIME_DIR").unwrap_or_default());
        let socket = folder.join(env::var_os("WAYLAND_DISPLAY").unwrap_or_else(|| "wayland-0".into()));
        socket.is_absolute().then(|| Self::to_socket(&socket))?
    }

    /// A connection of the layer's own, if flipscope has an X display or observes one.
    pub fn for_x11_windows() -> Option<Self> {
        let named = env::var_os(X11_SOCKET_VARIABLE).and_then(|socket| Self::to_socket(socket.as_ref()));
        let connection = named.or_else(Self::to_wayland_display)?;
        connection.with_state(|state| state.x11.is_offered() || state.observes_x11()).then_some(connection)
    }

    /// Waits until flipscope has handled the requests so far, but no longer than for a handshake.
    pub fn round_trip(&self) {
        self.with_state(|state| state.sync(&self.connection));
        let _ = self.wait(now() + HANDSHAKE_TIMEOUT, |state| state.is_synced().then_some(()));
    }

    /// Adds an event queue to the app's connection. Returns `None` if the compositor is not flipscope.
    ///
    /// # Safety
    /// `display` is a `wl_display` that outlives the result.
    pub unsafe fn from_app_display(display: *mut c_void) -> Option<Self> {
        // SAFETY: guaranteed by the caller.
        Self::new(Connection::from_backend(unsafe { Backend::from_foreign_display(display.cast()) }))
    }

    fn new(connection: Connection) -> Option<Self> {
        let wake_fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok()?;
        let queue = connection.new_event_queue();
        let state = ProtocolState::new(&connection, queue.handle());
        let shared = Mutex::new(SharedState { state, queue, reading: false });
        let this = Self { shared, changed: Condvar::new(), wake_fd, connection };
        let is_flipscope = this.wait(now() + HANDSHAKE_TIMEOUT, |state| state.is_flipscope());
        (is_flipscope == Ok(true)).then_some(this)
    }

    /// Wraps the app's `wl_surface` in a proxy that the layer can pass in requests.
    ///
    /// # Safety
    /// `surface` is a `wl_surface` of this connection that outlives the result's use.
    pub unsafe fn wrap_surface(&self, surface: *mut c_void) -> Option<WlSurface> {
        // SAFETY: guaranteed by the caller.
        let id = unsafe { ObjectId::from_ptr(WlSurface::interface(), surface.cast()) };
        WlSurface::from_id(&self.connection, id.ok()?).ok()
    }

    /// Dispatches the events that have already been read and then calls `action`. Makes no system call.
    pub fn with_state<T>(&self, action: impl FnOnce(&mut ProtocolState) -> T) -> T {
        action(&mut self.dispatch_pending(lock(&self.shared)).state)
    }

    /// As [`Self::with_state`], and then flushes the requests and wakes every waiting thread.
    pub fn update_and_notify<T>(&self, action: impl FnOnce(&mut ProtocolState) -> T) -> T {
        let result = self.with_state(action);
        let _ = self.connection.flush();
        let _ = rustix::io::write(&self.wake_fd, &1u64.to_ne_bytes());
        self.changed.notify_all();
        result
    }

    /// Reads the events that have arrived, without blocking. Fails only if the connection is lost.
    pub fn read_events(&self) -> Result<(), WaitError> {
        self.with_latest_state(|_| ())
    }

    /// Reads the events that have arrived, without blocking, and then calls `action`.
    pub fn with_latest_state<T>(&self, action: impl FnOnce(&mut ProtocolState) -> T) -> Result<T, WaitError> {
        match self.wait(Time::ZERO, |_| None::<()>) {
            Err(WaitError::ConnectionLost) => Err(WaitError::ConnectionLost),
            _ => Ok(self.with_state(action)),
        }
    }

    /// Blocks until `check` returns a result. The socket is read once even if `deadline` has passed.
    pub fn wait<T>(
        &self,
        deadline: Time,
        mut check: impl FnMut(&mut ProtocolState) -> Option<T>,
    ) -> Result<T, WaitError> {
        let mut shared = lock(&self.shared);
        let mut has_read = false;
        loop {
            shared = self.dispatch_pending(shared);
            if let Some(result) = check(&mut shared.state) {
                return Ok(result);
            }
            if self.is_lost() {
                return Err(WaitError::ConnectionLost);
            }
            let now = now();
            if now >= deadline && (has_read || shared.reading) {
                return Err(WaitError::Timeout);
            }
            let next_completion = shared.state.tracker.next_completion_time();
            let timeout = next_completion.map_or(deadline, |time| time.min(deadline)) - now;
            if shared.reading {
                let woken = self.changed.wait_timeout(shared, timeout.into());
                shared = woken.unwrap_or_else(PoisonError::into_inner).0;
            } else if let Some(guard) = self.connection.prepare_read() {
                shared.reading = true;
                drop(shared);
                self.read_socket(guard, timeout);
                shared = lock(&self.shared);
                shared.reading = false;
                self.changed.notify_all();
                has_read = true;
            }
        }
    }

    pub fn is_lost(&self) -> bool {
        self.connection.backend().last_error().is_some()
    }

    fn dispatch_pending<'a>(&self, mut shared: MutexGuard<'a, SharedState>) -> MutexGuard<'a, SharedState> {
        let SharedState { state, queue, .. } = &mut *shared;
        // Each dispatch on a broken connection would print the error again.
        if !self.is_lost() {
            let _ = queue.dispatch_pending(state);
        }
        state.advance(now());
        shared
    }

    fn read_socket(&self, guard: wayland_backend::client::ReadEventsGuard, timeout: Span) {
        let _ = self.connection.flush();
        let socket = guard.connection_fd();
        let mut sources = [PollFd::new(&socket, PollFlags::IN), PollFd::new(&self.wake_fd, PollFlags::IN)];
        // If a signal interrupts the poll, no source is marked ready and the caller tries again.
        let _ = poll(&mut sources, Timespec::try_from(std::time::Duration::from(timeout)).ok().as_ref());
        let [has_events, woken] = sources.map(|source| !source.revents().is_empty());
        if woken {
            let _ = rustix::io::read(&self.wake_fd, &mut [0; 8]);
        }
        if has_events {
            let _ = guard.read();
        }
    }
}

impl Drop for CompositorConnection {
    fn drop(&mut self) {
        lock(&self.shared).state.unbind();
    }
}
