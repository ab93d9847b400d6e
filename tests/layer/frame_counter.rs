//! The frame-counter interface, from Rust and from the shipped C example.

use std::process::Command;

use ash::vk;
use flipscope::timing::Time;
use tempfile::TempDir;

use crate::client::api::{Frame, TargetKind};
use crate::client::*;
use crate::scenario::{Mesa, Scenario, Validation, complaints, flip, steps};
use crate::support::{Session, flipscope_path};

#[test]
fn frames_are_aimed_by_number_and_tagged() {
    let app = |swapchain: &Swapchain| {
        let clock = swapchain.clock().unwrap();
        assert_eq!((clock.period_picos, clock.variable), (10 * MS * 1_000, vk::FALSE));
        let unknown = Frame { target_kind: TargetKind(99), ..Frame::default() };
        assert_eq!(swapchain.describe(unknown), Err(vk::Result::ERROR_FEATURE_NOT_PRESENT));

        let first = clock.msc + now().saturating_sub(clock.time) / (10 * MS) + 10;
        let targets = [(TargetKind::MSC, first), (TargetKind::AFTER_PREVIOUS, 3), (TargetKind::NONE, 1_000)];
        for (id, (target_kind, target)) in (1..).zip(targets) {
            swapchain
                .describe(Frame {
                    id: 100 + id,
                    input_time: id,
                    animation_time: 10 * id,
                    target,
                    target_kind,
                })
                .unwrap();
            swapchain.frame(Extras::id(id));
        }
        swapchain.frame(Extras::id(4));
        swapchain.wait(4, FOREVER).unwrap();
        let results = swapchain.frame_results();
        assert!(
            swapchain.frame_results().is_empty() && results.iter().all(|result| result.shown == vk::TRUE)
        );
        assert_eq!(results[0].time, clock.time + (results[0].msc - clock.msc) * 10 * MS);
        (first, results.iter().map(|it| [it.id, it.msc, it.time, it.ready_time]).collect::<Vec<_>>())
    };
    Scenario::new("").frame_counter().run(
        || with_swapchain(CLASSIC, Options::fifo(3), app),
        |(first, results), frames| {
            let aimed: Vec<_> = frames.iter().map(|frame| frame.target_msc.map(|msc| msc.0)).collect();
            assert_eq!(aimed, [Some(first), Some(results[0][1] + 3), None, None]);
            assert!(results[0][1] >= first && steps(frames)[0] >= 3);
            assert_eq!((results.len(), frames[3].input), (3, None));
            for ((id, result), frame) in (1..).zip(results).zip(frames) {
                assert_eq!(
                    result,
                    [100 + id, frame.msc.unwrap().0, flip(frame), frame.ready.unwrap().as_nanos()]
                );
                assert_eq!(
                    [frame.input, frame.animation],
                    [id, 10 * id].map(|nanos| Some(Time::from_nanos(nanos)))
                );
            }
        },
    );
}

/// Follows the manual to the letter, with the compiler's warnings on top.
#[test]
fn the_c_example_builds_and_runs() {
    let manual = include_str!("../../docs/layer.md");
    let recipe = manual.split("```").find(|block| block.contains("wayland-scanner")).unwrap();
    let build: Vec<_> = recipe.lines().skip(1).filter(|line| !line.starts_with("flipscope")).collect();
    let folder = TempDir::new().unwrap();
    for name in ["include", "examples"] {
        std::os::unix::fs::symlink(
            format!("{}/{name}", env!("CARGO_MANIFEST_DIR")),
            folder.path().join(name),
        )
        .unwrap();
    }
    let script = build.join("\n").replace("cc ", "cc -std=c11 -Wall -Wextra -Wpedantic -Werror ");
    assert!(Command::new("sh").args(["-ec", &script]).current_dir(&folder).status().unwrap().success());

    let program = folder.path().join("frame_counter");
    for mesa in Mesa::all() {
        let mut command = mesa.command(flipscope_path());
        mesa.validate(&mut command, Validation::Below, folder.path());
        let arguments = ["--mode", "320x240@120", "--", program.to_str().unwrap()];
        let finished = Session::start_with(command, "headless", &arguments).wait();
        assert!(finished.status.success() && !complaints(&finished.output), "{}", finished.output);
        let frames: Vec<_> = finished.recording.frames().take(48).collect();
        assert_eq!(frames[24].target_msc.unwrap() - frames[0].target_msc.unwrap(), 60);
        for frame in frames {
            let (aimed, got) = (frame.target_msc.unwrap(), frame.msc.unwrap());
            assert!(got >= aimed && finished.output.contains(&format!("aimed at {aimed}, got {got}\n")));
        }
    }
}
