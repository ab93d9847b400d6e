//! Tests the nested backend under hosts without a display. On the wall clock they assert invariants only.

use std::process::Command;

use flipscope::record::Source;
use rustix::process::{Pid, Signal, WaitOptions, waitpid};

use crate::host::HostCompositor;
use crate::mock::{Fault, MockCompositor};
use crate::support::{self, Recording, Session, rig, wait_for};
use crate::timed_client::{
    APP_ID, TimedClient, TimedFrame, assert_times_are_the_hosts, count_mode_changes, parse_host_flips,
};
use crate::{connect, start_nested};

const SMALL_OUTPUT: [&str; 4] = ["--renderer", "pixman", "--mode", "320x240"];

fn simulated_host() -> Session {
    Session::headless(&["--renderer", "pixman", "--mode", "640x480@100"])
}

fn count_frames_from(source: Source, recording: &Recording) -> usize {
    recording.frames().filter(|frame| frame.timestamps == Some(source)).count()
}

/// Asserts what holds on any clock, and returns the recording.
fn run_under_headless_weston(weston: Command) -> Recording {
    let host = HostCompositor::weston(weston, &["--backend=headless-backend.so", "--use-pixman"]);
    let session = start_nested(&host.socket(), &SMALL_OUTPUT);
    let mut app = TimedClient::start(&session);
    for is_fifo in [false, true] {
        let timed_frames = app.present_timed([1, 2, 5, 1].repeat(6), is_fifo);
        assert!(!timed_frames.iter().any(TimedFrame::is_early));
    }
    // Flip times are estimated for as long as the host is slow to report them.
    wait_for("the host's own times", || {
        app.present_untimed();
        session.has_recorded_frame(|frame| frame.timestamps == Some(Source::Host)).then_some(())
    });

    let recording = session.stop().recording;
    let frames = recording.frames_of(APP_ID);
    assert!(frames.windows(2).all(|pair| pair[0].flip < pair[1].flip && pair[0].msc < pair[1].msc));
    // Headless Weston reports on CLOCK_MONOTONIC_RAW, so this checks the conversion between the clocks.
    assert!(frames.iter().all(|frame| frame.composed <= frame.flip && frame.flip <= Some(frame.answered)));
    if count_frames_from(Source::Estimated, &recording) == 0 {
        assert!(count_mode_changes(&recording) <= 1);
    }
    recording
}

#[test]
fn it_works_under_the_systems_headless_weston() {
    run_under_headless_weston(Command::new("weston"));
}

#[test]
fn it_works_under_headless_weston_on_current_mesa() {
    run_under_headless_weston(rig::with_current_mesa("weston"));
}

/// Leaves the host idle between frames, which is when Mutter 50 would hold a commit that has a timestamp.
fn assert_each_commit_is_shown_by_itself(host: &HostCompositor) {
    let mut command = Command::new(support::flipscope_path());
    command.env("WAYLAND_DISPLAY", host.socket()).env("WAYLAND_DEBUG", "client");
    let session = Session::start_with(command, "nested", &SMALL_OUTPUT);
    let mut app = TimedClient::start(&session);
    // A slow host has some flips estimated. One that holds commits never reports this many in a row.
    wait_for("the host's own times", || {
        let timed_frames = app.present_timed([2, 3, 2, 4, 1, 2, 2, 3], true);
        assert!(!timed_frames.iter().any(TimedFrame::is_early));
        let host_flips = parse_host_flips(&session.output());
        timed_frames.iter().all(|frame| host_flips.contains_key(&frame.flip.time)).then_some(())
    });
    assert!(!session.stop().output.contains(".set_timestamp("));
}

#[test]
fn it_works_under_headless_mutter_on_current_mesa() {
    assert_each_commit_is_shown_by_itself(&HostCompositor::headless_mutter());
}

#[test]
fn it_works_under_virtual_kwin_on_current_mesa() {
    assert_each_commit_is_shown_by_itself(&HostCompositor::virtual_kwin());
}

/// Runs in the guest, on the counted clock.
pub fn most_times_are_the_hosts_under_headless_weston() {
    let recording = run_under_headless_weston(Command::new("weston"));
    assert!(count_frames_from(Source::Host, &recording) > recording.frames().count() / 2);
    assert!(count_mode_changes(&recording) <= 1);
}

