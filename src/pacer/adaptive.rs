//! The adaptive strategy: chooses how many refreshes each frame gets, and keeps animation in step with real
//! time.

use super::Feedback;
use super::sliding_window::SlidingWindow;
use super::timeline::VblankTimeline;
use crate::timing::{Span, Time};

/// This many misses among the last 64 frames raise the interval.
const MISSES_TO_RAISE: u32 = 3;
/// The lowest rate is the highest divided by this.
const MAX_RATE_DIVISOR: u32 = 16;
/// A load that lasts for this many frames is a change of load, not noise.
const SUSTAINED_FRAMES: usize = 8;
/// The fraction of a refresh that frames must have to spare at a shorter interval.
const HEADROOM: f64 = 0.1;
const MIN_LOWERING_DELAY: Span = Span::from_millis(400);
const MAX_LOWERING_DELAY: Span = Span::from_millis(60_000);
/// The largest fraction by which a step of animation is stretched or shrunk to follow real time.
const MAX_ANIMATION_CORRECTION: f64 = 0.04;
/// Animation that is more steps behind than this jumps ahead, so that a long stall is not played back.
const MAX_ANIMATION_LAG_STEPS: i64 = 8;

/// Consecutive frames that would all have fitted a shorter interval.
#[derive(Clone, Copy, Debug, Default)]
struct EarlyRun {
    duration: Span,
    /// The highest cost among them, with headroom.
    max_cost: Span,
}

/// Chooses the interval, which is the number of refreshes, or of ticks, for which each frame is shown.
#[derive(Debug)]
pub(super) struct IntervalController {
    interval: u32,
    /// Frames up to this id were planned with an earlier interval.
    last_id_before_change: u64,
    /// One bit for each recent frame, set if it missed. The newest is the lowest bit.
    misses: u64,
    costs: SlidingWindow<SUSTAINED_FRAMES>,
    early_run: EarlyRun,
    /// How long `early_run` must last before the interval is lowered.
    lowering_delay: Span,
    time_since_change: Span,
}

impl IntervalController {
    pub fn new() -> Self {
        Self {
            interval: 1,
            last_id_before_change: 0,
            misses: 0,
            costs: SlidingWindow::new(),
            early_run: EarlyRun::default(),
            lowering_delay: MIN_LOWERING_DELAY,
            time_since_change: Span::ZERO,
        }
    }

    pub fn interval(&self, timeline: &VblankTimeline) -> u32 {
        self.interval.clamp(timeline.min_interval(), timeline.min_interval().saturating_mul(MAX_RATE_DIVISOR))
    }

    /// Updates the interval for a frame that took `cost` to make and was shown `frame_time` after the one
    /// before. `newest_id` is the id of the last frame planned.
    pub fn observe(
        &mut self,
        feedback: &Feedback,
        cost: Span,
        frame_time: Span,
        timeline: &VblankTimeline,
        newest_id: u64,
    ) {
        let (period, min_interval) = (timeline.vblank_period().span(), timeline.min_interval());
        self.interval = self.interval(timeline);
        self.costs.push(cost);
        self.time_since_change += frame_time;
        if feedback.id <= self.last_id_before_change {
            return;
        }
        let interval_for =
            |cost: Span| ((cost.as_secs_f64() / period.as_secs_f64()).ceil() as u32).max(min_interval);
        let sustained_interval = interval_for(self.costs.min_of_last(SUSTAINED_FRAMES));
        if sustained_interval >= self.interval && self.interval > min_interval {
            self.lowering_delay = MIN_LOWERING_DELAY;
        }

        // A miss is judged by the frame time and not by the target, so that the frames queued behind a late
        // one do not count as misses too.
        let planned = period * self.interval.into();
        // Under variable refresh an overload only stretches each frame, but the animation cannot follow that.
        let is_stretched = timeline.refresh.is_variable()
            && sustained_interval > self.interval
            && frame_time > planned.mul_f64(1.0 + MAX_ANIMATION_CORRECTION);
        let missed = frame_time > planned + period / 2 || is_stretched;
        self.misses = self.misses << 1 | u64::from(missed);
        if missed && (self.misses.count_ones() >= MISSES_TO_RAISE || sustained_interval > self.interval) {
            // Each raise makes the next lowering wait longer, unless a sustained load turns out to be the
            // reason.
            if self.time_since_change > MAX_LOWERING_DELAY {
                self.lowering_delay = MIN_LOWERING_DELAY;
            }
            self.lowering_delay = MAX_LOWERING_DELAY.min(self.lowering_delay * 4);
            let needed = interval_for(self.costs.min_of_last(MISSES_TO_RAISE as usize));
            self.set_interval(needed.max(self.interval.saturating_add(1)), newest_id);
            return;
        }

        // A deep queue makes any frame look early, so its cost must fit the shorter interval too.
        let padded_cost = cost + timeline.refresh.period.span().mul_f64(HEADROOM);
        let could_be_sooner = feedback.earliest + period / 2 < feedback.actual;
        if could_be_sooner && interval_for(padded_cost) < self.interval {
            self.early_run.duration += frame_time;
            self.early_run.max_cost = self.early_run.max_cost.max(padded_cost);
        } else {
            self.early_run = EarlyRun::default();
        }
        if self.early_run.duration >= self.lowering_delay {
            self.set_interval(interval_for(self.early_run.max_cost), newest_id);
        }
    }

    fn set_interval(&mut self, interval: u32, newest_id: u64) {
        self.interval = interval;
        self.last_id_before_change = newest_id;
        self.misses = 0;
        self.time_since_change = Span::ZERO;
        self.early_run = EarlyRun::default();
    }
}

/// The animation time one `step` after `last`, corrected a little towards the time at which the frame will be
/// shown.
pub(super) fn next_animation_time(last: Time, step: Span, display_time: Time) -> Time {
    let lag = display_time - (last + step);
    if lag > step * MAX_ANIMATION_LAG_STEPS {
        return display_time;
    }
    // Correcting only a part of the lag keeps the noise of the timestamps out of the animation.
    let max_correction = step.mul_f64(MAX_ANIMATION_CORRECTION);
    last + step + (lag / 8).clamp(-max_correction, max_correction)
}
