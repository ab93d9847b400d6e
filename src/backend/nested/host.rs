//! The connection to the host compositor, and the state that its events update.

use std::env;
use std::io::ErrorKind;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use wayland_client::backend::{ObjectData, WaylandError};
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::protocol::wl_registry::{self, WlRegistry};
use wayland_client::{ConnectError, Connection, Dispatch, EventQueue, Proxy, QueueHandle};

use super::dmabuf::DmabufSupport;
use super::feedback::HostFeedback;
use super::passthrough::Passthrough;
use super::seat::HostSeat;
use super::window::WindowState;
use crate::backend::BackendEvent;
use crate::sys::now;
use crate::timing::Span;

/// How long the host may take to reply to a request that needs no repaint.
const REPLY_TIMEOUT: Span = Span::from_millis(20_000);

pub type HostQueueHandle = QueueHandle<HostState>;

/// Everything that the host's events have reported so far.
#[derive(Default)]
pub struct HostState {
    /// The name, interface and version of each global.
    globals: Vec<(u32, String, u32)>,
    is_sync_done: bool,
    pub window: WindowState,
    pub seat: HostSeat,
    pub dmabuf: DmabufSupport,
    pub passthrough: Passthrough,
    pub feedback: HostFeedback,
    /// Events that `dispatch` passes on to the compositor unchanged.
    pub events: Vec<BackendEvent>,
}

type Callback<I> = dyn Fn(&mut HostState, &I, <I as Proxy>::Event, &HostQueueHandle) + Send + Sync;

/// The user data of a Wayland object: a closure that handles its events.
pub struct Listener<I: Proxy>(Box<Callback<I>>);

pub fn on<I: Proxy>(
    listener: impl Fn(&mut HostState, &I, I::Event, &HostQueueHandle) + Send + Sync + 'static,
) -> Listener<I> {
    Listener(Box::new(listener))
}

pub fn ignore<I: Proxy>() -> Listener<I> {
    on(|_, _, _, _| {})
}

impl<I: Proxy> Dispatch<I, Listener<I>> for HostState {
    fn event(
        state: &mut Self,
        proxy: &I,
        event: I::Event,
        data: &Listener<I>,
        _: &Connection,
        handle: &HostQueueHandle,
    ) {
        data.0(state, proxy, event, handle);
    }

    /// Among the interfaces in use, only linux-dmabuf's `created` event makes a new object.
    /// <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_buffer_params_v1:event:created>
    fn event_created_child(_: u16, handle: &HostQueueHandle) -> Arc<dyn ObjectData> {
        handle.make_data::<WlBuffer, _>(on(|state, buffer, _release, _| state.passthrough.release(buffer)))
    }
}

pub struct Host {
    pub state: HostState,
    pub handle: HostQueueHandle,
    registry: WlRegistry,
    queue: EventQueue<HostState>,
    connection: Connection,
}

impl Host {
    pub fn connect() -> anyhow::Result<Self> {
        let connection = Connection::connect_to_env().map_err(|error| match error {
            ConnectError::NoWaylandLib => anyhow!("libwayland-client is missing; install libwayland-client0"),
            _ => anyhow!(
                "no Wayland compositor answers at {}; set WAYLAND_DISPLAY, or choose another --backend",
                env::var("WAYLAND_DISPLAY").unwrap_or_else(|_| "WAYLAND_DISPLAY".to_owned())
            ),
        })?;
        let queue = connection.new_event_queue();
        let handle = queue.handle();
        let on_global = on(|state, _: &WlRegistry, event, _| {
            if let wl_registry::Event::Global { name, interface, version } = event {
                state.globals.push((name, interface, version));
            }
        });
        let registry = connection.display().get_registry(&handle, on_global);
        let mut host = Self { state: HostState::default(), handle, registry, queue, connection };
        host.roundtrip()?;
        Ok(host)
    }

