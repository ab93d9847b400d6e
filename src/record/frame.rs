//! The record of one frame.

use serde::{Deserialize, Serialize};

use super::Source;
use crate::timing::{Msc, Period, PresentMode, Span, Time};

/// One commit with a new buffer, from acquire to flip.
///
/// A stage that it never reached is absent, and so is a time that the client did not report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Frame {
    /// The id of its [`Surface`](super::Surface).
    pub surface: u64,
    /// Counts the surface's frames from 0.
    pub index: u64,
    /// The app's own label for the frame. Absent if it gave none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub present_id: Option<u64>,
    /// Its present mode. Without the layer: `fifo` if it set a fifo barrier, `immediate` if it allowed
    /// tearing, else `mailbox`.
    pub mode: PresentMode,
    /// What became of it.
    pub outcome: Outcome,

    /// Claimed by the client: whether the app rendered it or generated it from others.
    #[serde(default, skip_serializing_if = "FrameType::is_application")]
    pub frame_type: FrameType,
    /// Claimed by the client: when the app asked for an image.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acquire_begin: Option<Time>,
    /// Claimed by the client: when the app got the image.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acquire: Option<Time>,
    /// Claimed by the client: when the app polled input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input: Option<Time>,
    /// Claimed by the client: when the app began the frame, if it gave no `input` and there is better evidence
    /// than `acquire`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub began: Option<Time>,
    /// The evidence for [`Frame::start`]. Recordings may leave it out; [`Frame::source_of_start`] always has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_source: Option<StartSource>,
    /// Claimed by the client: the moment that the frame depicts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub animation: Option<Time>,
    /// Claimed by the client: when the app called present.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub present: Option<Time>,
    /// Claimed by the client: the handle of the swapchain that it presented to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub swapchain: Option<u64>,
    /// Claimed by the client: the id of the thread that called present, as its process knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thread: Option<u32>,
    /// Claimed by the client: when the last present to the surface returned. Absent if another thread made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu_start: Option<Time>,
    /// Claimed by the client: how long `thread` was on a CPU from `cpu_start` until `present`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu_time: Option<Span>,
    /// Claimed by the client: how long `thread` waited for a CPU in that time. The layer leaves it out where it
    /// cannot have been long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub runqueue_time: Option<Span>,
    /// Claimed by the client: when the app first submitted commands for the frame, to the queue that presents.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_submit: Option<Time>,
    /// Under `observe`: when the host answered the frame callback of the previous frame's commit, if that was before
    /// this frame's commit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frame_callback: Option<Time>,
    /// When the commit reached the compositor or, under `observe`, the proxy. There, for a synchronized subsurface,
    /// it is the parent's commit that applied it.
    pub commit: Time,
    /// When the buffer's fences signalled. Equal to `commit` if they already had, or there were none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready: Option<Time>,
    /// When the first latch that tried to show it was planned to begin. If the compositor woke too late for a
    /// vblank that the frame could have made, this and `latch_msc` refer to that vblank.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latch_due: Option<Time>,
    /// When that latch really began.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latch: Option<Time>,
    /// When that latch's composition was done or, with GLES, handed to the GPU.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub composed: Option<Time>,
    /// When the GPU finished that composition. Absent unless that was after `composed`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu_composed: Option<Time>,
    /// When its flip was handed to the display.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub submit: Option<Time>,
    /// When its first pixel was scanned out. Absent if it was not shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flip: Option<Time>,
    /// When the compositor knew the outcome and sent it to the client.
    pub answered: Time,

    /// The time that the client asked for. A relative target is resolved against the previous frame. Absent
    /// without a time target, except that under variable refresh a number of vblanks becomes a time too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target_time: Option<Time>,
    /// The first vblank that was sure not to be before its target. Absent without a target, and for a time
    /// target under variable refresh.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target_msc: Option<Msc>,
    /// Whether the next commit did nothing but wait for the fifo barrier, as Mesa's does. Only for a frame with a
    /// commit-timing timestamp and a fifo barrier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub empty_commit_follows: Option<bool>,
    /// The first vblank that it could have made without its target, given when it was ready and when the
    /// frame before it was shown. Absent if it was not shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub earliest_msc: Option<Msc>,
    /// The vblank that its first latch was meant for. Absent if it was never latched.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latch_msc: Option<Msc>,
    /// The vblank at which it was shown; for a torn flip, the refresh in progress. Absent if it was not
    /// shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msc: Option<Msc>,
    /// How long before the deadline of `earliest_msc` it was ready. Never negative, and absent if it was not
    /// shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub margin: Option<Span>,
    /// How long before a vblank a frame had to be ready, as estimated at `ready`. Absent if `ready` is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lead: Option<Span>,
    /// How long before a vblank the display was believed to need the flip. Part of `lead`, and absent if
    /// that is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guard: Option<Span>,
    /// The refresh period as measured at `answered`; under variable or adaptive refresh, the shortest.
    #[serde(rename = "period_ps")]
    pub period: Period,
    /// Under adaptive refresh, the tick as measured at `answered`. The frame's MSCs then count ticks.
    #[serde(rename = "tick_ps", skip_serializing_if = "Option::is_none")]
    pub tick: Option<Period>,
    /// How many of the surface's earlier frames had no outcome yet at its commit.
    pub queued: u32,

    /// Where `flip` and `msc` came from. If absent, see [`Header::timestamps`](super::Header::timestamps).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timestamps: Option<Source>,
    /// Whether it was flipped between vblanks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub torn: bool,
    /// Under `observe`: whether the host vouched for no fixed refresh rate when it showed the frame.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub variable_refresh: bool,
    /// Under `observe`: the host's number for the output that showed it. Absent if the host named none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<u32>,
    /// Under `observe`: whether the window was hidden at some time between the previous frame's commit and `answered`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_hidden: bool,
    /// For a torn flip on a simulated display, the line at which it tore. Otherwise absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scanline: Option<u32>,
    /// How it reached the display. Absent if it was not shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<Path>,
    /// Why it was composed and not scanned out directly. Absent unless `path` is [`Path::Composed`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_reason: Option<PathReason>,
}

