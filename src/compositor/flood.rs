//! Keeps a flood of requests, or the freeing of all that it made, from making a latch late.
//!
//! libwayland handles all that it has read in one go, so during a long batch the latch happens between two handlers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use smithay::wayland::compositor::get_role;
use wayland_server::Resource;

use super::Compositor;
use super::clients::ClientState;
use crate::sys::{now, sleep_until};
use crate::timing::{Refresh, Span, Time};

/// More requests in a row from one client than an ordinary frame takes.
const CROWD: usize = 32;
/// After this many more are expected, for `MEMORY`.
const FLOOD: usize = 128;
const MEMORY: Span = Span::from_millis(100);
/// How often a long batch is interrupted.
const PACE: Span = Span::from_micros(250);
/// This many long batches in a row that reach no handler are a flood of wl_display's own requests.
const UNSEEN_BATCHES: usize = 4;
/// Stands for any client that is being dropped. The others go by the address of their state.
const LEAVING: usize = 1;

/// Counts the batches.
#[derive(Clone, Default)]
pub struct BatchNumber(Arc<AtomicUsize>);

impl BatchNumber {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Flood {
    batch_number: BatchNumber,
    /// When the batch began, during one.
    began: Option<Time>,
    unseen_batches: usize,
    /// The client that is being heard, and how many requests in a row it has made in this batch.
    run: (usize, usize),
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

    pub fn batch_number(&self) -> BatchNumber {
        self.batch_number.clone()
    }

    fn begin_batch(&mut self, now: Time) {
        self.batch_number.0.fetch_add(1, Relaxed);
        self.began = Some(now);
    }

    /// A handler panicked, so the state is not whole until its client has gone at the end of the batch.
    pub fn spoil_batch(&mut self) {
        self.is_spoilt = true;
    }

    pub fn end_batch(&mut self, now: impl Fn() -> Time) {
        let was_unseen = self.run.1 == 0 && self.began.is_some_and(|began| now() - began >= PACE);
        self.unseen_batches = if was_unseen { self.unseen_batches + 1 } else { 0 };
        if self.unseen_batches >= UNSEEN_BATCHES {
            self.expected_until = now() + MEMORY;
        }
        (self.began, self.is_spoilt, self.run) = (None, false, (0, 0));
    }

    pub fn is_in_batch(&self) -> bool {
        self.began.is_some()
    }

    /// Counts a request, and says whether a flood is on.
    fn count(&mut self, client: usize) -> bool {
        self.run = (client, if self.run.0 == client { self.run.1 + 1 } else { 1 });
        if self.run.1 >= FLOOD {
            self.expected_until = self.last_look + MEMORY;
        }
        self.is_in_batch() && !self.is_spoilt && self.is_on(self.last_look)
    }

    fn is_on(&self, now: Time) -> bool {
        self.run.1 >= CROWD || now < self.expected_until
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
    pub(super) fn before_batch(&mut self) {
        if self.flood.is_on(self.flood.last_look) {
            self.keep_time();
        }
        self.flood.begin_batch(now());
    }

    pub(super) fn before_request(&mut self, client: &ClientState) {
        if self.flood.count(std::ptr::from_ref(client).addr()) {
            self.keep_time();
        }
    }

    /// Called for each object of a client that is being dropped.
    pub(super) fn after_freeing(&mut self) {
        if self.flood.count(LEAVING) {
            self.keep_time();
        }
    }

    /// Whether a client that is being dropped could still be sent an event that names an object, which would panic.
    fn has_half_gone_window(&mut self) -> bool {
        self.surfaces
            .iter_mut()
            .map(|surface| &surface.resource)
            .any(|surface| surface.is_alive() && surface.client().is_none() && get_role(surface).is_some())
    }

    fn keep_time(&mut self) {
        let refresh = self.output.display.refresh;
        // One request can take milliseconds, when it has objects counted or a queue grow.
        if let Some(until) = self.flood.pause(now(), longest_wait(refresh)).filter(|_| self.failure.is_none())
        {
            if self.flood.run.0 == LEAVING && self.has_half_gone_window() {
                return self.flood.expect_work(None, now());
            }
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

    /// How many of its requests counted as a flood.
    fn batch(flood: &mut Flood, requests: usize, micros: i64) -> usize {
        flood.expect_work(None, at(micros));
        flood.begin_batch(at(micros));
        let flooding = (0..requests).filter(|_| flood.count(1)).count();
        flood.end_batch(|| at(micros));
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
    fn many_ordinary_clients_are_no_flood() {
        let mut flood = Flood::default();
        flood.begin_batch(at(0));
        assert!((0..1_000).all(|request| !flood.count(1 + request / 10)));
    }

    #[test]
    fn long_batches_that_reach_no_handler_are_a_flood_and_short_ones_are_not() {
        let mut flood = Flood::default();
        let mut is_on_after = |micros| {
            flood.begin_batch(at(0));
            flood.end_batch(|| at(micros));
            flood.is_on(at(micros))
        };
        assert!((0..100).all(|_| !is_on_after(10)));
        assert_eq!([300; 4].map(is_on_after), [false, false, false, true]);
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
