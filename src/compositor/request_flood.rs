//! Keeps latches on time while a client floods the compositor with requests, or its many objects are being freed.
//!
//! libwayland dispatches everything that it has read in one call, here called a *batch*, without returning to the
//! event loop. During a flood the scheduler is therefore also run between two request handlers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use smithay::wayland::compositor::get_role;
use wayland_server::Resource;

use super::Compositor;
use super::clients::ClientState;
use crate::scheduler::commit_worker;
use crate::sys::{now, sleep_until};
use crate::timing::{Span, Time};

/// This many consecutive requests from one client are more than an ordinary frame takes, and count as a flood.
const FLOOD_REQUESTS: usize = 32;
/// After this many, the flood is assumed to go on for `SUSTAINED_FLOOD_DURATION`, across batches.
const SUSTAINED_FLOOD_REQUESTS: usize = 128;
const SUSTAINED_FLOOD_DURATION: Span = Span::from_millis(100);
/// How often the scheduler is run during a flood.
const POLL_INTERVAL: Span = Span::from_micros(250);
/// libwayland handles wl_display's requests itself, so a flood of those shows only as long batches that reach none
/// of our handlers. This many such batches in a row count as a sustained flood.
const FLOOD_BATCHES_WITHOUT_HANDLER: usize = 4;

/// The number of the current batch, shared with code that has no access to the `Compositor`.
#[derive(Clone, Default)]
pub struct BatchNumber(Arc<AtomicUsize>);

impl BatchNumber {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// Who caused a handler to run.
#[derive(Clone, Copy, PartialEq)]
enum Sender {
    /// A connected client, identified by the address of its `ClientState`.
    Client(usize),
    /// Any client whose objects are being freed because it has disconnected.
    Disconnected,
}

#[derive(Default)]
pub struct FloodDetector {
    batch_number: BatchNumber,
    /// `None` between batches.
    batch_start: Option<Time>,
    batches_without_handler: usize,
    /// The sender of this batch's latest request, and how many in a row it has sent.
    sender: Option<Sender>,
    consecutive_requests: usize,
    handler_panicked: bool,
    sustained_until: Time,
    /// When the scheduler last ran, and when it next has work.
    last_poll: Time,
    next_wake: Option<Time>,
}

impl FloodDetector {
    /// Notes that the scheduler ran at `now` and next has work at `next_wake`.
    pub fn scheduler_polled(&mut self, next_wake: Option<Time>, now: Time) {
        self.next_wake = next_wake;
        self.last_poll = now;
    }

    pub fn batch_number(&self) -> BatchNumber {
        self.batch_number.clone()
    }

    fn begin_batch(&mut self, now: Time) {
        self.batch_number.0.fetch_add(1, Relaxed);
        self.batch_start = Some(now);
    }

    /// After a panic the state may be inconsistent until the client is removed at the end of the batch, so the
    /// scheduler is not run before then.
    pub fn note_handler_panic(&mut self) {
        self.handler_panicked = true;
    }

    /// `now` is a function so that an ordinary batch does not pay for reading the clock.
    pub fn end_batch(&mut self, now: impl Fn() -> Time) {
        let was_long_without_handler = self.consecutive_requests == 0
            && self.batch_start.is_some_and(|start| now() - start >= POLL_INTERVAL);
        self.batches_without_handler =
            if was_long_without_handler { self.batches_without_handler + 1 } else { 0 };
        if self.batches_without_handler >= FLOOD_BATCHES_WITHOUT_HANDLER {
            self.sustained_until = now() + SUSTAINED_FLOOD_DURATION;
        }
        self.batch_start = None;
        self.handler_panicked = false;
        self.sender = None;
        self.consecutive_requests = 0;
    }

    pub fn is_in_batch(&self) -> bool {
        self.batch_start.is_some()
    }

    pub fn is_flooded(&self, now: Time) -> bool {
        self.consecutive_requests >= FLOOD_REQUESTS || now < self.sustained_until
    }

    fn count_request(&mut self, sender: Sender) {
        self.consecutive_requests =
            if self.sender == Some(sender) { self.consecutive_requests + 1 } else { 1 };
        self.sender = Some(sender);
        if self.consecutive_requests >= SUSTAINED_FLOOD_REQUESTS {
            self.sustained_until = self.last_poll + SUSTAINED_FLOOD_DURATION;
        }
    }

    fn should_interrupt_batch(&self) -> bool {
        self.is_in_batch() && !self.handler_panicked && self.is_flooded(self.last_poll)
    }

