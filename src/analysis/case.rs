//! A shown frame with the evidence around it, and the times that follow from that.

use super::habits::Habits;
use super::output::{Flip, NOISE, Output};
use crate::record::Frame;
use crate::timing::{Msc, Span, Time};

/// The surface's last frame that was shown.
#[derive(Clone, Copy)]
pub struct Previous {
    pub frame: Frame,
    pub flip: Time,
    /// How late it was.
    pub delay: Span,
}

pub struct Case<'a> {
    pub frame: &'a Frame,
    pub flip: Time,
    pub previous: Option<&'a Previous>,
    /// Of the frames that were replaced since `previous`, the one that came closest to being shown.
    pub replaced: Option<&'a Frame>,
    pub habits: &'a Habits,
    pub output: &'a Output,
    /// The output's flip before this one, whichever surface it was for.
    pub last_flip: Option<Flip>,
}

impl Case<'_> {
    /// Whether it was shown at a vblank of a fixed rate.
    pub fn on_grid(&self) -> bool {
        !self.output.refresh.is_variable() && !self.frame.torn
    }

    pub fn clock_changed(&self) -> bool {
        let since = self.previous.map_or(Time::MAX, |previous| previous.flip).min(self.frame.start());
        self.output.clock_change.is_some_and(|time| time >= since)
    }

    pub fn period(&self) -> Span {
        self.frame.period.span().max(Span::from_nanos(1))
    }

    /// Two flip times that are no further apart than this count as the same.
    pub fn tolerance(&self) -> Span {
        if self.on_grid() { self.period() / 2 } else { NOISE }
    }

    /// How long before a vblank the display needs a flip. A run of missed flips inflates what the compositor
    /// believes, so a recent flip that made it with less has the last word, give or take the noise.
    pub fn guard(&self) -> Span {
        let believed = self.frame.guard.unwrap_or_default();
        if believed <= NOISE {
            return believed;
        }
        let proven = self.output.flips_before(self.flip).map(|flip| flip.time - flip.submit).min();
        proven
            .filter(|&proven| proven < believed + NOISE)
            .map_or(believed, |proven| (proven - NOISE * 3 / 2).max(Span::ZERO))
    }

    /// How long it usually takes from a latch until the display can flip.
    pub fn usual_cost(&self) -> Span {
        self.output.usual_composing() + self.guard()
    }

    pub fn time_of(&self, msc: Msc) -> Option<Time> {
        let shown = self.frame.msc?;
        Some(if msc == shown { self.flip } else { self.flip + self.frame.period.times(msc - shown) })
    }

    /// When a frame had to be ready to be shown at `due`. The lead allows for the compositor's worst recent
    /// case, but a later frame is still tried, so the app is held only to the usual case.
    pub fn deadline(&self, due: Time) -> Time {
        if !self.on_grid() {
            return due - self.usual_cost();
        }
        due - self.frame.lead.unwrap_or_default().min(self.usual_cost() + NOISE)
    }

    /// Under variable refresh, whether the display was busy scanning out the old frame again.
    pub fn met_repeat(&self) -> bool {
        self.output.refresh.longest.zip(self.frame.submit).is_some_and(|(longest, submit)| {
            self.last_flip.is_none_or(|last| submit - last.time >= longest.span() - NOISE)
                && self.flip - submit <= self.period() + NOISE
        })
    }

    /// The first time at which it could have been shown, had the compositor and the display been prompt.
    pub fn earliest(&self) -> Option<Time> {
        let frame = self.frame;
        // It waited for a flip that should have been over.
        let held_up = self.last_flip.is_some_and(|last| {
            last.fault.is_some() && self.previous.is_none_or(|previous| previous.flip < last.time)
        });
        if !self.on_grid() {
            let ready = frame.ready? + self.usual_cost();
            let last =
                if held_up { self.previous.map(|it| it.flip) } else { self.last_flip.map(|it| it.time) };
            let busy = if frame.torn { self.usual_cost() } else { self.period() };
            return Some(last.map_or(ready, |last| ready.max(last + busy)));
        }
        let (by_deadline, latched_for) = (frame.earliest_msc?, frame.latch_msc?);
        // A frame that misses the deadline is still tried, and should make it if the usual cost fits.
        let hopeless = || self.time_of(latched_for) < Some(frame.finished() + self.usual_cost() + NOISE);
        let by_deadline_decides = if latched_for < by_deadline { hopeless() } else { held_up };
        self.time_of(if by_deadline_decides { by_deadline } else { latched_for })
    }
}
