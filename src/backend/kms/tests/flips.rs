//! The flipper alone: what it claims of each flip, and how it copes with a driver that fails.

use smithay::backend::allocator::Modifier;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use super::{error_limit, ms, names, on_each};
use crate::backend::kms::device::{FlipCommit, FlipDevice};
use crate::backend::kms::fake::{FakeDevice, Fault, PROFILES, Profile, START, fixed, variable};
use crate::backend::kms::flipper::Flipper;
use crate::backend::{BackendEvent, FlipReport};
use crate::record::Source;
use crate::scheduler::Sequence;
use crate::timing::Time;

type FakeFlipper = Flipper<FakeDevice>;

fn start(profile: Profile, fault: Option<Fault>) -> FakeFlipper {
    Flipper::fake(profile, fixed(100.0), fault)
}

fn submit(flipper: &mut FakeFlipper, after_millis: f64) -> anyhow::Result<()> {
    let now = flipper.device.wait(flipper.device.now + ms(after_millis));
    flipper.submit(FlipCommit::of(Modifier::Linear), false, now)
}

/// Submits a flip after a pause, and returns the events that end it.
fn flip(flipper: &mut FakeFlipper, after_millis: f64) -> Vec<BackendEvent> {
    submit(flipper, after_millis).unwrap();
    std::iter::repeat_with(|| flipper.step(Time::MAX)).find(|events| !events.is_empty()).unwrap()
}

fn report(events: &[BackendEvent]) -> FlipReport {
    let [BackendEvent::Flipped(report), ..] = events else { panic!("no flip in {events:?}") };
    *report
}

#[test]
fn a_flip_claims_only_what_the_driver_gives_and_is_not_reported_before_its_time() {
    on_each(PROFILES, |profile| {
        let mut flipper = start(profile, None);
        for index in 0..5 {
            let FlipReport { flip, flags, timestamps, has_vblank_counter, .. } =
                report(&flip(&mut flipper, 3.0));
            let expected = match profile.has_counter() {
                true => (
                    Sequence::Low((u32::MAX - 1).wrapping_add(index)),
                    Kind::Vsync | Kind::HwClock | Kind::HwCompletion,
                    Source::Kernel,
                ),
                false => (Sequence::Unknown, Kind::empty(), Source::Estimated),
            };
            assert_eq!(
                ((flip.sequence, flags, timestamps), has_vblank_counter),
                (expected, profile.has_counter())
            );
            assert!((flip.time - (START + ms(10.0) * i64::from(index + 1))).abs() <= error_limit(profile));
            assert!(
                (flip.time..=flip.time + ms(0.001)).contains(&flipper.device.now),
                "reported at another time"
            );
            assert_eq!(flipper.next_wakeup(), None);
        }
        assert_eq!(names(&flipper.fallbacks()).contains(&"estimated_times"), !profile.has_counter());
    });
}

#[test]
fn a_timestamp_far_in_the_future_is_neither_believed_nor_waited_for() {
    on_each(PROFILES, |profile| {
        let mut flipper = start(profile, None);
        submit(&mut flipper, 3.0).unwrap();
        let (arrival, (_, stamp)) = flipper.device.event.as_mut().unwrap();
        let arrival = *arrival;
        *stamp = arrival + ms(500.0);
        let report = report(&flipper.step(Time::MAX));
        assert_eq!((report.flip.time, report.timestamps), (arrival, Source::Estimated));
    });
}

#[test]
fn variable_refresh_is_claimed_only_if_flip_times_confirm_it() {
    on_each(PROFILES, |profile| {
        for refresh in
            [variable(48.0, 144.0), variable(48.0, 50.0), variable(48.0, 60.0), variable(48.0, 360.0)]
        {
            for fault in [None, Some(Fault::IgnoresVrr)] {
                let flipper = Flipper::fake(profile, refresh, fault);
                let works = profile.has_vrr && fault.is_none();
                assert_eq!(
                    (flipper.display().refresh.is_variable(), flipper.device.is_vrr_enabled),
                    (works, works)
                );
                let fallback =
                    flipper.fallbacks().into_iter().find(|it| it.name == "variable_refresh_failed");
                let words = if profile.has_vrr { "keep to the mode's vblanks" } else { "refuses" };
                assert_eq!(
                    fallback.map(|fallback| fallback.detail.contains(words)),
                    (!works).then_some(true)
                );
                assert!(flipper.device.now - START <= refresh.period.span() * 62);
            }
        }
    });
}

