//! What a session needs of the thing that serves its command: the compositor, or the proxy.

use calloop::signals::Signal;

use super::signals::SignalSource;
use crate::compositor::Server;
use crate::proxy::Proxy;
use crate::recorder::Recorder;
use crate::timing::Time;

pub trait Service {
    /// Says in words what [`Self::awaited_processes`] lists.
    const AWAITED_WHILE: &str;

    /// The processes for which a session goes on after its command has exited.
    fn awaited_processes(&self) -> impl Iterator<Item = u32>;
    /// A process that it has started for itself, and that is not the command's.
    fn own_process(&self) -> Option<u32>;
    fn watch_signals(&mut self, source: SignalSource) -> anyhow::Result<()>;
    fn take_signals(&mut self) -> Vec<Signal>;
    fn take_quit_request(&mut self) -> bool;
    /// Sleeps until there are events, or at the latest `until`, and handles them.
    fn dispatch(&mut self, until: Option<Time>) -> anyhow::Result<()>;
    fn finish(self) -> Recorder;
}

macro_rules! own_methods {
    () => {
        fn watch_signals(&mut self, source: SignalSource) -> anyhow::Result<()> {
            Self::watch_signals(self, source)
        }

        fn take_signals(&mut self) -> Vec<Signal> {
            Self::take_signals(self)
        }

        fn dispatch(&mut self, until: Option<Time>) -> anyhow::Result<()> {
            Self::dispatch(self, until)
        }

        fn finish(self) -> Recorder {
            Self::finish(self)
        }
    };
}

impl Service for Server {
    const AWAITED_WHILE: &str = "has a window or may open one";

    fn awaited_processes(&self) -> impl Iterator<Item = u32> {
        self.window_owners()
    }

    fn own_process(&self) -> Option<u32> {
        self.xwayland_pid()
    }

    fn take_quit_request(&mut self) -> bool {
        Self::take_quit_request(self)
    }

    own_methods!();
}

impl Service for Proxy {
    const AWAITED_WHILE: &str = "is connected to the desktop or may connect";

    /// With or without a window, as the end of the proxy would end the process's connection.
    fn awaited_processes(&self) -> impl Iterator<Item = u32> {
        self.connected_processes()
    }

    fn own_process(&self) -> Option<u32> {
        None
    }

    fn take_quit_request(&mut self) -> bool {
        false
    }

    own_methods!();
}
