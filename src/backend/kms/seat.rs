//! The seat and its devices: libseat, udev and libinput behind one descriptor.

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

/// logind grants a session a moment after it is opened.
const ACTIVATION: Span = Span::from_millis(2_000);

/// What happened since the last look.
#[derive(Default)]
pub struct News {
    pub paused: bool,
    pub resumed: bool,
    pub has_input: bool,
    /// The DRM devices whose connectors may have changed.
    pub changed: Vec<libc::dev_t>,
}

/// libinput closes its devices through the session, which lives in the loop, so the order of the fields matters.
pub struct Seat {
    pub libinput: Libinput,
    session: LibSeatSession,
    sources: EventLoop<'static, News>,
}

impl Seat {
    pub fn open() -> anyhow::Result<Self> {
        let (session, notifier) = LibSeatSession::new().map_err(|error| {
            anyhow!("no seat, or it is busy ({error}); log in on a free text console with logind or seatd running, or use --backend nested")
        })?;
        let sources = EventLoop::try_new()?;
        let on_session = |event, _: &mut (), news: &mut News| match event {
            SessionEvent::PauseSession => news.paused = true,
            SessionEvent::ActivateSession => news.resumed = true,
        };
        sources.handle().insert_source(notifier, on_session).map_err(|error| error.error)?;
        let on_device = |event, _: &mut (), news: &mut News| {
            if let UdevEvent::Changed { device_id } = event {
                news.changed.push(device_id);
            }
        };
        let udev = UdevBackend::new(session.seat()).context("udev is not available")?;
        sources.handle().insert_source(udev, on_device).map_err(|error| error.error)?;

        let libinput = Libinput::new_with_udev(LibinputSessionInterface::from(session.clone()));
        let mut seat = Self { libinput, session, sources };
        let give_up = now() + ACTIVATION;
        while !seat.is_active() {
            if now() >= give_up {
                bail!(
                    "the seat is busy: another session has the display; switch to this console, or use --backend nested"
                );
            }
            seat.sources.dispatch(Duration::from(give_up - now()), &mut News::default())?;
        }
        seat.libinput
            .udev_assign_seat(&seat.session.seat())
            .map_err(|()| anyhow!("libinput cannot use the seat; check that udev runs"))?;
        seat.watch(seat.libinput.as_fd(), |news| news.has_input = true)?;
        Ok(seat)
    }

    /// Makes the seat's descriptor readable whenever `fd` is.
    pub fn watch(&self, fd: BorrowedFd, note: fn(&mut News)) -> anyhow::Result<()> {
        let source = Generic::new(fd.try_clone_to_owned()?, Interest::READ, Mode::Level);
        let inserted = self.sources.handle().insert_source(source, move |_, _, news| {
            note(news);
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

    pub fn news(&mut self) -> anyhow::Result<News> {
        let mut news = News::default();
        self.sources.dispatch(Duration::ZERO, &mut news)?;
        if news.paused {
            self.libinput.suspend();
        }
        if news.resumed && self.is_active() && self.libinput.resume().is_err() {
            warn!("libinput did not resume");
        }
        if news.has_input {
            self.libinput.dispatch().unwrap_or_else(|error| warn!("libinput: {error}"));
        }
        Ok(news)
    }
}

impl AsFd for Seat {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.sources.as_fd()
    }
}
