//! Living on a text console: VTs, monitors, keys and an ordinary user.

use std::fs;

use flipscope::record::{Entry, InputKind, Outcome, Source};
use rustix::process::Signal;
use wayland_client::protocol::wl_seat::WlSeat;

use crate::client::{Client, Noted, rgb};
use crate::support::guest::{self, Screenshot, shell};
use crate::support::{Recording, Session, flipscope, wait_for};

const PIXMAN: [&str; 2] = ["--renderer", "pixman"];
const GREEN: u32 = 0x20c040;
const BLUE: u32 = 0x2040e0;

pub fn outputs_are_listed_and_chosen() {
    let here = std::env::current_dir().unwrap();
    let listing = String::from_utf8(flipscope(&here).arg("outputs").output().unwrap().stdout).unwrap();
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
    let mut client = Client::connect(&session);
    let (window, buffer) = (client.window("app", true), client.shm(640, 480, |_| GREEN));
    let [first, second] =
        [(); 2].map(|()| client.queue(&window, &buffer)).map(|frame| client.answer(frame).unwrap());
    assert!((second.nanos - first.nanos).abs_diff(16_683_217) <= 1_000, "{first:?} {second:?}");
    let shot = Screenshot::take("mode");
    assert_eq!((shot.width, shot.count(|pixel| pixel == rgb(GREEN))), (640, 640 * 480));
    let finished = session.stop();
    assert!(
        finished.output.contains("the rate is fixed")
            && !finished.recording.header().mode.refresh.is_variable()
    );

    for (option, value, words) in
        [("--mode", "123x45", "no such mode"), ("--connector", "DP-9", "only Virtual-1")]
    {
        let output = flipscope(&here)
            .args(["run", "--backend", "kms", "--renderer", "pixman", option, value])
            .output()
            .unwrap();
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2) && complaint.contains(words) && complaint.lines().count() == 1,
            "{complaint}"
        );
    }
}

/// Keeps three FIFO frames queued while the display goes away and comes back.
fn survives(name: &str, leave: impl FnOnce() + Send, come_back: impl FnOnce() + Send) {
    let session = Session::kms(&PIXMAN);
    let mut client = Client::connect(&session);
    let (window, buffer) = (client.window("load", false), client.shm(256, 256, |_| GREEN));
    let mut oldest = client.queue(&window, &buffer);
    client.queue(&window, &buffer);
    let mut run_until = |is_shown: bool| {
        let mut in_a_row = 0;
        while in_a_row < 10 {
            client.queue(&window, &buffer);
            in_a_row = if client.answer(oldest).is_some() == is_shown { in_a_row + 1 } else { 0 };
            oldest += 1;
        }
    };
    run_until(true);
    std::thread::scope(|scope| {
        scope.spawn(leave);
        run_until(false);
    });
    std::thread::scope(|scope| {
        scope.spawn(come_back);
        run_until(true);
    });
    assert!(client.answer(oldest).and(client.answer(oldest + 1)).is_some());
    assert_eq!(Screenshot::take(name).at(512, 384), rgb(GREEN));

    let frames = session.stop().recording.frames_of("load");
    assert!(frames.iter().map(|frame| frame.index as usize).eq(0..oldest + 2), "a frame has no record");
    let mut outcomes: Vec<_> = frames.iter().map(|frame| frame.outcome).collect();
    outcomes.dedup();
    assert_eq!(outcomes, [Outcome::Presented, Outcome::Hidden, Outcome::Presented]);
    assert!(frames.iter().all(|frame| frame.timestamps.is_none_or(|source| source == Source::Kernel)));
}

pub fn a_vt_round_trip_loses_no_answer() {
    survives("vt", || guest::press(&["ctrl-alt-f3"]), || shell("chvt 1"));
}

pub fn unplugging_the_monitor_loses_no_answer() {
    let plug = |state: &str| {
        shell(&format!(
            "echo {state} >/sys/class/drm/card0-Virtual-1/status; echo change >/sys/class/drm/card0/uevent"
        ))
    };
    survives("unplugged", || plug("off"), || plug("detect"));
}

pub fn the_console_comes_back() {
    const RED_CONSOLE: [u8; 3] = [0xaa, 0, 0];
    for signal in [Signal::TERM, Signal::ABORT, Signal::KILL] {
        let mut session = Session::kms(&PIXMAN);
        let mut client = Client::connect(&session);
        let window = client.window("app", true);
        client.show(&window.surface, &client.shm(1024, 768, |_| GREEN));
        assert_eq!(Screenshot::take("taken").at(512, 384), rgb(GREEN));
        session.process.signal(signal);
        session.process.wait();
        let is_back = (0..20).any(|_| {
            shell(r"printf '\033[41m\033[2J' >/dev/tty1; sleep 0.2");
            Screenshot::take("console").at(512, 384) == RED_CONSOLE
        });
        assert!(is_back, "after {signal:?}");
    }
}

pub fn an_ordinary_user_gets_kms_on_a_vt() {
    shell("chown tester /dev/tty1");
    let run = "flipscope run --renderer pixman -o user.jsonl -- timeout 1 weston-simple-shm </dev/tty1";
    let output = guest::as_user("setsid")
        .args(["--wait", "sh", "-c", &format!("exec 3<>/dev/tty1; {run}")])
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.contains("kms (this is a text console)"), "{said}");
    let recording = Recording::read("/home/tester/user.jsonl".as_ref());
    assert!(recording.frames().any(|frame| frame.timestamps == Some(Source::Kernel)), "{said}");
}

pub fn keys_cycle_windows_and_quit() {
    let session = Session::kms(&PIXMAN);
    let mut client = Client::connect(&session);
    client.bind::<WlSeat>().get_keyboard(&client.handle, Noted);
    for colour in [GREEN, BLUE] {
        let window = client.window("app", true);
        client.show(&window.surface, &client.shm(1024, 768, |_| colour));
    }
    guest::press(&["a"]);
    client.expect(&["wl_keyboard Key", "key: 30", "Pressed"]);
    guest::press(&["ctrl-alt-tab"]);
    wait_for("the other window", || (Screenshot::take("cycled").at(512, 384) == rgb(GREEN)).then_some(()));
    guest::press(&["ctrl-alt-h"]);
    wait_for("the HUD", || (Screenshot::take("hud").at(20, 20) != rgb(GREEN)).then_some(()));
    client.sync();
    assert!(!client.state.log.iter().any(|event| event.contains("key: 15,")), "Tab reached the client");

    let path = session.recording_path();
    guest::press(&["ctrl-alt-backspace"]);
    let text = wait_for("the end", || fs::read_to_string(&path).ok().filter(|text| text.contains("\"end\"")));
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
