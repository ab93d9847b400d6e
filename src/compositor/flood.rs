//! Keeps a flood of requests, or the freeing of all that it made, from making a latch late.
//!
//! libwayland handles all that it has read in one go, so during a long batch the latch happens between two handlers.

use super::Compositor;
use crate::os::{now, sleep_until};
use crate::timing::{Refresh, Span, Time};

/// More handlers in one batch than an ordinary frame takes.
const CROWD: usize = 32;
/// After a batch of this many another is expected, for `MEMORY`.
const FLOOD: usize = 128;
const MEMORY: Span = Span::from_millis(100);
/// How often a long batch is interrupted.
const PACE: Span = Span::from_micros(250);

#[derive(Default)]
pub struct Flood {
    /// How many handlers have run in the batch that is under way.
    handled: Option<usize>,
    is_spoilt: bool,
    expected_until: Time,
    last_look: Time,
    wake: Option<Time>,
}

impl Flood {
    /// `wake` is when the compositor next has work.
    pub fn expect_work(&mut self, wake: Option<Time>, now: Time) {
        (self.wake, self.last_look) = (wake, now);
    }

    pub fn begin_batch(&mut self) {
        (self.handled, self.is_spoilt) = (Some(0), false);
    }

    /// A handler panicked, so the state is not whole until its client has gone at the end of the batch.
    pub fn spoil_batch(&mut self) {
        self.is_spoilt = true;
    }

    pub fn end_batch(&mut self, now: Time) {
        if self.handled.take() >= Some(FLOOD) {
            self.expected_until = now + MEMORY;
        }
    }

    pub fn is_in_batch(&self) -> bool {
        self.handled.is_some()
    }

    /// Counts a handler, and says whether it is part of a flood.
    fn count(&mut self) -> bool {
        let Some(handled) = &mut self.handled else { return false };
        *handled += 1;
        !self.is_spoilt && self.is_on(self.last_look)
    }

    fn is_on(&self, now: Time) -> bool {
        self.handled >= Some(CROWD) || now < self.expected_until
    }

    /// Whether to wait out a flip. The flooding client could keep the kernel's worker from the CPU until it was too late.
    pub fn may_block(&self, now: Time, vblank: Time, refresh: Refresh) -> bool {
        self.is_on(now) && vblank > now && vblank <= now + longest_wait(refresh)
    }

    /// If the batch should stop now, until when. The next handler may take `room`.
    fn pause(&self, now: Time, room: Span) -> Option<Time> {
        self.wake.filter(|&wake| wake <= now + room).or((now >= self.last_look + PACE).then_some(now))
    }
}

/// How long clients may go unheard for the sake of a flip.
fn longest_wait(refresh: Refresh) -> Span {
    refresh.period.span() / 4
}

impl Compositor {
    /// Called between handlers, where the state is whole.
    pub(super) fn keep_time(&mut self) {
        if !self.flood.count() || self.failure.is_some() {
            return;
        }
        let refresh = self.output.display.refresh;
        // One handler can take a millisecond, when it counts objects or a queue grows.
        if let Some(until) = self.flood.pause(now(), refresh.period.span() / 8) {
            sleep_until(until);
            self.failure = self.dispatch_backend().and_then(|()| self.advance()).err();
        }
        // The kernel's worker has yet to program a flip that was just latched, and may need this very CPU.
        if let Some(vblank) = self.presenter.take_aim().filter(|&vblank| vblank > now()) {
            sleep_until(vblank.min(now() + longest_wait(refresh)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: i64) -> Time {
        Time::ZERO + Span::from_micros(micros)
    }

    /// How many of its handlers counted as a flood.
    fn batch(flood: &mut Flood, handlers: usize, micros: i64) -> usize {
        flood.expect_work(None, at(micros));
        flood.begin_batch();
        let flooding = (0..handlers).filter(|_| flood.count()).count();
        flood.end_batch(at(micros));
        flooding
    }

    #[test]
    fn ordinary_batches_run_whole_unless_a_flood_came_just_before() {
        let mut flood = Flood::default();
        assert_eq!([batch(&mut flood, 20, 0), batch(&mut flood, 40, 1), batch(&mut flood, 20, 2)], [0, 9, 0]);
        batch(&mut flood, FLOOD, 3);
        assert_eq!([batch(&mut flood, 20, 99_000), batch(&mut flood, 20, 101_000)], [20, 0]);
    }

    #[test]
    fn a_flood_stops_at_intervals_and_waits_for_a_latch_that_is_near() {
        let mut flood = Flood::default();
        flood.expect_work(Some(at(1_000)), at(0));
        assert_eq!(
            [100, 300, 800].map(|now| flood.pause(at(now), PACE)),
            [None, Some(at(300)), Some(at(1_000))]
        );
    }
}
