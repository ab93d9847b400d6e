//! Pairs each input event with the first shown real frame that started after it was delivered.

use std::collections::VecDeque;

use crate::record::{Frame, Input};
use crate::timing::{Span, Time};

/// Enough for one second of events from an 8 kHz mouse.
const MAX_PENDING: usize = 8_192;
/// An input has no latency if the app begins no frame this soon after it.
const REACTION_TIMEOUT: Span = Span::from_millis(1_000);

/// The device time and the delivery time of each input that no shown frame has followed yet.
#[derive(Default)]
pub struct PendingInputs(VecDeque<(Time, Time)>);

impl PendingInputs {
    pub fn add(&mut self, input: &Input) {
        while self.0.len() >= MAX_PENDING
            || self
                .0
                .front()
                .is_some_and(|&(_, delivered)| input.delivered - delivered > REACTION_TIMEOUT * 10)
        {
            self.0.pop_front();
        }
        self.0.push_back((input.time.min(input.delivered), input.delivered));
    }

    /// Takes the inputs that `frame` answers, and gives the time from each to its flip, the longest first.
    pub fn latencies(&mut self, frame: &Frame) -> impl Iterator<Item = Span> {
        let start = frame.start();
        let flip = frame.shown().filter(|_| !frame.is_generated());
        let answered =
            self.0.iter().take_while(|&&(_, delivered)| flip.is_some() && delivered <= start).count();
        let in_time =
            self.0.drain(..answered).filter(move |&(_, delivered)| start - delivered <= REACTION_TIMEOUT);
        in_time.filter_map(move |(time, _)| Some(flip? - time))
    }
}
