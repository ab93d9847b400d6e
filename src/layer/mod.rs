//! The Vulkan layer, which gives apps every present-timing interface on top of any driver.
//!
//! `logic` decides and keeps the books, `link` talks to the compositor, and `vulkan` is the glue
//! that the loader calls.

pub mod api;
#[cfg(feature = "cli")]
pub mod install;
#[cfg(any(feature = "layer", test))]
mod link;
#[cfg(any(feature = "layer", test))]
#[forbid(unsafe_code)]
mod logic;
#[cfg(any(feature = "layer", test))]
mod vulkan;

#[cfg(any(feature = "layer", test))]
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poisoning: a panic has already failed one call, and should not fail every later one.
#[cfg(any(feature = "layer", test))]
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
