//! Tests `observe` with Vulkan apps on X11: under Xorg on KMS, under a desktop's Xwayland, and without Present events.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use flipscope::record::{Frame, Outcome, Source};
use flipscope::timing::Span;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use x11rb::protocol::xproto::ConnectionExt;

use crate::client::{MS, PresentArgs, SwapchainOptions, USE_X11, with_swapchain};
use crate::scenario::{app_command, run_if_app};
use crate::support::mesa::Mesa;
use crate::support::vm::Vm;
use crate::support::x11::X11Client;
use crate::support::{self, Finished, Process, Session, guest, wait_for};
use crate::{cases, stalls};

/// Mesa's software driver uses the Present extension only if the server has DRI3. That comes with glamor, which refuses
/// llvmpipe by its name.
const RENAME_RENDERER: (&str, &str) = ("force_gl_renderer", "renamed");
const PRIMARY_NODE: &str = "primary_node.so";
const VKCUBE: &str = "-- vkcube --wsi xcb --width 64 --height 64";
const STALL: Duration = Duration::from_millis(200);

#[test]
fn in_the_guest() {
    let library = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(PRIMARY_NODE);
    if !guest::is_inside() {
        support::build_shared_library("layer/primary_node.c", &library);
    }
    Vm::counted().program(library).run(cases![under_xorg, under_xwayland]);
}

struct XServer {
    process: Process,
    display: String,
}

