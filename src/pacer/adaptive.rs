//! Choosing the interval from misses and margins, and keeping animation on the wall clock.

use super::Feedback;
use super::recent::Recent;
use crate::timing::{Span, Time};

/// This many misses among the last 64 frames raise the interval.
const MISSES_TO_RAISE: u32 = 3;
const LONGEST_INTERVAL: u32 = 16;
/// A load that holds for this many frames is a change of load, not noise.
const SUSTAINED: usize = 8;
/// The part of a refresh that must be to spare at a shorter interval.
const HEADROOM: f64 = 0.1;
const LEAST_PATIENCE: Span = Span::from_millis(400);
const MOST_PATIENCE: Span = Span::from_millis(60_000);
/// The most by which a step of animation is stretched to catch up.
const PAYBACK: f64 = 0.04;
/// Animation that is more steps behind than this jumps: after a long stall nobody wants the replay.
const LARGEST_DEBT: i64 = 8;

#[derive(Debug)]
pub(super) struct Governor {
    interval: u32,
    /// Frames up to this one were planned under an earlier interval.
    changed_at: u64,
    /// A bit a frame, the newest lowest.
    misses: u64,
    needs: Recent<SUSTAINED>,
    /// How long every frame could have come sooner, and the longest that one of them needed.
    calm: (Span, Span),
    /// How much calm it takes to lower the interval.
    patience: Span,
    /// How long the interval has been as it is.
    steady_for: Span,
}

impl Governor {
    pub fn new() -> Self {
        let (needs, calm) = (Recent::new(), Default::default());
        Self {
            interval: 1,
            changed_at: 0,
            misses: 0,
            needs,
            calm,
            patience: LEAST_PATIENCE,
            steady_for: Span::ZERO,
        }
    }

    pub fn interval(&self) -> u32 {
        self.interval
    }

    /// Takes a frame that needed `need` and came `held` after the one before. `planned` is the newest plan.
    pub fn observe(&mut self, feedback: &Feedback, need: Span, held: Span, period: Span, planned: u64) {
        self.needs.push(need);
        self.steady_for += held;
        if feedback.id <= self.changed_at {
            return;
        }
        let interval_for = |need: Span| (need.as_secs_f64() / period.as_secs_f64()).ceil().max(1.0) as u32;
        let sustained = interval_for(self.needs.least_of_last(SUSTAINED));
        if sustained >= self.interval && self.interval > 1 {
            self.patience = LEAST_PATIENCE;
        }

        // By the gap, not by the target, so that the frames queued behind a late one do not count again.
        let missed = held > period * self.interval.into() + period / 2;
        self.misses = self.misses << 1 | u64::from(missed);
        if missed && (self.misses.count_ones() >= MISSES_TO_RAISE || sustained > self.interval) {
            // Unless a sustained load turns out to be the reason, each raise makes the way back longer.
            let patience = if self.steady_for > MOST_PATIENCE { LEAST_PATIENCE } else { self.patience };
            self.patience = MOST_PATIENCE.min(patience * 4);
            let needed = interval_for(self.needs.least_of_last(MISSES_TO_RAISE as usize));
            return self.change(needed.max(self.interval + 1), planned);
        }

        // A deep queue makes any frame look early, so its load must fit the shorter interval too.
        let padded = need + period.mul_f64(HEADROOM);
        let could_be_sooner = feedback.earliest + period / 2 < feedback.actual;
        self.calm = if could_be_sooner && interval_for(padded) < self.interval {
            (self.calm.0 + held, self.calm.1.max(padded))
        } else {
            Default::default()
        };
        if self.calm.0 >= self.patience {
            self.change(interval_for(self.calm.1), planned);
        }
    }

    fn change(&mut self, interval: u32, planned: u64) {
        self.interval = interval.min(LONGEST_INTERVAL);
        self.changed_at = planned;
        self.misses = 0;
        self.steady_for = Span::ZERO;
        self.calm = Default::default();
    }
}

/// The animation time one `step` after `last`, drawn gently towards the frame's `slot`.
pub(super) fn animate(last: Time, step: Span, slot: Time) -> Time {
    let debt = slot - (last + step);
    if debt > step * LARGEST_DEBT {
        return slot;
    }
    // Paying a part at a time keeps the noise of the timestamps out of the animation.
    let most = step.mul_f64(PAYBACK);
    last + step + (debt / 8).clamp(-most, most)
}
