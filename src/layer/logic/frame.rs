//! One frame: what the app asked for, what the compositor is told, and what became of it.

use super::display::{Aim, Target};
use crate::timing::{Msc, PresentMode, Span, Time};

/// Names a frame in the compositor's events.
pub type Serial = u32;

/// One swapchain's part of a `vkQueuePresentKHR`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Present {
    pub image: u32,
    pub called: Time,
    /// A new mode for this frame and those after it.
    pub mode: Option<PresentMode>,
    /// From either present_id extension, or 0.
    pub id: u64,
    pub google: Option<GoogleTime>,
    /// From VK_EXT_present_timing.
    pub target: Option<Target>,
    pub query: Option<Query>,
}

/// A `VkPresentTimeGOOGLE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GoogleTime {
    pub id: u32,
    /// Zero for no target.
    pub desired: Time,
}

/// What the app says of its next frame through the frame-counter interface.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tag {
    pub id: u64,
    pub target: Option<Target>,
    pub input: Option<Time>,
    pub animation: Option<Time>,
}

/// A request for a VK_EXT_present_timing record, with the values that the record echoes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    pub stages: Stages,
    pub target: u64,
    pub domain_id: u64,
}

bitflags::bitflags! {
    /// `VkPresentStageFlagsEXT`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Stages: u32 {
        const QUEUE_OPERATIONS_END = 1;
        const REQUEST_DEQUEUED = 2;
        const FIRST_PIXEL_OUT = 4;
        const FIRST_PIXEL_VISIBLE = 8;
    }
}

impl Stages {
    /// No one tells us how long the panel takes to light a pixel.
    pub const MEASURED: Self = Self::all().difference(Self::FIRST_PIXEL_VISIBLE);
}

/// The client's own timestamps for a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamps {
    pub acquire_begin: Option<Time>,
    pub acquire: Option<Time>,
    pub input: Option<Time>,
    pub animation: Option<Time>,
    pub present: Option<Time>,
}

/// A frame as the compositor is told it.
#[derive(Clone, Copy, Debug)]
pub struct Description {
    pub serial: Serial,
    pub mode: PresentMode,
    pub label: u64,
    pub aim: Option<Aim>,
    pub min_interval: Option<u32>,
    pub stamps: Stamps,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flip {
    pub time: Time,
    pub msc: Msc,
    pub earliest: Time,
    pub margin: Span,
    pub flags: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Shown(Flip),
    Discarded,
}

impl Outcome {
    pub fn flip(self) -> Option<Flip> {
        match self {
            Self::Shown(flip) => Some(flip),
            Self::Discarded => None,
        }
    }
}
