//! Decides when a frame should have been shown: at its target, or without a target, as soon as it could be
//! and in the cadence of the frames before it.

use super::frame_context::FrameContext;
use super::gap::{GapEvidence, MIN_FREEZE};
use super::{Gap, NOISE, Verdict};
use crate::record::Frame;
use crate::timing::{Span, Time};

/// Without evidence, an app that begins no frame for longer than this may have had nothing to draw.
const MIN_GAP: Span = Span::from_millis(250);
/// The same for a client that gives no sign of running a frame loop, such as a desktop app.
const MIN_DESKTOP_GAP: Span = Span::from_millis(100);
/// An app that has reached no rhythm after this many frames is no longer loading.
const MAX_LOADING_FRAMES: u64 = 30;
/// Among a surface's first frames, one that takes as long as the one before it is not late.
const START_FRAMES: u64 = 15;

pub struct Due {
    pub verdict: Verdict,
    /// Absent if the frame had no target and was not late.
    pub time: Option<Time>,
    pub gap: Option<Gap>,
    /// It hit its target, but that broke the cadence of earlier frames, other than to recover from a miss.
    pub is_uneven: bool,
}

/// For how many refreshes, or ticks, a frame may stay on screen without breaking a cadence of that mean interval.
///
/// A rate between two whole numbers of refreshes needs the longer interval too, as in 2, 3. A mix of 1 and 2 does not
/// count as such a cadence, because a doubled frame time is plainly visible.
pub fn longest_usual_hold(interval: Span, frame: &Frame) -> i64 {
    let refreshes = interval.as_secs_f64() / frame.msc_period().span().as_secs_f64();
    let hold = if refreshes < 1.75 { 1 } else { (refreshes - 0.25).ceil() as i64 };
    hold.max(frame.shortest_hold())
}

