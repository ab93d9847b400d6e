//! Under hosts without a display, on the wall clock, where only invariants hold.

use std::process::Command;

use flipscope::record::{Frame, Source};
use rustix::process::Signal;

use crate::app::{App, Shot, assert_times_are_the_hosts, clock_changes};
use crate::desktop::Desktop;
use crate::support::{self, Session, rig, wait_for};
use crate::wrong::{Fault, WrongCompositor};
use crate::{connect, nest};

const SMALL: [&str; 4] = ["--renderer", "pixman", "--mode", "320x240"];

fn simulated_host() -> Session {
    Session::headless(&["--renderer", "pixman", "--mode", "640x480@100"])
}

fn is_from(source: Source) -> impl Fn(&&Frame) -> bool {
    move |frame| frame.timestamps == Some(source)
}

fn works_under_headless_weston(weston: Command) {
    let desktop = Desktop::weston(weston, &["--backend=headless-backend.so", "--use-pixman"]);
    let session = nest(&desktop.socket(), &SMALL);
    let mut app = App::start(&session);
    let gaps = || [1, 2, 5, 1].into_iter().cycle().take(24);
    assert!(
        ![false, true].into_iter().flat_map(|is_fifo| app.aim(gaps(), is_fifo)).any(|shot| shot.is_early())
    );

    let recording = session.stop().recording;
    let frames = recording.frames_of("aimer");
    assert!(frames.windows(2).all(|pair| pair[0].flip < pair[1].flip && pair[0].msc < pair[1].msc));
    assert!(frames.iter().filter(is_from(Source::Host)).count() > frames.len() / 2);
    // Weston's clock here is CLOCK_MONOTONIC_RAW.
    assert!(frames.iter().all(|frame| frame.composed <= frame.flip && frame.flip <= Some(frame.answered)));
    assert!(clock_changes(&recording) <= 1);
}

#[test]
fn it_works_under_the_systems_headless_weston() {
    works_under_headless_weston(Command::new("weston"));
}

#[test]
fn it_works_under_a_current_headless_weston() {
    rig::with_current_mesa("weston").into_iter().for_each(works_under_headless_weston);
}

#[test]
fn times_and_numbers_are_the_hosts_and_auto_finds_it() {
    let host = simulated_host();
    let mut command = Command::new(support::flipscope_path());
    command.env("WAYLAND_DISPLAY", host.socket()).env("WAYLAND_DEBUG", "client");
    let session = Session::start_with(command, "auto", &SMALL);
    let shots = App::start(&session).aim([1, 2, 3].into_iter().cycle().take(30), true);
    assert!(!shots.iter().any(Shot::is_early));

    let finished = session.stop();
    assert!(finished.output.contains("nested (this is a Wayland session): NESTED-1 320x240 at 100.000 Hz"));
    // On a stalled machine a few may be estimates, which have no number.
    let told: Vec<_> = shots.into_iter().filter(|shot| shot.flip.seq > 0).collect();
    assert!(told.len() > 15);
    assert_times_are_the_hosts(&told, &finished.output);
}

/// Runs frames while the host does not show them, and again once `reveal` has been called.
fn is_estimated_until(reveal: impl FnOnce(), session: Session, mut app: App) {
    let hidden = app.aim([1; 30], true);
    assert!(hidden.iter().all(|shot| !shot.is_early() && shot.flip.seq == 0 && shot.flip.flags.is_empty()));
    reveal();
    let shown = wait_for("the host's own times", || Some(app.show()).filter(|flip| flip.seq > 0));

    let frames = session.stop().recording.frames_of("aimer");
    let source = |time| frames.iter().find(|frame| frame.flip == Some(time)).unwrap().timestamps;
    assert!(hidden.iter().all(|shot| source(shot.flip.time) == Some(Source::Estimated)));
    assert_eq!(source(shown.time), Some(Source::Host));
}

#[test]
fn a_window_whose_frames_are_discarded_is_estimated() {
    let host = simulated_host();
    let session = nest(&host.socket(), &SMALL);
    let app = App::start(&session);
    let mut cover = connect(&host.socket());
    let window = cover.blank_window("cover", None).unwrap();
    cover.settle(&window.surface).unwrap();
    is_estimated_until(|| drop((window, cover)), session, app);
}

#[test]
fn a_host_that_says_nothing_is_estimated() {
    let host = simulated_host();
    let session = nest(&host.socket(), &SMALL);
    let app = App::start(&session);
    host.process.signal(Signal::STOP);
    is_estimated_until(|| host.process.signal(Signal::CONT), session, app);
}

#[test]
fn a_host_without_presentation_times_is_estimated() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("host");
    let _host = WrongCompositor::start(&socket, Fault::OffersNoTiming);
    let session = nest(&socket, &SMALL);
    assert!(!App::start(&session).aim([1, 3, 2, 1, 1, 2], true).iter().any(Shot::is_early));

    let finished = session.stop();
    assert!(finished.output.contains("the host has no wp_presentation"));
    assert_eq!(finished.recording.header().timestamps, Source::Estimated);
    assert_eq!(finished.recording.frames().filter(is_from(Source::Estimated)).count(), 13);
}

#[test]
fn the_host_dying_is_one_error_and_loses_nothing() {
    let host = simulated_host();
    let mut command = Command::new(support::flipscope_path());
    command.env("WAYLAND_DISPLAY", host.socket());
    let session = Session::start_with(command, "nested", &SMALL);
    let mut app = App::start(&session);
    app.show();
    host.process.signal(Signal::KILL);

    let finished = session.wait();
    assert_eq!(finished.status.code(), Some(2));
    let last = "flipscope: the host compositor closed the connection, which ended the session\n";
    assert!(finished.output.ends_with(last) && !finished.output.contains("os error"), "{}", finished.output);
    assert_eq!(finished.recording.frames_of("aimer").len(), 7);
}

#[test]
fn no_host_is_one_error() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = support::flipscope(folder.path());
    let output =
        command.env("WAYLAND_DISPLAY", "nobody").args(["run", "--backend", "nested"]).output().unwrap();
    let expected = "flipscope: no Wayland compositor answers at nobody; set WAYLAND_DISPLAY, or choose another --backend\n";
    assert_eq!((output.status.code(), String::from_utf8_lossy(&output.stderr).as_ref()), (Some(2), expected));
}