    /// Lazily binds each global of an interface that has one of `versions`.
    pub fn bind_each<I: Proxy + 'static>(
        &self,
        versions: RangeInclusive<u32>,
        mut listen: impl FnMut() -> Listener<I>,
    ) -> impl Iterator<Item = I> {
        self.find_globals::<I>(versions)
            .map(move |(name, version)| self.registry.bind(name, version, &self.handle, listen()))
    }

    /// The name of each global of an interface, with the highest of `versions` that it offers.
    fn find_globals<I: Proxy>(&self, versions: RangeInclusive<u32>) -> impl Iterator<Item = (u32, u32)> {
        let (min, max) = versions.into_inner();
        (self.state.globals.iter())
            .filter(move |(_, interface, version)| interface == I::interface().name && *version >= min)
            .map(move |&(name, _, version)| (name, version.min(max)))
    }

    pub fn bind<I: Proxy + 'static>(
        &self,
        versions: RangeInclusive<u32>,
        listener: Listener<I>,
    ) -> Option<I> {
        let (name, version) = self.find_globals::<I>(versions).next()?;
        Some(self.registry.bind(name, version, &self.handle, listener))
    }

    /// Binds a global that the backend cannot work without.
    pub fn require<I: Proxy + 'static, D: Send + Sync + 'static>(
        &self,
        versions: RangeInclusive<u32>,
        data: D,
    ) -> anyhow::Result<I>
    where
        HostState: Dispatch<I, D>,
    {
        let oldest = *versions.start();
        let (name, version) = self.find_globals::<I>(versions).next().with_context(|| {
            let interface = I::interface().name;
            format!("the host compositor lacks {interface} version {oldest}; choose another --backend")
        })?;
        Ok(self.registry.bind(name, version, &self.handle, data))
    }

    pub fn roundtrip(&mut self) -> anyhow::Result<()> {
        self.state.is_sync_done = false;
        self.connection.display().sync(&self.handle, on(|state, _, _, _| state.is_sync_done = true));
        self.wait_for_reply(|state| state.is_sync_done)
    }

    /// Handles events until `done` holds, and fails if the host does not reply in time.
    pub fn wait_for_reply(&mut self, done: impl Fn(&HostState) -> bool) -> anyhow::Result<()> {
        let is_done = self.wait(REPLY_TIMEOUT, done)?;
        ensure!(is_done, "the host compositor does not answer; choose another --backend");
        Ok(())
    }

    /// Handles events until `done` holds, and returns false if `timeout` passes first. It blocks, so it is
    /// only for start-up.
    pub fn wait(&mut self, timeout: Span, done: impl Fn(&HostState) -> bool) -> anyhow::Result<bool> {
        let deadline = now() + timeout;
        loop {
            self.receive()?;
            self.flush()?;
            let remaining = deadline - now();
            if done(&self.state) || remaining <= Span::ZERO {
                return Ok(done(&self.state));
            }
            self.poll_socket(remaining);
        }
    }

    /// Handles the events that have arrived, without blocking.
    pub fn receive(&mut self) -> anyhow::Result<()> {
        let ready = self.poll_socket(Span::ZERO);
        // Data that is left after a hang-up is read first, since it may hold the protocol error that explains
        // it.
        if ready.contains(PollFlags::HUP) && rustix::io::ioctl_fionread(&*self).unwrap_or(0) == 0 {
            return Err(self.connection_error());
        }
        let reader = if ready.is_empty() { None } else { self.queue.prepare_read() };
        if let Some(reader) = reader {
            self.ignore_would_block(reader.read().map(drop))?;
        }
        self.queue.dispatch_pending(&mut self.state).map(drop).map_err(|_| self.connection_error())
    }

    /// Sends the queued requests. Those that do not fit into the socket go with the next call.
    pub fn flush(&self) -> anyhow::Result<()> {
        // Flushing a closed socket makes wayland-backend print an error of its own, and `receive` reports it
        // anyway.
        if self.poll_socket(Span::ZERO).contains(PollFlags::HUP) {
            return Ok(());
        }
        self.ignore_would_block(self.connection.flush())
    }

    fn poll_socket(&self, timeout: Span) -> PollFlags {
        let mut socket = [PollFd::new(self, PollFlags::IN)];
        let timeout = std::time::Duration::from(timeout).try_into().ok();
        poll(&mut socket, timeout.as_ref()).map_or(PollFlags::empty(), |_| socket[0].revents())
    }

    fn ignore_would_block(&self, result: Result<(), WaylandError>) -> anyhow::Result<()> {
        match result {
            Err(WaylandError::Io(error)) if error.kind() == ErrorKind::WouldBlock => Ok(()),
            other => other.map_err(|_| self.connection_error()),
        }
    }

    fn connection_error(&self) -> anyhow::Error {
        match self.connection.protocol_error() {
            Some(error) => anyhow!(
                "the host compositor refused a request on {} (error {}); try --renderer pixman or another --backend",
                error.object_interface,
                error.code
            ),
            None => anyhow!("the host compositor closed the connection, which ended the session"),
        }
    }
}

impl AsFd for Host {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.connection.as_fd()
    }
}
