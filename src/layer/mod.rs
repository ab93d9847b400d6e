//! The Vulkan layer, which gives apps every present-timing extension on top of any driver.
//!
//! `logic` tracks the frames and makes the decisions, `connection` speaks Wayland to the compositor,
//! and `vulkan` holds the entry points that the loader calls.

pub mod api;
#[cfg(any(feature = "layer", test))]
mod connection;
#[cfg(feature = "cli")]
pub mod install;
#[forbid(unsafe_code)]
#[cfg_attr(
    not(any(feature = "layer", test)),
    allow(dead_code, unused_imports, reason = "the program uses only a few rules, in the simulator")
)]
pub mod logic;
#[cfg(any(feature = "layer", test))]
mod vulkan;

#[cfg(any(feature = "layer", test))]
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Names the socket that the layer uses for X11 windows. An X11 app may have no `WAYLAND_DISPLAY`.
pub const X11_SOCKET_VARIABLE: &str = "FLIPSCOPE_X11_SOCKET";

/// Locks `mutex` even if it is poisoned, so that a panic fails one Vulkan call and not all later ones.
#[cfg(any(feature = "layer", test))]
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
