//! Asks for the host's presentation feedback, and keeps the latest answer.

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::presentation_time::client::wp_presentation::{self, WpPresentation};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::{
    Event, WpPresentationFeedback,
};

use super::host::{Host, HostQueueHandle, ignore, on};
use super::timing::Presented;
use crate::backend::HostClock;
use crate::protocol::join;
use crate::timing::Span;

/// Whether the compositor that the environment names has wp_presentation.
pub fn host_has_presentation_time() -> anyhow::Result<bool> {
    Ok(Host::connect()?.bind::<WpPresentation>(1..=1, ignore()).is_some())
}

/// The event that ended a `wp_presentation_feedback`.
#[derive(Clone, Copy, Debug)]
pub enum FeedbackOutcome {
    Presented(Presented),
    Discarded,
}

#[derive(Default)]
pub struct HostFeedback {
    presentation: Option<WpPresentation>,
    clock: Option<HostClock>,
    /// Numbers the feedback requests, so that the events of all but the latest are ignored.
    request_count: u64,
    /// The outcome of the latest request, until the backend takes it.
    pub outcome: Option<FeedbackOutcome>,
}

impl HostFeedback {
    pub fn bind(host: &Host) -> Self {
        // Version 1 is bound because it reveals variable refresh, by a `refresh` of 0.
        // https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented
        let on_clock_id = on(|state, _: &WpPresentation, event, _| {
            if let wp_presentation::Event::ClockId { clk_id } = event {
                state.feedback.clock = HostClock::new(clk_id);
            }
        });
        Self { presentation: host.bind(1..=1, on_clock_id), ..Self::default() }
    }

    /// Whether the host reports presentation times on a clock that this process can read.
    pub fn is_offered(&self) -> bool {
        self.clock.is_some()
    }

    /// Requests feedback on the next commit.
    pub fn request(&mut self, surface: &WlSurface, handle: &HostQueueHandle) {
        let Some(presentation) = self.presentation.as_ref().filter(|_| self.is_offered()) else { return };
        self.request_count += 1;
        self.outcome = None;
        let request_number = self.request_count;
        let listener = on(move |state, _: &WpPresentationFeedback, event, _| {
            if state.feedback.request_count == request_number {
                state.feedback.handle_event(event);
            }
        });
        presentation.feedback(surface, handle, listener);
    }

    fn handle_event(&mut self, event: Event) {
        self.outcome = match event {
            Event::Presented { tv_sec_hi, tv_sec_lo, tv_nsec, refresh, seq_hi, seq_lo, flags } => {
                let Some(clock) = self.clock else { return };
                Some(FeedbackOutcome::Presented(Presented {
                    time: clock.to_monotonic(join(tv_sec_hi, tv_sec_lo), tv_nsec),
                    refresh: Span::from_nanos(refresh.into()),
                    seq: join(seq_hi, seq_lo),
                    flags: Kind::from_bits_truncate(flags.into()),
                }))
            }
            Event::Discarded => Some(FeedbackOutcome::Discarded),
            _ => return,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::split;
    use crate::sys::{now, timespec};

    #[test]
    fn a_time_on_another_clock_is_converted_and_its_flags_are_kept() {
        let clock = HostClock::new(libc::CLOCK_REALTIME as u32);
        let mut feedback = HostFeedback { clock, ..HostFeedback::default() };
        let before = now();
        let timestamp = timespec(clock.unwrap().read().unwrap());
        let after = now();
        let (tv_sec_hi, tv_sec_lo) = split(timestamp.tv_sec as u64);
        let tv_nsec = timestamp.tv_nsec as u32;
        let flags = (Kind::Vsync | Kind::ZeroCopy).bits().into();
        feedback.handle_event(Event::Presented {
            tv_sec_hi,
            tv_sec_lo,
            tv_nsec,
            refresh: 0,
            seq_hi: 1,
            seq_lo: 2,
            flags,
        });

        let Some(FeedbackOutcome::Presented(presented)) = feedback.outcome else {
            panic!("{:?}", feedback.outcome)
        };
        let error = now() - after;
        assert!((before - error..=after + error).contains(&presented.time));
        assert_eq!((presented.seq, presented.flags), ((1 << 32) + 2, Kind::Vsync | Kind::ZeroCopy));
    }

    #[test]
    fn an_unreadable_clock_counts_as_no_presentation_time() {
        assert!(!HostFeedback { clock: HostClock::new(1_000), ..HostFeedback::default() }.is_offered());
    }
}
