//! The entry points that the Vulkan loader calls.
//!
//! A pointer argument is declared as a reference where Vulkan's valid usage rules make that sound. In
//! `SAFETY` comments, "valid usage" means that those rules oblige the app to pass valid arguments.
//!
//! A surface or swapchain is *managed* if it is on flipscope, and *foreign* if it is on another compositor or X
//! server. An extension is *native* if the driver has it.

mod acquire;
mod calibration;
mod chain;
mod device;
mod extensions;
mod ffi;
mod frame_counter;
mod frame_start;
mod gpu_timer;
mod instance;
#[cfg(test)]
mod layout_tests;
mod loader;
mod maintenance;
mod modes;
mod objects;
mod passive;
mod present;
mod queries;
mod queue;
mod surface;
mod swapchain;
mod thread_account;
mod timed_calls;
mod types;
mod unwind_table;
mod x11_surface;
mod x11_swapchain;
