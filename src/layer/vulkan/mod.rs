//! The functions that the loader calls.
//!
//! Their pointer arguments are declared as references where Vulkan's valid usage makes them so. In
//! the `SAFETY` comments, "valid usage" is the app's promise to keep those rules.

mod acquire;
mod calibration;
mod chain;
mod device;
mod extensions;
mod ffi;
mod frame_counter;
mod instance;
#[cfg(test)]
mod layout_tests;
mod loader;
mod maintenance;
mod modes;
mod objects;
mod present;
mod queries;
mod surface;
mod swapchain;
mod types;
