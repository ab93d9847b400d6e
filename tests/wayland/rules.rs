//! Tests the timing rules on the headless backend: through the probe, and directly where the probe has no check.

use std::time::Duration;

use flipscope::record::{Outcome, Source};
use flipscope::timing::{Msc, Period, Span};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use crate::probe::{assert_invariants_hold, assert_punctual};
use crate::support::{Session, Usage, wait_for};
use crate::{SMALL_MODE, connect};

const VARIABLE_REFRESH: [&str; 4] = ["--mode", "640x480@144", "--vrr", "48-144"];
const ADAPTIVE_REFRESH: [&str; 4] = ["--mode", "640x480", "--arr", "240/120"];

#[test]
fn flipscope_passes_the_checks_of_the_probe() {
    // Four times 59.94 Hz keeps the test quick, and the rate fractional.
    let session = Session::headless(&["--mode", "640x480@239.76"]);
    let probe = assert_invariants_hold(&session.socket(), &["passed"]);
    assert_eq!(probe.result("flags")["detail"], "claims none", "a simulated display is not hardware");
    assert!(probe.result("seq")["detail"].as_str().unwrap().starts_with("counted"));
    assert!(session.stop().status.success());
}

/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
#[test]
fn no_rule_is_broken_under_variable_refresh() {
    let session = Session::headless(&VARIABLE_REFRESH);
    let probe = assert_invariants_hold(&session.socket(), &["passed", "inconclusive", "not_offered"]);
    assert_eq!(probe.result("refresh")["detail"], "always 0: variable or unknown");

    let mut client = connect(&session);
    client.presentation = client.bind(2).ok();
    let (_, flip) = client.window().unwrap();
    assert_eq!(flip.refresh, Span::from_nanos(6_944_444), "version 2 gets the shortest period");
}

/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
#[test]
fn no_rule_is_broken_under_adaptive_refresh_and_seq_counts_ticks() {
    let session = Session::headless(&ADAPTIVE_REFRESH);
    let probe = assert_invariants_hold(&session.socket(), &["passed", "inconclusive", "not_offered"]);
    assert_eq!(probe.result("refresh")["detail"], "always 0: variable or unknown");

    let mut client = connect(&session);
    client.presentation = client.bind(2).ok();
    let (window, mut last) = client.window().unwrap();
    for pause in 0..12 {
        client.sleep_until(client.now() + Span::from_millis(pause)).unwrap();
        let flip = client.present_and_wait(&window.surface).unwrap();
        let ticks = (flip.seq - last.seq) as i64;
        let error = flip.time - last.time - Period::from_hz(240.0).times(ticks);
        assert!(ticks >= 2 && error.abs() <= Span::from_nanos(1), "{last:?} {flip:?}");
        assert_eq!(flip.refresh, Span::from_nanos(8_333_333), "version 2 gets the shortest period");
        last = flip;
    }
}

/// Runs in the guest, on the counted clock.
pub fn the_headless_backend_is_punctual() {
    for mode in [&["--mode", "640x480@59.94"][..], &VARIABLE_REFRESH, &ADAPTIVE_REFRESH] {
        let session = Session::headless(&[mode, &["--renderer", "pixman"]].concat());
        assert_punctual(&session.socket());
    }
}

#[test]
fn the_recording_matches_the_clients_feedback() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let window = client.unmapped_window("recorded", Some((64, 64))).unwrap();
    let timer = client.timer(&window.surface).unwrap();
    let mut flips_and_targets = Vec::new();
    for round in 0..30 {
        let target = client.now() + Span::from_millis(round);
        timer.set_timestamp(target);
        let timed = client.present(&window.surface).unwrap();
        let untimed = client.present(&window.surface).unwrap();
        window.surface.wl.commit();
        flips_and_targets.push((client.wait_feedback(&timed).unwrap(), Some(target)));
        flips_and_targets.push((client.wait_feedback(&untimed).unwrap(), None));
    }
    let recording = session.stop().recording;
    assert_eq!(recording.header().timestamps, Source::Simulated);
    let frames = recording.frames_of("recorded");
    assert_eq!(
        frames.len(),
        flips_and_targets.len(),
        "a record for each buffer, and none for an empty commit"
    );
    for (index, (frame, (flip, target))) in frames.iter().zip(flips_and_targets).enumerate() {
        assert_eq!((frame.index, frame.target_time), (index as u64, target));
        assert_eq!(frame.outcome, if flip.is_some() { Outcome::Presented } else { Outcome::Replaced });
        assert_eq!(frame.flip.zip(frame.msc), flip.map(|flip| (flip.time, Msc(flip.seq))));
        assert!(flip.is_none_or(|flip| flip.flags == Kind::empty() && flip.received >= flip.time));
    }
}

