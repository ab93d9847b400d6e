//! The reasons that an app can have for a late frame, with their names and descriptions.

use crate::timing::{Span, Time};

/// What the app was doing instead of presenting in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    PipelineCompile,
    Allocation,
    GpuWait,
    SwapchainRebuild,
    Computing,
    Starved,
    Io,
    Sleeping,
    Blocked,
    Unknown,
}

/// The reason for one `app_late` frame, and where to look for its stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Explanation {
    pub reason: Reason,
    /// How much longer than usual the app spent on it. If nothing was unusual, all the time that it spent on it.
    pub amount: Span,
    pub pid: Option<u32>,
    /// The thread on which the time was lost.
    pub thread: Option<u32>,
    /// Whether the frame's own thread waited for that one.
    pub on_other_thread: bool,
    /// The time was lost between these two moments.
    pub since: Time,
    pub until: Time,
}

impl Reason {
    /// In the order of the discriminants, so that a reason can index an array.
    pub const ALL: [Self; 10] = [
        Self::PipelineCompile,
        Self::Allocation,
        Self::GpuWait,
        Self::SwapchainRebuild,
        Self::Computing,
        Self::Starved,
        Self::Io,
        Self::Sleeping,
        Self::Blocked,
        Self::Unknown,
    ];

    /// Its name in JSON, CSV and gates.
    pub fn name(self) -> &'static str {
        self.text().0
    }

    /// What the app was doing, as words that follow "while".
    pub fn describe(self) -> &'static str {
        self.text().1
    }

    fn text(self) -> (&'static str, &'static str) {
        match self {
            Self::PipelineCompile => ("pipeline_compile", "creating pipelines"),
            Self::Allocation => ("allocation", "allocating or mapping device memory"),
            Self::GpuWait => ("gpu_wait", "waiting for the GPU"),
            Self::SwapchainRebuild => ("swapchain_rebuild", "rebuilding the swapchain"),
            Self::Computing => ("computing", "computing"),
            Self::Starved => ("starved", "waiting for a CPU"),
            Self::Io => ("io", "reading or writing files"),
            Self::Sleeping => ("sleeping", "sleeping"),
            Self::Blocked => ("blocked", "waiting for another thread or process"),
            Self::Unknown => ("unknown", "doing something that the evidence does not show"),
        }
    }
}

impl serde::Serialize for Reason {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
