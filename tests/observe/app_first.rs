//! Nothing that goes wrong with the recording reaches the app, and what cannot work is refused with a remedy.

use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::{CWD, Mode, OFlags, mkfifoat};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tempfile::TempDir;

use crate::mock::{Fault, MockCompositor};
use crate::raw_client::RawClient;
use crate::support::{self, Session, wait_for};
use crate::{connect, headless_weston, observe_flipscope};

/// Commits far more than a pipe and the recorder's backlog hold, and then waits for frames to be shown.
fn assert_app_goes_on(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    for _ in 0..40 {
        (0..1_000).for_each(|_| client.commit_buffer(window.surface, window.buffer));
        client.assert_accepted();
    }
    connect(&session.socket()).window().unwrap();
}

fn assert_ends_incomplete(mut session: Session) {
    assert_eq!(session.process.terminate().code(), Some(2));
    assert!(session.output().contains("is incomplete"));
}

#[test]
fn a_stalled_file_does_not_stall_the_app() {
    let folder = TempDir::new().unwrap();
    let pipe = folder.path().join("pipe");
    mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
    let _never_read =
        fs::File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(&pipe).unwrap();
    let (_host, session) = observe_flipscope(&["-o", pipe.to_str().unwrap()]);
    assert_app_goes_on(&session);
    assert_ends_incomplete(session);
}

#[test]
fn a_failed_write_does_not_end_the_app() {
    let (_host, session) = observe_flipscope(&[]);
    connect(&session.socket());
    let limit = Rlimit { current: Some(20_000), maximum: None };
    prlimit(Pid::from_raw(session.pid() as i32), Resource::Fsize, limit).unwrap();
    assert_app_goes_on(&session);
    assert_ends_incomplete(session);
}

#[test]
fn a_client_that_reads_nothing_holds_up_no_other() {
    let (_host, session) = observe_flipscope(&[]);
    let mut deaf = RawClient::connect(&session);
    deaf.ignores_events = true;
    for _ in 0..5_000 {
        deaf.request(crate::raw_client::DISPLAY, "sync", &[]);
    }
    deaf.flush();
    connect(&session.socket()).window().unwrap();
}

#[test]
fn the_commands_status_and_its_environment_are_kept() {
    let host = headless_weston();
    let mut flipscope = Command::new("env");
    flipscope.args(["DISPLAY=:77", "XDG_SESSION_TYPE=own"]).arg(support::flipscope_path());
    let script = "echo \"[$DISPLAY $XDG_SESSION_TYPE]\"; exit 7";
    let finished = Session::observe_with(flipscope, &host.socket(), &["--", "sh", "-c", script]).wait();
    assert_eq!(finished.status.code(), Some(7));
    assert!(finished.output.contains("[:77 own]"));
    assert!(finished.unwrapped_output().contains("may have used X11"));
}

#[test]
fn a_gate_fails_the_run() {
    let host = headless_weston();
    let arguments = ["--fail-on", "frames>5", "--", support::vkcube(), "--c", "10"];
    let finished = Session::observe(&host.socket(), &arguments).wait();
    assert_eq!((finished.status.code(), finished.recording.frames().count()), (Some(1), 10));
}

#[test]
fn a_client_loses_its_connection_when_the_host_goes() {
    let (host, session) = observe_flipscope(&[]);
    let mut client = connect(&session.socket());
    client.window().unwrap();
    drop(host);
    wait_for("the connection to end", || client.roundtrip().err());
    assert!(session.stop().recording.frames().count() >= 6);
}

/// Returns the message, and asserts that neither the command was run nor a file was left.
fn refusal(host: Option<&Path>, arguments: &[&str]) -> String {
    let folder = TempDir::new().unwrap();
    let mut command = support::flipscope(folder.path());
    command.envs(host.map(|host| ("WAYLAND_DISPLAY", host))).arg("observe").args(arguments);
    let output = command.args(["--", "touch", "ran"]).output().unwrap();
    assert_eq!((output.status.code(), fs::read_dir(folder.path()).unwrap().count()), (Some(2), 0));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn what_cannot_work_is_refused_with_the_remedy() {
    let folder = TempDir::new().unwrap();
    let [host, missing] = ["host", "missing"].map(|name| folder.path().join(name));
    let _host = MockCompositor::start(&host, Fault::OffersNoTiming);
    let switches = [
        ["--images", "2"],
        ["--present-mode", "fifo"],
        ["--max-frame-latency", "1"],
        ["--swap-interval", "2"],
        ["--snap", "0"],
        ["--gpu-time", "--stacks"],
    ];
    let refusals = [
        (refusal(None, &[]), "WAYLAND_DISPLAY is not set"),
        (refusal(Some(&missing), &[]), "cannot connect"),
        (refusal(Some(&host), &[]), "has no wp_presentation"),
    ];
    for (message, cause) in
        refusals.into_iter().chain(switches.map(|switch| (refusal(Some(&host), &switch), switch[0])))
    {
        assert!(message.contains(cause) && message.contains("`flipscope run`"), "{message}");
    }
}
