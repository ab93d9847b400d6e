//! The connection to the host compositor, and all that it has said.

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

use super::dmabuf::Offer;
use super::feedback::Feedback;
use super::seat::Seat;
use super::window::Wishes;
use crate::backend::Event;
use crate::sys::now;
use crate::timing::Span;

/// How long the host may take over a request that needs no repaint.
const PATIENCE: Span = Span::from_millis(20_000);

pub type Handle = QueueHandle<Heard>;

#[derive(Default)]
pub struct Heard {
    /// The name, interface and version of each.
    globals: Vec<(u32, String, u32)>,
    is_in_sync: bool,
    pub wishes: Wishes,
    pub seat: Seat,
    pub offer: Offer,
    pub feedback: Feedback,
    /// What goes to the compositor as it is.
    pub events: Vec<Event>,
}

type Listener<I> = dyn Fn(&mut Heard, &I, <I as Proxy>::Event, &Handle) + Send + Sync;

/// An object's user data: what to do with its events.
pub struct On<I: Proxy>(Box<Listener<I>>);

pub fn on<I: Proxy>(listener: impl Fn(&mut Heard, &I, I::Event, &Handle) + Send + Sync + 'static) -> On<I> {
    On(Box::new(listener))
}

pub fn ignore<I: Proxy>() -> On<I> {
    on(|_, _, _, _| {})
}

impl<I: Proxy> Dispatch<I, On<I>> for Heard {
    fn event(heard: &mut Self, proxy: &I, event: I::Event, data: &On<I>, _: &Connection, handle: &Handle) {
        data.0(heard, proxy, event, handle);
    }

    /// The only event of ours that makes an object is linux-dmabuf's `created`.
    fn event_created_child(_: u16, handle: &Handle) -> Arc<dyn ObjectData> {
        handle.make_data::<WlBuffer, _>(ignore())
    }
}

pub struct Host {
    pub heard: Heard,
    pub handle: Handle,
    registry: WlRegistry,
    queue: EventQueue<Heard>,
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
        let note = on(|heard, _: &WlRegistry, event, _| {
            if let wl_registry::Event::Global { name, interface, version } = event {
                heard.globals.push((name, interface, version));
            }
        });
        let registry = connection.display().get_registry(&handle, note);
        let mut host = Self { heard: Heard::default(), handle, registry, queue, connection };
        host.roundtrip()?;
        Ok(host)
    }

    /// Binds each global of an interface that has one of `versions`, when the iterator reaches it.
    pub fn bind_each<I: Proxy + 'static>(
        &self,
        versions: RangeInclusive<u32>,
        mut listen: impl FnMut() -> On<I>,
    ) -> impl Iterator<Item = I> {
        self.find_globals::<I>(versions)
            .map(move |(name, version)| self.registry.bind(name, version, &self.handle, listen()))
    }

    /// The name of each global of an interface, with the highest of `versions` that it offers.
    fn find_globals<I: Proxy>(&self, versions: RangeInclusive<u32>) -> impl Iterator<Item = (u32, u32)> {
        let (min, max) = versions.into_inner();
        (self.heard.globals.iter())
            .filter(move |(_, interface, version)| interface == I::interface().name && *version >= min)
            .map(move |&(name, _, version)| (name, version.min(max)))
    }

    pub fn bind<I: Proxy + 'static>(&self, versions: RangeInclusive<u32>, listener: On<I>) -> Option<I> {
        let (name, version) = self.find_globals::<I>(versions).next()?;
        Some(self.registry.bind(name, version, &self.handle, listener))
    }

    /// Binds a global that the backend cannot work without.
    pub fn require<I: Proxy + 'static, D: Send + Sync + 'static>(
        &self,
        version: u32,
        data: D,
    ) -> anyhow::Result<I>
    where
        Heard: Dispatch<I, D>,
    {
        let (name, _) = self.find_globals::<I>(version..=version).next().with_context(|| {
            let interface = I::interface().name;
            format!("the host compositor lacks {interface} version {version}; choose another --backend")
        })?;
        Ok(self.registry.bind(name, version, &self.handle, data))
    }

    pub fn roundtrip(&mut self) -> anyhow::Result<()> {
        self.heard.is_in_sync = false;
        self.connection.display().sync(&self.handle, on(|heard, _, _, _| heard.is_in_sync = true));
        self.insist(|heard| heard.is_in_sync)
    }

    /// Waits for something that the host owes.
    pub fn insist(&mut self, done: impl Fn(&Heard) -> bool) -> anyhow::Result<()> {
        ensure!(self.wait(PATIENCE, done)?, "the host compositor does not answer; choose another --backend");
        Ok(())
    }

    /// Handles events until `done` holds, or says that it did not within `limit`. Only for starting up.
    pub fn wait(&mut self, limit: Span, done: impl Fn(&Heard) -> bool) -> anyhow::Result<bool> {
        let end = now() + limit;
        loop {
            self.receive()?;
            self.flush()?;
            let left = end - now();
            if done(&self.heard) || left <= Span::ZERO {
                return Ok(done(&self.heard));
            }
            self.readiness(left);
        }
    }

    /// Handles the events that have come, without blocking.
    pub fn receive(&mut self) -> anyhow::Result<()> {
        let ready = self.readiness(Span::ZERO);
        // A host that hangs up may first have said why.
        if ready.contains(PollFlags::HUP) && rustix::io::ioctl_fionread(&*self).unwrap_or(0) == 0 {
            return Err(self.loss());
        }
        if let Some(reader) = self.queue.prepare_read().filter(|_| !ready.is_empty()) {
            self.unless_blocked(reader.read().map(drop))?;
        }
        self.queue.dispatch_pending(&mut self.heard).map(drop).map_err(|_| self.loss())
    }

    /// What a full socket does not take goes with the next call.
    pub fn flush(&self) -> anyhow::Result<()> {
        // wayland-backend would print an error of its own; `receive` reports the loss.
        if self.readiness(Span::ZERO).contains(PollFlags::HUP) {
            return Ok(());
        }
        self.unless_blocked(self.connection.flush())
    }

    fn readiness(&self, limit: Span) -> PollFlags {
        let mut socket = [PollFd::new(self, PollFlags::IN)];
        let limit = std::time::Duration::from(limit).try_into().ok();
        poll(&mut socket, limit.as_ref()).map_or(PollFlags::empty(), |_| socket[0].revents())
    }

    fn unless_blocked(&self, result: Result<(), WaylandError>) -> anyhow::Result<()> {
        match result {
            Err(WaylandError::Io(error)) if error.kind() == ErrorKind::WouldBlock => Ok(()),
            other => other.map_err(|_| self.loss()),
        }
    }

    fn loss(&self) -> anyhow::Error {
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