    /// When to run the scheduler, if that must happen before the next handler, which may take `handler_time`.
    fn poll_time(&self, now: Time, handler_time: Span) -> Option<Time> {
        match self.next_wake {
            Some(wake) if wake <= now + handler_time => Some(wake),
            _ if now >= self.last_poll + POLL_INTERVAL => Some(now),
            _ => None,
        }
    }
}

impl Compositor {
    pub(super) fn before_batch(&mut self) {
        if self.flood.is_flooded(self.flood.last_poll) {
            self.interrupt_flood();
        }
        self.flood.begin_batch(now());
    }

    pub(super) fn before_request(&mut self, client: &ClientState) {
        self.flood.count_request(Sender::Client(std::ptr::from_ref(client).addr()));
        if self.flood.should_interrupt_batch() {
            self.interrupt_flood();
        }
    }

    /// Called for each object of a client that has disconnected.
    pub(super) fn after_freeing_object(&mut self) {
        self.flood.count_request(Sender::Disconnected);
        if self.flood.should_interrupt_batch() {
            self.interrupt_flood();
        }
    }

    /// Whether a disconnected client still has a surface with a role. A latch could send that client an event that
    /// names an object, which would panic.
    fn has_window_of_disconnected_client(&mut self) -> bool {
        self.surfaces.iter_mut().any(|surface| {
            let resource = &surface.resource;
            resource.is_alive()
                && resource.client().is_none()
                && (surface.x11_window.is_some() || get_role(resource).is_some())
        })
    }

    /// Runs the scheduler if it is due, then leaves the CPU to the kernel's commit worker if a flip was submitted.
    fn interrupt_flood(&mut self) {
        let refresh = self.output.display.refresh;
        // One request can take milliseconds, if it triggers a count of the client's objects or reallocates a queue.
        let handler_time = commit_worker::max_request_delay(refresh);
        if let Some(poll_time) = self.flood.poll_time(now(), handler_time)
            && self.fatal_error.is_none()
        {
            if self.flood.sender == Some(Sender::Disconnected) && self.has_window_of_disconnected_client() {
                self.flood.scheduler_polled(None, now());
                return;
            }
            sleep_until(poll_time);
            self.fatal_error = self.dispatch_backend().and_then(|()| self.run_scheduler()).err();
        }
        let Some(vblank) = self.presenter.take_submitted_vblank() else { return };
        if let Some(until) = commit_worker::pause_during_flood(now(), vblank, refresh) {
            sleep_until(until);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: i64) -> Time {
        Time::ZERO + Span::from_micros(micros)
    }

    /// Runs a batch of one client's requests. Returns how many of them counted as part of a flood.
    fn run_batch(flood: &mut FloodDetector, requests: usize, micros: i64) -> usize {
        flood.scheduler_polled(None, at(micros));
        flood.begin_batch(at(micros));
        let mut flooding = 0;
        for _ in 0..requests {
            flood.count_request(Sender::Client(1));
            flooding += usize::from(flood.should_interrupt_batch());
        }
        flood.end_batch(|| at(micros));
        flooding
    }

    #[test]
    fn ordinary_batches_are_not_interrupted_unless_a_flood_came_just_before() {
        let mut flood = FloodDetector::default();
        assert_eq!(run_batch(&mut flood, 20, 0), 0);
        assert_eq!(run_batch(&mut flood, 40, 1), 9);
        assert_eq!(run_batch(&mut flood, 20, 2), 0);
        run_batch(&mut flood, SUSTAINED_FLOOD_REQUESTS, 3);
        assert_eq!(run_batch(&mut flood, 20, 99_000), 20);
        assert_eq!(run_batch(&mut flood, 20, 101_000), 0);
    }

    #[test]
    fn many_ordinary_clients_are_not_a_flood() {
        let mut flood = FloodDetector::default();
        flood.begin_batch(at(0));
        for request in 0..1_000 {
            flood.count_request(Sender::Client(request / 10));
            assert!(!flood.should_interrupt_batch());
        }
    }

    #[test]
    fn long_batches_that_reach_no_handler_are_a_flood_and_short_ones_are_not() {
        let mut flood = FloodDetector::default();
        let mut is_flooded_after = |micros| {
            flood.begin_batch(at(0));
            flood.end_batch(|| at(micros));
            flood.is_flooded(at(micros))
        };
        assert_eq!([10; 100].map(&mut is_flooded_after), [false; 100]);
        assert_eq!([300; 4].map(is_flooded_after), [false, false, false, true]);
    }

    #[test]
    fn a_flood_is_interrupted_at_intervals_and_waits_for_a_latch_that_is_near() {
        let mut flood = FloodDetector::default();
        flood.scheduler_polled(Some(at(1_000)), at(0));
        assert_eq!(
            [100, 300, 800].map(|now| flood.poll_time(at(now), POLL_INTERVAL)),
            [None, Some(at(300)), Some(at(1_000))]
        );
    }
}
