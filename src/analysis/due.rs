//! Decides when a frame should have been shown: at its target, or without a target, as soon as it could be
//! and in the cadence of the frames before it.

use super::frame_context::FrameContext;
use super::{NOISE, Verdict};
use crate::timing::{Span, Time};

/// An app that is idle for longer than this has stopped drawing rather than stuttered.
const MIN_PAUSE: Span = Span::from_millis(250);
/// The same for a client that gives no sign of running a frame loop, such as a desktop app.
const MIN_DESKTOP_PAUSE: Span = Span::from_millis(100);

pub struct Due {
    pub verdict: Verdict,
    /// Absent if the frame had no target and was not late.
    pub time: Option<Time>,
}

impl FrameContext<'_> {
    pub fn due(&self) -> Due {
        self.due_by_target().unwrap_or_else(|| self.due_without_target())
    }

    /// Whether the frame's target broke the cadence of earlier frames, other than to recover from a miss.
    pub fn breaks_cadence(&self) -> bool {
        self.previous.is_some_and(|previous| previous.delay == Span::ZERO)
            && self.due_by_cadence().is_some()
            && !self.follows_pause()
    }

    /// A time target means "not before", so at a fixed rate a flip up to one refresh after it is on target.
    ///
    /// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
    fn due_by_target(&self) -> Option<Due> {
        let frame = self.frame;
        let due = |time, is_early, is_late| {
            let verdict = if is_early {
                Verdict::Early
            } else if is_late {
                Verdict::MissedTarget
            } else {
                Verdict::OnTarget
            };
            Due { verdict, time: Some(time) }
        };
        if let Some((target, msc)) = frame.target_msc.zip(frame.msc) {
            return Some(due(self.time_of(target)?, msc < target, msc > target));
        }
        let target = frame.target_time?;
        let max_delay =
            if self.on_fixed_vblank() { self.period() } else { self.usual_latch_to_flip() + NOISE };
        Some(due(target, target - self.flip > self.tolerance(), self.flip - target > max_delay))
    }

    fn due_without_target(&self) -> Due {
        let missed_flip =
            self.earliest_flip().filter(|&earliest| self.flip - earliest > self.stutter_threshold());
        let follows_pause = self.follows_pause();
        let by_cadence = if follows_pause { None } else { self.due_by_cadence() };
        let time = by_cadence.into_iter().chain(missed_flip).min();
        let verdict = match time {
            Some(_) => Verdict::Stuttered,
            None if follows_pause => Verdict::AfterPause,
            None => Verdict::Shown,
        };
        Due { verdict, time }
    }

    /// With tearing or VRR every delay shows in the flip time, but only a long one is a stutter. Waiting for
    /// a repeated scanout is normal below the variable range.
    fn stutter_threshold(&self) -> Span {
        if self.waited_for_repeat() { self.period() + NOISE } else { self.period() / 2 }
    }

    /// When the app's cadence called for the frame, if it was shown later than that.
    fn due_by_cadence(&self) -> Option<Time> {
        let previous_flip = self.previous?.flip;
        let period = self.period();
        let interval = self.flip - previous_flip;
        if self.on_fixed_vblank() && interval < period * 3 / 2 {
            return None;
        }
        let usual_interval = self.surface.cadence.usual_interval(period)?;
        if !self.on_fixed_vblank() {
            let is_late = interval - usual_interval > self.stutter_threshold().max(usual_interval / 2);
            return is_late.then_some(previous_flip + usual_interval);
        }
        // A rate between two whole numbers of refreshes needs the longer interval too, as in 2, 3. A mix of
        // 1 and 2 does not count as such a cadence, because a doubled frame time is plainly visible.
        let usual_refreshes = usual_interval.as_secs_f64() / period.as_secs_f64();
        let allowed_refreshes =
            if usual_refreshes < 1.75 { 1 } else { (usual_refreshes - 0.25).ceil() as i64 };
        let may_skip_vblank = allowed_refreshes > 1 && self.on_time_for_slower_clock(allowed_refreshes);
        let refreshes = (interval.as_secs_f64() / period.as_secs_f64()).round() as i64;
        let refreshes_late = refreshes - allowed_refreshes - i64::from(may_skip_vblank);
        (refreshes_late > 0).then(|| self.flip - self.frame.period.times(refreshes_late))
    }

    /// Whether the app runs on a steady clock a little slower than `refreshes` per frame, as 24 fps is on 75
    /// Hz, and this frame was on time by that clock. Such an app has to skip a vblank occasionally.
    fn on_time_for_slower_clock(&self, refreshes: i64) -> bool {
        let Some(previous) = self.previous else { return false };
        let Some(usual_interval) = self.surface.ready_interval.median() else { return false };
        let interval = self.frame.finished() - previous.frame.finished();
        usual_interval > self.period() * refreshes + self.period() / 32
            && (interval - usual_interval).abs() < self.period() / 4
    }

    fn follows_pause(&self) -> bool {
        let Some(previous) = self.previous else { return false };
        let frame = self.frame;
        let began = frame.acquire_begin.unwrap_or(frame.start()).min(frame.start());
        let idle_until = self.replaced.map_or(began, |replaced| replaced.commit.min(began));
        let idle = idle_until - previous.frame.answered;
        let runs_frame_loop = frame.present.is_some() || frame.mode.keeps_every_frame();
        let min_pause = if runs_frame_loop { MIN_PAUSE } else { MIN_DESKTOP_PAUSE };
        idle > min_pause && idle > self.surface.cadence.usual_interval(self.period()).unwrap_or_default() * 2
    }
}
