//! Tests the Vulkan layer with real apps.
//!
//! The headless tests run on the wall clock and so assert only invariants. `kms` asserts timing, on the
//! guest's counted clock.

pub mod client;
#[path = "../support/mod.rs"]
pub mod support;

mod checks;
mod concurrency;
mod counted_reads;
mod display_timing;
mod fake_driver;
mod foreign_windows;
mod frame_counter;
mod frame_start;
mod kms;
mod lifecycle;
mod loading;
mod observed_x11;
mod present_timing;
mod reasons;
mod scenario;
mod stalls;
mod swapchains;
mod undisturbed;
mod unwinding;
mod validation;
mod warnings;
mod x11;
