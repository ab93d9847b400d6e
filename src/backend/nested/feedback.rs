//! Uses the host's wp_presentation, and converts between its clock and `CLOCK_MONOTONIC`.

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::presentation_time::client::wp_presentation::{self, WpPresentation};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::{
    Event, WpPresentationFeedback,
};

use super::host::{Host, HostQueueHandle, ignore, on};
use super::timing::Presented;
use crate::protocol::join;
use crate::sys::now;
use crate::timing::{Span, Time};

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
    clock: Option<libc::clockid_t>,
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
                state.feedback.clock = Some(clk_id as libc::clockid_t);
            }
        });
        Self { presentation: host.bind(1..=1, on_clock_id), ..Self::default() }
    }

    /// Whether the host reports presentation times on a clock that this process can read.
    pub fn is_offered(&self) -> bool {
        self.clock_offset().is_some()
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
                let time = time_from_parts(join(tv_sec_hi, tv_sec_lo), tv_nsec.into());
                Some(FeedbackOutcome::Presented(Presented {
                    time: time - self.clock_offset().unwrap_or_default(),
                    refresh: Span::from_nanos(refresh.into()),
                    seq: join(seq_hi, seq_lo),
                    flags: Kind::from_bits_truncate(flags.into()),
                }))
            }
            Event::Discarded => Some(FeedbackOutcome::Discarded),
            _ => return,
        };
    }

    /// How far the host's presentation clock is ahead of `CLOCK_MONOTONIC`. The two can drift apart, so this
    /// is measured at each use.
    /// <https://wayland.app/protocols/presentation-time#wp_presentation:event:clock_id>
    fn clock_offset(&self) -> Option<Span> {
        let clock = self.clock?;
        if clock == libc::CLOCK_MONOTONIC {
            return Some(Span::ZERO);
        }
        let sample = |_| {
            let before = now();
            let host_time = read_clock(clock)?;
            let duration = now() - before;
            Some((duration, host_time - before - duration / 2))
        };
        // The quickest sample is the least likely to have been interrupted.
        (0..3).filter_map(sample).min().map(|(_, clock_offset)| clock_offset)
    }
}

fn time_from_parts(seconds: u64, nanos: u64) -> Time {
    Time::from_nanos(seconds.saturating_mul(1_000_000_000).saturating_add(nanos))
}

fn read_clock(clock: libc::clockid_t) -> Option<Time> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live timespec, and an unknown clock only makes the call fail.
    let is_known = unsafe { libc::clock_gettime(clock, &mut time) } == 0;
    is_known.then(|| time_from_parts(time.tv_sec as u64, time.tv_nsec as u64))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::split;
    use crate::sys::timespec;

    #[test]
    fn a_time_on_another_clock_is_converted_and_its_flags_are_kept() {
        let mut feedback = HostFeedback { clock: Some(libc::CLOCK_REALTIME), ..HostFeedback::default() };
        let before = now();
        let timestamp = timespec(read_clock(libc::CLOCK_REALTIME).unwrap());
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
        assert!(!HostFeedback { clock: Some(1_000), ..HostFeedback::default() }.is_offered());
    }
}
