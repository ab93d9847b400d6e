//! Decides, frame by frame, whether each was on time and if not, why. It never looks at a `Fault` entry.

mod blame;
mod case;
mod cause;
mod due;
mod habits;
mod output;
#[cfg(test)]
pub mod test_frames;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use cause::{Cause, Miss};

use self::case::{Case, Previous};
use self::due::Due;
use self::habits::Habits;
use self::output::Output;
use crate::record::{Entry, Frame, Header, Outcome};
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
    /// It hit its target, but the target itself made a stutter.
    pub uneven: bool,
    /// When it should have been shown, if it had a target or missed.
    pub due: Option<Time>,
    /// If it was late, when it had to be ready.
    pub deadline: Option<Time>,
    /// How long after `due` it was shown.
    pub delay: Span,
    /// The time since the surface's previous flip.
    pub interval: Option<Span>,
    /// The time since the surface's previous present.
    pub present_interval: Option<Span>,
    /// The step in animation time minus the step in display time.
    pub animation_error: Option<Span>,
}

/// What is remembered about a surface.
#[derive(Default)]
struct Track {
    next_index: u64,
    last_present: Option<Time>,
    previous: Option<Previous>,
    replaced: Option<Frame>,
    habits: Habits,
}

/// Follows a recording's entries, in order.
pub struct Judge {
    output: Output,
    tracks: BTreeMap<u64, Box<Track>>,
}

impl Judge {
    pub fn new(header: &Header) -> Self {
        let mut output = Output::default();
        output.change(header.mode.refresh, None);
        Self { output, tracks: BTreeMap::new() }
    }

    /// Takes the next entry, and judges it if it is a frame.
    pub fn push(&mut self, entry: &Entry) -> Option<Judgement> {
        match entry {
            Entry::Frame(frame) => return Some(self.frame(frame)),
            Entry::Mode(change) => self.output.change(change.mode.refresh, Some(change.time)),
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
        let judgement = match frame.shown() {
            Some(flip) => track.show(frame, flip, &mut self.output),
            None => track.discard(frame),
        };
        Judgement { present_interval, ..judgement }
    }
}

impl Track {
    fn show(&mut self, frame: &Frame, flip: Time, output: &mut Output) -> Judgement {
        let (previous, replaced) = (self.previous.as_ref(), self.replaced.as_ref());
        let last_flip = output.flips_before(flip).next().copied();
        let case = Case { frame, flip, previous, replaced, habits: &self.habits, output, last_flip };
        let Due { verdict, time: due } = case.due();
        let delay = due.map_or(Span::ZERO, |due| flip - due);
        let miss = match (verdict, due) {
            (Verdict::MissedTarget | Verdict::Stuttered, Some(due)) => Some(case.blame(due)),
            (Verdict::Early, _) if case.clock_changed() => Some(Cause::ClockChanged.by(-delay)),
            (Verdict::Early, _) => Some(Cause::Unknown.by(-delay)),
            _ => None,
        };
        let deadline = due.filter(|_| miss.is_some() && delay > Span::ZERO).map(|due| case.deadline(due));
        let uneven = verdict == Verdict::OnTarget && case.breaks_rhythm();
        let interval = previous.map(|previous| flip - previous.flip);
        let step = previous
            .filter(|_| verdict != Verdict::AfterPause)
            .and_then(|it| animation_step(&it.frame, frame));
        let animation_error = step.zip(interval).map(|(step, interval)| step - interval);

        // What the system added to an interval is not part of the app's rhythm.
        let added = if miss.is_some_and(|miss| miss.cause.is_system()) { delay } else { Span::ZERO };
        match interval.filter(|_| verdict != Verdict::AfterPause && !case.clock_changed()) {
            Some(interval) => self.habits.rhythm.push(interval - added),
            None => self.habits.rhythm = Default::default(),
        }
        if let Some(previous) = previous {
            self.habits.delivery.push(frame.finished() - previous.frame.finished());
        }
        self.habits.head_start.push(due.unwrap_or(flip) - frame.start());
        self.habits.app.push(frame.presented() - frame.start());
        self.habits.gpu.push(frame.finished() - frame.presented());
        self.previous = Some(Previous { frame: *frame, flip, delay: miss.map_or(Span::ZERO, |_| delay) });
        self.replaced = None;
        output.note(frame, flip, miss);
        Judgement {
            verdict,
            miss,
            uneven,
            due,
            deadline,
            delay,
            interval,
            present_interval: None,
            animation_error,
        }
    }

    fn discard(&mut self, frame: &Frame) -> Judgement {
        let cause = match frame.outcome {
            Outcome::Replaced => {
                let closer = self.replaced.is_none_or(|first| first.latch.is_none() && frame.latch.is_some());
                if closer && frame.ready.is_some() {
                    self.replaced = Some(*frame);
                }
                Some(Cause::Replaced)
            }
            Outcome::Hidden => {
                (self.previous, self.replaced) = (None, None);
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
