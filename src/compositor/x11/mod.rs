//! Starts Xwayland when the first X11 client connects, and carries on without it if it exits.

mod stand_in;
mod windows;

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::Arc;

use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction, RegistrationToken};
use wayland_server::Client;

pub use self::stand_in::Crop;
use self::stand_in::StandIn;
use super::{Compositor, limits};
use crate::protocol::server::flipscope_x11_v1::FlipscopeX11V1;
use crate::record::FallbackKind;
use crate::scheduler::SurfaceId;
use crate::x11::{DisplaySocket, Report, WindowList, Wishes, Xwayland};

/// An Xwayland that has exited is started again for the next client, but not for ever.
const MAX_STARTS: u32 = 8;

#[derive(Default)]
pub struct X11State {
    /// `None` with `--no-xwayland`, and once Xwayland has failed to start.
    display: Option<DisplaySocket>,
    /// The event sources of the listening sockets or, while Xwayland runs, of its reports.
    sources: Vec<RegistrationToken>,
    running: Option<(Arc<Xwayland>, Client)>,
    starts: u32,
    list: WindowList,
    wishes: Wishes,
    stand_ins: BTreeMap<SurfaceId, StandIn>,
    has_recorded_unjoined: bool,
}

impl X11State {
    pub fn xwayland_pid(&self) -> Option<u32> {
        self.running.as_ref()?.0.pid.get().copied()
    }

    /// Passes a change on to the window manager.
    pub fn wish(&mut self, change: impl FnOnce(&mut Wishes)) {
        let Some((xwayland, _)) = &self.running else { return };
        let old = self.wishes.clone();
        change(&mut self.wishes);
        if self.wishes != old {
            xwayland.wishes.put(self.wishes.clone());
        }
    }
}

impl Compositor {
    pub(super) fn offer_x11(&mut self, display: DisplaySocket) {
        self.display.create_global::<Self, FlipscopeX11V1, _>(1, ());
        self.x11.display = Some(display);
        self.listen_for_x11_clients();
    }

    /// Calls `handler` whenever one of `fds` is readable, in place of any earlier handler.
    fn watch_for_x11(&mut self, fds: &[impl AsFd], handler: fn(&mut Self)) -> std::io::Result<()> {
        self.x11.sources.drain(..).for_each(|source| self.loop_handle.remove(source));
        for fd in fds {
            let source = Generic::new(fd.as_fd().try_clone_to_owned()?, Interest::READ, Mode::Level);
            let inserted = self.loop_handle.insert_source(source, move |_, _, state| {
                handler(state);
                Ok(PostAction::Continue)
            });
            self.x11.sources.push(inserted.map_err(|error| error.error)?);
        }
        Ok(())
    }

    fn listen_for_x11_clients(&mut self) {
        let Some(display) = self.x11.display.take() else { return };
        match self.watch_for_x11(&display.listeners, Self::start_xwayland) {
            Ok(()) => self.x11.display = Some(display),
            Err(error) => self.give_up_x11(&format!("{error}; raise `ulimit -n`")),
        }
    }

    fn start_xwayland(&mut self) {
        let Some(display) = self.x11.display.as_ref().filter(|_| self.x11.running.is_none()) else { return };
        self.x11.starts += 1;
        if self.x11.starts > MAX_STARTS {
            return self.give_up_x11(&format!("it has exited {MAX_STARTS} times"));
        }
        let started = Xwayland::start(display).and_then(|(xwayland, stream)| {
            self.watch_for_x11(&[&xwayland.reports], Self::read_x11_report)?;
            Ok((xwayland, self.accept_xwayland(stream)?))
        });
        match started {
            Ok(running) => self.x11.running = Some(running),
            Err(error) => self.give_up_x11(&format!("{error}; raise `ulimit -n` and `ulimit -u`")),
        }
    }

    /// Closes the sockets, so that the waiting client fails, or turns to Wayland.
    fn give_up_x11(&mut self, why: &str) {
        self.record_fallback(
            FallbackKind::NoXwayland.because(format!("an app tried X11, but Xwayland did not start: {why}")),
        );
        self.x11.sources.drain(..).for_each(|source| self.loop_handle.remove(source));
        self.x11.display = None;
    }

    fn read_x11_report(&mut self) {
        let Some(report) = self.x11.running.as_ref().and_then(|(xwayland, _)| xwayland.reports.take()) else {
            return;
        };
        match report {
            Report::Windows(list) => self.x11.list = list,
            Report::DidNotStart(why) => {
                self.forget_xwayland();
                self.give_up_x11(&why);
            }
            Report::Exited(last_words) => {
                self.forget_xwayland();
                let detail = format!(
                    "Xwayland exited, and its clients lost their windows; it last said {last_words:?}"
                );
                self.record_fallback(FallbackKind::XwaylandExited.because(detail));
                self.listen_for_x11_clients();
            }
        }
        self.update_x11_windows();
    }

    fn forget_xwayland(&mut self) {
        self.x11.list = WindowList::default();
        self.x11.wishes = Wishes::default();
        self.orphan_stand_ins();
        if let Some((_, client)) = self.x11.running.take() {
            let message = "the window manager has lost its connection".to_owned();
            limits::disconnect(&self.display, &client, limits::ERROR_IMPLEMENTATION, message);
        }
    }
}