/// At 50 Hz the period is a whole number of nanoseconds, so a client can name a vblank's time exactly.
#[test]
fn a_target_exactly_on_a_vblank_means_that_vblank() {
    let session = Session::headless(&["--mode", "64x64@50"]);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let timer = client.timer(&window.surface).unwrap();
    let mut target_mscs = Vec::new();
    // A busy machine makes some frames late.
    wait_for("a frame that is shown at its target", || {
        let last_flip = client.present_and_wait(&window.surface).unwrap();
        timer.set_timestamp(last_flip.vblank(4));
        target_mscs.push(Msc(last_flip.seq + 4));
        (client.present_and_wait(&window.surface).unwrap().time == last_flip.vblank(4)).then_some(())
    });
    assert!(session.stop().recording.frames().filter_map(|frame| frame.target_msc).eq(target_mscs));
}

/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:destroy>
#[test]
fn a_timestamp_that_is_not_yet_committed_outlives_its_timer() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let timer = client.timer(&window.surface).unwrap();
    let target = client.now() + Span::from_millis(300);
    timer.set_timestamp(target);
    timer.0.destroy();
    assert!(client.present_and_wait(&window.surface).unwrap().time >= target);
}

/// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:destroy>
#[test]
fn a_barrier_that_is_not_yet_committed_outlives_its_fifo() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let feedbacks = [(); 5].map(|()| {
        let fifo = client.fifo(&window.surface).unwrap();
        fifo.set_barrier();
        fifo.wait_barrier();
        fifo.destroy();
        client.present(&window.surface).unwrap()
    });
    let seqs = feedbacks.map(|feedback| client.wait_presented(&feedback).unwrap().seq);
    assert!(seqs.is_sorted_by(|a, b| a < b), "{seqs:?}");
}

#[test]
fn a_blocked_commit_blocks_no_other_surface() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (blocked, _) = client.window().unwrap();
    client.timer(&blocked.surface).unwrap().set_timestamp(client.now() + Span::from_secs_f64(3_600.0));
    let feedback = client.present(&blocked.surface).unwrap();
    client.window().unwrap();
    assert!(!feedback.is_done());

    blocked.toplevel.destroy();
    blocked.xdg.destroy();
    blocked.surface.wl.destroy();
    assert!(client.wait_feedback(&feedback).unwrap().is_none());
}

#[test]
fn an_idle_compositor_sleeps() {
    let session = Session::headless(&SMALL_MODE);
    let wait_until_asleep = |when| {
        wait_for(&format!("a second without a wake-up {when}"), || {
            let before = Usage::of(session.pid());
            std::thread::sleep(Duration::from_millis(1_100));
            let after = Usage::of(session.pid());
            (after.wake_ups == before.wake_ups && after.cpu == before.cpu).then_some(())
        });
    };
    wait_until_asleep("before any client");
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let fifo = client.fifo(&window.surface).unwrap();
    fifo.set_barrier();
    client.present_and_wait(&window.surface).unwrap();
    client.timer(&window.surface).unwrap().set_timestamp(client.now() + Span::from_secs_f64(3_600.0));
    fifo.wait_barrier();
    client.present(&window.surface).unwrap();
    client.roundtrip().unwrap();
    wait_until_asleep("with a window, and a commit an hour ahead");
}
