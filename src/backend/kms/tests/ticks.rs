//! Emulated adaptive refresh, on monitors with variable refresh.

use super::{error_limit, on_each};
use crate::backend::kms::fake::{FakeDevice, FakeSession, Fault, HARDWARE, Profile, fixed, variable};
use crate::backend::kms::flipper::Flipper;
use crate::record::Frame;
use crate::scenario::values::rate_steps;
use crate::timing::{Msc, PresentMode, Refresh, Span, Time};

const TICK: Span = Span::from_millis(5);

fn start(
    profile: Profile,
    refresh: Refresh,
    fault: Option<Fault>,
    steps: &str,
) -> anyhow::Result<Flipper<FakeDevice>> {
    let mut flipper = Flipper::fake(profile, refresh, fault);
    flipper.device.now += TICK * 2;
    flipper.emulate_ticks(rate_steps(steps).unwrap(), flipper.device.now).map(|()| flipper)
}

/// Shows one FIFO frame for each target, and checks that the clock never jumps.
fn show(flipper: Flipper<FakeDevice>, targets: &[Option<Time>]) -> Vec<Frame> {
    assert!(!flipper.accepts_fence(false));
    let mut session = FakeSession::new(flipper);
    targets.iter().for_each(|&target| session.commit(PresentMode::Fifo, target));
    session.run_until_frames(targets.len());
    assert_eq!(session.scheduler.clock().epoch(), 1);
    session.frames.into_iter().map(|(frame, _)| frame).collect()
}

#[test]
fn each_flip_follows_its_tick_by_the_drivers_delay_and_keeps_the_kernels_time() {
    on_each(HARDWARE, |profile| {
        let mut flipper = start(profile, variable(20.0, 144.0), None, "200/100").unwrap();
        let start = flipper.device.now;
        let programming = flipper.device.blanking() + Span::from_micros(150);
        // The last delay is longer than a tick.
        let delays = [1, 900, 40, 1_500, 5_300].map(Span::from_micros);
        flipper.device.delays = delays.into_iter().rev().collect();
        let shown = show(
            flipper,
            &[None, None, Some(start + TICK * 6), Some(start + TICK * 8 + Span::from_nanos(1)), None],
        );
        assert_eq!(Vec::from_iter(shown.iter().map(|frame| frame.msc.unwrap() - Msc(1))), [1, 3, 6, 9, 12]);
        for ((frame, tick), delay) in shown.iter().zip([1, 3, 6, 9, 11]).zip(delays) {
            let error = frame.flip.unwrap() - (start + TICK * tick + delay + programming);
            assert!(error.abs() <= error_limit(profile), "{error}");
        }
    });
}

#[test]
fn a_mode_that_is_a_little_slower_than_the_highest_rate_stretches_the_tick() {
    on_each(HARDWARE, |profile| {
        let shown = show(start(profile, variable(20.0, 119.88), None, "240/120").unwrap(), &[None; 2_000]);
        assert!(shown.windows(2).all(|pair| pair[1].msc.unwrap() - pair[0].msc.unwrap() == 2));
    });
}

#[test]
fn a_monitor_that_cannot_keep_to_the_ticks_is_refused_with_the_reason() {
    on_each(HARDWARE, |profile| {
        for (refresh, fault, reason) in [
            (fixed(240.0), None, "cannot vary its refresh"),
            (variable(20.0, 240.0), Some(Fault::IgnoresVrr), "cannot vary its refresh"),
            (variable(20.0, 100.0), None, "100 Hz is slower than the 120 Hz"),
        ] {
            let error = start(profile, refresh, fault, "240/120").err().unwrap().to_string();
            assert!(error.contains(reason), "{error}");
        }
    });
}
