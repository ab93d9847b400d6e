//! Records the frames of Vulkan apps on X11, whose connections do not pass through the proxy.
//!
//! The layer reports each present on a socket of its own, and the X server says when it completed.
//! <https://gitlab.freedesktop.org/xorg/proto/xorgproto/-/blob/master/presentproto.txt>

mod join;
mod layer_connection;
mod server;
mod server_threads;
mod window;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixListener;
use std::path::Path;

use self::layer_connection::LayerConnection;
pub use self::server::X11Desktop;
use self::server_threads::ServerThreads;
use super::watcher::Recording;

pub struct X11Observer {
    listener: UnixListener,
    connections: Vec<LayerConnection>,
    server: ServerThreads,
}

impl X11Observer {
    /// The X server is left alone until an app reports a window, as a desktop may start it only on demand.
    pub fn bind(socket: &Path) -> io::Result<Self> {
        let listener = UnixListener::bind(socket)?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, connections: Vec::new(), server: ServerThreads::new()? })
    }

    /// The descriptors that call for [`Self::dispatch`] when one is readable.
    pub(super) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let connections = self.connections.iter().map(|connection| connection.stream.as_fd());
        [self.listener.as_fd(), self.server.as_fd()].into_iter().chain(connections)
    }

    pub(super) fn connected_processes(&self) -> impl Iterator<Item = u32> {
        self.connections.iter().filter_map(|connection| connection.pid)
    }

    pub(super) fn dispatch(&mut self, recording: &mut Recording) {
        self.connections.extend(self.listener.accept().map(|(socket, _)| LayerConnection::new(socket)));
        // A present is reported before it is made, so after this read each of these events has its report.
        let news = self.server.take_news();
        for connection in &mut self.connections {
            connection.read(&mut self.server, recording);
            news.iter().for_each(|news| connection.take_news(news, recording));
            connection.flush();
        }
        for connection in self.connections.extract_if(.., |connection| connection.stream.has_ended) {
            connection.finish(recording);
        }
    }

    pub(super) fn finish(&mut self, recording: &mut Recording) {
        self.dispatch(recording);
        self.connections.drain(..).for_each(|connection| connection.finish(recording));
    }
}
