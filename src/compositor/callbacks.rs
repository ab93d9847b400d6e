//! Frame callbacks. They fire with the flip that shows their surface, or once a refresh while it is hidden.

use wayland_server::protocol::wl_callback::WlCallback;

use crate::scheduler::SurfaceId;
use crate::timing::Time;

#[derive(Default)]
pub struct Callbacks {
    applied: Vec<(SurfaceId, WlCallback)>,
    in_flight: Vec<WlCallback>,
    throttled: Vec<WlCallback>,
    throttled_until: Option<Time>,
}

impl Callbacks {
    pub fn add(&mut self, surface: SurfaceId, callbacks: Vec<WlCallback>) {
        self.applied.extend(callbacks.into_iter().map(|callback| (surface, callback)));
    }

    pub fn throttle(&mut self, is_hidden: impl Fn(SurfaceId) -> bool, until: Time) {
        self.throttled.extend(
            self.applied.extract_if(.., |(surface, _)| is_hidden(*surface)).map(|(_, callback)| callback),
        );
        if !self.throttled.is_empty() {
            self.throttled_until.get_or_insert(until);
        }
    }

    pub fn submitted(&mut self) {
        self.in_flight.extend(self.applied.drain(..).map(|(_, callback)| callback));
    }

    pub fn flipped(&mut self, time: Time) {
        fire(&mut self.in_flight, time);
    }

    /// Fires the throttled callbacks if they are due, or says when they will be.
    pub fn poll(&mut self, now: Time) -> Option<Time> {
        if self.throttled_until.take_if(|until| *until <= now).is_some() {
            fire(&mut self.throttled, now);
        }
        self.throttled_until
    }
}

/// Wayland's 32-bit time in milliseconds, which wraps.
pub fn millis(time: Time) -> u32 {
    (time.as_nanos() / 1_000_000) as u32
}

fn fire(callbacks: &mut Vec<WlCallback>, time: Time) {
    callbacks.drain(..).for_each(|callback| callback.done(millis(time)));
}
