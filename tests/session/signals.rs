//! Tests how a session ends, and what its command inherits.

use std::fs;
use std::path::Path;

use flipscope::record::{Entry, Reader};
use rustix::process::Signal;

use crate::client::TestClient;
use crate::support::{Session, wait_for};

#[test]
fn a_signal_finishes_the_recording_and_leaves_no_process_or_socket() {
    // Each session waits two seconds before it kills its command, so all run at once.
    std::thread::scope(|scope| {
        for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
            scope.spawn(move || assert_cleans_up_after(signal));
        }
    });
}

fn assert_cleans_up_after(signal: Signal) {
    // One descendant is an orphan, and the other ignores SIGINT and SIGTERM. Each leaves its pid in a file.
    let script =
        "(sleep 600 & echo $! >orphan); trap '' INT TERM; sleep 600 & echo $! >pid; mv pid ready; wait";
    let mut session = Session::headless(&["--mode", "64x64", "--", "sh", "-c", script]);
    wait_for("the command", || session.folder().join("ready").exists().then_some(()));
    session.process.signal(signal);
    assert_eq!(session.process.wait().code(), Some(128 + libc::SIGKILL));
    for name in ["orphan", "ready"] {
        let pid = fs::read_to_string(session.folder().join(name)).unwrap();
        assert!(!Path::new("/proc").join(pid.trim()).exists(), "{name} outlived {signal:?}");
    }
    let mut files: Vec<_> =
        fs::read_dir(session.folder()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    files.sort();
    assert_eq!(files, ["log", "orphan", "ready", "recording.jsonl"]);
    assert!(matches!(session.wait().recording.entries.last(), Some(Entry::End(_))));
}

#[test]
fn frames_that_are_still_queued_at_the_end_are_recorded() {
    let session = Session::headless(&["--mode", "64x64@5"]);
    let mut client = TestClient::connect(&session);
    let window = client.window("app");
    let buffer = client.shm_buffer(8, 8, |_| 0);
    for _ in 0..500 {
        client.commit_fifo(&window, &buffer);
        client.roundtrip();
    }
    assert!(session.stop().recording.frames().map(|frame| frame.index).eq(0..500));
}

#[test]
fn a_killed_session_leaves_a_recording_that_opens() {
    let mut session = Session::headless(&["--mode", "64x64"]);
    let mut client = TestClient::connect(&session);
    let window = client.window("app");
    let buffer = client.shm_buffer(8, 8, |_| 0);
    (0..10).for_each(|_| _ = client.present_and_wait(&window.surface, &buffer));
    let path = session.recording_path();
    // The file does not open until the recorder's thread has written the header.
    let count_frames = || {
        let entries = Reader::open(&path).ok()?;
        Some(entries.filter(|entry| matches!(entry, Ok(Entry::Frame(_)))).count())
    };
    wait_for("the frames to be written while the session runs", || {
        count_frames().filter(|&count| count == 10)
    });
    session.process.signal(Signal::KILL);
    session.process.wait();
    assert_eq!(count_frames(), Some(10));
}

#[test]
fn the_command_inherits_no_priority_limit_or_blocked_signal() {
    let script = "cut -d' ' -f41 /proc/self/stat; grep -E 'SigBlk|THP' /proc/self/status; grep -E 'open files|realtime timeout' /proc/self/limits";
    let outside = std::process::Command::new("sh").args(["-c", script]).output().unwrap().stdout;
    let inside = Session::headless(&["--mode", "64x64", "--", "sh", "-c", script]).wait().output;
    for line in String::from_utf8(outside).unwrap().lines() {
        assert!(inside.lines().any(|inside_line| inside_line == line), "no `{line}` in {inside}");
    }
}

#[test]
fn the_compositor_disables_transparent_huge_pages() {
    let session = Session::headless(&["--mode", "64x64"]);
    let status = fs::read_to_string(format!("/proc/{}/status", session.pid())).unwrap();
    assert!(status.contains("THP_enabled:\t0"), "{status}");
}
