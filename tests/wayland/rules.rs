//! The timing rules, against headless flipscope. The probe checks most; the rest are what it cannot know.

use std::time::Duration;

use flipscope::record::{Outcome, Source};
use flipscope::timing::{Msc, Span};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use crate::support::{ProbeResults, Session, Usage, wait_for};
use crate::{MODE, connect};

#[test]
fn flipscope_passes_every_check_of_the_probe() {
    let session = Session::headless(&["--mode", "640x480@59.94"]);
    let verdict = ProbeResults::of(&session.socket(), &["--checks", "--timeout", "60s"]);
    verdict.assert_all("passed");
    assert_eq!(verdict.result("flags")["detail"], "claims none", "a simulated display is not hardware");
    assert!(verdict.result("seq")["detail"].as_str().unwrap().starts_with("counted"));
    assert!(session.stop().status.success());
}

#[test]
fn no_rule_is_broken_under_variable_refresh() {
    let session = Session::headless(&["--mode", "640x480@144", "--vrr", "48-144"]);
    let verdict = ProbeResults::of(&session.socket(), &["--checks", "--timeout", "60s"]);
    assert_eq!(verdict.status, Some(0), "{:#?}", verdict.results);
    assert_eq!(verdict.result("refresh")["detail"], "always 0: variable or unknown");

    let mut client = connect(&session);
    client.presentation = client.bind(2).ok();
    assert_eq!(client.window().unwrap().1.refresh, Span::from_nanos(6_944_444), "version 2 is told the rate");
}

#[test]
fn the_recording_says_what_the_client_was_told() {
    let session = Session::headless(&MODE);
    let mut client = connect(&session);
    let window = client.blank_window("twin", Some((64, 64))).unwrap();
    let timer = client.timer(&window.surface).unwrap();
    let mut told = Vec::new();
    for round in 0..30 {
        let target = client.now() + Span::from_millis(round);
        timer.aim(target);
        let pair = [(); 2].map(|()| client.present(&window.surface).unwrap());
        window.surface.wl.commit();
        told.extend(
            pair.iter()
                .zip([Some(target), None])
                .map(|(it, target)| (client.wait_feedback(it).unwrap(), target)),
        );
    }
    let recording = session.stop().recording;
    assert_eq!(recording.header().timestamps, Source::Simulated);
    let frames = recording.frames_of("twin");
    assert_eq!(frames.len(), told.len(), "a record for each buffer, and none for an empty commit");
    for (index, (frame, (flip, target))) in frames.iter().zip(told).enumerate() {
        assert_eq!((frame.index, frame.target_time), (index as u64, target));
        assert_eq!(frame.outcome, if flip.is_some() { Outcome::Presented } else { Outcome::Replaced });
        assert_eq!(frame.flip.zip(frame.msc), flip.map(|flip| (flip.time, Msc(flip.seq))));
        assert!(flip.is_none_or(|flip| flip.flags == Kind::empty() && flip.received >= flip.time));
    }
}

#[test]
fn a_timestamp_that_is_not_yet_committed_outlives_its_timer() {
    let session = Session::headless(&MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let (timer, target) = (client.timer(&window.surface).unwrap(), client.now() + Span::from_millis(300));
    timer.aim(target);
    timer.0.destroy();
    assert!(client.show(&window.surface).unwrap().time >= target);
}

#[test]
fn a_barrier_that_is_not_yet_committed_outlives_its_fifo() {
    let session = Session::headless(&MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let feedbacks = [(); 5].map(|()| {
        let fifo = client.fifo(&window.surface).unwrap();
        fifo.set_barrier();
        fifo.wait_barrier();
        fifo.destroy();
        client.present(&window.surface).unwrap()
    });
    let seqs = feedbacks.map(|feedback| client.flip(&feedback).unwrap().seq);
    assert!(seqs.is_sorted_by(|a, b| a < b), "{seqs:?}");
}

#[test]
fn a_commit_that_waits_holds_up_no_other_surface() {
    let session = Session::headless(&MODE);
    let mut client = connect(&session);
    let (waiting, _) = client.window().unwrap();
    client.timer(&waiting.surface).unwrap().aim(client.now() + Span::from_secs_f64(3_600.0));
    let feedback = client.present(&waiting.surface).unwrap();
    client.window().unwrap();
    assert!(!feedback.is_done());

    waiting.toplevel.destroy();
    waiting.xdg.destroy();
    waiting.surface.wl.destroy();
    assert!(client.wait_feedback(&feedback).unwrap().is_none());
}

#[test]
fn an_idle_compositor_sleeps() {
    let session = Session::headless(&MODE);
    let sleeps = |when| {
        wait_for(&format!("a second without a wake-up {when}"), || {
            let before = Usage::of(session.pid());
            std::thread::sleep(Duration::from_millis(1_100));
            let after = Usage::of(session.pid());
            (after.wake_ups == before.wake_ups && after.cpu == before.cpu).then_some(())
        });
    };
    sleeps("before any client");
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let fifo = client.fifo(&window.surface).unwrap();
    fifo.set_barrier();
    client.show(&window.surface).unwrap();
    client.timer(&window.surface).unwrap().aim(client.now() + Span::from_secs_f64(3_600.0));
    fifo.wait_barrier();
    client.present(&window.surface).unwrap();
    client.roundtrip().unwrap();
    sleeps("with a window, and a commit an hour ahead");
}
