//! Tests the demo on the headless backend. That runs on the wall clock, so only invariants are asserted.

use flipscope::record::{Entry, Frame, FrameType, Outcome};
use flipscope::timing::{PresentMode, Span};

use crate::support::mesa::Mesa;
use crate::support::{self, Recording, Session};
use crate::test_on_each_mesa;
use crate::{TestDir, assert_one_line_error};

test_on_each_mesa![every_pacer_runs_under_load, generated_frames_are_marked_and_depict_even_steps];

const HEADLESS_DEMO: &str = "demo --backend headless --mode 640x360@60 -o recording --force";
pub const PACERS: [&str; 7] = ["none", "waitable", "locked", "adaptive", "low-latency", "video", "framegen"];
/// Set-ups in which a frame is presented only after the previous one has been shown.
pub const WITHOUT_QUEUING: [&str; 3] = [
    "--pacer none --images 2",
    "--pacer none --images 4 --max-frame-latency 1",
    "--pacer waitable --images 4",
];
/// How long the demo waits for an image or for a present before it carries on without.
const DEMO_WAIT_TIMEOUT: Span = Span::from_millis(1_000);

/// The demo's part of a recording.
struct DemoRun {
    frames: Vec<Frame>,
    /// Whether the demo went for [`DEMO_WAIT_TIMEOUT`] without presenting. Only then can one of its waits
    /// have timed out, after which it may skip a frame or exit with frames still queued.
    may_have_timed_out: bool,
}

impl DemoRun {
    /// Runs the demo under validation, and asserts that it succeeds with no validation message or warning.
    fn new(mesa: Mesa, options: &str) -> Self {
        let dir = TestDir::new();
        let output = support::isolate(&mut mesa.command(support::flipscope_path()), dir.path())
            .env("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation")
            .env("VK_KHRONOS_VALIDATION_VALIDATE_SYNC", "true")
            .args(HEADLESS_DEMO.split(' ').chain(options.split_whitespace()))
            .output()
            .unwrap();
        let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        let warnings = ["Validation", "VUID", "flipscope: running", "flipscope: using"];
        let has_warning = warnings.iter().any(|warning| printed.contains(warning));
        assert!(output.status.success() && !has_warning, "{options}: {printed}");
        Self::from_recording(&dir.recording("recording"))
    }

    fn from_recording(recording: &Recording) -> Self {
        let frames = recording.frames_of("flipscope-demo");
        assert!(!frames.is_empty());
        let Some(Entry::End(end)) = recording.entries.last() else { panic!("the recording has no end") };
        let times: Vec<_> = frames.iter().map(|frame| frame.present.unwrap()).chain([end.time]).collect();
        let may_have_timed_out = times.windows(2).any(|pair| pair[1] - pair[0] >= DEMO_WAIT_TIMEOUT);
        Self { frames, may_have_timed_out }
    }

    fn assert_frame_count(&self, requested: usize) {
        let count = self.frames.len();
        assert!(count == requested || (count < requested && self.may_have_timed_out), "{:#?}", self.frames);
    }

    /// Asserts that no frame was early or dropped, except for those still queued if the demo's last wait timed out.
    fn assert_all_shown_and_none_early(&self) {
        for frame in &self.frames {
            match frame.outcome {
                Outcome::Presented => assert!(frame.msc >= frame.target_msc, "{frame:#?}"),
                Outcome::Destroyed => assert!(self.may_have_timed_out, "{frame:#?}"),
                _ => panic!("{frame:#?}"),
            }
        }
    }

    fn last_frame_has_target(&self) -> bool {
        self.frames.last().unwrap().target_msc.is_some()
    }
}

#[test]
fn by_default_each_frame_aims_at_least_two_vblanks_after_the_last() {
    let run = DemoRun::new(Mesa::Host, "--frames 20");
    run.assert_frame_count(20);
    run.assert_all_shown_and_none_early();
    // The demo sets targets once it knows a flip's time. It waits for the first flip before the second frame,
    // and if that times out, it cannot acquire the third frame's image until that flip.
    let first_with_target = if run.may_have_timed_out { 2 } else { 1 };
    for pair in run.frames[first_with_target..].windows(2) {
        assert!(pair[1].target_msc.unwrap() - pair[0].target_msc.unwrap() >= 2, "{pair:#?}");
    }
}

