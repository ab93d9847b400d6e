//! Synthetic frames for tests, on a 100 Hz display whose vblank `n` is at `10 * n` ms.

use crate::record::{Frame, Header, Mode, Outcome, Source};
use crate::timing::{Msc, Period, PresentMode, Refresh, Span, Time};

const PERIOD: Period = Period::from_picos(10_000_000_000);

pub fn ms(millis: f64) -> Span {
    Span::from_secs_f64(millis / 1e3)
}

pub fn at(millis: f64) -> Time {
    Time::ZERO + ms(millis)
}

pub fn header() -> Header {
    let mode = Mode { width: 640, height: 480, refresh: Refresh::fixed(PERIOD), tick: None };
    Header::new("headless", Source::Simulated, mode, Time::ZERO)
}

/// A frame of a client without the layer, committed 5 ms before vblank `msc` and shown at it.
pub fn desktop_frame(index: u64, msc: u64) -> Frame {
    let flip = at(msc as f64 * 10.0);
    let before = |millis| Some(flip - ms(millis));
    Frame {
        index,
        mode: PresentMode::Mailbox,
        commit: flip - ms(5.0),
        ready: before(5.0),
        latch_due: before(1.0),
        latch: before(1.0),
        composed: before(0.5),
        submit: before(0.5),
        flip: Some(flip),
        answered: flip,
        earliest_msc: Some(Msc(msc)),
        latch_msc: Some(Msc(msc)),
        msc: Some(Msc(msc)),
        lead: Some(ms(1.0)),
        guard: Some(Span::ZERO),
        period: PERIOD,
        ..Frame::default()
    }
}

/// A frame of a Vulkan app that started 9 ms before vblank `msc`, and spent 2 ms each on CPU and GPU.
pub fn vulkan_frame(index: u64, msc: u64) -> Frame {
    let frame = desktop_frame(index, msc);
    let start = Some(frame.commit - ms(4.0));
    let present = Some(frame.commit - ms(2.0));
    Frame { mode: PresentMode::Fifo, acquire_begin: start, acquire: start, present, ..frame }
}

/// A frame at vblank 10, and then one after each of `intervals`, which are in refreshes.
pub fn frames_at_intervals(
    make_frame: fn(u64, u64) -> Frame,
    intervals: impl IntoIterator<Item = u64>,
) -> Vec<Frame> {
    let mut msc = 10;
    let frames = [0].into_iter().chain(intervals).zip(0..).map(|(interval, index)| {
        msc += interval;
        make_frame(index, msc)
    });
    frames.collect()
}

/// `frame` as it would be recorded had it never been latched.
pub fn discarded(frame: Frame, outcome: Outcome) -> Frame {
    let Frame { index, surface, commit, ready, answered, period, lead, guard, mode, .. } = frame;
    Frame { index, surface, commit, ready, answered, period, lead, guard, mode, outcome, ..Frame::default() }
}
