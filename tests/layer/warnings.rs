//! Tests that the summary says when an app ran without the layer, or a what-if switch did nothing.

use ash::vk::PresentModeKHR;
use flipscope::record::{Entry, Reader};

use crate::checks::msc_steps;
use crate::client::*;
use crate::scenario::{Scenario, recorded_frames};
use crate::support::mesa::Mesa;
use crate::support::wait_for;
use crate::test_on_each_mesa;
use crate::validation::Validation;

test_on_each_mesa![
    the_layer_loads_when_implicit_layers_are_disabled,
    an_app_without_the_layer_is_reported_with_the_reason,
    a_switch_without_effect_is_reported_with_the_reason,
];

fn scenario(mesa: Mesa, name: &str) -> Scenario {
    Scenario::new(mesa).named(name).validation(Validation::Off)
}

fn present_six_frames(options: SwapchainOptions) {
    with_swapchain(OLD_EXTENSIONS, options, |swapchain| {
        swapchain.present_ids(1..=6);
        swapchain.wait_for_present(6);
    });
}

/// Blender sets this variable.
fn the_layer_loads_when_implicit_layers_are_disabled(mesa: Mesa) {
    let scenario = scenario(mesa, "").options("--swap-interval 2");
    scenario.app_env("VK_LOADER_LAYERS_DISABLE", "~implicit~").run_raw(
        || present_six_frames(SwapchainOptions::fifo(4)),
        |_, finished| {
            let steps = msc_steps(&recorded_frames(finished));
            assert!(steps.len() == 5 && steps.iter().all(|&step| step >= 2), "{steps:?}");
            assert!(!finished.output.contains("without the Vulkan layer"), "{}", finished.output);
        },
    );
}

fn an_app_without_the_layer_is_reported_with_the_reason(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        swapchain.present_ids(1..=3);
        // flipscope looks at the process some time after its first frame.
        wait_for("the finding", || {
            let mut entries = Reader::open("recording.jsonl").ok()?;
            let is_finding = |entry| matches!(entry, Ok(Entry::Surface(it)) if it.missing_layer.is_some());
            entries.any(is_finding).then_some(())
        });
    };
    let cases = [
        (&[("FLIPSCOPE_NO_LAYER", "1")][..], "FLIPSCOPE_NO_LAYER is set"),
        (
            &[("VK_LOADER_LAYERS_ENABLE", "none"), ("VK_LOADER_LAYERS_DISABLE", "~implicit~")],
            "the Vulkan loader did not load it",
        ),
    ];
    for (variables, reason) in cases {
        let scenario = scenario(mesa, reason).options("--swap-interval 2");
        variables.iter().fold(scenario, |scenario, (name, value)| scenario.app_env(name, value)).run_raw(
            || with_swapchain(&[], SwapchainOptions::fifo(4), app),
            |_, finished| {
                let words = finished.unwrapped_output();
                assert!(words.contains(&format!("ran without the Vulkan layer: {reason}")), "{words}");
                assert!(words.contains("--swap-interval 2 had no effect"), "{words}");
            },
        );
    }
}

fn a_switch_without_effect_is_reported_with_the_reason(mesa: Mesa) {
    let on_subsurface = || {
        let app = App::default();
        let window = app.synchronized_subsurface();
        Swapchain::new(&Gpu::new(&app, &[]), window.surface, SwapchainOptions::fifo(2)).present_ids(1..=6);
    };
    scenario(mesa, "subsurface").options("--swap-interval 2").run_raw(on_subsurface, |_, finished| {
        assert!(finished.unwrapped_output().contains("is shown when its parent is"), "{}", finished.output);
    });
    let cases = [
        (PresentModeKHR::FIFO, "--images 3", Some("the app asks for that many itself")),
        (PresentModeKHR::FIFO, "--images 2", None),
        (PresentModeKHR::MAILBOX, "--images 2", Some("the image count limits only FIFO modes")),
        (PresentModeKHR::FIFO, "--present-mode fifo", Some("the app asks for that mode itself")),
        (PresentModeKHR::FIFO, "--present-mode mailbox", None),
        (PresentModeKHR::FIFO, "--max-frame-latency 2", Some("already keeps the queue that short")),
        (PresentModeKHR::FIFO, "--max-frame-latency 1", None),
        (PresentModeKHR::FIFO, "--snap 1ms", Some("no frame had a time as its target")),
    ];
    for (mode, switch, reason) in cases {
        scenario(mesa, &format!("{mode:?} {switch}")).options(switch).run_raw(
            || present_six_frames(SwapchainOptions::new(3, &[mode])),
            |_, finished| {
                let words = finished.unwrapped_output();
                assert_eq!(words.contains("had no effect"), reason.is_some(), "{words}");
                assert!(words.contains(reason.unwrap_or_default()), "{words}");
            },
        );
    }
}
