//! Sends frame callbacks: with the flip that shows their surface, or once a refresh while that is hidden.
//!
//! The protocol advises against signalling a hidden surface, but an app that waits for its callback would hang.
//! <https://wayland.app/protocols/wayland#wl_surface:request:frame>

use wayland_server::protocol::wl_callback::WlCallback;

use crate::scheduler::SurfaceId;
use crate::timing::Time;

#[derive(Default)]
pub struct FrameCallbacks {
    /// From commits that are applied and not yet part of a submitted flip.
    applied: Vec<(SurfaceId, WlCallback)>,
    /// Waiting for the pending flip.
    awaiting_flip: Vec<WlCallback>,
    /// From hidden surfaces, waiting for `throttled_until`.
    throttled: Vec<WlCallback>,
    throttled_until: Option<Time>,
}

impl FrameCallbacks {
    pub fn add(&mut self, surface: SurfaceId, callbacks: Vec<WlCallback>) {
        self.applied.extend(callbacks.into_iter().map(|callback| (surface, callback)));
    }

    /// Makes the callbacks of hidden surfaces wait for a time instead of a flip, which may never come.
    pub fn throttle(&mut self, is_hidden: impl Fn(SurfaceId) -> bool, until: Time) {
        self.throttled.extend(
            self.applied.extract_if(.., |(surface, _)| is_hidden(*surface)).map(|(_, callback)| callback),
        );
        if !self.throttled.is_empty() {
            self.throttled_until.get_or_insert(until);
        }
    }

    pub fn submitted(&mut self) {
        self.awaiting_flip.extend(self.applied.drain(..).map(|(_, callback)| callback));
    }

    pub fn flipped(&mut self, time: Time) {
        send_done(&mut self.awaiting_flip, time);
    }

    /// Sends the throttled callbacks if they are due. Otherwise returns when they will be.
    pub fn poll(&mut self, now: Time) -> Option<Time> {
        if self.throttled_until.is_some_and(|until| until <= now) {
            self.throttled_until = None;
            send_done(&mut self.throttled, now);
        }
        self.throttled_until
    }
}

/// The 32-bit timestamp in milliseconds that Wayland events carry. It wraps.
pub fn timestamp_millis(time: Time) -> u32 {
    (time.as_nanos() / 1_000_000) as u32
}

fn send_done(callbacks: &mut Vec<WlCallback>, time: Time) {
    callbacks.drain(..).for_each(|callback| callback.done(timestamp_millis(time)));
}
