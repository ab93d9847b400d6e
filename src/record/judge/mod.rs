//! Decides, frame by frame, whether each was on time and if not, why. It never looks at a `Fault` entry.

mod blame;
mod cause;
mod due;
mod habits;

use std::collections::BTreeMap;

pub use cause::{Cause, Miss};

use self::blame::{Case, LateFlip};
use self::due::Due;
use self::habits::Habits;
use super::{Entry, Frame, Header, Outcome};
use crate::timing::{Span, Time};

/// Beyond this many surfaces, the one that has been quiet for longest is forgotten.
const MOST_SURFACES: usize = 512;

/// How a frame fared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    OnTarget,
    Early,
    MissedTarget,
    /// It had no target, and came later than it could have or than the app's rhythm called for.
    Stuttered,
    /// It had no target, and nothing was wrong with it.
    #[default]
    Shown,
    /// The app had stopped drawing before it, so the gap says nothing.
    AfterPause,
    Discarded,
}

impl Verdict {
    /// In the order of the discriminants.
    pub const ALL: [Self; 7] = [
        Self::OnTarget,
        Self::Early,
        Self::MissedTarget,
        Self::Stuttered,
        Self::Shown,
        Self::AfterPause,
        Self::Discarded,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::OnTarget => "on_target",
            Self::Early => "early",
            Self::MissedTarget => "missed_target",
            Self::Stuttered => "stuttered",
            Self::Shown => "shown",
            Self::AfterPause => "after_pause",
            Self::Discarded => "discarded",
        }
    }
}

/// What follows about a frame from the frames before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Judgement {
    pub verdict: Verdict,
    pub miss: Option<Miss>,
    /// When it should have been shown, if it had a target or missed.
    pub due: Option<Time>,
    /// How long after `due` it was shown.
    pub delay: Span,
    /// The time since the surface's previous flip.
    pub interval: Option<Span>,
    /// The time since the surface's previous present.
    pub present_interval: Option<Span>,
    /// The step in animation time minus the step in display time.
    pub animation_error: Option<Span>,
}

/// A frame that was shown.
#[derive(Clone, Copy)]
struct Shown {
    frame: Frame,
    flip: Time,
    delay: Span,
}

/// What is remembered about a surface.
#[derive(Default)]
struct Track {
    next_index: u64,
    last_present: Option<Time>,
    previous: Option<Shown>,
    /// When the first frame that has been replaced since `previous` could have been taken.
    replaced_ready: Option<Time>,
    habits: Habits,
}

/// Follows a recording's entries, in order.
pub struct Judge {
    variable: bool,
    clock_change: Option<Time>,
    late_flip: Option<LateFlip>,
    tracks: BTreeMap<u64, Box<Track>>,
}

impl Judge {
    pub fn new(header: &Header) -> Self {
        let variable = header.mode.refresh.is_variable();
        Self { variable, clock_change: None, late_flip: None, tracks: BTreeMap::new() }
    }

    /// Takes the next entry, and judges it if it is a frame.
    pub fn push(&mut self, entry: &Entry) -> Option<Judgement> {
        match entry {
            Entry::Frame(frame) => return Some(self.frame(frame)),
            Entry::Mode(change) => {
                self.variable = change.mode.refresh.is_variable();
                self.clock_change = Some(change.time);
                self.late_flip = None;
            }
            Entry::Loss(_) => self.tracks.clear(),
            _ => {}
        }
        None
    }

    fn frame(&mut self, frame: &Frame) -> Judgement {
        if self.tracks.len() >= MOST_SURFACES && !self.tracks.contains_key(&frame.surface) {
            let quietest = self.tracks.iter().min_by_key(|(_, track)| track.last_present);
            quietest.map(|(&id, _)| id).and_then(|id| self.tracks.remove(&id));
        }
        let track = self.tracks.entry(frame.surface).or_default();
        if frame.index != track.next_index {
            // Frames are missing from the file, and their absence is not the app's stutter.
            **track = Track::default();
        }
        track.next_index = frame.index.wrapping_add(1);
        let present_interval =
            track.last_present.replace(frame.presented()).map(|last| frame.presented() - last);
        let Some(flip) = frame.shown() else {
            return Judgement { present_interval, ..track.discard(frame) };
        };

        let since =
            track.previous.map_or(frame.start(), |previous| previous.frame.latch.unwrap_or(previous.flip));
        let case = Case {
            frame,
            flip,
            previous: track.previous.as_ref(),
            replaced_ready: track.replaced_ready,
            habits: &track.habits,
            on_grid: !self.variable && !frame.torn,
            clock_changed: self.clock_change.is_some_and(|time| time >= since.min(frame.start())),
            late_flip: self.late_flip,
        };
        let Due { verdict, time: due } = case.due();
        let delay = due.map_or(Span::ZERO, |due| flip - due);
        let miss = match (verdict, due) {
            (Verdict::MissedTarget | Verdict::Stuttered, Some(due)) => Some(case.blame(due)),
            (Verdict::Early, _) if case.clock_changed => Some(Cause::ClockChanged.by(-delay)),
            (Verdict::Early, _) => Some(Cause::Unknown.by(-delay)),
            _ => None,
        };
        let interval = case.previous.map(|previous| flip - previous.flip);
        let animation_error = case
            .previous
            .filter(|_| verdict != Verdict::AfterPause)
            .and_then(|previous| Some(animation_step(&previous.frame, frame)? - (flip - previous.flip)));
        let (own_interval, clock_changed) = (case.own_interval(), case.clock_changed);
        self.late_flip = LateFlip::of(&case, miss).or(self.late_flip);

        match own_interval {
            Some(interval) if verdict != Verdict::AfterPause && !clock_changed => {
                track.habits.rhythm.push(interval);
            }
            _ => track.habits.rhythm = Default::default(),
        }
        track.habits.head_start.push(due.unwrap_or(flip) - frame.start());
        track.habits.app.push(frame.presented() - frame.start());
        track.habits.gpu.push(frame.finished() - frame.presented());
        track.previous =
            Some(Shown { frame: *frame, flip, delay: if miss.is_some() { delay } else { Span::ZERO } });
        track.replaced_ready = None;
        Judgement { verdict, miss, due, delay, interval, present_interval, animation_error }
    }
}

impl Track {
    fn discard(&mut self, frame: &Frame) -> Judgement {
        let cause = match frame.outcome {
            Outcome::Replaced => {
                if frame.target_time.is_none() && frame.target_msc.is_none() {
                    self.replaced_ready = self.replaced_ready.or(frame.ready);
                }
                Some(Cause::Replaced)
            }
            Outcome::Hidden => {
                (self.previous, self.replaced_ready) = (None, None);
                Some(Cause::Hidden)
            }
            // Every app that exits leaves a frame or two in the queue.
            Outcome::Destroyed => None,
            Outcome::Presented => Some(Cause::Unknown),
        };
        let miss = cause.map(|cause| cause.by(frame.answered - frame.commit));
        Judgement { verdict: Verdict::Discarded, miss, ..Judgement::default() }
    }
}

/// How far the animation moved between two frames: as the app claims, else by its targets, else by when it
/// began them. A step between two different kinds of time would mean nothing.
fn animation_step(earlier: &Frame, later: &Frame) -> Option<Span> {
    match ((earlier.animation, later.animation), (earlier.target_time, later.target_time)) {
        ((Some(from), Some(to)), _) | ((None, None), (Some(from), Some(to))) => Some(to - from),
        ((None, None), (None, None)) => Some(later.start() - earlier.start()),
        _ => None,
    }
}
