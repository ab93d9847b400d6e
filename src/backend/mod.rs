//! The display backends: KMS, nested and headless. Each shows a frame and reports its flip, and leaves all
//! scheduling to the compositor.

pub mod dmabuf_client;
mod headless;
mod host_clock;
mod input;
mod interface;
mod kms;
mod nested;
mod select;

pub use host_clock::HostClock;
pub use input::{DeviceInput, InputEvent};
pub use interface::{Backend, BackendEvent, BackendOptions, Composition, FlipReport, OutputInfo};
#[cfg(test)]
pub use kms::fake;
pub use kms::{Card, Connector, MODULES, is_firmware_framebuffer, missing_nvidia_module, why_not_atomic};
pub use nested::{HostTiming, Presented, host_has_presentation_time};
pub use select::{BackendChoice, OpenedBackend, open};
