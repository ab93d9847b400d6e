//! The Vulkan layer, which gives apps every present-timing interface on top of any driver.
//!
//! `logic` decides and keeps the books, `link` talks to the compositor, and `vulkan` is the glue
//! that the loader calls.

mod link;
#[forbid(unsafe_code)]
mod logic;
mod vulkan;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poisoning: a panic has already failed one call, and should not fail every later one.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
