//! Accepts the app's connections, and waits for their sockets, their fences and signals.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::time::Duration;

use calloop::EventLoop;
use calloop::signals::{Signal, Signals};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use smallvec::SmallVec;
use tracing::warn;
use wayland_server::ListeningSocket;

use super::X11Observer;
use super::connection::Connection;
use super::host::HostLink;
use super::watcher::{Recording, Watcher};
use crate::record::Mode;
use crate::recorder::Recorder;
use crate::sys::now;
use crate::timing::{Span, Time};

/// At the end of a session, how long messages that are still on their way may take.
const DRAIN_TIMEOUT: Span = Span::from_millis(100);

/// What a descriptor in the poll is. A number is the index of a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Signals,
    Listener,
    Fence(usize),
    Client(usize),
    Host(usize),
    X11,
}

pub struct Proxy {
    /// The proxy's socket, and the host's. An X11 desktop has neither.
    wayland: Option<(ListeningSocket, PathBuf)>,
    x11: Option<X11Observer>,
    connections: Vec<Connection>,
    recording: Recording,
    /// Only for calloop's source of signals. The sockets are polled directly, as what to wait for changes often.
    signal_loop: EventLoop<'static, Vec<Signal>>,
    received_signals: Vec<Signal>,
}

impl Proxy {
    pub fn new(
        wayland: Option<(ListeningSocket, PathBuf)>,
        x11: Option<X11Observer>,
        mode: Mode,
        takes_stacks: bool,
        start_recorder: impl FnOnce() -> anyhow::Result<Recorder>,
    ) -> anyhow::Result<Self> {
        let signal_loop = EventLoop::try_new()?;
        let recording = Recording::start(start_recorder()?, mode, takes_stacks)?;
        let (connections, received_signals) = (Vec::new(), Vec::new());
        Ok(Self { wayland, x11, connections, recording, signal_loop, received_signals })
    }

    /// Makes each signal from `source` end the sleep in `dispatch`, and keeps it for `take_signals`.
    pub fn watch_signals(&mut self, source: &'static mut Signals) -> anyhow::Result<()> {
        let inserted = self
            .signal_loop
            .handle()
            .insert_source(source, |event, (), received| received.push(event.signal()));
        inserted.map(drop).map_err(|error| error.error.into())
    }

    pub fn take_signals(&mut self) -> Vec<Signal> {
        std::mem::take(&mut self.received_signals)
    }

    /// The process behind each open connection.
    pub fn connected_processes(&self) -> impl Iterator<Item = u32> {
        let open = self.connections.iter().filter(|connection| !connection.relay.client.has_ended);
        open.filter_map(|connection| connection.pid)
            .chain(self.x11.iter().flat_map(X11Observer::connected_processes))
    }

    /// Sleeps until there are events, or at the latest `until`, and handles them.
    pub fn dispatch(&mut self, until: Option<Time>) -> anyhow::Result<()> {
        let time = now();
        let checks =
            self.connections.iter_mut().filter_map(|connection| connection.relay.check_on_host(time));
        let wake = checks.chain(self.recording.sample_overdue_clients()).chain(until).min();
        let ready = self.poll(wake)?;
        for &(source, is_readable) in &ready {
            match source {
                Source::Signals => self.signal_loop.dispatch(Duration::ZERO, &mut self.received_signals)?,
                Source::Listener => self.accept(),
                Source::X11 => self.x11.iter_mut().for_each(|x11| x11.dispatch(&mut self.recording)),
                Source::Fence(index) => {
                    _ = self.connections[index].relay.watch(|watcher, _| watcher.check_fences())
                }
                Source::Client(index) => {
                    self.connections[index].dispatch([is_readable, false], &mut self.recording)
                }
                Source::Host(index) => {
                    self.connections[index].dispatch([false, is_readable], &mut self.recording)
                }
            }
        }
        self.connections.retain(|connection| !connection.is_over());
        Ok(())
    }

    /// The sources that are ready, each with whether it is to be read.
    fn poll(&self, until: Option<Time>) -> rustix::io::Result<SmallVec<[(Source, bool); 8]>> {
        let mut sources = SmallVec::<[(Source, BorrowedFd, PollFlags); 16]>::new();
        sources.push((Source::Signals, self.signal_loop.as_fd(), PollFlags::IN));
        sources.extend(
            self.wayland.iter().map(|(listener, _)| (Source::Listener, listener.as_fd(), PollFlags::IN)),
        );
        sources.extend(
            self.x11.iter().flat_map(X11Observer::descriptors).map(|fd| (Source::X11, fd, PollFlags::IN)),
        );
        for (index, connection) in self.connections.iter().enumerate() {
            // Fences come first, as a frame's feedback may be waiting too.
            let fences = connection.relay.watcher.iter().flat_map(Watcher::fences);
            sources.extend(fences.map(|fence| (Source::Fence(index), fence, PollFlags::IN)));
            let sockets =
                [Source::Client(index), Source::Host(index)].into_iter().zip(connection.interests());
            // A hang-up is reported whatever is asked for, so a socket with nothing to wait for is left out.
            let wanted = sockets.filter(|(_, (_, flags))| !flags.is_empty());
            sources.extend(wanted.map(|(source, (stream, flags))| (source, stream.as_fd(), flags)));
        }
        let mut fds: SmallVec<[_; 16]> =
            sources.iter().map(|&(_, fd, flags)| PollFd::from_borrowed_fd(fd, flags)).collect();
        let timeout = until.and_then(|until| Duration::from((until - now()).max(Span::ZERO)).try_into().ok());
        match poll(&mut fds, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error),
        }
        let ready = sources.iter().zip(&fds).filter(|(_, fd)| !fd.revents().is_empty());
        Ok(ready
            .map(|(&(source, _, flags), fd)| {
                (source, flags.contains(PollFlags::IN) && fd.revents() != PollFlags::OUT)
            })
            .collect())
    }

    fn accept(&mut self) {
        let Some((listener, host_socket)) = &self.wayland else { return };
        let Ok(Some(client)) = listener.accept() else { return };
        match HostLink::connect(host_socket) {
            Ok(host) => self.connections.push(Connection::new(client, host)),
            Err(error) => warn!("cannot connect a client to the host: {error}"),
        }
    }

    /// Passes on the last messages of the clients that have gone, and returns the recorder.
    pub fn finish(mut self) -> Recorder {
        let deadline = now() + DRAIN_TIMEOUT;
        while !self.connections.is_empty() && now() < deadline && self.dispatch(Some(deadline)).is_ok() {}
        for connection in &mut self.connections {
            connection.relay.stop_watching(&mut self.recording);
        }
        self.x11.iter_mut().for_each(|x11| x11.finish(&mut self.recording));
        self.recording.finish()
    }
}