impl XServer {
    fn start(command: &mut Command) -> Self {
        let mut process =
            Process::spawn(command.args(["-displayfd", "1", "-noreset"]).stdout(Stdio::piped()));
        let number = BufReader::new(process.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        Self { process, display: format!(":{number}") }
    }
}

impl Drop for XServer {
    fn drop(&mut self) {
        self.process.terminate();
    }
}

/// `env`, prepared to give flipscope only the X display.
fn on_display(display: &str) -> Command {
    let mut command = Mesa::Host.command("env");
    command.args(["-u", "WAYLAND_DISPLAY", &format!("DISPLAY={display}")]).arg(support::flipscope_path());
    command
}

fn observe(flipscope: Command, host: &std::path::Path, arguments: &str) -> Session {
    Session::observe_with(flipscope, host, &arguments.split(' ').collect::<Vec<_>>())
}

/// Runs vkcube until it has settled, calls `disturb` with its process id, and ends it.
fn record(start: &dyn Fn(&str) -> Session, disturb: impl FnOnce(Pid)) -> Finished {
    let session = start(VKCUBE);
    wait_for("a frame", || {
        sleep(Duration::from_millis(500));
        std::fs::read_to_string(session.recording_path()).ok().filter(|text| text.contains("\"flip\""))
    });
    sleep(Duration::from_millis(500));
    let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", session.pid())).unwrap();
    disturb(Pid::from_raw(children.trim().parse().unwrap()).unwrap());
    sleep(Duration::from_millis(500));
    session.stop()
}

fn window_of(finished: &Finished) -> Value {
    finished.recording.summary()["surfaces"][0].take()
}

/// Every frame but the last few, which were still queued.
fn shown_frames(finished: &Finished) -> Vec<Frame> {
    let frames: Vec<_> = finished.recording.frames().copied().collect();
    let shown = frames[..frames.len() - 4].to_vec();
    assert!(
        shown.len() >= 30 && shown.iter().all(|frame| frame.flip > frame.present && frame.acquire.is_some())
    );
    assert!(shown.is_sorted_by(|a, b| a.flip < b.flip && a.index + 1 == b.index));
    shown
}

fn stall_four_times(pid: Pid) {
    for _ in 0..4 {
        kill_process(pid, Signal::STOP).unwrap();
        sleep(STALL);
        kill_process(pid, Signal::CONT).unwrap();
        sleep(Duration::from_millis(603));
    }
}

fn stalling_app() {
    with_swapchain(&[], SwapchainOptions::fifo(3), |swapchain| {
        for frame in 1..200 {
            if frame % 40 == 0 {
                stalls::compute(200 * MS);
            }
            swapchain.draw_and_present(PresentArgs::default());
        }
    });
}

fn record_stalling_app(start: &dyn Fn(&str) -> Session) -> Finished {
    let finished = start(&format!("-- env {USE_X11}=1 {}", app_command("stalling").join(" "))).wait();
    let window = window_of(&finished);
    assert_eq!(window["reasons"], json!({ "computing": 4 }), "{}", finished.output);
    assert_eq!(
        (&window["causes"]["app_late"], &window["late"]),
        (&json!(4), &json!(4)),
        "{}",
        finished.output
    );
    finished
}

/// The server cannot be told from the GPU, so a stall of either has no cause.
fn assert_stalls_are_not_the_apps(finished: &Finished) {
    let window = window_of(finished);
    assert_eq!(
        (&window["causes"]["unknown"], &window["late"]),
        (&json!(4), &json!(4)),
        "{}",
        finished.output
    );
    assert!(window["gpu_time_ms"]["p50"].is_null());
}

fn under_xorg() {
    run_if_app("stalling", stalling_app);
    let mut xorg = Command::new("Xorg");
    let xorg = XServer::start(xorg.args(["vt2", "-novtswitch", "-extension", "GLX"]).envs([RENAME_RENDERER]));
    let start = |arguments: &str| observe(on_display(&xorg.display), "none".as_ref(), arguments);

    let mut finished = None;
    let traced = guest::trace_vblanks(|| finished = Some(record(&start, |_| ())));
    let finished = finished.unwrap();
    for frame in shown_frames(&finished) {
        assert_eq!(frame.timestamps, Some(Source::Kernel));
        // An event carries whole microseconds.
        assert_eq!(
            frame.flip.unwrap().as_nanos().abs_diff(traced[&frame.msc.unwrap().0]) / 1_000,
            0,
            "{frame:?}"
        );
    }
    assert_eq!(finished.recording.summary()["recording"]["timestamps"], "kernel");
    assert_eq!(finished.recording.surfaces().last().unwrap().title.as_deref(), Some("Vkcube X11"));
    assert_stalls_are_not_the_apps(&record(&start, |_| stall_four_times(Pid::from_child(&xorg.process.0))));
    record_stalling_app(&start);

    let compositing_manager = X11Client::connect(Some(&xorg.display));
    let owner = compositing_manager.create(compositing_manager.root, (0, 0, 1, 1), Default::default());
    let selection = compositing_manager.atom("_NET_WM_CM_S0");
    compositing_manager.connection.set_selection_owner(owner, selection, 0u32).unwrap().check().unwrap();
    assert_times_are_estimates(&record(&start, |_| ()), "a compositing manager");
}

fn assert_times_are_estimates(finished: &Finished, why: &str) {
    assert!(
        shown_frames(finished)
            .iter()
            .all(|frame| (frame.timestamps, frame.msc) == (Some(Source::Estimated), None))
    );
    let summary = &finished.recording.summary()["recording"];
    assert_eq!(summary["timestamps"], "estimated");
    assert!(summary["fallbacks"]["estimated_times"].as_str().unwrap().contains(why), "{summary}");
}

/// The desktop is flipscope's own compositor, whose recording of Xwayland's commits shows what the truth is.
fn under_xwayland() {
    run_if_app("stalling", stalling_app);
    let (name, value) = RENAME_RENDERER;
    let script = format!(
        "#!/bin/sh\nLD_PRELOAD=/usr/local/bin/{PRIMARY_NODE} {name}={value} exec /usr/bin/Xwayland \"$@\"\n"
    );
    std::fs::write("Xwayland", script).unwrap();
    guest::shell("chmod +x Xwayland");
    let mut flipscope = Command::new(support::flipscope_path());
    flipscope.env("PATH", std::env::current_dir().unwrap());
    let desktop = Session::start_with(flipscope, "kms", &["--renderer", "pixman"]);
    let start = |arguments: &str| {
        let mut flipscope = Mesa::Host.command("env");
        flipscope.arg(format!("DISPLAY={}", desktop.x11_display())).arg(support::flipscope_path());
        observe(flipscope, &desktop.socket(), arguments)
    };
    let finished = record_stalling_app(&start);
    assert_times_are_estimates(&finished, "frame callbacks");

    // The first frame that was committed after a present is its own only if none was queued, as after each stall.
    let truth = desktop.stop().recording;
    let observed = shown_frames(&finished);
    let after_stalls: Vec<_> = observed[10..].iter().filter(|frame| frame.queued == 0).collect();
    assert_eq!(after_stalls.len(), 4);
    for frame in after_stalls {
        let real = truth.frames().find(|real| real.commit > frame.commit).unwrap();
        let error = frame.flip.unwrap() - real.flip.unwrap();
        assert!(error.abs() < Span::from_millis(1), "{frame:?} was {real:?}");
    }
}

#[test]
fn frames_without_present_events_keep_their_stages_and_get_no_flip_times() {
    let xvfb = XServer::start(Command::new("Xvfb").args(["-nolisten", "tcp"]));
    for count in [10, 50] {
        let finished =
            observe(on_display(&xvfb.display), "none".as_ref(), &format!("-- vkcube --c {count}")).wait();
        assert!(finished.status.success(), "{}", finished.output);
        let frames: Vec<_> = finished.recording.frames().collect();
        assert_eq!(frames.len(), count);
        assert!(
            frames
                .iter()
                .all(|it| it.outcome == Outcome::Hidden && it.flip.is_none() && it.present.is_some())
        );
        assert!(
            finished.unwrapped_output().contains("does not use the Present extension"),
            "{}",
            finished.output
        );
    }
}
