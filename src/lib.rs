//! An oscilloscope for frame presentation on Linux.
//!
//! The program is described in the README. As a library, with `default-features = false`, the crate
//! offers the time types, the pacing strategies and, with the `record` feature, the recording format.

pub mod pacer;
#[cfg(feature = "record")]
pub mod record;
pub mod timing;

#[cfg(feature = "cli")]
mod analysis;
#[cfg(feature = "cli")]
mod backend;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod compositor;
#[cfg(feature = "cli")]
mod demo;
#[cfg(feature = "cli")]
mod hud;
#[cfg(any(feature = "cli", feature = "layer"))]
mod layer;
#[cfg(feature = "cli")]
mod probe;
#[cfg(any(feature = "cli", feature = "layer"))]
mod protocol;
#[cfg(feature = "cli")]
mod proxy;
#[cfg(feature = "cli")]
mod recorder;
#[cfg(feature = "cli")]
mod render;
#[cfg(feature = "cli")]
mod report;
#[cfg(feature = "cli")]
mod sampler;
#[cfg(feature = "cli")]
mod scenario;
#[cfg(feature = "cli")]
mod scheduler;
#[cfg(feature = "cli")]
mod self_test;
#[cfg(feature = "cli")]
mod session;
#[cfg(feature = "cli")]
mod sim;
#[cfg(any(feature = "cli", feature = "layer"))]
mod sys;
#[cfg(feature = "cli")]
mod x11;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
