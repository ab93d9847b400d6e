//! An oscilloscope for frame presentation on Linux.
//!
//! The program is described in the README. As a library, with `default-features = false`, the crate
//! offers the time types, the pacing strategies and, with the `record` feature, the recording format.

pub mod pacer;
#[cfg(feature = "record")]
pub mod record;
pub mod timing;

#[cfg(feature = "cli")]
mod alarm;
#[cfg(feature = "cli")]
mod backend;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod compositor;
#[cfg(feature = "cli")]
mod demo;
#[cfg(feature = "cli")]
mod inject;
#[cfg(any(feature = "layer", all(test, feature = "cli")))]
mod layer;
#[cfg(any(feature = "cli", feature = "layer"))]
mod layer_api;
#[cfg(feature = "cli")]
mod layer_files;
#[cfg(any(feature = "cli", feature = "layer"))]
mod os;
#[cfg(feature = "cli")]
mod probe;
#[cfg(feature = "cli")]
mod process;
#[cfg(any(feature = "cli", feature = "layer"))]
mod protocol;
#[cfg(feature = "cli")]
mod recorder;
#[cfg(feature = "cli")]
mod render;
#[cfg(feature = "cli")]
mod report;
#[cfg(feature = "cli")]
mod session;
#[cfg(feature = "cli")]
mod sim;
#[cfg(feature = "cli")]
mod values;
#[cfg(feature = "cli")]
mod workload;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
