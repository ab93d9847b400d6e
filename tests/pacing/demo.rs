//! The demo on the wall clock, where only invariants hold.

use std::process::Command;

use flipscope::record::{Frame, Outcome};
use flipscope::timing::{PresentMode, Span};

use crate::support::{self, Recording, Session, rig};
use crate::{Desk, assert_refused};

const HEADLESS: &str = "demo --backend headless --mode 640x360@60 -o recording --force";
const PACERS: [&str; 7] = ["none", "waitable", "locked", "adaptive", "low-latency", "video", "framegen"];

/// The frames of a run that succeeded with neither the validation layer nor the demo complaining.
fn frames_of(mut flipscope: Command, options: &str) -> Vec<Frame> {
    let desk = Desk::new();
    let output = support::isolate(&mut flipscope, desk.0.path())
        .env("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation")
        .env("VK_KHRONOS_VALIDATION_VALIDATE_SYNC", "true")
        .args(HEADLESS.split(' ').chain(options.split_whitespace()))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let complaints = ["Validation", "VUID", "flipscope: running", "flipscope: using"];
    assert!(
        output.status.success() && !complaints.iter().any(|word| said.contains(word)),
        "{options}: {said}"
    );
    Recording::read(&desk.0.path().join("recording")).frames_of("flipscope-demo")
}

fn frames(options: &str) -> Vec<Frame> {
    frames_of(Command::new(support::flipscope_path()), options)
}

#[test]
fn by_default_each_frame_aims_at_least_two_vblanks_after_the_last() {
    let frames = frames("--frames 20");
    assert_eq!(frames.len(), 20);
    for pair in frames[1..].windows(2) {
        assert!(pair[1].target_msc.unwrap() - pair[0].target_msc.unwrap() >= 2, "{pair:#?}");
        assert!(pair[1].msc >= pair[1].target_msc, "{pair:#?}");
    }
}

#[test]
fn every_pacer_runs_under_load_on_both_versions_of_mesa() {
    for pacer in PACERS {
        let drivers = [
            Some(Command::new(support::flipscope_path())),
            rig::with_current_mesa(support::flipscope_path()),
        ];
        for flipscope in drivers.into_iter().flatten() {
            let frames = frames_of(flipscope, &format!("--pacer {pacer} --frames 11 --cpu 3ms --gpu 2ms"));
            assert_eq!(frames.len(), 11, "{pacer}");
            let has_targets = !["none", "waitable", "framegen"].contains(&pacer);
            assert_eq!(frames[10].target_msc.is_some(), has_targets, "{pacer}");
            for frame in frames {
                assert!(
                    frame.outcome == Outcome::Presented && frame.msc >= frame.target_msc,
                    "{pacer}: {frame:#?}"
                );
                assert!(
                    frame.present.unwrap() - frame.input.unwrap() >= Span::from_millis(3),
                    "{pacer}: {frame:#?}"
                );
            }
        }
    }
}

#[test]
fn the_swapchain_options_reach_the_swapchain() {
    for options in ["--images 2", "--images 4 --max-frame-latency 1", "--images 4 --pacer waitable"] {
        let pacer = if options.contains("pacer") { "" } else { "--pacer none" };
        assert!(
            frames(&format!("--frames 10 {pacer} {options}")).iter().all(|frame| frame.queued == 0),
            "{options}"
        );
    }
    for (name, mode) in [
        ("fifo-relaxed", PresentMode::FifoRelaxed),
        ("fifo-latest-ready", PresentMode::FifoLatestReady),
        ("mailbox", PresentMode::Mailbox),
        ("immediate", PresentMode::Immediate),
    ] {
        let frames =
            frames(&format!("--frames 5 --pacer none --early-input --fullscreen --present-mode {name}"));
        assert_eq!(frames.len(), 5);
        assert!(
            frames.iter().all(|frame| frame.mode == mode && frame.input <= frame.acquire_begin),
            "{frames:#?}"
        );
    }
}

#[test]
fn the_client_alone_brings_its_layer_to_any_socket() {
    let session = Session::headless(&["--mode", "640x360@60"]);
    let client = session
        .client(support::flipscope_path())
        .args(["demo", "--client", "--frames", "5"])
        .output()
        .unwrap();
    assert!(client.status.success() && client.stderr.is_empty(), "{client:?}");
    assert!(session.stop().recording.frames_of("flipscope-demo")[4].target_msc.is_some());
}

#[test]
fn without_the_layer_it_says_what_it_cannot_do() {
    let desk = Desk::new();
    let mut flipscope = support::flipscope(desk.0.path());
    let output = flipscope
        .env("FLIPSCOPE_NO_LAYER", "1")
        .args(HEADLESS.split(' '))
        .arg("--frames=5")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("running unpaced"), "{said}");
    assert!(Recording::read(&desk.0.path().join("recording")).frames().count() >= 5);
}

#[test]
fn what_cannot_run_gets_one_clear_line_and_leaves_nothing() {
    let desk = Desk::new();
    let mut flipscope = support::flipscope(desk.0.path());
    let no_driver = flipscope.envs(["VK_DRIVER_FILES", "VK_ICD_FILENAMES"].map(|name| (name, "absent.json")));
    assert_refused(&no_driver.args(HEADLESS.split(' ')).output().unwrap(), "no Vulkan driver");
    for (options, cause) in [
        ("--images 1", "one image"),
        ("--images 2,3", "one set-up"),
        ("--client", "no Wayland compositor"),
        ("--client -o recording", "--client"),
        ("--replay -", "name its file"),
    ] {
        assert_refused(&desk.run(&format!("demo {options}")), cause);
    }
    assert_eq!(desk.0.path().read_dir().unwrap().count(), 0);
}
