//! The flipper against a fake device, for what no virtual GPU does.

use std::io;

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use super::flipper::{Device, Driver, Flipper, Request};
use crate::backend::{Event, FlipReport};
use crate::record::Source;
use crate::scheduler::Sequence;
use crate::timing::{Msc, Period, Refresh, Span, Time};

#[derive(Default)]
struct Fake {
    has_counter: bool,
    can_vary: bool,
    can_tear: bool,
    /// Used up one a flip.
    errors: Vec<i32>,
    event: Option<(u32, Time)>,
    is_variable: bool,
    /// Whether each flip that was taken tore.
    flips: Vec<bool>,
}

impl Device for Fake {
    fn modeset(&mut self, _: u32, variable: bool) -> io::Result<()> {
        self.is_variable = variable;
        refuse((variable && !self.can_vary).then_some(libc::EINVAL))
    }

    fn accepts(&mut self, _: u32) -> bool {
        true
    }

    fn flip(&mut self, _: &Request, tear: bool) -> io::Result<()> {
        refuse((tear && !self.can_tear).then_some(libc::EINVAL).or_else(|| self.errors.pop()))?;
        self.flips.push(tear);
        Ok(())
    }

    fn completed(&mut self) -> io::Result<Option<(u32, Time)>> {
        Ok(self.event.take())
    }

    fn sequence(&mut self) -> io::Result<(Msc, Time)> {
        refuse((!self.has_counter).then_some(libc::EOPNOTSUPP)).map(|()| (Msc(u32::MAX.into()), at(0)))
    }
}

fn refuse(error: Option<i32>) -> io::Result<()> {
    error.map_or(Ok(()), |error| Err(io::Error::from_raw_os_error(error)))
}

fn at(millis: i64) -> Time {
    Time::ZERO + Span::from_millis(1_000 + millis)
}

fn counting() -> Fake {
    Fake { has_counter: true, ..Fake::default() }
}

fn start_as(driver: Driver, fake: Fake, longest: Option<Period>) -> Flipper<Fake> {
    Flipper::start(fake, 1, Refresh { period: Period::from_hz(100.0), longest }, driver, at(0)).unwrap()
}

fn start(fake: Fake, longest: Option<Period>) -> Flipper<Fake> {
    start_as(Driver { can_tear: true, ..Driver::default() }, fake, longest)
}

fn submit(flipper: &mut Flipper<Fake>, tear: bool, millis: i64) -> anyhow::Result<()> {
    flipper.submit(Request { framebuffer: 1, fence: None, damage: None, blocks: false }, tear, at(millis))
}

fn poll(flipper: &mut Flipper<Fake>, event: Option<(u32, Time)>, millis: i64) -> Vec<Event> {
    let mut events = Vec::new();
    flipper.device.event = event;
    flipper.poll(at(millis), &mut events).unwrap();
    events
}

fn flipped(events: &[Event]) -> FlipReport {
    let [Event::Flipped(flipped), ..] = events else { panic!("no flip in {events:?}") };
    *flipped
}

#[test]
fn a_good_flip_has_the_kernels_numbers_even_at_the_wrap_and_ahead_of_its_event() {
    let mut flipper = start(counting(), None);
    submit(&mut flipper, false, 3).unwrap();
    let FlipReport { flip, flags, timestamps, .. } = flipped(&poll(&mut flipper, Some((0, at(10))), 9));
    assert_eq!((flip.sequence, flip.time, timestamps), (Sequence::Low(0), at(10), Source::Kernel));
    assert_eq!((flags, flipper.wake()), (Kind::Vsync | Kind::HwClock | Kind::HwCompletion, None));
}

#[test]
fn variable_refresh_is_claimed_only_if_the_device_took_it() {
    for can_vary in [true, false] {
        let flipper = start(Fake { can_vary, ..counting() }, Some(Period::from_hz(48.0)));
        assert_eq!(
            (flipper.display().refresh.is_variable(), flipper.device.is_variable),
            (can_vary, can_vary)
        );
    }
}

#[test]
fn a_refused_async_flip_waits_for_the_vblank() {
    let mut flipper = start(counting(), None);
    submit(&mut flipper, true, 3).unwrap();
    let FlipReport { flip, flags, .. } = flipped(&poll(&mut flipper, Some((0, at(10))), 10));
    assert_eq!((flipper.device.flips, flip.torn, flags.contains(Kind::Vsync)), (vec![false], false, true));
}

