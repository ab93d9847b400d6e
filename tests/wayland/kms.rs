//! The tests that run in the guest, on the counted clock: flipscope on KMS, and the timing cases of other files.

use std::fs;
use std::time::Duration;

use flipscope::record::{Outcome, Source};
use flipscope::timing::{Msc, Span};
use tempfile::TempDir;

use crate::errors::assert_fails_with;
use crate::support::guest;
use crate::support::guest::Screenshot;
use crate::support::vm::Vm;
use crate::support::{self, ProbeResults, Process, Session, wait_for};
use crate::{cases, connect, misbehaviour, probe, rig, rules};

#[test]
fn in_the_guest() {
    Vm::counted().run(cases![
        // First, as they need the text console, and a file that no program has read.
        rig::the_monitor_sees_the_screen_and_presses_keys,
        rig::reading_and_printing_wait_for_nothing,
        rig::the_system_stalls_no_program,
        every_check_of_the_probe_passes,
        a_thousand_frames_hit_their_targets_and_get_prompt_feedback,
        feedback_matches_the_kernels_vblank_trace,
        a_commit_between_latch_and_flip_gets_the_next_vblank,
        the_lead_is_short_from_the_start_of_a_session,
        westons_clients_run,
        vkcube_shows_its_cube,
        an_absent_or_busy_device_is_named,
        misbehaviour::a_neighbour_keeps_its_targets,
        rules::the_headless_backend_is_punctual,
        probe::a_correct_compositor_is_punctual,
        probe::each_timing_fault_fails_its_check,
        probe::the_probe_continues_after_a_hang,
    ]);
}

fn start_session() -> Session {
    Session::kms(&["--renderer", "pixman"])
}

/// The first compositions fill the screen, and must not set the lead for a small window.
fn the_lead_is_short_from_the_start_of_a_session() {
    let session = start_session();
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    for _ in 0..20 {
        client.sleep_until(client.now() + Span::from_millis(2)).unwrap();
        client.present_and_wait(&window.surface).unwrap();
    }
    let last = *session.stop().recording.frames().last().unwrap();
    assert!(last.flip.unwrap() - last.latch.unwrap() < Span::from_micros(250), "{last:?}");
}

fn every_check_of_the_probe_passes() {
    let session = start_session();
    let probe = ProbeResults::of(&session.socket(), &["--checks", "--timeout", "1h"]);
    probe.assert_all("passed");
    let detail = |check| probe.result(check)["detail"].as_str().unwrap();
    assert!(detail("flags").starts_with("claims vsync, hw_clock, hw_completion"), "{}", detail("flags"));
    assert!(detail("on-time").starts_with("24 of 24"), "{}", detail("on-time"));
    assert!(detail("fifo-rate").starts_with("23 of 23"), "{}", detail("fifo-rate"));
}

fn a_thousand_frames_hit_their_targets_and_get_prompt_feedback() {
    let session = start_session();
    let only = "target-accuracy,fifo-accuracy,feedback-delay";
    let probe = ProbeResults::of(&session.socket(), &["--only", only, "--frames", "1000", "--timeout", "1h"]);
    probe.results.iter().for_each(|result| println!("{}: {}", result["name"], result["detail"]));
    probe.assert_all("measured");
    assert!(probe.value("target-accuracy", "hit_percent") >= 99.9);
    assert!(probe.value("fifo-accuracy", "hit_percent") >= 99.9);
    assert!(probe.value("feedback-delay", "p50_ms") <= 0.2);
}

fn feedback_matches_the_kernels_vblank_trace() {
    let session = start_session();
    let mut client = connect(&session);
    let (window, mut flip) = client.window().unwrap();
    let timer = client.timer(&window.surface).unwrap();
    let mut flips = Vec::new();
    let traced = guest::trace_vblanks(|| {
        for round in 0..300 {
            // The longest pauses let the kernel switch vblank interrupts off.
            // https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking
            let refreshes = if round % 100 == 99 { 600 } else { 2 + round % 3 };
            let target = flip.vblank(refreshes) - Span::from_micros(500);
            timer.set_timestamp(target);
            flip = client.present_and_wait(&window.surface).unwrap();
            assert!(
                flip.time >= target && flip.time < target + flip.period(),
                "round {round}: {flip:?} for {target:?}"
            );
            flips.push(flip);
        }
    });
    let recording = session.stop().recording;
    assert_eq!((&*recording.header().backend, recording.header().timestamps), ("kms", Source::Kernel));
    for flip in flips {
        // A flip event carries whole microseconds.
        let reported_nanos = flip.time.as_nanos();
        let traced_nanos = traced[&flip.seq];
        assert!(
            reported_nanos == traced_nanos || reported_nanos == traced_nanos / 1_000 * 1_000,
            "{flip:?}, but the kernel traced {traced_nanos}"
        );
        assert!(
            recording.frames().any(|frame| frame.flip.zip(frame.msc) == Some((flip.time, Msc(flip.seq))))
        );
    }
}

