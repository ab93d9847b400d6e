//! The host's wp_presentation and commit-timing, in terms of our own clock.

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timer_v1::WpCommitTimerV1;
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::wp::presentation_time::client::wp_presentation::{self, WpPresentation};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::{
    Event, WpPresentationFeedback,
};

use super::host::{Handle, Host, ignore, on};
use super::rhythm::Presented;
use crate::protocol::{join, split};
use crate::sys::{now, timespec};
use crate::timing::{Span, Time};

/// Whether the compositor that the environment names has wp_presentation.
pub fn host_has_presentation_time() -> anyhow::Result<bool> {
    Ok(Host::connect()?.bind::<WpPresentation>(1..=1, ignore()).is_some())
}

#[derive(Clone, Copy, Debug)]
pub enum Verdict {
    Presented(Presented),
    Discarded,
}

#[derive(Default)]
pub struct Feedback {
    presentation: Option<WpPresentation>,
    timer: Option<WpCommitTimerV1>,
    clock: Option<libc::clockid_t>,
    /// Counts the requests, of which only the last matters.
    asked: u64,
    pub verdict: Option<Verdict>,
}

impl Feedback {
    pub fn bind(host: &Host, surface: &WlSurface) -> Self {
        // In version 1 a refresh of 0 gives a variable rate away.
        let note_clock = on(|heard, _: &WpPresentation, event, _| {
            if let wp_presentation::Event::ClockId { clk_id } = event {
                heard.feedback.clock = Some(clk_id as libc::clockid_t);
            }
        });
        let timing = host.bind::<WpCommitTimingManagerV1>(1..=1, ignore());
        Self {
            presentation: host.bind(1..=1, note_clock),
            timer: timing.map(|timing| timing.get_timer(surface, &host.handle, ignore())),
            ..Self::default()
        }
    }

    /// Whether the host tells presentation times, on a clock that can be read.
    pub fn is_offered(&self) -> bool {
        self.offset().is_some()
    }

    /// Asks what becomes of the next commit, which the host is to show no sooner than `floor`.
    pub fn ask(&mut self, surface: &WlSurface, floor: Option<Time>, handle: &Handle) {
        let (Some(presentation), Some(offset)) = (&self.presentation, self.offset()) else { return };
        if let (Some(timer), Some(floor)) = (&self.timer, floor) {
            let time = timespec(floor + offset);
            let (high, low) = split(time.tv_sec as u64);
            timer.set_timestamp(high, low, time.tv_nsec as u32);
        }
        (self.asked, self.verdict) = (self.asked + 1, None);
        let request = self.asked;
        let listen = on(move |heard, _: &WpPresentationFeedback, event, _| {
            if heard.feedback.asked == request {
                heard.feedback.answer(event);
            }
        });
        presentation.feedback(surface, handle, listen);
    }

    fn answer(&mut self, event: Event) {
        self.verdict = match event {
            Event::Presented { tv_sec_hi, tv_sec_lo, tv_nsec, refresh, seq_hi, seq_lo, flags } => {
                let time = time_of(join(tv_sec_hi, tv_sec_lo), tv_nsec.into());
                Some(Verdict::Presented(Presented {
                    time: time - self.offset().unwrap_or_default(),
                    refresh: Span::from_nanos(refresh.into()),
                    seq: join(seq_hi, seq_lo),
                    // The host may have scanned our buffer out, but that holds a copy of the client's.
                    flags: Kind::from_bits_truncate(flags.into()) - Kind::ZeroCopy,
                }))
            }
            Event::Discarded => Some(Verdict::Discarded),
            _ => return,
        };
    }

    /// How far the host's clock is ahead of `CLOCK_MONOTONIC`. They drift apart, so it is read at each use.
    fn offset(&self) -> Option<Span> {
        let clock = self.clock?;
        if clock == libc::CLOCK_MONOTONIC {
            return Some(Span::ZERO);
        }
        let sample = |_| {
            let (before, theirs, after) = (now(), read(clock)?, now());
            Some((after - before, theirs - before - (after - before) / 2))
        };
        // The quickest reading was the least disturbed.
        (0..3).filter_map(sample).min().map(|(_, offset)| offset)
    }
}

fn time_of(seconds: u64, nanos: u64) -> Time {
    Time::from_nanos(seconds.saturating_mul(1_000_000_000).saturating_add(nanos))
}

fn read(clock: libc::clockid_t) -> Option<Time> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live timespec, and an unknown clock only makes the call fail.
    let is_known = unsafe { libc::clock_gettime(clock, &mut time) } == 0;
    is_known.then(|| time_of(time.tv_sec as u64, time.tv_nsec as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_on_another_clock_is_converted_and_zero_copy_is_dropped() {
        let mut feedback = Feedback { clock: Some(libc::CLOCK_REALTIME), ..Feedback::default() };
        let (before, stamp, after) = (now(), timespec(read(libc::CLOCK_REALTIME).unwrap()), now());
        let (tv_sec_hi, tv_sec_lo) = split(stamp.tv_sec as u64);
        let (tv_nsec, flags) = (stamp.tv_nsec as u32, (Kind::Vsync | Kind::ZeroCopy).bits().into());
        feedback.answer(Event::Presented {
            tv_sec_hi,
            tv_sec_lo,
            tv_nsec,
            refresh: 0,
            seq_hi: 1,
            seq_lo: 2,
            flags,
        });

        let Some(Verdict::Presented(presented)) = feedback.verdict else { panic!("{:?}", feedback.verdict) };
        let error = now() - after;
        assert!((before - error..=after + error).contains(&presented.time));
        assert_eq!((presented.seq, presented.flags), ((1 << 32) + 2, Kind::Vsync));
    }

    #[test]
    fn a_clock_that_cannot_be_read_tells_no_times() {
        assert!(!Feedback { clock: Some(1_000), ..Feedback::default() }.is_offered());
    }
}
