//! Tests `observe` under compositors on KMS, in the guest on the counted clock.

use std::thread::sleep;
use std::time::Duration;

use flipscope::record::{Entry, InputKind, Path, Source};
use flipscope::timing::Span;
use rustix::process::Signal;
use serde_json::{Value, json};
use smithay::reexports::drm::control::Device as _;
use wayland_client::protocol::wl_seat::WlSeat;

use crate::cases;
use crate::from_session_tests::client::{LogEvents, TestClient};
use crate::from_session_tests::drm::{ACQUIRE_POINT, DrmNode, add_acquire_point};
use crate::host::HostCompositor;
use crate::support::guest::{self, SCREEN_SIZE};
use crate::support::mesa::Mesa;
use crate::support::vm::Vm;
use crate::support::{self, Session, now, wait_for};

const VKCUBE: [&str; 6] = ["--", "vkcube", "--width", "64", "--height", "64"];
const SIMPLE_SHM: [&str; 2] = ["--", "weston-simple-shm"];
const STALL: Duration = Duration::from_millis(200);

#[test]
fn in_the_guest() {
    Vm::counted().run(cases![
        under_weston,
        under_sway,
        keys_are_passed_on_and_only_their_times_are_recorded,
        // Last, as it adds a DRM device.
        a_dmabuf_is_scanned_out_and_is_ready_when_its_fence_signals,
    ]);
}

fn under_weston() {
    let host = HostCompositor::weston_on_kms(1, &["--renderer=pixman"]);
    for command in [&VKCUBE[..], &SIMPLE_SHM] {
        assert_flips_are_the_kernels(&host, command);
        assert_stalls_are_told_apart(&host, command);
    }
}

fn under_sway() {
    let host = HostCompositor::sway("pixman");
    // Tiled, a window would fill the screen, and take long to draw.
    host.swaymsg("for_window [title=\".*\"] floating enable");
    for command in [&VKCUBE[..], &SIMPLE_SHM] {
        assert_flips_are_the_kernels(&host, command);
        assert_stalls_are_told_apart(&host, command);
        let surface = summary_of(&host, command, |_| {
            host.swaymsg("workspace 2");
            sleep(Duration::from_secs(2));
            host.swaymsg("workspace 1");
        });
        assert_eq!((&surface["pauses"], &surface["late"]), (&json!(1), &json!(0)), "{surface}");
    }
}

/// Starts `command` and waits until it has settled.
fn start(host: &HostCompositor, command: &[&str]) -> Session {
    let session =
        Session::observe_with(Mesa::Host.command(support::flipscope_path()), &host.socket(), command);
    // Reading the recording takes the only CPU from the app, so it is done only until the first frame.
    wait_for("a frame", || {
        sleep(Duration::from_millis(500));
        std::fs::read_to_string(session.recording_path()).ok().filter(|text| text.contains("\"flip\""))
    });
    sleep(Duration::from_millis(500));
    session
}

fn assert_flips_are_the_kernels(host: &HostCompositor, command: &[&str]) {
    let mut finished = None;
    let traced = guest::trace_vblanks(|| finished = Some(start(host, command).stop()));
    let recording = finished.unwrap().recording;
    let shown: Vec<_> = recording.frames().filter(|frame| frame.flip.is_some()).collect();
    assert!(shown.len() >= 30);
    for frame in shown {
        // A flip event carries whole microseconds.
        assert_eq!(
            frame.flip.unwrap().as_nanos().abs_diff(traced[&frame.msc.unwrap().0]) / 1_000,
            0,
            "{frame:?}"
        );
        assert_eq!(
            (frame.timestamps, frame.variable_refresh, frame.torn),
            (Some(Source::Host), false, false)
        );
    }
    assert!(recording.summary()["recording"]["fallbacks"]["software_times"].is_null());
}

