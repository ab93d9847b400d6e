//! Tells a driver's own commit-timing timestamps from an app's targets.
//!
//! Mesa stamps every FIFO frame with the refresh after its previous stamp, so that a hidden window stays throttled.
//! When the app falls behind, those times are all in the past, although nobody asked for them. Such a stream is judged
//! as one without targets. <https://wayland.app/protocols/commit-timing-v1>

use std::collections::VecDeque;

use crate::record::Frame;
use crate::timing::{PresentMode, Span, Time};

/// Mesa counts whole periods from a flip that it was told of, and then takes off this much.
const MESA_MARGIN: Span = Span::from_micros(500);
/// The period that Mesa counts with is rounded, and may be older than the frame's.
const PHASE_TOLERANCE: Span = Span::from_micros(10);
/// More flips than a driver's feedback can be behind by.
const MAX_FLIPS: usize = 8;
const MAX_SCORE: i8 = 4;

#[derive(Default)]
pub struct DriverStamps {
    /// The surface's latest flips, newest first.
    flips: VecDeque<Time>,
    /// Rises with each stamp that looks like a driver's and falls with each other one, so that one stamp which
    /// fits, or fails to, by chance does not decide.
    score: i8,
}

impl DriverStamps {
    /// Takes the surface's next shown frame, and returns whether its target is a driver's stamp. An active
    /// layer keeps the driver from making any.
    pub fn observe(&mut self, frame: &Frame, flip: Time, has_active_layer: bool) -> bool {
        let could_be_mesas =
            frame.mode == PresentMode::Fifo && !has_active_layer && frame.empty_commit_follows != Some(false);
        let stamp = frame.target_time.filter(|_| could_be_mesas);
        let is_drivers = stamp.is_some_and(|stamp| self.judge(stamp, frame));
        self.flips.truncate(MAX_FLIPS - 1);
        self.flips.push_front(flip);
        is_drivers
    }

    fn judge(&mut self, stamp: Time, frame: &Frame) -> bool {
        let Some(&previous_flip) = self.flips.front() else {
            return frame.empty_commit_follows == Some(true);
        };
        let period = frame.period.span().max(Span::from_nanos(1));
        // A stamp that asks for more than the barrier does has held the frame back, so it is judged as a target.
        let holds_frame = stamp > previous_flip + period;
        let is_in_phase = |&flip: &Time| {
            let phase =
                (stamp + MESA_MARGIN + PHASE_TOLERANCE - flip).as_nanos().rem_euclid(period.as_nanos());
            Span::from_nanos(phase) <= PHASE_TOLERANCE * 2
        };
        let looks_like_mesas = !holds_frame && self.flips.iter().any(is_in_phase);
        self.score = (self.score + if looks_like_mesas { 1 } else { -1 }).clamp(-MAX_SCORE, MAX_SCORE);
        !holds_frame && self.score >= 0
    }
}
