//! An oscilloscope for frame presentation on Linux.
//!
//! The program is described in the README. As a library, with `default-features = false`, the crate
//! offers the time types, the pacing strategies and, with the `record` feature, the recording format.

pub mod pacer;
#[cfg(feature = "record")]
pub mod record;
pub mod timing;

#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod os;
#[cfg(any(feature = "cli", feature = "layer"))]
mod protocol;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
