//! The layer's frame-counter interface, as `include/flipscope.h` declares it for C.
//!
//! Outside the layer's own build, only the parts that the demo calls are compiled.

use std::ffi::CStr;

use ash::vk;

/// How to interpret [`FlipscopeFrame::target`].
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TargetKind(pub u32);

#[cfg(any(feature = "layer", test))]
impl TargetKind {
    /// No target, unless a Vulkan extension gives one.
    pub const NONE: Self = Self(0);
    /// Not before this vblank.
    pub const MSC: Self = Self(1);
    /// Not sooner than this many vblanks after the previous frame.
    pub const AFTER_PREVIOUS: Self = Self(2);
}

/// How a frame's picture was made.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameType(pub u32);

impl FrameType {
    pub const APPLICATION: Self = Self(0);
    pub const GENERATED: Self = Self(1);
}

/// Describes a swapchain's next present. Times are nanoseconds on `CLOCK_MONOTONIC`, or 0 for none.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlipscopeFrame {
    pub id: u64,
    pub input_time: u64,
    pub animation_time: u64,
    pub target: u64,
    pub target_kind: TargetKind,
}

/// A recent vblank and the refresh period, or under adaptive refresh a recent tick and its period.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlipscopeClock {
    pub msc: u64,
    pub time: u64,
    pub period_picos: u64,
    pub epoch: u32,
    pub variable: vk::Bool32,
}

/// The outcome of a described frame. If it was not `shown`, only `id` and `ready_time` can be set.
#[cfg(any(feature = "layer", test))]
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlipscopeFrameResult {
    pub id: u64,
    pub msc: u64,
    pub time: u64,
    pub earliest_time: u64,
    pub margin: u64,
    pub ready_time: u64,
    pub shown: vk::Bool32,
    pub flags: u32,
}

pub const DESCRIBE_FRAME: &CStr = c"vkDescribeFrameFLIPSCOPE";
pub type DescribeFrame =
    unsafe extern "system" fn(vk::Device, vk::SwapchainKHR, *const FlipscopeFrame) -> vk::Result;

pub const SET_FRAME_TYPE: &CStr = c"vkSetFrameTypeFLIPSCOPE";
pub type SetFrameType = unsafe extern "system" fn(vk::Device, vk::SwapchainKHR, FrameType) -> vk::Result;

pub const GET_CLOCK: &CStr = c"vkGetClockFLIPSCOPE";
pub type GetClock =
    unsafe extern "system" fn(vk::Device, vk::SwapchainKHR, *mut FlipscopeClock) -> vk::Result;

#[cfg(any(feature = "layer", test))]
pub const GET_FRAME_RESULTS: &CStr = c"vkGetFrameResultsFLIPSCOPE";
#[cfg(any(feature = "layer", test))]
pub type GetFrameResults = unsafe extern "system" fn(
    vk::Device,
    vk::SwapchainKHR,
    *mut u32,
    *mut FlipscopeFrameResult,
) -> vk::Result;