fn a_commit_between_latch_and_flip_gets_the_next_vblank() {
    let session = Session::kms(&["--renderer", "pixman", "--latch-lead", "6ms"]);
    let mut client = connect(&session);
    let (window, mut flip) = client.window().unwrap();
    for _ in 0..50 {
        let first = client.present(&window.surface).unwrap();
        client.sleep_until(flip.vblank(1) - Span::from_millis(2)).unwrap();
        let second = client.present(&window.surface).unwrap();
        let previous_seq = flip.seq;
        flip = client.wait_presented(&second).unwrap();
        assert_eq!(
            (client.wait_presented(&first).unwrap().seq, flip.seq),
            (previous_seq + 1, previous_seq + 2)
        );
    }
}

/// Starts `program`, and waits until it ends or the recording has more than `lines` lines.
fn run_until_recorded(session: &Session, program: &str, lines: usize) -> Process {
    let mut process = Process::spawn(session.client(program).stdout(std::process::Stdio::null()));
    wait_for("its frames", || {
        // weston-simple-timing ends by itself.
        if !process.is_running() {
            assert!(process.wait().success(), "{program} failed");
            return Some(());
        }
        std::thread::sleep(Duration::from_millis(200));
        let recording = fs::read_to_string(session.recording_path()).unwrap_or_default();
        (recording.lines().count() > lines).then_some(())
    });
    process
}

fn westons_clients_run() {
    for (program, is_timed) in [("weston-presentation-shm", false), ("weston-simple-timing", true)] {
        let session = start_session();
        run_until_recorded(&session, program, 150).terminate();
        let recording = session.stop().recording;
        let presented: Vec<_> =
            recording.frames().filter(|frame| frame.outcome == Outcome::Presented).collect();
        println!("{program} presented {} frames", presented.len());
        assert!(presented.len() >= 30, "{program} presented {} frames", presented.len());
        assert_eq!(presented.iter().any(|frame| frame.target_time.is_some()), is_timed, "{program}");
        assert!(
            presented.iter().all(|frame| frame.flip >= frame.target_time),
            "{program} was presented early"
        );
    }
}

fn vkcube_shows_its_cube() {
    let session = start_session();
    let cube = run_until_recorded(&session, "vkcube", 10);
    // Otherwise vkcube would keep the guest's only CPU busy for the rest of this case.
    cube.signal(rustix::process::Signal::STOP);
    let screenshot = Screenshot::take("vkcube");
    let background = screenshot.count(|pixel| pixel == [51, 51, 51]);
    let logo = screenshot
        .count(|[red, green, blue]| green > red.saturating_add(20) && blue > red.saturating_add(20));
    assert!(
        (100_000..230_000).contains(&background),
        "{background} of the window's 250,000 pixels are its background"
    );
    assert!(logo > 2_000, "{logo} pixels have the colour of the cube's logo");
}

fn an_absent_or_busy_device_is_named() {
    let folder = TempDir::new().unwrap();
    let run = |device| {
        let mut command = support::flipscope(folder.path());
        command.args(["run", "--backend", "kms", "--renderer", "pixman", "--device", device, "--", "true"]);
        command
    };
    assert_fails_with(&mut run("/dev/dri/card9"), &["/dev/dri/card9"]);
    // The first process to open the device becomes the DRM master.
    let master = fs::File::options().read(true).write(true).open("/dev/dri/card0").unwrap();
    assert_fails_with(&mut run("/dev/dri/card0"), &["/dev/dri/card0"]);
    drop(master);

    let session = start_session();
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    assert_fails_with(&mut run("/dev/dri/card0"), &[]);
    client.present_and_wait(&window.surface).expect("the first session keeps its display");
}
