//! The seat and its devices: combines libseat, udev and libinput behind one file descriptor.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use calloop::generic::Generic;
use calloop::{EventLoop, Interest, Mode, PostAction};
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use smithay::backend::libinput::LibinputSessionInterface;
use smithay::backend::session::libseat::LibSeatSession;
use smithay::backend::session::{Event as SessionEvent, Session};
use smithay::backend::udev::{UdevBackend, UdevEvent};
use smithay::reexports::input::Libinput;
use tracing::warn;

use crate::sys::now;
use crate::timing::Span;

/// How long to wait for the session to become active, which logind does shortly after it is opened.
const ACTIVATION_TIMEOUT: Span = Span::from_millis(2_000);

/// What has happened since the last `KmsSeat::dispatch`.
#[derive(Default)]
pub struct SeatEvents {
    pub paused: bool,
    pub resumed: bool,
    pub has_input: bool,
    /// The DRM devices whose connectors may have changed.
    pub changed_devices: Vec<libc::dev_t>,
}

/// The field order matters: libinput closes its devices through the session, which the event loop keeps
/// alive.
pub struct KmsSeat {
    pub libinput: Libinput,
    session: LibSeatSession,
    event_loop: EventLoop<'static, SeatEvents>,
}

impl KmsSeat {
    pub fn open() -> anyhow::Result<Self> {
        let (session, notifier) = LibSeatSession::new().map_err(|error| {
            anyhow!("no seat, or it is busy ({error}); log in on a free text console with logind or seatd running, or use --backend nested")
        })?;
        let event_loop = EventLoop::try_new()?;
        let on_session = |event, _: &mut (), events: &mut SeatEvents| match event {
            SessionEvent::PauseSession => events.paused = true,
            SessionEvent::ActivateSession => events.resumed = true,
        };
        event_loop.handle().insert_source(notifier, on_session).map_err(|error| error.error)?;
        let on_device = |event, _: &mut (), events: &mut SeatEvents| {
            if let UdevEvent::Changed { device_id } = event {
                events.changed_devices.push(device_id);
            }
        };
        let udev = UdevBackend::new(session.seat()).context("udev is not available")?;
        event_loop.handle().insert_source(udev, on_device).map_err(|error| error.error)?;

        let libinput = Libinput::new_with_udev(LibinputSessionInterface::from(session.clone()));
        let mut seat = Self { libinput, session, event_loop };
        let deadline = now() + ACTIVATION_TIMEOUT;
        while !seat.is_active() {
            if now() >= deadline {
                bail!(
                    "the seat is busy: another session has the display; switch to this console, or use --backend nested"
                );
            }
            seat.event_loop.dispatch(Duration::from(deadline - now()), &mut SeatEvents::default())?;
        }
        seat.libinput
            .udev_assign_seat(&seat.session.seat())
            .map_err(|()| anyhow!("libinput cannot use the seat; check that udev runs"))?;
        seat.watch(seat.libinput.as_fd(), |events| events.has_input = true)?;
        Ok(seat)
    }

    /// Makes the seat's descriptor readable whenever `fd` is.
    pub fn watch(&self, fd: BorrowedFd, on_readable: fn(&mut SeatEvents)) -> anyhow::Result<()> {
        let source = Generic::new(fd.try_clone_to_owned()?, Interest::READ, Mode::Level);
        let inserted = self.event_loop.handle().insert_source(source, move |_, _, events| {
            on_readable(events);
            Ok(PostAction::Continue)
        });
        inserted.map(drop).map_err(|error| error.error.into())
    }

    pub fn is_active(&self) -> bool {
        self.session.is_active()
    }

    pub fn open_device(&mut self, path: &Path) -> anyhow::Result<OwnedFd> {
        let fd = self.session.open(path, OFlags::RDWR | OFlags::CLOEXEC | OFlags::NONBLOCK)?;
        // libseat chooses the flags itself.
        fcntl_setfl(&fd, fcntl_getfl(&fd)? | OFlags::NONBLOCK)?;
        rustix::io::fcntl_setfd(&fd, rustix::io::FdFlags::CLOEXEC)?;
        Ok(fd)
    }

    pub fn switch_vt(&mut self, vt: i32) {
        self.session.change_vt(vt).unwrap_or_else(|error| warn!("cannot switch to VT {vt}: {error}"));
    }

    pub fn dispatch(&mut self) -> anyhow::Result<SeatEvents> {
        let mut events = SeatEvents::default();
        self.event_loop.dispatch(Duration::ZERO, &mut events)?;
        if events.paused {
            self.libinput.suspend();
        }
        if events.resumed && self.is_active() {
            self.libinput.resume().unwrap_or_else(|()| warn!("libinput did not resume"));
        }
        if events.has_input {
            self.libinput.dispatch().unwrap_or_else(|error| warn!("libinput: {error}"));
        }
        Ok(events)
    }
}

impl AsFd for KmsSeat {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event_loop.as_fd()
    }
}
