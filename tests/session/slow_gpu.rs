//! Tests composition on a GPU that finishes after the draw calls have returned. `slow_gpu.c` stands in for one.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use flipscope::timing::Span;

use crate::client::TestClient;
use crate::support::guest::{self, shell};
use crate::support::{Session, build_shared_library, flipscope_path};

const GPU_TIME_FILE: &str = "/tmp/slow-gpu-micros";
const SMALL_GLES_OUTPUT: [&str; 4] = ["--renderer", "gles", "--mode", "640x480"];

/// Builds the library on the host, and returns its path.
pub fn build() -> PathBuf {
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("slow_gpu.so");
    if !guest::is_inside() {
        build_shared_library("session/slow_gpu.c", &library);
    }
    library
}

fn set_gpu_time(micros: u32) {
    fs::write(GPU_TIME_FILE, micros.to_string()).unwrap();
}

fn start(backend: &str, host: Option<&Session>) -> Session {
    shell("modprobe vgem; udevadm settle");
    set_gpu_time(300);
    // llvmpipe makes its buffers as dumb buffers, which a render node refuses. So the card is mounted over it.
    let script =
        "mount --bind /dev/dri/card0 /dev/dri/renderD128; LD_PRELOAD=/usr/local/bin/slow_gpu.so exec \"$@\"";
    let mut flipscope = Command::new("unshare");
    flipscope
        .args(["--mount", "sh", "-c", script, "sh"])
        .arg(flipscope_path())
        .env("SLOW_GPU_FILE", GPU_TIME_FILE);
    flipscope.envs(host.map(|host| ("WAYLAND_DISPLAY", host.socket())));
    Session::start_with(flipscope, backend, &SMALL_GLES_OUTPUT)
}

fn on_each_backend(test: impl Fn(Session)) {
    test(start("kms", None));
    test(start("headless", None));
    let host = Session::kms(&["--renderer", "pixman"]);
    test(start("nested", Some(&host)));
    host.stop();
}

pub fn clients_are_served_while_the_gpu_composes() {
    on_each_backend(|session| {
        let mut client = TestClient::connect(&session);
        let window = client.window("app");
        let buffer = client.shm_buffer(32, 32, |_| 0x20c040);
        (0..5).for_each(|_| _ = client.present_and_wait(&window.surface, &buffer));
        set_gpu_time(100_000);
        let frame = client.commit(&window.surface, &buffer);
        sleep(Duration::from_millis(40));
        let asked = Instant::now();
        assert!(!client.has_feedback(frame), "shown before it was composed");
        assert!(asked.elapsed() < Duration::from_millis(2), "{:?}", asked.elapsed());
        client.wait_feedback(frame).unwrap();

        let recording = session.stop().recording;
        let frame = recording.frames_of("app")[5];
        let gpu_composed = frame.gpu_composed.unwrap();
        let gpu_time = gpu_composed - frame.composed.unwrap();
        assert!((gpu_time - Span::from_millis(100)).abs() < Span::from_millis(1), "{frame:?}");
        assert!(frame.flip >= Some(gpu_composed), "{frame:?}");
        // Only KMS takes a fence with the flip.
        assert_eq!(frame.submit < Some(gpu_composed), recording.header().backend == "kms", "{frame:?}");
    });
}

pub fn a_slower_gpu_is_compose_late_until_the_lead_has_grown() {
    let session = start("kms", None);
    let mut client = TestClient::connect(&session);
    let window = client.window("app");
    let buffer = client.shm_buffer(32, 32, |_| 0x20c040);
    for micros in [300, 5_000] {
        set_gpu_time(micros);
        for _ in 0..300 {
            // A client that answers its feedback sooner is latched at once, and so needs no lead.
            sleep(Duration::from_millis(2));
            client.present_and_wait(&window.surface, &buffer);
        }
    }
    let finished = session.stop();
    println!("{}", finished.output);
    let frames = finished.recording.frames_of("app");
    let missed: Vec<_> =
        frames[100..].iter().filter(|frame| frame.msc > frame.latch_msc).map(|frame| frame.index).collect();
    assert!(missed.first() == Some(&300) && missed.iter().all(|index| *index < 310), "{missed:?}");
    let [before, after] = [&frames[299], &frames[599]];
    assert!(
        before.lead < Some(Span::from_millis(4)) && after.lead > Some(Span::from_millis(5)),
        "{before:?} {after:?}"
    );
    assert!(after.guard <= before.guard, "the display was blamed: {before:?} {after:?}");
    let summary = finished.recording.summary().to_string();
    assert!(summary.contains("compose_late") && !summary.contains("flip_late"), "{summary}");
}
