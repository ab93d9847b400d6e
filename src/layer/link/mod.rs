//! The layer's private event queue on a Wayland connection, shared by any number of threads.
//!
//! There is no thread of our own. Whichever caller needs news reads the socket by libwayland's
//! prepare-and-read protocol, with the lock released, and the others wait for it to come back.

mod session;

use std::env;
use std::ffi::c_void;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
pub use session::Session;
use wayland_backend::client::{Backend, ObjectId};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, EventQueue, Proxy};

use super::lock;
use crate::sys::now;
use crate::timing::{Span, Time};

/// How long a compositor has to introduce itself before the app goes on without the layer.
const PATIENCE: Span = Span::from_millis(5_000);

/// Why a wait ended without its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interrupted {
    Timeout,
    Lost,
}

pub struct Link {
    shared: Mutex<Shared>,
    changed: Condvar,
    /// Gets the reading thread out of its poll.
    wake: OwnedFd,
    connection: Connection,
}

struct Shared {
    session: Session,
    queue: EventQueue<Session>,
    reading: bool,
}

/// Whether `WAYLAND_DISPLAY` names flipscope. Asked on a connection of our own, since extensions
/// must be offered before the app shows us its own.
pub fn is_under_flipscope() -> bool {
    // Not `connect_to_env`, which would take the app's `WAYLAND_SOCKET` away from it.
    let folder = PathBuf::from(env::var_os("XDG_RUNTIME_DIR").unwrap_or_default());
    let socket = folder.join(env::var_os("WAYLAND_DISPLAY").unwrap_or_else(|| "wayland-0".into()));
    let stream =
        Some(socket).filter(|path| path.is_absolute()).and_then(|path| UnixStream::connect(path).ok());
    stream.and_then(|stream| Connection::from_socket(stream).ok()).and_then(Link::new).is_some()
}

impl Link {
    /// Joins the app's connection, if flipscope is at its other end.
    ///
    /// # Safety
    /// `display` is a `wl_display` that outlives the link.
    pub unsafe fn join(display: *mut c_void) -> Option<Self> {
        // SAFETY: the caller's promise.
        Self::new(Connection::from_backend(unsafe { Backend::from_foreign_display(display.cast()) }))
    }

    fn new(connection: Connection) -> Option<Self> {
        let wake = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok()?;
        let queue = connection.new_event_queue();
        let session = Session::new(&connection, queue.handle());
        let shared = Mutex::new(Shared { session, queue, reading: false });
        let link = Self { shared, changed: Condvar::new(), wake, connection };
        (link.wait(now() + PATIENCE, |session| session.is_flipscope()) == Ok(true)).then_some(link)
    }

    /// # Safety
    /// `surface` is a `wl_surface` of this connection that outlives the result's use.
    pub unsafe fn adopt(&self, surface: *mut c_void) -> Option<WlSurface> {
        // SAFETY: the caller's promise.
        let id = unsafe { ObjectId::from_ptr(WlSurface::interface(), surface.cast()) };
        WlSurface::from_id(&self.connection, id.ok()?).ok()
    }

    /// Acts on what has been heard so far, without a system call.
    pub fn with<T>(&self, act: impl FnOnce(&mut Session) -> T) -> T {
        act(&mut self.catch_up(lock(&self.shared)).session)
    }

    /// As [`Self::with`], for a change that waiting threads or the compositor must hear of now.
    pub fn announce<T>(&self, act: impl FnOnce(&mut Session) -> T) -> T {
        let result = self.with(act);
        let _ = self.connection.flush();
        let _ = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
        self.changed.notify_all();
        result
    }

    /// Reads whatever has arrived, then acts.
    pub fn poll<T>(&self, act: impl FnOnce(&mut Session) -> T) -> Result<T, Interrupted> {
        match self.wait(Time::ZERO, |_| None::<()>) {
            Err(Interrupted::Lost) => Err(Interrupted::Lost),
            _ => Ok(self.with(act)),
        }
    }

    /// Blocks until `check` has a result. Even a deadline in the past looks at the socket once.
    pub fn wait<T>(
        &self,
        deadline: Time,
        mut check: impl FnMut(&mut Session) -> Option<T>,
    ) -> Result<T, Interrupted> {
        let mut shared = lock(&self.shared);
        let mut looked = false;
        loop {
            shared = self.catch_up(shared);
            if let Some(result) = check(&mut shared.session) {
                return Ok(result);
            }
            if self.is_lost() {
                return Err(Interrupted::Lost);
            }
            let now = now();
            if now >= deadline && (looked || shared.reading) {
                return Err(Interrupted::Timeout);
            }
            let timeout = shared.session.ledger.next_change().map_or(deadline, |at| at.min(deadline)) - now;
            if shared.reading {
                let woken = self.changed.wait_timeout(shared, timeout.into());
                shared = woken.unwrap_or_else(PoisonError::into_inner).0;
            } else if let Some(guard) = self.connection.prepare_read() {
                shared.reading = true;
                drop(shared);
                self.read(guard, timeout);
                shared = lock(&self.shared);
                shared.reading = false;
                self.changed.notify_all();
                looked = true;
            }
        }
    }

    pub fn is_lost(&self) -> bool {
        self.connection.backend().last_error().is_some()
    }

    fn catch_up<'a>(&self, mut shared: MutexGuard<'a, Shared>) -> MutexGuard<'a, Shared> {
        let Shared { session, queue, .. } = &mut *shared;
        // Each try on a broken connection would print the error again.
        if !self.is_lost() {
            let _ = queue.dispatch_pending(session);
        }
        session.advance(now());
        shared
    }

    fn read(&self, guard: wayland_backend::client::ReadEventsGuard, timeout: Span) {
        let _ = self.connection.flush();
        let socket = guard.connection_fd();
        let mut sources = [PollFd::new(&socket, PollFlags::IN), PollFd::new(&self.wake, PollFlags::IN)];
        // After a signal nothing is marked ready, and the caller comes round again.
        let _ = poll(&mut sources, Timespec::try_from(std::time::Duration::from(timeout)).ok().as_ref());
        let [has_events, woken] = sources.map(|source| !source.revents().is_empty());
        if woken {
            let _ = rustix::io::read(&self.wake, &mut [0; 8]);
        }
        if has_events {
            let _ = guard.read();
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        lock(&self.shared).session.unbind();
    }
}
