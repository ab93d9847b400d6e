//! The record of one frame.

use serde::{Deserialize, Serialize};

use super::Source;
use crate::timing::{Msc, Period, PresentMode, Span, Time};

/// One commit with a new buffer, from acquire to flip. A stage that it never reached is absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Frame {
    /// The id of its [`Surface`](super::Surface).
    pub surface: u64,
    /// Counts the surface's frames from 0.
    pub index: u64,
    /// The app's own label for the frame.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub present_id: Option<u64>,
    /// How it waited. Without the layer: `fifo` if it set a fifo barrier, `immediate` if it allowed tearing,
    /// else `mailbox`.
    pub mode: PresentMode,
    /// What became of it.
    pub outcome: Outcome,

    /// Claimed by the client: the app asked for an image.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acquire_begin: Option<Time>,
    /// Claimed by the client: the app got the image.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acquire: Option<Time>,
    /// Claimed by the client: the app polled input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input: Option<Time>,
    /// Claimed by the client: the moment that the frame depicts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub animation: Option<Time>,
    /// Claimed by the client: the app called present.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub present: Option<Time>,
    /// The commit reached the compositor.
    pub commit: Time,
    /// The buffer's fences had signalled. Equal to `commit` if they already had, or there were none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready: Option<Time>,
    /// When the compositor meant to latch it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latch_due: Option<Time>,
    /// The compositor took it for a flip.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latch: Option<Time>,
    /// Composition had been done, or with GLES handed to the GPU.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub composed: Option<Time>,
    /// The flip had been handed to the display.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub submit: Option<Time>,
    /// Its first pixel went out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flip: Option<Time>,
    /// The compositor learnt the outcome and told the client.
    pub answered: Time,

    /// The time that the client asked for. A relative target is resolved against the previous frame.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target_time: Option<Time>,
    /// The first vblank that its target allowed. Under variable refresh a time target has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target_msc: Option<Msc>,
    /// The first vblank that it could have made without its target, given when it was ready and when the
    /// frame before it was shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub earliest_msc: Option<Msc>,
    /// The vblank that its latch was meant for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latch_msc: Option<Msc>,
    /// The vblank at which it was shown; for a torn flip, the refresh in progress.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msc: Option<Msc>,
    /// How long before the deadline of `earliest_msc` it was ready. Never negative.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub margin: Option<Span>,
    /// How long before a vblank a frame had to be ready, as of when this one was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lead: Option<Span>,
    /// How long before a vblank the display was believed to need the flip. Part of `lead`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guard: Option<Span>,
    /// The refresh period as measured when it was answered; under variable refresh, the shortest.
    #[serde(rename = "period_ps")]
    pub period: Period,
    /// How many of the surface's earlier frames were unanswered at its commit.
    pub queued: u32,

    /// Who vouches for `flip` and `msc`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timestamps: Option<Source>,
    /// Whether it was flipped between vblanks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub torn: bool,
    /// For a torn flip on a simulated display, the line at which it tore.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scanline: Option<u32>,
    /// How it reached the display.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<Path>,
    /// Why it was composed, not scanned out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_reason: Option<PathReason>,
}

impl Frame {
    /// Where latency counts from: the poll for input, else the end of acquire, else the commit.
    pub fn start(&self) -> Time {
        self.input.or(self.acquire).unwrap_or(self.commit)
    }

    /// When the app handed it over: the call to present, else the commit.
    pub fn presented(&self) -> Time {
        self.present.unwrap_or(self.commit)
    }

    /// When its rendering was known to be done.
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

/// What became of a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// It was shown.
    #[default]
    Presented,
    /// A newer frame took its place.
    Replaced,
    /// Its surface could not be seen.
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
    /// The backend has no plane to give.
    Backend,
    /// `--no-scanout` was given.
    Forbidden,
    /// The buffer is not a dmabuf.
    NotDmabuf,
    /// The buffer does not cover the output pixel for pixel, or is translucent.
    NotFullScreen,
    /// Something is drawn above it.
    Overlapped,
    /// The device refused the buffer.
    Refused,
}