#[test]
fn a_driver_without_vblanks_is_held_to_the_modes_rate() {
    on_each(PROFILES.into_iter().filter(Profile::has_counter), |profile| {
        let mut flipper = start(profile, Some(Fault::NoVblanks));
        for index in 1..4 {
            let FlipReport { flip, flags, timestamps, has_vblank_counter, .. } =
                report(&flip(&mut flipper, 1.0));
            assert_eq!(
                (flip.time, flags, timestamps, has_vblank_counter),
                (START + ms(10.0) * index, Kind::empty(), Source::Estimated, false)
            );
            assert!(flipper.device.flips.last().unwrap().time >= flip.time, "it was shown early");
        }
        assert_eq!(names(&flipper.fallbacks()), ["no_vblanks", "no_tearing"]);
        assert!(!flipper.accepts_fence(false));
    });
}

#[test]
fn a_driver_that_completes_flips_at_once_gets_simulated_vblanks() {
    on_each(PROFILES.into_iter().filter(Profile::has_counter), |profile| {
        let mut flipper = start(profile, Some(Fault::CompletesAtOnce));
        for _ in 0..3 {
            assert_eq!(report(&flip(&mut flipper, 1.0)).flags, Kind::empty());
        }
        let events = flip(&mut flipper, 1.0);
        let [_, BackendEvent::OutputChanged, BackendEvent::Fallback(fallback)] = &events[..] else {
            panic!("{events:?}")
        };
        assert_eq!((&*fallback.name, flipper.timestamps()), ("no_vblanks", Source::Estimated));
        let first_vblank = flipper.device.now + ms(10.0);
        assert_eq!(report(&flip(&mut flipper, 1.0)).flip.time, first_vblank);
    });
}

#[test]
fn a_run_of_late_interrupts_does_not_switch_to_simulated_vblanks() {
    on_each(PROFILES, |profile| {
        let mut flipper = start(profile, None);
        for index in 0..100 {
            // The event then has the time of the vblank before the commit.
            let is_late = (40..50).contains(&index);
            submit(&mut flipper, 3.0).unwrap();
            let (_, (_, stamp)) = flipper.device.event.as_mut().unwrap();
            *stamp = *stamp - ms(if is_late { 10.0 } else { 0.0 });
            let events =
                std::iter::repeat_with(|| flipper.step(Time::MAX)).find(|events| !events.is_empty()).unwrap();
            let source = if is_late || !profile.has_counter() { Source::Estimated } else { Source::Kernel };
            assert_eq!((events.len(), report(&events).timestamps), (1, source));
        }
    });
}

#[test]
fn a_busy_device_is_tried_again() {
    on_each(PROFILES, |profile| {
        let mut flipper = start(profile, None);
        flipper.device.errors = vec![libc::EBUSY; 2];
        assert!(
            (report(&flip(&mut flipper, 1.0)).flip.time - (START + ms(10.0))).abs() <= error_limit(profile)
        );
    });
}

#[test]
fn a_refused_or_unconfirmed_flip_is_reported_lost() {
    on_each(PROFILES, |profile| {
        let mut flipper = start(profile, None);
        flipper.device.errors = vec![libc::EACCES];
        assert_eq!(
            (flip(&mut flipper, 1.0), flipper.device.now),
            (vec![BackendEvent::FlipLost], START + ms(11.0))
        );
        flipper.device.delays = vec![ms(5_000.0)];
        assert_eq!(
            (flip(&mut flipper, 1.0), flipper.device.now),
            (vec![BackendEvent::FlipLost], START + ms(1_012.0))
        );
    });
}

#[test]
fn a_flip_is_not_lost_while_the_gpu_stalls() {
    on_each(PROFILES.into_iter().filter(|profile| !profile.refuses_fences), |profile| {
        let mut flipper = start(profile, None);
        let (unsignalled, _writer) = std::io::pipe().unwrap();
        flipper.device.fence_time = START + ms(3_500.0);
        let commit = FlipCommit { fence: Some(unsignalled.into()), ..FlipCommit::of(Modifier::Linear) };
        flipper.submit(commit, false, START).unwrap();
        let events = std::iter::repeat_with(|| flipper.step(Time::MAX)).find(|events| !events.is_empty());
        assert!(report(&events.unwrap()).flip.time > START + ms(3_499.0));
    });
}

#[test]
fn a_device_that_is_gone_ends_the_session() {
    on_each(PROFILES, |profile| {
        let mut flipper = start(profile, None);
        flipper.device.errors = vec![libc::ENODEV];
        assert!(submit(&mut flipper, 1.0).is_err());
    });
}
