//! The entries that say what an app was doing: its slow Vulkan calls, its threads' states and stacks, and its GPU work.

use serde::{Deserialize, Serialize};

use crate::timing::{Span, Time};

/// Claimed by the client: one thread's consecutive Vulkan calls of one kind.
///
/// It comes before the first frame that was presented after `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Calls {
    /// The process, as in [`Surface::pid`](super::Surface::pid).
    pub pid: u32,
    /// The thread's id, as its process knows it.
    pub thread: u32,
    /// What the calls do.
    pub kind: CallKind,
    /// When the first call began.
    pub begin: Time,
    /// When the last call returned. A call that is under way during a present is cut there, and goes on in a
    /// later entry.
    pub end: Time,
    /// How much of that time was spent in the calls.
    pub busy: Span,
}

/// A group of Vulkan commands that can take long.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CallKind {
    /// Creating pipelines, shader modules or shader objects.
    #[default]
    Pipeline,
    /// Allocating, freeing, mapping or binding device memory.
    Memory,
    /// Waiting for a fence, a semaphore, a query, or an idle queue or device.
    GpuWait,
    /// Creating or destroying a swapchain.
    Swapchain,
}

/// The state of some of a process's threads at a moment when one of its frames was overdue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sample {
    /// The process, as in [`Surface::pid`](super::Surface::pid).
    pub pid: u32,
    /// When the threads were read.
    pub time: Time,
    /// The main thread first. Then the thread that presents, the busiest ones and those that wake most often.
    pub threads: Vec<ThreadSample>,
}

/// One thread of a [`Sample`]. The counters run from the start of the thread.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ThreadSample {
    /// The thread's id, as its process knows it.
    pub id: u32,
    /// Its name. The client chooses it, so it may hold any text.
    pub name: String,
    /// What it was doing.
    pub state: ThreadState,
    /// Its time on a CPU, which the kernel updates only at each tick.
    pub cpu_time: Span,
    /// The part of that time that it spent in the kernel, in steps of 10 ms.
    pub system_time: Span,
    /// Its time spent waiting for a CPU, without a wait that is still going on.
    pub runqueue_time: Span,
    /// How often it has given up its CPU by choice.
    pub sleeps: u64,
    /// How many bytes it has read and written.
    pub io_bytes: u64,
}

/// What a thread is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ThreadState {
    /// On a CPU, or waiting for one.
    Running,
    /// In uninterruptible sleep, or reading, writing or syncing a file.
    Io,
    /// In a timed sleep.
    Sleeping,
    /// Waiting for a futex, a pipe, a socket, a child or a device, or stopped.
    Blocked,
    /// Waiting for events in `poll`, `epoll` or `select`.
    Polling,
    /// Waiting, but the kernel does not tell flipscope for what.
    #[default]
    Unknown,
}

/// A thread's call stack at a moment when a frame was overdue. Looking up names takes time, so it can come after
/// that frame.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stack {
    /// The process, as in [`Surface::pid`](super::Surface::pid).
    pub pid: u32,
    /// The thread's id, as its process knows it.
    pub thread: u32,
    /// When the thread was stopped.
    pub time: Time,
    /// The functions, from the innermost. One without a symbol is `FILE+0xOFFSET`. They may hold any text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub functions: Vec<String>,
    /// How many of the innermost functions are in the system's libraries.
    #[serde(default)]
    pub in_libraries: u32,
    /// Why there are no functions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// Claimed by the client: a frame's work on the GPU, from timestamp queries. It can come after that frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GpuWork {
    /// The id of the frame's [`Surface`](super::Surface).
    pub surface: u64,
    /// The frame's [`present`](super::Frame::present), which identifies it.
    pub present: Time,
    /// When the GPU began the frame's first batch. Absent if the driver cannot relate its clock to the CPU's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub begin: Option<Time>,
    /// From then until it finished the last batch.
    pub duration: Span,
    /// How much of that time it spent on the frame's batches.
    pub busy: Span,
}

#[cfg(feature = "cli")]
impl GpuWork {
    pub(crate) fn is_of(&self, frame: &super::Frame) -> bool {
        (self.surface, Some(self.present)) == (frame.surface, frame.present)
    }
}