/// Asserts what holds on any clock, and returns how many of the first 30 timed frames had the host's `seq`.
fn run_under_a_simulated_host() -> usize {
    let host = simulated_host();
    let mut command = Command::new(support::flipscope_path());
    command.env("WAYLAND_DISPLAY", host.socket()).env("WAYLAND_DEBUG", "client");
    let session = Session::start_with(command, "auto", &SMALL_OUTPUT);
    let mut app = TimedClient::start(&session);
    // Flip times are estimated for as long as the host is slow to report them, and an estimate has `seq` 0.
    let is_from_host = |frame: &TimedFrame| frame.flip.seq > 0;
    let mut timed_frames = app.present_timed([1, 2, 3].repeat(10), true);
    let count_from_host = timed_frames.iter().filter(|frame| is_from_host(frame)).count();
    wait_for("the host's own times", || {
        timed_frames.extend(app.present_timed([1], true));
        timed_frames.iter().any(is_from_host).then_some(())
    });
    assert!(!timed_frames.iter().any(TimedFrame::is_early));

    let finished = session.stop();
    assert!(finished.output.contains("nested (this is a Wayland session): NESTED-1 320x240 at 100.000 Hz"));
    timed_frames.retain(is_from_host);
    assert_times_are_the_hosts(&timed_frames, &finished.output);
    count_from_host
}

#[test]
fn times_and_sequences_are_the_hosts_and_auto_chooses_nested() {
    run_under_a_simulated_host();
}

/// Runs in the guest, on the counted clock.
pub fn most_times_are_the_hosts_under_a_simulated_host() {
    assert!(run_under_a_simulated_host() > 15);
}

/// Asserts that flip times are estimates until `reveal` makes the host present the window again.
fn assert_estimated_until(reveal: impl FnOnce(), session: Session, mut app: TimedClient) {
    let hidden = app.present_timed([1; 30], true);
    assert!(
        hidden.iter().all(|frame| !frame.is_early() && frame.flip.seq == 0 && frame.flip.flags.is_empty())
    );
    reveal();
    let revealed = wait_for("the host's own times", || {
        let flip = app.present_untimed();
        (flip.seq > 0).then_some(flip)
    });

    let frames = session.stop().recording.frames_of(APP_ID);
    let source = |time| frames.iter().find(|frame| frame.flip == Some(time)).unwrap().timestamps;
    assert!(hidden.iter().all(|frame| source(frame.flip.time) == Some(Source::Estimated)));
    assert_eq!(source(revealed.time), Some(Source::Host));
}

#[test]
fn flips_are_estimated_while_the_host_discards_them() {
    let host = simulated_host();
    let session = start_nested(&host.socket(), &SMALL_OUTPUT);
    let app = TimedClient::start(&session);
    let mut cover_client = connect(&host.socket());
    let cover = cover_client.unmapped_window("cover", None).unwrap();
    cover_client.present_settling_frames(&cover.surface).unwrap();
    assert_estimated_until(|| drop((cover, cover_client)), session, app);
}

#[test]
fn flips_are_estimated_while_the_host_is_stopped() {
    let host = simulated_host();
    let session = start_nested(&host.socket(), &SMALL_OUTPUT);
    let app = TimedClient::start(&session);
    host.process.signal(Signal::STOP);
    // The signal takes effect some time after it is sent.
    waitpid(Some(Pid::from_child(&host.process.0)), WaitOptions::UNTRACED).unwrap();
    assert_estimated_until(|| host.process.signal(Signal::CONT), session, app);
}

#[test]
fn flips_are_estimated_if_the_host_lacks_presentation_time() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("host");
    let _host = MockCompositor::start(&socket, Fault::OffersNoTiming);
    let session = start_nested(&socket, &SMALL_OUTPUT);
    let timed_frames = TimedClient::start(&session).present_timed([1, 3, 2, 1, 1, 2], true);
    assert!(!timed_frames.iter().any(TimedFrame::is_early));

    let finished = session.stop();
    assert!(finished.output.contains("the host has no wp_presentation"));
    assert_eq!(finished.recording.header().timestamps, Source::Estimated);
    assert_eq!(count_frames_from(Source::Estimated, &finished.recording), 13);
}

#[test]
fn the_host_dying_prints_one_error_and_loses_no_frame() {
    let host = simulated_host();
    let mut command = Command::new(support::flipscope_path());
    command.env("WAYLAND_DISPLAY", host.socket());
    let session = Session::start_with(command, "nested", &SMALL_OUTPUT);
    let mut app = TimedClient::start(&session);
    app.present_untimed();
    host.process.signal(Signal::KILL);

    let finished = session.wait();
    assert_eq!(finished.status.code(), Some(2));
    let last_line = "flipscope: the host compositor closed the connection, which ended the session\n";
    assert!(
        finished.output.ends_with(last_line) && !finished.output.contains("os error"),
        "{}",
        finished.output
    );
    assert_eq!(finished.recording.frames_of(APP_ID).len(), 7);
}

#[test]
fn a_missing_host_prints_one_error() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = support::flipscope(folder.path());
    let output =
        command.env("WAYLAND_DISPLAY", "nobody").args(["run", "--backend", "nested"]).output().unwrap();
    let expected = "flipscope: no Wayland compositor answers at nobody; set WAYLAND_DISPLAY, or choose another --backend\n";
    assert_eq!((output.status.code(), String::from_utf8_lossy(&output.stderr).as_ref()), (Some(2), expected));
}
