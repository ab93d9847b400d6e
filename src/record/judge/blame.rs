//! Why a frame was shown after it was due.

use super::habits::Habits;
use super::{Cause, Miss, Shown};
use crate::record::Frame;
use crate::timing::{Span, Time};

/// One event this soon after another was probably waiting for it.
const PROMPT: Span = Span::from_millis(1);

/// A shown frame with the evidence around it.
pub struct Case<'a> {
    pub frame: &'a Frame,
    pub flip: Time,
    pub previous: Option<&'a Shown>,
    pub replaced_ready: Option<Time>,
    pub habits: &'a Habits,
    /// Whether it was shown at a vblank of a fixed rate.
    pub on_grid: bool,
    pub clock_changed: bool,
    pub late_flip: Option<LateFlip>,
}

/// The output's last flip that came late. While it was pending, no surface could have another.
#[derive(Clone, Copy)]
pub struct LateFlip {
    latch: Time,
    flip: Time,
    miss: Miss,
}

impl LateFlip {
    pub fn of(case: &Case, miss: Option<Miss>) -> Option<Self> {
        let miss = miss.filter(|miss| miss.cause.is_system())?;
        Some(Self { latch: case.frame.latch?, flip: case.flip, miss })
    }
}

impl Case<'_> {
    pub fn period(&self) -> Span {
        self.frame.period.span().max(Span::from_nanos(1))
    }

    fn deadline(&self, due: Time) -> Time {
        due - self.frame.lead.unwrap_or_default()
    }

    pub fn blame(&self, due: Time) -> Miss {
        let (frame, delay) = (self.frame, self.flip - due);
        if self.clock_changed {
            return Cause::ClockChanged.by(delay);
        }
        let Some(earliest) = self.earliest() else { return Cause::Unknown.by(delay) };
        let earliest = match self.replaced_ready {
            Some(ready) if ready <= self.deadline(due) => due,
            _ => earliest.clamp(due, self.flip.max(due)),
        };
        // Where both sides added delay, the one that added more is named.
        let (before, after) = (earliest - due, self.flip - earliest);
        if after > self.tolerance() && after >= before || before <= Span::ZERO {
            return self.blame_system(earliest);
        }
        let has_target = frame.target_time.is_some() || frame.target_msc.is_some();
        let began = match frame.present {
            Some(_) => Some(frame.start()),
            // Without the layer, all that is known is that it began after the frame before.
            None => self.previous.map(|previous| previous.frame.commit),
        };
        if let Some(began) = began.filter(|&began| has_target && due < began) {
            return Cause::TargetPassed.by(began - due);
        }
        if self.previous.is_some_and(|previous| previous.flip + self.period() + self.tolerance() > earliest) {
            return Cause::Queued.by(before);
        }
        self.blame_client(due)
    }

    /// The frame was ready in time for `due`.
    fn blame_system(&self, due: Time) -> Miss {
        let (frame, delay) = (self.frame, self.flip - due);
        let (Some(latch), Some(submit)) = (frame.latch, frame.submit) else {
            return Cause::Unknown.by(delay);
        };
        let (deadline, needed) = (self.deadline(due), due - frame.guard.unwrap_or_default());
        if let Some(late) = self.late_flip.filter(|late| late.latch < latch && late.flip > deadline) {
            return late.miss;
        }
        if let Some(previous) = self.previous.filter(|previous| previous.frame.answered > needed) {
            return Cause::FeedbackLate.by(previous.frame.answered - previous.flip);
        }
        if submit <= needed {
            return Cause::FlipLate.by(delay);
        }
        let composed = frame.composed.unwrap_or(submit);
        let overruns = [
            (latch - deadline, Cause::WakeLate),
            (composed - latch - (needed - deadline), Cause::ComposeLate),
            // The driver took its time over the commit.
            (submit - composed - (needed - deadline), Cause::FlipLate),
        ];
        match overruns.into_iter().max() {
            Some((overrun, Cause::FlipLate)) if overrun > Span::ZERO => Cause::FlipLate.by(delay),
            Some((overrun, cause)) if overrun > Span::ZERO => cause.by(overrun),
            _ => Cause::ComposeLate.by(submit - needed),
        }
    }

    /// The frame was not ready in time for `due`. A late present can leave normal GPU work to cross the
    /// deadline, so the part that took longer than it usually does is named, not the part that crossed.
    fn blame_client(&self, due: Time) -> Miss {
        let (frame, habits) = (self.frame, self.habits);
        let overshoot = frame.finished() - self.deadline(due);
        if overshoot <= Span::ZERO {
            return Cause::Unknown.by(self.flip - due);
        }
        let (app, gpu) = (frame.presented() - frame.start(), frame.finished() - frame.presented());
        let (app_excess, gpu_excess) = (habits.app.excess(app), habits.gpu.excess(gpu));
        let excess = app_excess.max(gpu_excess);
        let late_start = -habits.head_start.excess(due - frame.start());
        let longer = |app: Span, gpu: Span| if gpu > app { Cause::GpuLate } else { Cause::AppLate };

        if excess < overshoot && late_start > excess.max(overshoot / 2) {
            return self.blame_start(due, overshoot);
        }
        let cause = if excess >= overshoot / 2 {
            longer(app_excess, gpu_excess)
        } else if frame.presented() > self.deadline(due) {
            Cause::AppLate
        } else {
            longer(app, gpu)
        };
        cause.by(overshoot)
    }

    /// The frame took no longer than usual, but began late.
    fn blame_start(&self, due: Time, overshoot: Span) -> Miss {
        let (frame, start) = (self.frame, self.frame.start());
        let Some(previous) = self.previous else { return Cause::AppLate.by(overshoot) };
        let feedback_delay = previous.frame.answered - previous.flip;
        if start >= previous.frame.answered && feedback_delay >= overshoot.max(PROMPT) {
            return Cause::FeedbackLate.by(feedback_delay);
        }
        if let Some(late) = self.late_flip.filter(|late| late.flip > previous.flip && start >= late.flip)
            && late.flip + self.tolerance() > due
        {
            return late.miss;
        }
        let blocked = frame.acquire.zip(frame.acquire_begin).map_or(Span::ZERO, |(end, begin)| end - begin);
        if previous.delay >= overshoot && (start >= previous.flip || blocked >= overshoot) {
            return Cause::Queued.by(self.flip - due);
        }
        let gpu_bound = previous.frame.finished() + PROMPT > start
            && previous.frame.finished() - previous.frame.presented()
                > previous.frame.presented() - previous.frame.start();
        if gpu_bound { Cause::GpuLate } else { Cause::AppLate }.by(overshoot)
    }
}
