//! The compositor and the probe, tested from outside with real Wayland clients.

#[path = "../support/mod.rs"]
pub mod support;

mod rig;
