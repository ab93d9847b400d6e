//! The stages of a frame, as every report names and bounds them.

use crate::record::Frame;
use crate::timing::{Span, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrameStage {
    Acquire,
    App,
    Gpu,
    Queue,
    Compose,
    Flip,
    Feedback,
}

impl FrameStage {
    /// In the order of the discriminants, so that a stage can index an array.
    pub const ALL: [Self; 7] =
        [Self::Acquire, Self::App, Self::Gpu, Self::Queue, Self::Compose, Self::Flip, Self::Feedback];

    /// The stages whose durations add up to a frame's latency.
    pub const LATENCY: [Self; 5] = [Self::App, Self::Gpu, Self::Queue, Self::Compose, Self::Flip];

    pub fn name(self) -> &'static str {
        self.name_and_description().0
    }

    pub fn describe(self) -> &'static str {
        self.name_and_description().1
    }

    fn name_and_description(self) -> (&'static str, &'static str) {
        match self {
            Self::Acquire => ("acquire", "waiting for an image"),
            Self::App => ("app", "start to present"),
            Self::Gpu => ("gpu", "present to buffer ready"),
            Self::Queue => ("queue", "ready to latch"),
            Self::Compose => ("compose", "latch to submit"),
            Self::Flip => ("flip", "submit to first pixel"),
            Self::Feedback => ("feedback", "first pixel to answer"),
        }
    }

    /// When the stage began and ended, if the frame went through it.
    pub fn bounds(self, frame: &Frame) -> Option<(Time, Time)> {
        match self {
            Self::Acquire => frame.acquire_begin.zip(frame.acquire),
            Self::App => frame.input.or(frame.acquire).map(|start| (start, frame.presented())),
            Self::Gpu => frame.ready.map(|ready| (frame.presented(), ready)),
            Self::Queue => Some((frame.finished(), frame.latch.unwrap_or(frame.answered))),
            Self::Compose => frame.latch.zip(frame.submit),
            Self::Flip => frame.submit.zip(frame.shown()),
            Self::Feedback => frame.shown().map(|flip| (flip, frame.answered)),
        }
    }

    pub fn span(self, frame: &Frame) -> Option<Span> {
        self.bounds(frame).map(|(begin, end)| end - begin)
    }
}

impl serde::Serialize for FrameStage {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