impl Frame {
    /// The time from which latency is measured: the first of `input`, `began`, `acquire` and `commit` that it has.
    pub fn start(&self) -> Time {
        self.input.or(self.began).or(self.acquire).unwrap_or(self.commit)
    }

    /// The evidence for [`Self::start`].
    pub fn source_of_start(&self) -> StartSource {
        match self {
            Self { input: Some(_), .. } => StartSource::Input,
            Self { began: Some(_), start_source: Some(source), .. } => *source,
            Self { acquire: Some(_), .. } => StartSource::Acquire,
            _ => StartSource::Commit,
        }
    }

    /// When the app handed it over: the call to present, else the commit.
    pub fn presented(&self) -> Time {
        self.present.unwrap_or(self.commit)
    }

    /// When its rendering was known to be done: `ready`, else the commit.
    pub fn finished(&self) -> Time {
        self.ready.unwrap_or(self.commit)
    }

    /// Whether the client aimed it at a time or a vblank.
    pub fn has_target(&self) -> bool {
        self.target_time.is_some() || self.target_msc.is_some()
    }

    /// When it was shown, if it was.
    pub fn shown(&self) -> Option<Time> {
        self.flip.filter(|_| self.outcome == Outcome::Presented)
    }
}

#[cfg(feature = "cli")]
impl Frame {
    pub(crate) fn is_generated(&self) -> bool {
        !self.frame_type.is_application()
    }

    /// From its start to its flip. A generated frame has none, as it brings no input of its own to the screen.
    pub(crate) fn latency(&self) -> Option<Span> {
        self.shown().filter(|_| !self.is_generated()).map(|flip| flip - self.start())
    }

    /// When it was handed over and the driver had stopped waiting, inside the present call, for a frame callback.
    pub(crate) fn unthrottled(&self) -> Time {
        self.frame_callback.map_or(self.presented(), |callback| callback.max(self.presented()))
    }

    /// When composition was done. A flip that had to wait for the GPU counts as composed once it was also submitted.
    pub(crate) fn composition_end(&self) -> Option<Time> {
        if self.gpu_composed.is_some() { self.flippable() } else { self.composed }
    }

    /// From when the display could show it: its flip was submitted, and the GPU had finished composing.
    pub(crate) fn flippable(&self) -> Option<Time> {
        self.submit.max(self.gpu_composed)
    }

    /// The time from one MSC to the next: the tick, or else the refresh period.
    pub(crate) fn msc_period(&self) -> Period {
        self.tick.unwrap_or(self.period)
    }

    /// For how many MSCs a frame stays on screen at the display's highest rate.
    pub(crate) fn shortest_hold(&self) -> i64 {
        self.period.in_ticks(self.tick).into()
    }
}

/// How a frame's picture was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FrameType {
    /// The app rendered it. Such a frame is also called real.
    #[default]
    Application,
    /// It was interpolated or extrapolated from real frames.
    Generated,
}

impl FrameType {
    fn is_application(&self) -> bool {
        *self == Self::Application
    }
}

/// The evidence for when a frame began, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StartSource {
    /// The app said when it polled input.
    Input,
    /// A `VK_NV_low_latency2` marker for sampling input, or else for starting the simulation.
    LatencyMarker,
    /// The end of the `vkAntiLagUpdateAMD` that comes before input.
    AntiLag,
    /// The end of a wait for an earlier present.
    PresentWait,
    /// The frame's first queue submission, less the CPU time that led up to it.
    Submit,
    /// The end of acquire.
    Acquire,
    /// Nothing earlier than the commit is known.
    Commit,
}

#[cfg(feature = "cli")]
impl StartSource {
    /// In the order of the discriminants, so that a source can index an array.
    pub(crate) const ALL: [Self; 7] = [
        Self::Input,
        Self::LatencyMarker,
        Self::AntiLag,
        Self::PresentWait,
        Self::Submit,
        Self::Acquire,
        Self::Commit,
    ];
}

/// What became of a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// It was shown.
    ///
    /// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
    #[default]
    Presented,
    /// A newer frame took its place.
    Replaced,
    /// Its surface could not be seen, or its flip was never reported.
    Hidden,
    /// Its surface, or the session, ended first.
    Destroyed,
}

/// How a frame reached the display.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Path {
    /// Copied into the compositor's own buffer.
    Composed,
    /// The display read the client's buffer.
    Scanout,
}

/// Why a frame was not scanned out directly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PathReason {
    /// The backend has no plane for direct scan-out.
    Backend,
    /// `--no-scanout` was given.
    Forbidden,
    /// The buffer is not a dmabuf.
    NotDmabuf,
    /// The buffer does not cover the output pixel for pixel, or is translucent.
    NotFullScreen,
    /// Something is drawn above it.
    Overlapped,
    /// The device or the host compositor refused the buffer.
    Refused,
    /// The buffer was handed to the host compositor, which did not report that it scanned it out.
    PassedThrough,
    /// The host compositor has yet to import the buffer, to release it, or to show the window.
    HostNotReady,
}
