//! Tests the flipper against a fake device, for driver behaviour that no virtual GPU has.

use std::io;

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use super::flipper::{DriverQuirks, FlipCommit, FlipDevice, Flipper};
use crate::backend::{BackendEvent, FlipReport};
use crate::record::Source;
use crate::scheduler::Sequence;
use crate::timing::{Msc, Period, Refresh, Span, Time};

#[derive(Default)]
struct FakeDevice {
    has_counter: bool,
    is_vrr_capable: bool,
    can_tear: bool,
    /// Each flip fails with the last of these, until none is left.
    errors: Vec<i32>,
    event: Option<(u32, Time)>,
    is_vrr_enabled: bool,
    /// For each accepted flip, whether it was async.
    flips: Vec<bool>,
}

impl FlipDevice for FakeDevice {
    fn modeset(&mut self, _: u32, vrr: bool) -> io::Result<()> {
        self.is_vrr_enabled = vrr;
        fail_with((vrr && !self.is_vrr_capable).then_some(libc::EINVAL))
    }

    fn test_framebuffer(&mut self, _: u32) -> bool {
        true
    }

    fn flip(&mut self, _: &FlipCommit, tear: bool) -> io::Result<()> {
        fail_with((tear && !self.can_tear).then_some(libc::EINVAL).or_else(|| self.errors.pop()))?;
        self.flips.push(tear);
        Ok(())
    }

    fn read_flip_event(&mut self) -> io::Result<Option<(u32, Time)>> {
        Ok(self.event.take())
    }

    fn query_vblank(&mut self) -> io::Result<(Msc, Time)> {
        fail_with((!self.has_counter).then_some(libc::EOPNOTSUPP)).map(|()| (Msc(u32::MAX.into()), at(0)))
    }
}

fn fail_with(error: Option<i32>) -> io::Result<()> {
    error.map_or(Ok(()), |error| Err(io::Error::from_raw_os_error(error)))
}

fn at(millis: i64) -> Time {
    Time::ZERO + Span::from_millis(1_000 + millis)
}

fn with_counter() -> FakeDevice {
    FakeDevice { has_counter: true, ..FakeDevice::default() }
}

fn start_with_quirks(
    quirks: DriverQuirks,
    device: FakeDevice,
    longest: Option<Period>,
) -> Flipper<FakeDevice> {
    Flipper::start(device, 1, Refresh { period: Period::from_hz(100.0), longest }, quirks, at(0)).unwrap()
}

fn start(device: FakeDevice, longest: Option<Period>) -> Flipper<FakeDevice> {
    start_with_quirks(DriverQuirks { can_tear: true, ..DriverQuirks::default() }, device, longest)
}

fn submit(flipper: &mut Flipper<FakeDevice>, tear: bool, millis: i64) -> anyhow::Result<()> {
    flipper.submit(
        FlipCommit { framebuffer: 1, fence: None, damage: None, is_blocking: false },
        tear,
        at(millis),
    )
}

fn poll(flipper: &mut Flipper<FakeDevice>, event: Option<(u32, Time)>, millis: i64) -> Vec<BackendEvent> {
    let mut events = Vec::new();
    flipper.device.event = event;
    flipper.poll(at(millis), &mut events).unwrap();
    events
}

fn first_report(events: &[BackendEvent]) -> FlipReport {
    let [BackendEvent::Flipped(report), ..] = events else { panic!("no flip in {events:?}") };
    *report
}

#[test]
fn a_flip_keeps_the_kernels_sequence_across_the_wrap_and_a_timestamp_in_the_future() {
    let mut flipper = start(with_counter(), None);
    submit(&mut flipper, false, 3).unwrap();
    let FlipReport { flip, flags, timestamps, .. } = first_report(&poll(&mut flipper, Some((0, at(10))), 9));
    assert_eq!((flip.sequence, flip.time, timestamps), (Sequence::Low(0), at(10), Source::Kernel));
    assert_eq!((flags, flipper.next_wakeup()), (Kind::Vsync | Kind::HwClock | Kind::HwCompletion, None));
}

#[test]
fn variable_refresh_is_claimed_only_if_the_device_accepts_it() {
    for is_vrr_capable in [true, false] {
        let flipper = start(FakeDevice { is_vrr_capable, ..with_counter() }, Some(Period::from_hz(48.0)));
        assert_eq!(
            (flipper.display().refresh.is_variable(), flipper.device.is_vrr_enabled),
            (is_vrr_capable, is_vrr_capable)
        );
    }
}

#[test]
fn a_refused_async_flip_waits_for_the_vblank() {
    let mut flipper = start(with_counter(), None);
    submit(&mut flipper, true, 3).unwrap();
    let FlipReport { flip, flags, .. } = first_report(&poll(&mut flipper, Some((0, at(10))), 10));
    assert_eq!((flipper.device.flips, flip.torn, flags.contains(Kind::Vsync)), (vec![false], false, true));
}