#[test]
fn an_async_flip_is_never_given_the_time_of_a_vblank() {
    let mut flipper = start(Fake { can_tear: true, ..counting() }, None);
    for stamp in [0, 3, 10] {
        submit(&mut flipper, true, 2).unwrap();
        let FlipReport { flip, flags, timestamps, .. } =
            flipped(&poll(&mut flipper, Some((u32::MAX, at(stamp))), 4));
        assert_eq!(
            (flip.torn, flip.time, timestamps, flags),
            (true, at(4), Source::Estimated, Kind::HwCompletion)
        );
    }
}

#[test]
fn a_driver_that_waits_without_counting_is_flipped_at_once_and_believed_no_further() {
    let mut flipper = start_as(Driver { always_waits: true, ..Driver::default() }, Fake::default(), None);
    for vblank in [7, 17, 27] {
        submit(&mut flipper, false, vblank - 5).unwrap();
        let events = poll(&mut flipper, Some((0, at(vblank))), vblank + 1);
        let FlipReport { flip, flags, timestamps, .. } = flipped(&events);
        assert_eq!((events.len(), flip.sequence, flip.time), (1, Sequence::Unknown, at(vblank)));
        assert_eq!((flags, timestamps), (Kind::empty(), Source::Estimated));
    }
}

#[test]
fn a_driver_without_a_counter_is_held_to_the_modes_rate() {
    let mut flipper = start(Fake::default(), None);
    for vblank in [10, 20, 30] {
        submit(&mut flipper, true, vblank - 9).unwrap();
        assert_eq!((flipper.wake(), poll(&mut flipper, None, vblank - 1)), (Some(at(vblank)), vec![]));
        assert_eq!(flipper.device.flips.len() as i64, vblank / 10 - 1, "it would be shown early");
        poll(&mut flipper, None, vblank);
        let FlipReport { flip, flags, timestamps, has_vblank_counter, .. } =
            flipped(&poll(&mut flipper, Some((0, at(vblank))), vblank));
        assert_eq!(
            (flip.time, flags, timestamps, has_vblank_counter),
            (at(vblank), Kind::empty(), Source::Estimated, false)
        );
    }
}

#[test]
fn a_driver_that_completes_flips_at_once_is_found_out() {
    let mut flipper = start(counting(), None);
    for now in 1..4 {
        submit(&mut flipper, false, now).unwrap();
        assert_eq!(flipped(&poll(&mut flipper, Some((u32::MAX, at(now))), now)).flags, Kind::empty());
    }
    submit(&mut flipper, false, 12).unwrap();
    let events = poll(&mut flipper, Some((0, at(10))), 12);
    assert_eq!((flipped(&events).timestamps, &events[1]), (Source::Estimated, &Event::OutputChanged));
    submit(&mut flipper, false, 13).unwrap();
    assert_eq!((flipper.timestamps(), flipper.wake()), (Source::Estimated, Some(at(22))));
}

#[test]
fn a_run_of_late_interrupts_does_not_condemn_a_good_driver() {
    let mut flipper = start(counting(), None);
    for sequence in 0..100 {
        let (vblank, is_late) = (i64::from(sequence + 1) * 10, (40..50).contains(&sequence));
        submit(&mut flipper, false, if is_late { vblank + 1 } else { vblank - 5 }).unwrap();
        let events = poll(&mut flipper, Some((sequence, at(vblank))), vblank + 2);
        let source = if is_late { Source::Estimated } else { Source::Kernel };
        assert_eq!((events.len(), flipped(&events).timestamps), (1, source));
    }
}

#[test]
fn a_busy_device_is_tried_again() {
    let mut flipper = start(Fake { errors: vec![libc::EBUSY; 2], ..counting() }, None);
    submit(&mut flipper, false, 1).unwrap();
    assert_eq!([2, 3].map(|millis| poll(&mut flipper, None, millis)), [[], []]);
    assert_eq!(flipped(&poll(&mut flipper, Some((0, at(10))), 10)).flip.time, at(10));
}

#[test]
fn a_refused_or_forgotten_flip_is_reported_lost() {
    let mut flipper = start(Fake { errors: vec![libc::EACCES], ..counting() }, None);
    for (start, lost) in [(1, 11), (20, 1_020)] {
        submit(&mut flipper, false, start).unwrap();
        assert_eq!(poll(&mut flipper, None, lost - 1), []);
        assert_eq!(poll(&mut flipper, None, lost), [Event::FlipLost]);
    }
}

#[test]
fn a_device_that_is_gone_ends_the_session() {
    let mut flipper = start(Fake { errors: vec![libc::ENODEV], ..counting() }, None);
    assert!(submit(&mut flipper, false, 1).is_err());
}
