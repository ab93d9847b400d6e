//! The stages of a frame: the name of each, and the stamps at which it begins and ends.

use super::stamp::Stamp;
use crate::record::Frame;
use crate::timing::{Span, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrameStage {
    Acquire,
    App,
    Throttle,
    Gpu,
    Queue,
    Compose,
    Flip,
    Feedback,
}

struct StageRow {
    name: &'static str,
    description: &'static str,
    begin: Stamp,
    end: Stamp,
}

impl FrameStage {
    /// In the order of the discriminants, so that a stage can index an array.
    pub const ALL: [Self; 8] = [
        Self::Acquire,
        Self::App,
        Self::Throttle,
        Self::Gpu,
        Self::Queue,
        Self::Compose,
        Self::Flip,
        Self::Feedback,
    ];

    /// The stages whose durations add up to a frame's latency.
    pub const LATENCY: [Self; 6] =
        [Self::App, Self::Throttle, Self::Gpu, Self::Queue, Self::Compose, Self::Flip];

    fn row(self) -> StageRow {
        let row = |name, description, begin, end| StageRow { name, description, begin, end };
        match self {
            Self::Acquire => row("acquire", "waiting for an image", Stamp::AcquireBegin, Stamp::Acquire),
            Self::App => row("app", "start to present", Stamp::AppStart, Stamp::PresentOrCommit),
            Self::Throttle => row(
                "throttle",
                "in present, waiting for a frame callback",
                Stamp::Present,
                Stamp::ThrottleEnd,
            ),
            Self::Gpu => row("gpu", "present to buffer ready", Stamp::Unthrottled, Stamp::Ready),
            Self::Queue => row("queue", "ready to latch", Stamp::ReadyOrCommit, Stamp::QueueEnd),
            Self::Compose => {
                row("compose", "latch to submit, or to GPU done", Stamp::Latch, Stamp::Flippable)
            }
            Self::Flip => row("flip", "from then to first pixel", Stamp::Flippable, Stamp::Flip),
            Self::Feedback => row("feedback", "first pixel to answer", Stamp::Flip, Stamp::Feedback),
        }
    }

    pub fn name(self) -> &'static str {
        self.row().name
    }

    pub fn describe(self) -> &'static str {
        self.row().description
    }

    /// When the stage began and ended, if the frame went through it.
    pub fn bounds(self, frame: &Frame) -> Option<(Time, Time)> {
        let StageRow { begin, end, .. } = self.row();
        begin.time(frame).zip(end.time(frame))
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