impl FrameContext<'_> {
    pub fn due(&self) -> Due {
        if self.frame.was_hidden {
            return self.due_after_hiding();
        }
        let (by_rhythm, gap) = self.due_by_rhythm();
        // An app that aims each frame from the present time hits its target even after a freeze.
        let was_frozen = by_rhythm.is_some_and(|due| self.frame.presented() - due >= MIN_FREEZE)
            && matches!(self.evidence, GapEvidence::Busy | GapEvidence::BusyAfterInput(_));
        if let Some((verdict, time)) = self.due_by_target()
            && !(was_frozen && verdict == Verdict::OnTarget)
        {
            let is_uneven = verdict == Verdict::OnTarget
                && by_rhythm.is_some()
                && self.previous.is_some_and(|previous| previous.delay == Span::ZERO);
            // Whatever the app was doing, a gap is no excuse for a target that it missed.
            return Due {
                verdict,
                time: Some(time),
                gap: gap.filter(|_| verdict != Verdict::MissedTarget),
                is_uneven,
            };
        }
        let missed_flip = self
            .earliest_flip()
            .filter(|&earliest| self.flip - earliest > self.stutter_threshold() && !self.is_usual_for_host());
        let time = by_rhythm.into_iter().chain(missed_flip).min();
        let verdict = match (time, gap) {
            (Some(_), _) => Verdict::Stuttered,
            (None, Some(Gap::Pause)) => Verdict::AfterPause,
            (None, Some(Gap::Loading)) => Verdict::Loading,
            (None, Some(Gap::Unexplained)) => Verdict::AfterGap,
            (None, None) => Verdict::Shown,
        };
        Due { verdict, time, gap, is_uneven: false }
    }

    /// Every frame that was on its way while the window was hidden is excused, and the first of them ends a pause.
    fn due_after_hiding(&self) -> Due {
        let usual = self.surface.cadence.usual_interval(self.period()).unwrap_or(self.period());
        let gap = self.previous.filter(|previous| self.flip - previous.flip > usual * 2).map(|_| Gap::Pause);
        let verdict = if gap.is_some() { Verdict::AfterPause } else { Verdict::Shown };
        Due { verdict, time: None, gap, is_uneven: false }
    }

    /// A host needs more time for some frames than for others, so one that has not waited clearly longer than usual
    /// is late only if it breaks the cadence.
    fn is_usual_for_host(&self) -> bool {
        let wait = self.flip - self.frame.finished();
        // Without a fixed rate the host may still repaint once a refresh, so a whole refresh more is no sign of a miss.
        let margin = self.period() * if self.on_fixed_vblank() { 3 } else { 5 } / 4;
        self.is_observed() && self.output.usual_host_wait().is_none_or(|usual| wait - usual < margin)
    }

    /// When the app owed a frame, if this one came later, and the part of the wait in which it owed none.
    fn due_by_rhythm(&self) -> (Option<Time>, Option<Gap>) {
        let Some(previous) = self.previous else { return (None, None) };
        let period = self.period();
        let by_cadence = self.due_by_cadence();
        let has_cadence = || self.surface.cadence.usual_interval(period).is_some();
        let wait = self.time_without_present;
        match self.evidence {
            GapEvidence::BusyAfterInput(input) => (Some(input + period), Some(Gap::Pause)),
            GapEvidence::Busy if has_cadence() || wait < MIN_FREEZE => (by_cadence, None),
            GapEvidence::Busy if !self.surface.has_had_rhythm && self.frame.index < MAX_LOADING_FRAMES => {
                (None, Some(Gap::Loading))
            }
            GapEvidence::Busy => {
                let usual = self.surface.ready_interval.median().unwrap_or(period).max(period);
                ((wait > usual * 2).then_some(previous.flip + usual), None)
            }
            // A player waits for its next frame's time in the same way as an editor waits for a key.
            GapEvidence::Idle if self.surface.clock.is_on_time() && !self.frame.has_target() => {
                (by_cadence.filter(|_| self.has_mismatched_clock), None)
            }
            GapEvidence::Idle
                if by_cadence.is_none() && (has_cadence() || wait <= period * 2) && wait < MIN_FREEZE =>
            {
                (None, None)
            }
            GapEvidence::Idle => (None, Some(Gap::Pause)),
            // Without the layer, each window could have a thread of its own.
            GapEvidence::DrewOthers if self.is_subsurface || self.frame.thread.is_some() => {
                (None, Some(Gap::Pause))
            }
            _ if self.surface.on_demand_frames > 0 && wait < MIN_GAP && !self.has_mismatched_clock => {
                (None, None)
            }
            _ if self.follows_long_gap() => (None, Some(Gap::Unexplained)),
            _ => (by_cadence, None),
        }
    }

    /// A time target means "not before", so at a fixed rate a flip up to one refresh after it is on target.
    ///
    /// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
    fn due_by_target(&self) -> Option<(Verdict, Time)> {
        let frame = self.frame;
        let due = |time, is_early, is_late| {
            let verdict = if is_early {
                Verdict::Early
            } else if is_late {
                Verdict::MissedTarget
            } else {
                Verdict::OnTarget
            };
            (verdict, time)
        };
        if let Some((target, msc)) = frame.target_msc.zip(frame.msc) {
            return Some(due(self.time_of(target)?, msc < target, msc > target));
        }
        let target = frame.target_time?;
        let is_early = target - self.flip > self.tolerance();
        if self.is_observed() && self.on_fixed_vblank() && !is_early {
            let vblank = self.vblank_from(target);
            return Some(due(vblank, false, vblank < self.flip));
        }
        let max_delay =
            if self.on_fixed_vblank() { self.msc_period() } else { self.usual_latch_to_flip() + NOISE };
        Some(due(target, is_early, self.flip - target > max_delay))
    }

    /// With tearing or VRR every delay shows in the flip time, but only a long one is a stutter. Waiting for
    /// a repeated scanout is normal below the variable range.
    fn stutter_threshold(&self) -> Span {
        if self.waited_for_repeat() { self.period() + NOISE } else { self.msc_period() / 2 }
    }

    /// When the app's cadence called for the frame, if it was shown later than that.
    fn due_by_cadence(&self) -> Option<Time> {
        let previous_flip = self.previous?.flip;
        let period = self.period();
        let interval = self.flip - previous_flip;
        if self.on_fixed_vblank() && interval < period + self.msc_period() / 2 {
            return None;
        }
        // A player that catches up after a slow first frame shows the next few back to back, which is not its rate.
        let latest = self.surface.ready_interval.latest();
        let at_start = latest.filter(|&latest| self.frame.index < START_FRAMES && latest < MIN_FREEZE);
        let usual_interval = self.surface.cadence.usual_interval(period)?.max(at_start.unwrap_or_default());
        if !self.on_fixed_vblank() {
            let is_late = interval - usual_interval > self.stutter_threshold().max(usual_interval / 2);
            return is_late.then_some(previous_flip + usual_interval);
        }
        let allowed_refreshes = longest_usual_hold(usual_interval, self.frame);
        let refreshes = (interval.as_secs_f64() / self.msc_period().as_secs_f64() + 0.5) as i64;
        let may_skip_vblank = allowed_refreshes > self.frame.shortest_hold()
            && refreshes > allowed_refreshes
            && self.on_time_for_slower_clock(allowed_refreshes);
        let refreshes_late = refreshes - allowed_refreshes - i64::from(may_skip_vblank);
        (refreshes_late > 0).then(|| self.flip - self.frame.msc_period().times(refreshes_late))
    }

    /// Whether the app runs on a steady clock a little slower than `refreshes` per frame, as 24 fps is on 75
    /// Hz, and this frame was on time by that clock. Such an app has to skip a vblank occasionally.
    fn on_time_for_slower_clock(&self, refreshes: i64) -> bool {
        let Some(previous) = self.previous else { return false };
        let Some(usual_interval) = self.surface.ready_interval.median() else { return false };
        let interval = self.frame.finished() - previous.frame.finished();
        usual_interval > self.msc_period() * refreshes + self.msc_period() / 32
            && (interval - usual_interval).abs() < self.msc_period() / 4
    }

    fn follows_long_gap(&self) -> bool {
        let Some(previous) = self.previous else { return false };
        let frame = self.frame;
        let began = frame.acquire_begin.unwrap_or(frame.start()).min(frame.start());
        let idle_until = self.replaced.map_or(began, |replaced| replaced.commit.min(began));
        let idle = idle_until - previous.frame.answered;
        let runs_frame_loop = frame.present.is_some() || frame.mode.keeps_every_frame();
        let min_gap = if runs_frame_loop { MIN_GAP } else { MIN_DESKTOP_GAP };
        idle > min_gap && idle > self.surface.cadence.usual_interval(self.period()).unwrap_or_default() * 2
    }
}
