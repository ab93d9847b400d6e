//! The layer's state and decisions. This module does no I/O, reads no clock and uses no Vulkan type.

mod calls;
mod display;
mod frame;
mod frame_start;
mod gpu_work;
mod results;
mod target;
mod tracker;

pub use calls::{CallKind, CallLog, CallRun};
pub use display::{DisplayClock, WhatIfSettings};
pub use frame::{
    ClientTimestamps, FrameDescription, FrameEvidence, FrameTag, GooglePresentTime, PresentOutcome,
    PresentRequest, PresentStages, Presentation, Serial, ThreadUsage, TimingQuery,
};
pub use frame_start::{Markers, QueueActivity, StartEvidence, StartSource, ThreadMark, ThreadSample};
pub use gpu_work::{GpuClock, GpuWork};
pub use results::{QueueFull, ReadOptions, ResultQueue, TimingRecord};
#[cfg(feature = "cli")]
pub use target::{DEFAULT_SNAP, map_target};
pub use target::{MappedTarget, PresentTarget};
#[cfg(feature = "cli")]
pub use tracker::holds_an_image;
pub use tracker::{OutOfDate, PresentTracker, SurfaceKey, SwapchainKey};
