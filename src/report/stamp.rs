//! The table of a frame's timestamps, from which every report format reads them.
//!
//! A row with a label appears in `report --frame`, and one with a column name in the HTML page's data or the CSV.
//! A [`FrameStage`](super::FrameStage) runs from one stamp to another, and gives the summary's stage times, the
//! CSV's durations and Perfetto's slices.

use crate::record::Frame;
use crate::timing::Time;

/// Defines [`Stamp`] and its table together, so that a stamp is added with one row.
macro_rules! stamps {
    ($($(#[$doc:meta])* $name:ident => $row:expr,)*) => {
        /// A moment in the life of a frame.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Stamp {
            $($(#[$doc])* $name,)*
        }

        impl Stamp {
            pub const ALL: &[Self] = &[$(Self::$name,)*];
            const TABLE: &[StampRow] = &[$($row,)*];
        }
    };
}

// In the order in which a frame normally reaches them. That is also the order of their columns, and of equal times
// in `report --frame`, where an asterisk marks a time that the client reported.
stamps! {
    CpuStart => from(|frame| frame.cpu_start).label("the app's previous present returned *"),
    AcquireBegin => from(|frame| frame.acquire_begin).label("the app asked for an image *").html("acquireBegin"),
    Acquire => from(|frame| frame.acquire).label("the app got the image *").html("acquire"),
    Input => from(|frame| frame.input).label("the app polled input *"),
    Began => from(|frame| frame.began).label("the app began the frame *"),
    /// When the app began its work, if that is known.
    AppStart => from(|frame| frame.input.or(frame.began).or(frame.acquire)),
    /// Where latency counts from: `AppStart`, or else the commit.
    Start => from(|frame| Some(frame.start())).html("start").csv("StartNs"),
    FirstSubmit => from(|frame| frame.first_submit).label("the app first submitted commands *"),
    Present => from(|frame| frame.present).label("the app called present *"),
    PresentOrCommit => from(|frame| Some(frame.presented())).html("present"),
    FrameCallback => from(|frame| frame.frame_callback).label("the host answered the last frame callback"),
    /// That time, if the driver waited for it inside the present call.
    ThrottleEnd => from(|frame| frame.frame_callback.filter(|&callback| callback > frame.presented())),
    Unthrottled => from(|frame| Some(frame.unthrottled())).html("unthrottled"),
    /// The HTML page gives the other stamps relative to this one, so it has a column of its own there.
    Commit => from(|frame| Some(frame.commit)).label("the commit reached the compositor"),
    Ready => from(|frame| frame.ready).label("its buffer was ready"),
    ReadyOrCommit => from(|frame| Some(frame.finished())).html("ready"),
    Target => from(|frame| frame.target_time).label("-- the time that the app asked for").csv("TargetNs"),
    LatchDue => from(|frame| frame.latch_due).label("-- the compositor meant to latch it"),
    Latch => from(|frame| frame.latch).label("the compositor latched it"),
    /// A host's latch cannot be seen, so there a frame counts as queued until its flip.
    LatchOrFlip => from(|frame| frame.latch.or(frame.shown())).html("latch"),
    /// When the frame left the queue.
    QueueEnd => from(|frame| Some(frame.latch.or(frame.shown()).unwrap_or(frame.answered))),
    Composed => from(|frame| frame.composed).label("it had been composed"),
    Submit => from(|frame| frame.submit).label("the flip had been handed to the display"),
    GpuComposed => from(|frame| frame.gpu_composed).label("the GPU had finished composing"),
    /// The later of those two.
    Flippable => from(Frame::flippable).html("submit"),
    Flip => from(Frame::shown).label("SHOWN").html("flip").csv("FlipNs"),
    Feedback => from(|frame| Some(frame.answered)).label("the client was told").html("answered"),
}

struct StampRow {
    read: fn(&Frame) -> Option<Time>,
    label: Option<&'static str>,
    html_column: Option<&'static str>,
    csv_column: Option<&'static str>,
}

const fn from(read: fn(&Frame) -> Option<Time>) -> StampRow {
    StampRow { read, label: None, html_column: None, csv_column: None }
}

impl StampRow {
    const fn label(self, label: &'static str) -> Self {
        Self { label: Some(label), ..self }
    }

    const fn html(self, column: &'static str) -> Self {
        Self { html_column: Some(column), ..self }
    }

    const fn csv(self, column: &'static str) -> Self {
        Self { csv_column: Some(column), ..self }
    }
}

impl Stamp {
    fn row(self) -> &'static StampRow {
        &Self::TABLE[self as usize]
    }

    /// When the frame reached this point, if it did.
    pub fn time(self, frame: &Frame) -> Option<Time> {
        (self.row().read)(frame)
    }

    /// Its line in `report --frame`, if it has one.
    pub fn label(self) -> Option<&'static str> {
        self.row().label
    }

    /// The stamps in the HTML page's data, with the names of their columns.
    pub fn html_columns() -> impl Iterator<Item = (&'static str, Self)> {
        Self::ALL.iter().filter_map(|&stamp| Some((stamp.row().html_column?, stamp)))
    }

    /// The stamps in the CSV, with the names of their columns.
    pub fn csv_columns() -> impl Iterator<Item = (&'static str, Self)> {
        Self::ALL.iter().filter_map(|&stamp| Some((stamp.row().csv_column?, stamp)))
    }
}
