//! flipscope on the kernel's KMS, on the counted clock.

use std::collections::HashMap;
use std::fs;
use std::time::Duration;

use flipscope::record::{Outcome, Source};
use flipscope::timing::{Msc, Span};
use tempfile::TempDir;

use crate::errors::assert_refused;
use crate::support::guest::Screenshot;
use crate::support::vm::Vm;
use crate::support::{self, ProbeResults, Process, Session, wait_for};
use crate::{cases, connect, misbehaviour};

#[test]
fn on_the_counted_clock() {
    Vm::counted().run(cases![
        every_check_of_the_probe_passes,
        a_thousand_frames_hit_and_are_told_in_time,
        the_client_is_told_what_the_kernel_traced,
        a_commit_between_latch_and_flip_gets_the_next_vblank,
        westons_clients_run,
        vkcube_shows_its_cube,
        an_absent_or_busy_device_is_named,
        misbehaviour::beside_a_timed_neighbour,
    ]);
}

fn session() -> Session {
    Session::kms(&["--renderer", "pixman"])
}

fn every_check_of_the_probe_passes() {
    let session = session();
    let verdict = ProbeResults::of(&session.socket(), &["--checks", "--timeout", "1h"]);
    verdict.assert_all("passed");
    let detail = |check| verdict.result(check)["detail"].as_str().unwrap();
    assert!(detail("flags").starts_with("claims vsync, hw_clock, hw_completion"), "{}", detail("flags"));
    assert!(detail("on-time").starts_with("24 of 24"), "{}", detail("on-time"));
    assert!(detail("fifo-rate").starts_with("23 of 23"), "{}", detail("fifo-rate"));
}

fn a_thousand_frames_hit_and_are_told_in_time() {
    let session = session();
    let only = "target-accuracy,fifo-accuracy,feedback-delay";
    let verdict =
        ProbeResults::of(&session.socket(), &["--only", only, "--frames", "1000", "--timeout", "1h"]);
    verdict.results.iter().for_each(|result| println!("{}: {}", result["name"], result["detail"]));
    verdict.assert_all("measured");
    assert!(verdict.value("target-accuracy", "hit_percent") >= 99.9);
    assert!(verdict.value("fifo-accuracy", "hit_percent") >= 99.9);
    assert!(verdict.value("feedback-delay", "p50_ms") <= 0.2);
}

/// The time in nanoseconds of each vblank that the kernel has traced, by its sequence.
fn traced_vblanks() -> HashMap<u64, u64> {
    let field = |line: &str, name| line.split_once(name)?.1.split(',').next()?.parse().ok();
    let trace = fs::read_to_string("/sys/kernel/tracing/trace").unwrap();
    trace.lines().filter_map(|line| field(line, " seq=").zip(field(line, " time="))).collect()
}

fn the_client_is_told_what_the_kernel_traced() {
    let tracepoint = "/sys/kernel/tracing/events/drm/drm_vblank_event/enable";
    let session = session();
    let mut client = connect(&session);
    fs::write(tracepoint, "1").unwrap();
    let (window, mut flip) = client.window().unwrap();
    let timer = client.timer(&window.surface).unwrap();
    let mut flips = Vec::new();
    for round in 0..300 {
        // Twice the pause is long enough for the kernel to switch vblank interrupts off.
        let refreshes = if round % 100 == 99 { 600 } else { 2 + round % 3 };
        let target = flip.vblank(refreshes) - Span::from_micros(500);
        timer.aim(target);
        flip = client.show(&window.surface).unwrap();
        assert!(
            flip.time >= target && flip.time < target + flip.period(),
            "round {round}: {flip:?} for {target:?}"
        );
        flips.push(flip);
    }
    fs::write(tracepoint, "0").unwrap();
    let traced = traced_vblanks();
    let recording = session.stop().recording;
    assert_eq!((&*recording.header().backend, recording.header().timestamps), ("kms", Source::Kernel));
    for flip in flips {
        // A flip event carries whole microseconds.
        let (told, kernel) = (flip.time.as_nanos(), traced[&flip.seq]);
        assert!(told == kernel || told == kernel / 1_000 * 1_000, "{flip:?}, but the kernel says {kernel}");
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
        let (before, second) = (flip.seq, client.present(&window.surface).unwrap());
        flip = client.flip(&second).unwrap();
        assert_eq!((client.flip(&first).unwrap().seq, flip.seq), (before + 1, before + 2));
    }
}

/// Starts `program`, and waits until it ends or the recording has `frames` lines.
fn run_for(session: &Session, program: &str, frames: usize) -> Process {
    let mut process = Process::spawn(session.client(program).stdout(std::process::Stdio::null()));
    wait_for("its frames", || {
        // weston-simple-timing ends by itself.
        if !process.is_running() {
            assert!(process.wait().success(), "{program} failed");
            return Some(());
        }
        std::thread::sleep(Duration::from_millis(200));
        (fs::read_to_string(session.recording_path()).unwrap_or_default().lines().count() > frames)
            .then_some(())
    });
    process
}

fn westons_clients_run() {
    for (program, is_timed) in [("weston-presentation-shm", false), ("weston-simple-timing", true)] {
        let session = session();
        run_for(&session, program, 150).terminate();
        let recording = session.stop().recording;
        let shown: Vec<_> = recording.frames().filter(|frame| frame.outcome == Outcome::Presented).collect();
        println!("{program} showed {} frames", shown.len());
        assert!(shown.len() >= 30, "{program} showed {} frames", shown.len());
        assert_eq!(shown.iter().any(|frame| frame.target_time.is_some()), is_timed, "{program}");
        assert!(shown.iter().all(|frame| frame.flip >= frame.target_time), "{program} was shown early");
    }
}

fn vkcube_shows_its_cube() {
    let session = session();
    let cube = run_for(&session, "vkcube", 10);
    // It would take the only CPU from the rest of this case.
    cube.signal(rustix::process::Signal::STOP);
    let shot = Screenshot::take("vkcube");
    let ground = shot.count(|pixel| pixel == [51, 51, 51]);
    let logo =
        shot.count(|[red, green, blue]| green > red.saturating_add(20) && blue > red.saturating_add(20));
    assert!(
        (100_000..230_000).contains(&ground),
        "{ground} of the window's 250,000 pixels are its background"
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
    assert_refused(&mut run("/dev/dri/card9"), &["/dev/dri/card9"]);
    // Whoever opens the device first is its master.
    let master = fs::File::options().read(true).write(true).open("/dev/dri/card0").unwrap();
    assert_refused(&mut run("/dev/dri/card0"), &["/dev/dri/card0"]);
    drop(master);

    let session = session();
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    assert_refused(&mut run("/dev/dri/card0"), &[]);
    client.show(&window.surface).expect("the first session keeps its display");
}
