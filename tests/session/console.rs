//! Tests a session on a text console, in the guest: VT switches, monitors, keys and an ordinary user.

use std::fs;
use std::process::Command;

use flipscope::record::{Entry, InputKind, Outcome, Source};
use rustix::process::Signal;
use wayland_client::protocol::wl_seat::WlSeat;

use crate::client::{LogEvents, TestClient, rgb};
use crate::support::guest::{self, Screenshot, shell};
use crate::support::{Process, Recording, Session, flipscope, wait_for};

const PIXMAN: [&str; 2] = ["--renderer", "pixman"];
const GREEN: u32 = 0x20c040;
const BLUE: u32 = 0x2040e0;

pub fn outputs_are_listed_and_chosen() {
    let folder = std::env::current_dir().unwrap();
    let listing = String::from_utf8(flipscope(&folder).arg("outputs").output().unwrap().stdout).unwrap();
    for words in
        ["/dev/dri/card0 (virtio_gpu)", "Virtual-1: connected, no VRR", "preferred", "640x480@59.940"]
    {
        assert!(listing.contains(words), "{listing}");
    }
    let options = [
        "--device",
        "card0",
        "--connector",
        "virtual-1",
        "--mode",
        "640x480@59.94",
        "--vrr",
        "--renderer",
        "pixman",
    ];
    let session = Session::kms(&options);
    let mut client = TestClient::connect(&session);
    let window = client.full_screen_window("app");
    let buffer = client.shm_buffer(640, 480, |_| GREEN);
    let [first, second] = [(); 2]
        .map(|()| client.commit_fifo(&window, &buffer))
        .map(|frame| client.wait_feedback(frame).unwrap());
    assert!((second.nanos - first.nanos).abs_diff(16_683_217) <= 1_000, "{first:?} {second:?}");
    let screenshot = Screenshot::take("mode");
    assert_eq!((screenshot.width, screenshot.count(|pixel| pixel == rgb(GREEN))), (640, 640 * 480));
    let finished = session.stop();
    assert!(finished.output.contains("the rate is fixed"), "{}", finished.output);
    assert!(!finished.recording.header().mode.refresh.is_variable());

    for (option, value, words) in [
        ("--mode", "123x45", "no such mode"),
        ("--connector", "DP-9", "only Virtual-1"),
        ("--arr", "120/60", "Virtual-1: it cannot vary its refresh"),
    ] {
        let output = flipscope(&folder)
            .args(["run", "--backend", "kms", "--renderer", "pixman", option, value])
            .output()
            .unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2) && stderr.contains(words) && stderr.lines().count() == 1,
            "{stderr}"
        );
    }
}

/// Keeps three FIFO frames queued while the display goes away and comes back.
fn assert_survives_losing_the_display(
    screenshot_name: &str,
    lose: impl FnOnce() + Send,
    restore: impl FnOnce() + Send,
) {
    let session = Session::kms(&PIXMAN);
    let mut client = TestClient::connect(&session);
    let window = client.window("load");
    let buffer = client.shm_buffer(256, 256, |_| GREEN);
    let mut oldest = client.commit_fifo(&window, &buffer);
    client.commit_fifo(&window, &buffer);
    let mut run_until_ten_in_a_row = |wanted: Outcome| {
        let mut in_a_row = 0;
        while in_a_row < 10 {
            client.commit_fifo(&window, &buffer);
            let outcome = client.wait_feedback(oldest).map_or(Outcome::Hidden, |_| Outcome::Presented);
            in_a_row = if outcome == wanted { in_a_row + 1 } else { 0 };
            oldest += 1;
        }
    };
    run_until_ten_in_a_row(Outcome::Presented);
    std::thread::scope(|scope| {
        scope.spawn(lose);
        run_until_ten_in_a_row(Outcome::Hidden);
    });
    std::thread::scope(|scope| {
        scope.spawn(restore);
        run_until_ten_in_a_row(Outcome::Presented);
    });
    assert!(client.wait_feedback(oldest).and(client.wait_feedback(oldest + 1)).is_some());
    assert_eq!(Screenshot::take(screenshot_name).at(512, 384), rgb(GREEN));

    let frames = session.stop().recording.frames_of("load");
    assert!(frames.iter().map(|frame| frame.index as usize).eq(0..oldest + 2), "a frame has no record");
    let mut outcomes: Vec<_> = frames.iter().map(|frame| frame.outcome).collect();
    outcomes.dedup();
    assert_eq!(outcomes, [Outcome::Presented, Outcome::Hidden, Outcome::Presented]);
    assert!(frames.iter().all(|frame| frame.timestamps.is_none_or(|source| source == Source::Kernel)));
}

pub fn switching_vt_and_back_loses_no_feedback() {
    assert_survives_losing_the_display("vt", || guest::press(&["ctrl-alt-f3"]), || shell("chvt 1"));
}

fn set_monitor_status(status: &str) {
    shell(&format!(
        "echo {status} >/sys/class/drm/card0-Virtual-1/status; echo change >/sys/class/drm/card0/uevent"
    ))
}

pub fn unplugging_the_monitor_loses_no_feedback() {
    assert_survives_losing_the_display(
        "unplugged",
        || set_monitor_status("off"),
        || set_monitor_status("detect"),
    );
}

