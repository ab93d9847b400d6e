//! The data of one frame: the app's request, the description sent to the compositor, and the outcome.

use super::calls::CallRun;
use super::frame_start::{StartEvidence, StartSource};
use super::gpu_work::GpuWork;
use super::target::{MappedTarget, PresentTarget};
use crate::timing::{Msc, PresentMode, Span, Time};

/// Identifies a frame in the compositor's events.
pub type Serial = u32;

/// One swapchain's part of a `vkQueuePresentKHR`.
#[derive(Clone, Copy, Debug, Default)]
pub struct PresentRequest {
    pub image_index: u32,
    /// When the app called `vkQueuePresentKHR`.
    pub called_at: Time,
    /// A new present mode for this frame and the following ones.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainPresentModeInfoKHR.html>
    pub mode: Option<PresentMode>,
    /// The id from VK_KHR_present_id or VK_KHR_present_id2, or 0 for none.
    pub id: u64,
    pub google: Option<GooglePresentTime>,
    /// The target from VK_EXT_present_timing.
    pub target: Option<PresentTarget>,
    pub query: Option<TimingQuery>,
    pub start_evidence: StartEvidence,
}

/// What the app has done since its last present.
#[derive(Debug, Default)]
pub struct FrameEvidence {
    /// The thread that presents.
    pub thread: u32,
    pub usage: Option<ThreadUsage>,
    pub calls: Vec<CallRun>,
    /// The frames that the GPU has finished.
    pub gpu: Vec<GpuWork>,
}

/// What a thread has used since its last present returned.
#[derive(Clone, Copy, Debug)]
pub struct ThreadUsage {
    pub since: Time,
    pub cpu_time: Span,
    pub runqueue_time: Option<Span>,
}

/// The app's id and target for a frame under VK_GOOGLE_display_timing.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimeGOOGLE.html>
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GooglePresentTime {
    pub id: u32,
    /// Zero for no target.
    pub desired: Time,
}

/// The values that the app gave for its next frame with `vkDescribeFrameFLIPSCOPE`.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameTag {
    pub id: u64,
    pub target: Option<PresentTarget>,
    pub input: Option<Time>,
    pub animation: Option<Time>,
}

/// A request for a VK_EXT_present_timing record, with the values that the record echoes.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingInfoEXT.html>
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimingQuery {
    pub stages: PresentStages,
    pub target: u64,
    pub domain_id: u64,
}

bitflags::bitflags! {
    /// The stages of a present whose times an app can query.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentStageFlagBitsEXT.html>
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct PresentStages: u32 {
        const QUEUE_OPERATIONS_END = 1;
        const REQUEST_DEQUEUED = 2;
        const FIRST_PIXEL_OUT = 4;
        const FIRST_PIXEL_VISIBLE = 8;
    }
}

impl PresentStages {
    /// The stages that the layer reports. The time that the panel takes to light a pixel is unknown.
    pub const MEASURED: Self = Self::all().difference(Self::FIRST_PIXEL_VISIBLE);
}

/// The client's own timestamps for a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClientTimestamps {
    pub acquire_begin: Option<Time>,
    pub acquire: Option<Time>,
    pub input: Option<Time>,
    /// The frame's start, if it is neither `input` nor `acquire`.
    pub start: Option<(StartSource, Time)>,
    pub animation: Option<Time>,
    pub present: Option<Time>,
}

/// All that is sent to the compositor about a frame before its commit.
#[derive(Clone, Copy, Debug)]
pub struct FrameDescription {
    pub serial: Serial,
    pub mode: PresentMode,
    /// The mode that the app asked for, which a what-if switch may have replaced.
    pub app_mode: PresentMode,
    /// The app's own id for the frame, or 0.
    pub label: u64,
    pub target: Option<MappedTarget>,
    /// The minimum number of vblanks after the previous frame.
    pub min_interval: Option<u32>,
    pub stamps: ClientTimestamps,
    pub is_generated: bool,
}

/// The contents of a `flipscope_swapchain_v1.presented` event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presentation {
    pub time: Time,
    pub msc: Msc,
    /// The first vblank that the frame could have made without its target.
    pub earliest: Time,
    /// How long before the deadline of `earliest` the frame was ready.
    pub margin: Span,
    /// As in <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:enum:kind>.
    pub flags: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PresentOutcome {
    Presented(Presentation),
    Discarded,
}

impl PresentOutcome {
    pub fn presentation(self) -> Option<Presentation> {
        match self {
            Self::Presented(presentation) => Some(presentation),
            Self::Discarded => None,
        }
    }
}