/// The summary of the window of a run with one disturbance, which is given the app's process id.
fn summary_of(host: &HostCompositor, command: &[&str], disturb: impl FnOnce(u32)) -> Value {
    let session = start(host, command);
    let children = format!("/proc/{0}/task/{0}/children", session.pid());
    disturb(std::fs::read_to_string(children).unwrap().trim().parse().unwrap());
    sleep(Duration::from_millis(500));
    session.stop().recording.summary()["surfaces"][0].take()
}

/// Each stall begins at another point of the refresh.
fn assert_stalls_are_told_apart(host: &HostCompositor, command: &[&str]) {
    let stall_four_times = |signal: &dyn Fn(Signal)| {
        for _ in 0..4 {
            signal(Signal::STOP);
            sleep(STALL);
            signal(Signal::CONT);
            sleep(Duration::from_millis(403));
        }
    };
    let surface = summary_of(host, command, |_| stall_four_times(&|signal| host.signal(signal)));
    assert_eq!((&surface["causes"]["host_late"], &surface["late"]), (&json!(4), &json!(4)), "{surface}");
    let surface = summary_of(host, command, |app| {
        let app = rustix::process::Pid::from_raw(app as i32).unwrap();
        stall_four_times(&|signal| rustix::process::kill_process(app, signal).unwrap());
    });
    let by_app: u64 =
        ["app_late", "gpu_late"].iter().filter_map(|cause| surface["causes"][cause].as_u64()).sum();
    assert_eq!((by_app, &surface["late"]), (4, &json!(4)), "{surface}");
}

fn keys_are_passed_on_and_only_their_times_are_recorded() {
    let host = Session::kms(&["--renderer", "pixman"]);
    let session = Session::observe(&host.socket(), &[]);
    let mut client = TestClient::connect(&session);
    client.bind::<WlSeat>().get_keyboard(&client.handle, LogEvents);
    let window = client.window("app");
    client.present_and_wait(&window.surface, &client.shm_buffer(64, 64, |_| 0));
    client.expect_event(&["wl_keyboard Enter"]);
    guest::press(&["q"]);
    client.expect_event(&["wl_keyboard Key", "key: 16", "Released"]);
    let recording = session.stop().recording;
    let inputs = recording.entries.iter().filter_map(|entry| match entry {
        Entry::Input(input) => Some(input.kind),
        _ => None,
    });
    assert_eq!(inputs.collect::<Vec<_>>(), [InputKind::Key; 2]);
}

fn a_dmabuf_is_scanned_out_and_is_ready_when_its_fence_signals() {
    let host = Session::kms(&["--renderer", "pixman", "--device", "card0"]);
    for fence in ["unsubmitted point", "point", "implicit"] {
        let session = Session::observe(&host.socket(), &[]);
        let mut client = TestClient::connect(&session);
        let window = client.full_screen_window("app");
        let card = DrmNode::open("card0");
        let [(buffer, dmabuf), (_, other_dmabuf)] = [(); 2].map(|()| card.dmabuf(&client, SCREEN_SIZE, 0));
        client.roundtrip();
        let point = (fence != "implicit").then(|| add_acquire_point(&mut client, &window));
        let signal: Box<dyn FnOnce()> = match point {
            None => Box::new(DrmNode::attach_write_fence(&dmabuf)),
            Some((node, timeline)) if fence == "point" => {
                let signal = DrmNode::attach_write_fence(&other_dmabuf);
                node.copy_write_fence(&other_dmabuf, timeline, ACQUIRE_POINT);
                Box::new(signal)
            }
            Some((node, timeline)) => {
                Box::new(move || node.syncobj_timeline_signal(&[timeline], &[ACQUIRE_POINT]).unwrap())
            }
        };
        let frame = client.commit(&window.surface, &buffer);
        assert!(!client.has_feedback(frame));
        sleep(Duration::from_millis(500));
        let before = now();
        signal();
        client.wait_feedback(frame).unwrap();
        let frame = session.stop().recording.frames_of("app")[0];
        let error = frame.ready.unwrap() - before;
        assert!((Span::ZERO..Span::from_millis(1)).contains(&error), "{fence}: {error}");
        assert_eq!((frame.path, frame.was_hidden), (Some(Path::Scanout), false), "{fence}");
    }
}