fn every_pacer_runs_under_load(mesa: Mesa) {
    for pacer in PACERS {
        println!("--pacer {pacer}");
        let run = DemoRun::new(mesa, &format!("--pacer {pacer} --frames 11 --cpu 3ms --gpu 2ms"));
        run.assert_frame_count(11);
        run.assert_all_shown_and_none_early();
        let uses_targets = !["none", "waitable", "framegen"].contains(&pacer);
        assert_eq!(run.last_frame_has_target(), uses_targets);
        for frame in run.frames.iter().filter(|frame| frame.frame_type == FrameType::Application) {
            assert!(frame.present.unwrap() - frame.input.unwrap() >= Span::from_millis(3), "{frame:#?}");
        }
    }
}

fn generated_frames_are_marked_and_depict_even_steps(mesa: Mesa) {
    let options = "--pacer framegen --generate 3 --frames 13 --gpu 3ms --generate-gpu 1ms --ui-gpu 1ms";
    let run = DemoRun::new(mesa, options);
    run.assert_frame_count(13);
    if run.may_have_timed_out {
        return;
    }
    for interval in run.frames.windows(5).step_by(4) {
        let [first, last] = [interval[0], interval[4]].map(|frame| frame.animation.unwrap());
        for (step, frame) in (0..).zip(interval) {
            let is_real = step % 4 == 0;
            assert_eq!(
                (frame.frame_type == FrameType::Application, frame.input.is_some()),
                (is_real, is_real)
            );
            let error = frame.animation.unwrap() - (first + (last - first) * step / 4);
            assert!(error.abs() <= Span::from_nanos(1), "{interval:#?}");
        }
    }
}

#[test]
fn latency_limits_keep_frames_from_queuing() {
    for options in WITHOUT_QUEUING {
        let frames = DemoRun::new(Mesa::Host, &format!("--frames 10 {options}")).frames;
        assert_eq!(frames[0].queued, 0);
        for pair in frames.windows(2) {
            let may_have_timed_out = pair[1].present.unwrap() - pair[0].present.unwrap() >= DEMO_WAIT_TIMEOUT;
            assert!(pair[1].queued == 0 || may_have_timed_out, "{options}: {pair:#?}");
        }
    }
}

#[test]
fn the_present_mode_and_early_input_reach_the_recording() {
    for (name, mode) in [
        ("fifo-relaxed", PresentMode::FifoRelaxed),
        ("fifo-latest-ready", PresentMode::FifoLatestReady),
        ("mailbox", PresentMode::Mailbox),
        ("immediate", PresentMode::Immediate),
    ] {
        let options = format!("--frames 5 --pacer none --early-input --fullscreen --present-mode {name}");
        let run = DemoRun::new(Mesa::Host, &options);
        run.assert_frame_count(5);
        for frame in run.frames {
            assert!(frame.mode == mode && frame.input <= frame.acquire_begin, "{frame:#?}");
        }
    }
}

#[test]
fn the_client_alone_loads_its_own_layer() {
    let session = Session::headless(&["--mode", "640x360@60"]);
    let mut client = session.client(support::flipscope_path());
    let output = client.args(["demo", "--client", "--frames", "5"]).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let run = DemoRun::from_recording(&session.stop().recording);
    run.assert_frame_count(5);
    assert!(run.last_frame_has_target());
}

#[test]
fn without_the_layer_the_demo_warns_and_runs_unpaced() {
    let dir = TestDir::new();
    let mut command = support::flipscope(dir.path());
    command.env("FLIPSCOPE_NO_LAYER", "1").args(HEADLESS_DEMO.split(' ')).arg("--frames=10");
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && printed.contains("running unpaced"), "{printed}");
    // Without present_wait the demo exits right after its last present, and the compositor may see the hang-up
    // before the last commits. No more of them can be unread than the driver has images, which is at most five.
    assert!(dir.recording("recording").frames().count() >= 5);
}

#[test]
fn a_demo_that_cannot_run_prints_one_clear_line_and_leaves_no_file() {
    let dir = TestDir::new();
    let mut without_driver = support::flipscope(dir.path());
    without_driver.env("VK_DRIVER_FILES", "absent.json").env("VK_ICD_FILENAMES", "absent.json");
    assert_one_line_error(
        &without_driver.args(HEADLESS_DEMO.split(' ')).output().unwrap(),
        "no Vulkan driver",
    );
    for (options, cause) in [
        ("--images 1", "one image"),
        ("--images 2,3", "one set-up"),
        ("--backend nested --arr 240/120", "--arr needs --backend headless or kms"),
        ("--client", "no Wayland compositor"),
        ("--client -o recording", "--client"),
        ("--replay -", "name its file"),
    ] {
        assert_one_line_error(&dir.run(&format!("demo {options}")), cause);
    }
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}
