//! When a frame should have been shown: at its target, or without one, as soon as it could be and in step
//! with the frames before it.

use super::Verdict;
use super::case::Case;
use super::output::NOISE;
use crate::timing::{Span, Time};

/// An app that is idle for this long has stopped drawing rather than stuttered.
const PAUSE: Span = Span::from_millis(250);
/// The same for a client that gives no sign of running a frame loop, such as a desktop app.
const DESKTOP_PAUSE: Span = Span::from_millis(100);

pub struct Due {
    pub verdict: Verdict,
    pub time: Option<Time>,
}

impl Case<'_> {
    pub fn due(&self) -> Due {
        if let Some(due) = self.against_target() {
            return due;
        }
        let possible = self.earliest().filter(|&earliest| self.flip - earliest > self.noticeable());
        let paused = self.follows_pause();
        let time = if paused { possible } else { self.rhythm_due().into_iter().chain(possible).min() };
        let verdict = match time {
            Some(_) => Verdict::Stuttered,
            None if paused => Verdict::AfterPause,
            None => Verdict::Shown,
        };
        Due { verdict, time }
    }

    /// Off the grid every delay shows in the flip time, but only a long one is a stutter, and the wait for
    /// a repeat is part of running below the variable range.
    fn noticeable(&self) -> Span {
        if self.met_repeat() { self.period() + NOISE } else { self.period() / 2 }
    }

    fn against_target(&self) -> Option<Due> {
        let frame = self.frame;
        let (time, early, late) = match (frame.target_msc.zip(frame.msc), frame.target_time) {
            (Some((target, msc)), _) => (self.time_of(target)?, msc < target, msc > target),
            (None, Some(time)) => {
                let late_after = if self.on_grid() { self.period() } else { self.usual_cost() + NOISE };
                (time, time - self.flip > self.tolerance(), self.flip - time > late_after)
            }
            (None, None) => return None,
        };
        let verdict = match (early, late) {
            (true, _) => Verdict::Early,
            (_, true) => Verdict::MissedTarget,
            _ => Verdict::OnTarget,
        };
        Some(Due { verdict, time: Some(time) })
    }

    /// Whether the app aimed the frame out of step with those before it, other than to recover from a miss.
    pub fn breaks_rhythm(&self) -> bool {
        self.previous.is_some_and(|previous| previous.delay == Span::ZERO)
            && self.rhythm_due().is_some()
            && !self.follows_pause()
    }

    /// When the app's rhythm called for the frame, if it came later than that.
    fn rhythm_due(&self) -> Option<Time> {
        let (previous, period) = (self.previous?.flip, self.period());
        let interval = self.flip - previous;
        if self.on_grid() && interval < period * 3 / 2 {
            return None;
        }
        let usual = self.habits.rhythm.usual(period)?;
        if !self.on_grid() {
            return (interval - usual > self.noticeable().max(usual / 2)).then_some(previous + usual);
        }
        // A rate between two whole multiples has to use the longer one too, as in 2, 3. A mix of 1 and 2
        // is no such cadence: the frame time doubles, and everyone sees it.
        let refreshes = usual.as_secs_f64() / period.as_secs_f64();
        let allowed = if refreshes < 1.75 { 1 } else { (refreshes - 0.25).ceil() as i64 };
        let late = (interval.as_secs_f64() / period.as_secs_f64()).round() as i64 - allowed;
        let late = late - i64::from(allowed > 1 && self.keeps_own_clock(allowed));
        (late > 0).then(|| self.flip - self.frame.period.times(late))
    }

    /// Whether the frame came on the beat of a clock that is a little slower than `refreshes` a frame, as
    /// 24 fps is on 75 Hz. Such an app has to skip a vblank now and then, however punctual it is.
    fn keeps_own_clock(&self, refreshes: i64) -> bool {
        self.previous.zip(self.habits.delivery.median()).is_some_and(|(previous, usual)| {
            let interval = self.frame.finished() - previous.frame.finished();
            usual > self.period() * refreshes + self.period() / 32
                && (interval - usual).abs() < self.period() / 4
        })
    }

    fn follows_pause(&self) -> bool {
        let (frame, Some(previous)) = (self.frame, self.previous) else { return false };
        let began = frame.acquire_begin.unwrap_or(frame.start()).min(frame.start());
        let idle =
            self.replaced.map_or(began, |replaced| replaced.commit.min(began)) - previous.frame.answered;
        let in_a_loop = frame.present.is_some() || frame.mode.keeps_every_frame();
        let pause = if in_a_loop { PAUSE } else { DESKTOP_PAUSE };
        idle > pause && idle > self.habits.rhythm.usual(self.period()).unwrap_or_default() * 2
    }
}
