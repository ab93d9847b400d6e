//! Tests the frame-counter interface, from Rust and from the C example.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use ash::vk;
use flipscope::record::FrameType;
use flipscope::timing::Time;
use tempfile::TempDir;

use crate::checks::{flip_time, msc_steps};
use crate::client::api::TargetKind;
use crate::client::*;
use crate::scenario::{PERIOD, Scenario};
use crate::support::mesa::Mesa;
use crate::support::{Session, flipscope_path};
use crate::test_on_each_mesa;
use crate::validation::{Validation, has_validation_messages};

test_on_each_mesa![
    msc_targets_and_frame_descriptions_reach_the_recording,
    a_frame_type_applies_to_the_next_present_only,
    the_c_example_builds_and_runs
];

fn msc_targets_and_frame_descriptions_reach_the_recording(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        let clock = swapchain.vblank_clock().unwrap();
        assert_eq!((clock.period_picos, clock.variable), (PERIOD * 1_000, vk::FALSE));
        let unknown_kind = api::FlipscopeFrame { target_kind: TargetKind(99), ..Default::default() };
        assert_eq!(swapchain.describe_frame(unknown_kind), Err(vk::Result::ERROR_FEATURE_NOT_PRESENT));

        let first_target = clock.msc + now().saturating_sub(clock.time) / PERIOD + 10;
        let targets =
            [(TargetKind::MSC, first_target), (TargetKind::AFTER_PREVIOUS, 3), (TargetKind::NONE, 1_000)];
        for (id, (target_kind, target)) in (1..).zip(targets) {
            let description = api::FlipscopeFrame {
                id: 100 + id,
                input_time: id,
                animation_time: 10 * id,
                target,
                target_kind,
            };
            swapchain.describe_frame(description).unwrap();
            swapchain.present_ids([id]);
        }
        swapchain.present_ids([4]);
        swapchain.wait_for_present(4);
        let results = swapchain.frame_results();
        assert!(swapchain.frame_results().is_empty());
        assert!(results.iter().all(|result| result.shown == vk::TRUE));
        assert_eq!(results[0].time, clock.time + (results[0].msc - clock.msc) * PERIOD);
        (first_target, results.iter().map(|it| [it.id, it.msc, it.time, it.ready_time]).collect::<Vec<_>>())
    };
    Scenario::new(mesa).uses_frame_counter().run(
        || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |(first_target, results), frames| {
            let [_, first_msc, ..] = results[0];
            let targets: Vec<_> = frames.iter().map(|frame| frame.target_msc.map(|msc| msc.0)).collect();
            assert_eq!(targets, [Some(first_target), Some(first_msc + 3), None, None]);
            assert!(first_msc >= first_target && msc_steps(frames)[0] >= 3);
            // A description applies to one present only, so the fourth has none.
            assert_eq!((results.len(), frames[3].input), (3, None));
            for ((id, result), frame) in (1..).zip(results).zip(frames) {
                let ready_time = frame.ready.unwrap().as_nanos();
                assert_eq!(result, [100 + id, frame.msc.unwrap().0, flip_time(frame), ready_time]);
                assert_eq!(frame.input, Some(Time::from_nanos(id)));
                assert_eq!(frame.animation, Some(Time::from_nanos(10 * id)));
            }
        },
    );
}

fn a_frame_type_applies_to_the_next_present_only(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        assert_eq!(swapchain.set_frame_type(api::FrameType(2)), Err(vk::Result::ERROR_FEATURE_NOT_PRESENT));
        swapchain.present_ids([1]);
        swapchain.set_frame_type(api::FrameType::GENERATED).unwrap();
        swapchain.present_ids([2, 3]);
        swapchain.set_frame_type(api::FrameType::GENERATED).unwrap();
        swapchain.describe_frame(api::FlipscopeFrame::default()).unwrap();
        swapchain.present_ids([4]);
        swapchain.set_frame_type(api::FrameType::GENERATED).unwrap();
        swapchain.set_frame_type(api::FrameType::APPLICATION).unwrap();
        swapchain.present_ids([5]);
        swapchain.wait_for_present(5);
        assert_eq!(swapchain.frame_results().len(), 1, "only a description asks for a result");
    };
    Scenario::new(mesa).uses_frame_counter().run(
        || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |(), frames| {
            let generated: Vec<_> =
                frames.iter().map(|frame| frame.frame_type == FrameType::Generated).collect();
            assert_eq!(generated, [false, true, false, true, false]);
        },
    );
}

/// Builds `frame_counter` in `folder` with the manual's own commands, and with warnings as errors.
fn build_c_example(folder: &Path) {
    let manual = include_str!("../../docs/layer.md");
    let block = manual.split("```").find(|block| block.contains("wayland-scanner")).unwrap();
    let commands: Vec<_> = block.lines().skip(1).filter(|line| !line.starts_with("flipscope")).collect();
    for name in ["include", "examples"] {
        symlink(Path::new(env!("CARGO_MANIFEST_DIR")).join(name), folder.join(name)).unwrap();
    }
    let script = commands.join("\n").replace("cc ", "cc -std=c11 -Wall -Wextra -Wpedantic -Werror ");
    let status = Command::new("sh").args(["-ec", &script]).current_dir(folder).status().unwrap();
    assert!(status.success());
}

fn the_c_example_builds_and_runs(mesa: Mesa) {
    let folder = TempDir::new().unwrap();
    build_c_example(folder.path());

    let program = folder.path().join("frame_counter");
    let mut command = mesa.command(flipscope_path());
    Validation::Below.apply(&mut command, mesa, folder.path());
    let arguments = ["--mode", "320x240@240", "--", program.to_str().unwrap()];
    let finished = Session::start_with(command, "headless", &arguments).wait();
    assert!(finished.status.success() && !has_validation_messages(&finished.output), "{}", finished.output);
    // The example prints the results of 48 frames, and aims 24 frames at every 60 vblanks.
    let frames: Vec<_> = finished.recording.frames().take(48).collect();
    assert_eq!(frames[24].target_msc.unwrap() - frames[0].target_msc.unwrap(), 60);
    for frame in frames {
        let target = frame.target_msc.unwrap();
        let msc = frame.msc.unwrap();
        assert!(msc >= target && finished.output.contains(&format!("aimed at {target}, got {msc}\n")));
    }
}