/// Traces the session's ioctls while `act` runs and until one has `awaited` in its line. Returns the trace.
fn trace_ioctls(session: &Session, options: &[&str], awaited: &str, act: impl FnOnce()) -> String {
    let log = session.folder().join("strace.log");
    let mut strace = Command::new("strace");
    strace.args(["-q", "-e", "trace=ioctl", "-p", &session.pid().to_string(), "-o"]).arg(&log).args(options);
    let mut strace = Process::spawn(&mut strace);
    let status = || fs::read_to_string(format!("/proc/{}/status", session.pid())).unwrap();
    wait_for("strace", || (!status().contains("TracerPid:\t0")).then_some(()));
    act();
    wait_for(awaited, || fs::read_to_string(&log).ok().filter(|trace| trace.contains(awaited)));
    std::thread::sleep(std::time::Duration::from_millis(100));
    strace.terminate();
    fs::read_to_string(&log).unwrap()
}

pub fn a_hotplug_is_probed_off_the_frame_thread() {
    let session = Session::kms(&PIXMAN);
    let trace = trace_ioctls(&session, &["-f"], "GETCONNECTOR", || set_monitor_status("detect"));
    let frame_thread = format!("{} ", session.pid());
    assert!(
        !trace.lines().any(|line| line.starts_with(&frame_thread) && line.contains("GETCONNECTOR")),
        "{trace}"
    );
    session.stop();
}

pub fn a_failed_relight_is_retried() {
    let session = Session::kms(&PIXMAN);
    let mut client = TestClient::connect(&session);
    let window = client.window("app");
    let buffer = client.shm_buffer(64, 64, |_| GREEN);
    let mut is_shown = || {
        let frame = client.commit(&window.surface, &buffer);
        client.wait_feedback(frame).is_some()
    };
    set_monitor_status("off");
    wait_for("the unplug", || (!is_shown()).then_some(()));
    trace_ioctls(&session, &["-e", "inject=ioctl:error=EIO"], "INJECTED", || set_monitor_status("detect"));
    assert!((0..200).any(|_| is_shown()), "the monitor stays dark");
    session.stop();
}

pub fn the_header_names_the_machine_and_its_fallbacks() {
    let finished = Session::kms(&[]).stop();
    let header = finished.recording.header();
    println!("{}{header:?}", finished.output);
    assert!(header.gpu.as_ref().unwrap().contains("llvmpipe"));
    let driver = header.driver.as_ref().unwrap();
    assert!(driver.starts_with("virtio_gpu ") && driver.contains("Mesa"));
    assert_eq!(
        header.kernel.as_deref(),
        Some(fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().trim())
    );
    let names: Vec<_> = header.fallbacks.iter().map(|fallback| &*fallback.name).collect();
    assert_eq!(names, ["no_tearing", "software_rendering"]);
    for fallback in &header.fallbacks {
        assert!(finished.output.contains(&format!("\nflipscope: {}: {}\n", fallback.name, fallback.detail)));
    }
}

pub fn the_console_is_restored() {
    const RED_CONSOLE: [u8; 3] = [0xaa, 0, 0];
    for signal in [Signal::TERM, Signal::ABORT, Signal::KILL] {
        let mut session = Session::kms(&PIXMAN);
        let mut client = TestClient::connect(&session);
        let window = client.full_screen_window("app");
        client.present_and_wait(&window.surface, &client.shm_buffer(1024, 768, |_| GREEN));
        assert_eq!(Screenshot::take("taken").at(512, 384), rgb(GREEN));
        session.process.signal(signal);
        session.process.wait();
        let is_restored = (0..20).any(|_| {
            shell(r"printf '\033[41m\033[2J' >/dev/tty1; sleep 0.2");
            Screenshot::take("console").at(512, 384) == RED_CONSOLE
        });
        assert!(is_restored, "after {signal:?}");
    }
}

pub fn an_ordinary_user_gets_kms_on_a_vt() {
    shell("chown tester /dev/tty1");
    let run = "flipscope run --renderer pixman -o user.jsonl -- timeout 1 weston-simple-shm </dev/tty1";
    let output = guest::as_user("setsid")
        .args(["--wait", "sh", "-c", &format!("exec 3<>/dev/tty1; {run}")])
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(stderr.contains("kms (this is a text console)"), "{stderr}");
    let recording = Recording::read("/home/tester/user.jsonl".as_ref());
    assert!(recording.frames().any(|frame| frame.timestamps == Some(Source::Kernel)), "{stderr}");
}

pub fn keys_cycle_windows_and_quit() {
    let session = Session::kms(&PIXMAN);
    let mut client = TestClient::connect(&session);
    client.bind::<WlSeat>().get_keyboard(&client.handle, LogEvents);
    for colour in [GREEN, BLUE] {
        let window = client.full_screen_window("app");
        client.present_and_wait(&window.surface, &client.shm_buffer(1024, 768, |_| colour));
    }
    guest::press(&["a"]);
    client.expect_event(&["wl_keyboard Key", "key: 30", "Pressed"]);
    guest::press(&["ctrl-alt-tab"]);
    wait_for("the other window", || (Screenshot::take("cycled").at(512, 384) == rgb(GREEN)).then_some(()));
    guest::press(&["ctrl-alt-h"]);
    wait_for("the HUD", || (Screenshot::take("hud").at(20, 20) != rgb(GREEN)).then_some(()));
    client.roundtrip();
    assert!(!client.state.event_log.iter().any(|event| event.contains("key: 15,")), "Tab reached the client");

    let path = session.recording_path();
    guest::press(&["ctrl-alt-backspace"]);
    let text = wait_for("the recording's end entry", || {
        fs::read_to_string(&path).ok().filter(|text| text.contains("\"end\""))
    });
    let finished = session.wait();
    assert!(finished.status.success() && !text.contains("\"code\""));
    assert!(
        finished
            .recording
            .entries
            .iter()
            .any(|entry| matches!(entry, Entry::Input(input) if input.kind == InputKind::Key))
    );
}
