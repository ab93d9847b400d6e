//! Tests commands that start other programs and exit.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Session, wait_for};

const MESSAGE: &str = "the command has exited; recording goes on";

/// Runs a launcher that starts `program` in a session of its own, and exits with status 7.
fn launch(program: &str) -> (Session, Pid) {
    let script = format!("setsid sh -c 'echo $$ >new; mv new pid; {program}' & exit 7");
    start(&["sh", "-c", &script])
}

/// Also returns the process id that `command` leaves in the file `pid`.
fn start(command: &[&str]) -> (Session, Pid) {
    let session = Session::headless(&[&["--mode", "320x240@100", "--"], command].concat());
    let pid = wait_for("the program", || fs::read_to_string(session.folder().join("pid")).ok());
    (session, Pid::from_raw(pid.trim().parse().unwrap()).unwrap())
}

#[test]
fn a_game_that_outlives_its_launcher_is_recorded_to_its_end() {
    let (session, game) = launch("sleep 0.5; exec weston-simple-shm");
    assert_recorded_until_it_ends(session, game, 50);
}

/// The connection then bears the id of a process that is gone. It must outlast the 5 s that a daemon gets.
#[test]
fn a_game_that_inherits_its_launchers_connection_is_recorded_to_its_end() {
    let script = "import os, socket; connection = socket.socket(socket.AF_UNIX); \
        connection.connect(os.environ['WAYLAND_DISPLAY']); connection.set_inheritable(True); \
        os.environ['WAYLAND_SOCKET'] = str(connection.fileno()); \
        os._exit(7) if os.fork() else os.execlp('sh', 'sh', '-c', 'echo $$ >new; mv new pid; exec weston-simple-shm')";
    let (session, game) = start(&["python3", "-c", script]);
    assert_recorded_until_it_ends(session, game, 600);
}

fn assert_recorded_until_it_ends(session: Session, game: Pid, frames: u64) {
    wait_for("the game's frames", || session.has_recorded_frame(|frame| frame.index == frames).then_some(()));
    kill_process(game, Signal::TERM).unwrap();
    let finished = session.wait();
    assert_eq!((finished.status.code(), finished.output.matches(MESSAGE).count()), (Some(7), 1));
}

#[test]
fn a_daemon_neither_keeps_the_session_going_nor_is_killed() {
    let (session, daemon) = launch("exec sleep 600");
    let finished = session.wait();
    kill_process(daemon, Signal::TERM).expect("the daemon is still running");
    assert_eq!(finished.status.code(), Some(7));
}

#[test]
fn a_command_that_leaves_nothing_behind_gets_no_message() {
    let finished = Session::headless(&["--mode", "64x64", "--", "true"]).wait();
    assert!(finished.status.success() && !finished.output.contains(MESSAGE), "{}", finished.output);
}
