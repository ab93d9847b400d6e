//! The Vulkan layer, driven by real apps. On the wall clock only invariants are asserted; `exact`
//! holds the timing, on KMS and the counted clock.

pub mod client;
#[path = "../support/mod.rs"]
pub mod support;

mod display_timing;
mod exact;
mod foreign;
mod frame_counter;
mod hard_cases;
mod loading;
mod native_driver;
mod present_timing;
mod scenario;
mod swapchains;
