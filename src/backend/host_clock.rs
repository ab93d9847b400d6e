//! Converts a host compositor's presentation times to `CLOCK_MONOTONIC`.
//! <https://wayland.app/protocols/presentation-time#wp_presentation:event:clock_id>

use crate::sys::now;
use crate::timing::{Span, Time};

#[derive(Clone, Copy, Debug)]
pub struct HostClock(libc::clockid_t);

impl HostClock {
    /// `None` if this process cannot read the clock.
    pub fn new(id: u32) -> Option<Self> {
        Some(Self(id as libc::clockid_t)).filter(|clock| clock.read().is_some())
    }

    pub fn to_monotonic(self, seconds: u64, nanos: u32) -> Time {
        time_from_parts(seconds, nanos.into()) - self.offset().unwrap_or_default()
    }

    /// How far it is ahead of `CLOCK_MONOTONIC`. The two can drift apart, so this is measured at each use.
    fn offset(self) -> Option<Span> {
        if self.0 == libc::CLOCK_MONOTONIC {
            return Some(Span::ZERO);
        }
        let sample = |_| {
            let before = now();
            let host_time = self.read()?;
            let duration = now() - before;
            Some((duration, host_time - before - duration / 2))
        };
        // The quickest sample is the least likely to have been interrupted.
        (0..3).filter_map(sample).min().map(|(_, offset)| offset)
    }

    pub(super) fn read(self) -> Option<Time> {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointer is to a live timespec, and an unknown clock only makes the call fail.
        let is_known = unsafe { libc::clock_gettime(self.0, &mut time) } == 0;
        is_known.then(|| time_from_parts(time.tv_sec as u64, time.tv_nsec as u64))
    }
}

fn time_from_parts(seconds: u64, nanos: u64) -> Time {
    Time::from_nanos(seconds.saturating_mul(1_000_000_000).saturating_add(nanos))
}
