//! What the compositor and the window manager's thread tell each other.
//!
//! Each side overwrites its latest state, so neither ever waits for the other and no queue can grow.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};

use rustix::event::{EventfdFlags, eventfd};
use x11rb::protocol::xproto::Window;

use super::{WindowDescription, WindowPlace};
use crate::render::LogicalRect;

/// A mapped child of the root window.
#[derive(Clone, Debug)]
pub struct Toplevel {
    pub window: Window,
    /// The protocol id of Xwayland's `wl_surface` for it.
    pub surface_id: Option<u32>,
    pub rect: LogicalRect,
    /// False for a menu or a tooltip.
    pub takes_focus: bool,
    /// How often its client has asked for it to be raised.
    pub raise_count: u32,
    pub description: Arc<WindowDescription>,
}

#[derive(Clone, Debug, Default)]
pub struct WindowList {
    pub toplevels: Vec<Toplevel>,
    /// For each of [`Wishes::followed`].
    pub places: BTreeMap<Window, WindowPlace>,
}

/// From the window manager's thread.
pub enum Report {
    Windows(WindowList),
    /// With the cause and the remedy.
    DidNotStart(String),
    /// With its last words.
    Exited(String),
}

/// From the compositor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wishes {
    pub focus: Option<Window>,
    /// The windows that have a stand-in.
    pub followed: BTreeSet<Window>,
    /// How often the user has asked to toggle full screen, which applies to the focused window.
    pub fullscreen_toggles: u32,
}

/// Holds the newest value that one thread has for another. Its descriptor is readable while there is one.
pub struct Latest<T> {
    value: Mutex<Option<T>>,
    event: OwnedFd,
}

impl<T> Latest<T> {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            value: Mutex::new(None),
            event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        })
    }

    pub fn put(&self, value: T) {
        // The old value is dropped only after the lock is released.
        let _old = self.value.lock().unwrap_or_else(PoisonError::into_inner).replace(value);
        let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
    }

    pub fn take(&self) -> Option<T> {
        let _ = rustix::io::read(&self.event, &mut [0; 8]);
        self.value.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

impl<T> AsFd for Latest<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}