#[test]
fn an_async_flip_is_never_given_the_time_of_a_vblank() {
    let mut flipper = start(FakeDevice { can_tear: true, ..with_counter() }, None);
    for timestamp in [0, 3, 10] {
        submit(&mut flipper, true, 2).unwrap();
        let FlipReport { flip, flags, timestamps, .. } =
            first_report(&poll(&mut flipper, Some((u32::MAX, at(timestamp))), 4));
        assert_eq!(
            (flip.torn, flip.time, timestamps, flags),
            (true, at(4), Source::Estimated, Kind::HwCompletion)
        );
    }
}

#[test]
fn a_driver_that_waits_without_counting_is_flipped_at_once_and_reported_as_estimated() {
    let mut flipper = start_with_quirks(
        DriverQuirks { waits_for_vblank: true, ..DriverQuirks::default() },
        FakeDevice::default(),
        None,
    );
    for vblank in [7, 17, 27] {
        submit(&mut flipper, false, vblank - 5).unwrap();
        let events = poll(&mut flipper, Some((0, at(vblank))), vblank + 1);
        let FlipReport { flip, flags, timestamps, .. } = first_report(&events);
        assert_eq!((events.len(), flip.sequence, flip.time), (1, Sequence::Unknown, at(vblank)));
        assert_eq!((flags, timestamps), (Kind::empty(), Source::Estimated));
    }
}

#[test]
fn a_driver_without_a_counter_is_held_to_the_modes_rate() {
    let mut flipper = start(FakeDevice::default(), None);
    for vblank in [10, 20, 30] {
        submit(&mut flipper, true, vblank - 9).unwrap();
        assert_eq!((flipper.next_wakeup(), poll(&mut flipper, None, vblank - 1)), (Some(at(vblank)), vec![]));
        assert_eq!(flipper.device.flips.len() as i64, vblank / 10 - 1, "it would be shown early");
        poll(&mut flipper, None, vblank);
        let FlipReport { flip, flags, timestamps, has_vblank_counter, .. } =
            first_report(&poll(&mut flipper, Some((0, at(vblank))), vblank));
        assert_eq!(
            (flip.time, flags, timestamps, has_vblank_counter),
            (at(vblank), Kind::empty(), Source::Estimated, false)
        );
    }
}

#[test]
fn a_driver_that_completes_flips_at_once_gets_simulated_vblanks() {
    let mut flipper = start(with_counter(), None);
    for now in 1..4 {
        submit(&mut flipper, false, now).unwrap();
        assert_eq!(first_report(&poll(&mut flipper, Some((u32::MAX, at(now))), now)).flags, Kind::empty());
    }
    submit(&mut flipper, false, 12).unwrap();
    let events = poll(&mut flipper, Some((0, at(10))), 12);
    assert_eq!(
        (first_report(&events).timestamps, &events[1]),
        (Source::Estimated, &BackendEvent::OutputChanged)
    );
    submit(&mut flipper, false, 13).unwrap();
    assert_eq!((flipper.timestamps(), flipper.next_wakeup()), (Source::Estimated, Some(at(22))));
}

#[test]
fn a_run_of_late_interrupts_does_not_switch_to_simulated_vblanks() {
    let mut flipper = start(with_counter(), None);
    for sequence in 0..100 {
        let vblank = i64::from(sequence + 1) * 10;
        let is_late = (40..50).contains(&sequence);
        submit(&mut flipper, false, if is_late { vblank + 1 } else { vblank - 5 }).unwrap();
        let events = poll(&mut flipper, Some((sequence, at(vblank))), vblank + 2);
        let source = if is_late { Source::Estimated } else { Source::Kernel };
        assert_eq!((events.len(), first_report(&events).timestamps), (1, source));
    }
}

#[test]
fn a_busy_device_is_tried_again() {
    let mut flipper = start(FakeDevice { errors: vec![libc::EBUSY; 2], ..with_counter() }, None);
    submit(&mut flipper, false, 1).unwrap();
    assert_eq!([2, 3].map(|millis| poll(&mut flipper, None, millis)), [[], []]);
    assert_eq!(first_report(&poll(&mut flipper, Some((0, at(10))), 10)).flip.time, at(10));
}

#[test]
fn a_refused_or_unconfirmed_flip_is_reported_lost() {
    let mut flipper = start(FakeDevice { errors: vec![libc::EACCES], ..with_counter() }, None);
    for (start, lost) in [(1, 11), (20, 1_020)] {
        submit(&mut flipper, false, start).unwrap();
        assert_eq!(poll(&mut flipper, None, lost - 1), []);
        assert_eq!(poll(&mut flipper, None, lost), [BackendEvent::FlipLost]);
    }
}

#[test]
fn a_device_that_is_gone_ends_the_session() {
    let mut flipper = start(FakeDevice { errors: vec![libc::ENODEV], ..with_counter() }, None);
    assert!(submit(&mut flipper, false, 1).is_err());
}
