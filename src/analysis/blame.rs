//! Why a frame was shown after it was due.

use super::case::Case;
use super::output::NOISE;
use super::{Cause, Miss};
use crate::record::Frame;
use crate::timing::{Span, Time};

impl Case<'_> {
    pub fn blame(&self, due: Time) -> Miss {
        let (frame, delay) = (self.frame, self.flip - due);
        if self.clock_changed() {
            return Cause::ClockChanged.by(delay);
        }
        // Without a target, the frame that should have been shown then may since have been replaced.
        let untargeted = |replaced: &&Frame| !replaced.has_target() && !frame.has_target();
        let candidate = self.replaced.filter(untargeted).unwrap_or(frame);
        if candidate.index != frame.index && candidate.finished() <= self.deadline(due) {
            return self.shut_out(candidate, due).unwrap_or_else(|| self.blame_system(candidate, due));
        }
        let Some(earliest) = self.earliest() else { return Cause::Unknown.by(delay) };
        let earliest = earliest.min(self.flip).max(due);
        // Where both sides added delay, the one that added more is named.
        let (before, after) = (earliest - due, self.flip - earliest);
        if after > self.tolerance() && after + self.tolerance() > before || before <= Span::ZERO {
            return self.blame_system(frame, earliest);
        }
        if let Some(miss) = self.held_by_feedback(candidate, due) {
            return miss;
        }
        let began = match frame.present {
            Some(_) => Some(frame.start()),
            // Without the layer, all that is known is that it began after the frame before.
            None => self.previous.map(|previous| previous.frame.commit),
        };
        if let Some(began) = began.filter(|&began| frame.has_target() && due < began) {
            return Cause::TargetPassed.by(began - due);
        }
        let free = self.previous.filter(|_| !frame.torn).map(|previous| previous.flip + self.period());
        if free.is_some_and(|free| free + self.tolerance() > earliest) {
            return Cause::Queued.by(before);
        }
        self.blame_client(candidate, due)
    }

    /// `candidate`, which is this frame or one that it replaced, was ready in time for `due`. The step of
    /// the compositor that overran by most is named.
    fn blame_system(&self, candidate: &Frame, due: Time) -> Miss {
        let (tried, delay) =
            (if candidate.latch.is_some() { candidate } else { self.frame }, self.flip - due);
        let (Some(latch), Some(composed)) = (tried.latch, tried.composed) else {
            return Cause::Unknown.by(delay);
        };
        let needed = due - self.guard();
        let pending =
            self.last_flip.filter(|last| last.time > due - self.usual_cost().min(self.period() / 2));
        if let Some(fault) = pending.and_then(|last| last.fault) {
            return fault;
        }
        let meant = tried.latch_due.unwrap_or(latch).min(self.deadline(due).max(candidate.finished()));
        let news = self.last_flip.filter(|last| last.answered >= meant);
        let overruns = [
            (news.map_or(Span::ZERO, |last| last.answered - last.time), Cause::FeedbackLate),
            (latch - news.map_or(meant, |last| last.answered), Cause::WakeLate),
            (composed - latch - self.output.usual_composing(), Cause::ComposeLate),
        ];
        let (overrun, cause) = overruns.into_iter().max().unwrap_or((Span::ZERO, Cause::Unknown));
        let slack = if self.on_grid() { Span::ZERO } else { NOISE };
        if composed <= needed + slack {
            if self.met_repeat() { Cause::DisplayRepeat } else { Cause::FlipLate }.by(delay)
        } else if overrun * 2 >= composed - needed {
            cause.by(overrun)
        } else if composed - latch >= composed - needed {
            // Nothing was unusual: composing simply takes longer than it was given.
            Cause::ComposeLate.by(composed - needed)
        } else {
            Cause::Unknown.by(delay)
        }
    }

    /// The frame was ready in time, but the flip for `due` had already been latched for another surface.
    fn shut_out(&self, frame: &Frame, due: Time) -> Option<Miss> {
        let mut flips = self.output.flips_before(self.flip);
        let taken = flips.find(|flip| flip.latch < frame.finished() && flip.time + self.tolerance() > due)?;
        let overdue = taken.time - taken.latch_due > self.period() + NOISE;
        Some(
            taken.fault.filter(|_| overdue).unwrap_or(Cause::LatchEarly.by(self.deadline(due) - taken.latch)),
        )
    }

    /// The app could begin only once it had heard of the frame before, and heard too late.
    fn held_by_feedback(&self, frame: &Frame, due: Time) -> Option<Miss> {
        let previous = self.previous?;
        let (heard, overshoot) = (previous.frame.answered, frame.finished() - self.deadline(due));
        let lateness = heard - previous.flip;
        let decisive = lateness >= NOISE && (lateness >= overshoot || heard > due - self.usual_cost());
        (decisive && frame.start() >= heard).then(|| Cause::FeedbackLate.by(lateness))
    }

    /// The frame was not ready in time for `due`. A late present can leave normal GPU work to cross the
    /// deadline, so the part that took longer than it usually does is named, not the part that crossed.
    fn blame_client(&self, frame: &Frame, due: Time) -> Miss {
        let (habits, deadline) = (self.habits, self.deadline(due));
        let overshoot = frame.finished() - deadline;
        if overshoot <= Span::ZERO {
            return self.shut_out(frame, due).unwrap_or(Cause::Unknown.by(self.flip - due));
        }
        if let Some(last) = self.last_flip.filter(|last| last.could_hide(frame.finished(), overshoot))
            && frame.present.is_none_or(|present| present <= due - self.usual_cost())
        {
            return last.fault.unwrap_or(Cause::Unknown.by(self.flip - due));
        }
        let (app, gpu) = (frame.presented() - frame.start(), frame.finished() - frame.presented());
        let (app_excess, gpu_excess) = (habits.app.excess(app), habits.gpu.excess(gpu));
        let excess = app_excess.max(gpu_excess);
        let late_start = -habits.head_start.excess(due - frame.start());
        let longer = |app: Span, gpu: Span| if gpu > app { Cause::GpuLate } else { Cause::AppLate };

        if excess < overshoot && late_start > excess.max(overshoot / 2) {
            return self.blame_start(frame, due, overshoot).unwrap_or(Cause::AppLate.by(overshoot));
        }
        let cause = if excess >= (overshoot / 2).max(NOISE / 4) {
            longer(app_excess, gpu_excess)
        } else if frame.presented() > deadline {
            Cause::AppLate
        } else {
            longer(app, gpu)
        };
        cause.by(overshoot)
    }

    /// The frame took no longer than usual, but began late. Says what held it up, if anything did.
    fn blame_start(&self, frame: &Frame, due: Time, overshoot: Span) -> Option<Miss> {
        let (start, previous) = (frame.start(), self.previous?);
        // A stalled compositor neither sends frame callbacks nor reads commits.
        let stall =
            self.last_flip.filter(|last| last.time > previous.flip && last.time + self.tolerance() > due);
        if let Some(fault) = stall.filter(|last| start >= last.latch).and_then(|last| last.fault) {
            return Some(fault);
        }
        let blocked = frame.acquire.zip(frame.acquire_begin).map_or(Span::ZERO, |(end, begin)| end - begin);
        if frame.has_target()
            && previous.delay >= overshoot
            && (start >= previous.flip || blocked >= overshoot)
        {
            return Some(Cause::Queued.by(self.flip - due));
        }
        let earlier = &previous.frame;
        let gpu_bound = earlier.finished() + NOISE > start
            && earlier.finished() - earlier.presented() > earlier.presented() - earlier.start();
        gpu_bound.then(|| Cause::GpuLate.by(overshoot))
    }
}
