//! Tests that the layer never holds up or breaks an app that the driver alone would serve.

use std::time::Duration;

use ash::vk::{self, PresentModeKHR};
use flipscope::record::Outcome;

use crate::client::*;
use crate::scenario::Scenario;
use crate::support::mesa::Mesa;
use crate::test_on_each_mesa;
use crate::validation::Validation;

test_on_each_mesa![
    a_newer_frame_replaces_one_that_is_aimed_far_ahead,
    a_synchronized_subsurface_does_not_wait_for_its_parent,
    a_surface_can_outlive_its_connection,
    features_are_reported_to_a_vulkan_1_0_instance,
];

const UNQUEUED_MODES: [PresentModeKHR; 2] = [PresentModeKHR::MAILBOX, PresentModeKHR::IMMEDIATE];

/// Nor does acquire wait for their flips.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentModeKHR.html>
fn a_newer_frame_replaces_one_that_is_aimed_far_ahead(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        for id in 1..=8 {
            swapchain.draw_and_present(PresentArgs::id(id).desired_time(now() + HOUR));
        }
        swapchain.present_ids([9]);
        swapchain.wait_for_present(9);
    };
    for mode in UNQUEUED_MODES {
        Scenario::new(mesa).named(format!("{mode:?}")).run(
            || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::new(2, &[mode]), app),
            |(), frames| {
                assert!(frames[..8].iter().all(|frame| frame.outcome == Outcome::Replaced), "{frames:?}");
                assert!(frames[8].shown().is_some());
            },
        );
    }
}

/// <https://wayland.app/protocols/wayland#wl_subsurface>
fn a_synchronized_subsurface_does_not_wait_for_its_parent(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        // MAILBOX presents more frames than a surface may have queued.
        for (mode, frames) in [(PresentModeKHR::FIFO, 8), (PresentModeKHR::MAILBOX, 1_100)] {
            let window = app.synchronized_subsurface();
            let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::new(2, &[mode]));
            swapchain.present_ids(1..=frames);
            swapchain.wait_for_present(frames);
        }
    };
    Scenario::new(mesa).validation(Validation::Below).run(app, |(), frames| {
        assert!(frames.len() == 1_108 && frames.iter().all(|frame| frame.shown().is_none()));
    });
}

fn a_surface_can_outlive_its_connection(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let wayland = WaylandClient::connect();
        let window = app.hidden_window_on(&wayland);
        assert_eq!(app.capabilities(window.surface).unwrap().min_image_count, 2);
        drop(wayland);
        drop(window);
    };
    // Freed memory is overwritten, so that any use of it crashes.
    Scenario::new(mesa).app_env("MALLOC_PERTURB_", "165").run(app, |(), _| ());
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPhysicalDeviceFeatures2.html>
fn features_are_reported_to_a_vulkan_1_0_instance(mesa: Mesa) {
    let app = || {
        // The loader lets an app call the core function even without the extension.
        for extensions in [&[][..], &[vk::KHR_GET_PHYSICAL_DEVICE_PROPERTIES2_NAME]] {
            let app = App::with_version(vk::API_VERSION_1_0, extensions);
            let mut present_id = vk::PhysicalDevicePresentIdFeaturesKHR::default();
            let mut all = vk::PhysicalDeviceFeatures2::default().push_next(&mut present_id);
            ffi!(app.instance.get_physical_device_features2(app.physical_device(), &mut all));
            assert_eq!((all.features.robust_buffer_access, present_id.present_id), (vk::TRUE, vk::TRUE));
        }
    };
    Scenario::new(mesa).validation(Validation::Off).run(app, |(), _| ());
}

/// Mesa leaks Wayland objects at each query. It must not miss the ones that flipscope frees after 2,176 queries.
#[test]
fn an_app_may_query_its_surface_on_every_frame_on_current_mesa() {
    let app = || {
        let app = App::default();
        let window = app.window();
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2));
        for id in 1..=10 {
            (0..500).for_each(|_| _ = app.present_modes(window.surface));
            swapchain.present_ids([id]);
        }
        swapchain.wait_for_present(10);
    };
    Scenario::new(Mesa::Current).validation(Validation::Off).run(app, |(), frames| {
        assert_eq!(frames.iter().filter(|frame| frame.shown().is_some()).count(), 10);
    });
}

/// Mesa then stamps each frame itself, and after one stall all its stamps are in the past.
#[test]
fn without_the_layer_mesas_stamps_are_no_targets_on_current_mesa() {
    let app = |swapchain: &Swapchain| {
        swapchain.present_ids(1..=20);
        std::thread::sleep(Duration::from_millis(100));
        swapchain.present_ids(21..=60);
    };
    Scenario::new(Mesa::Current).app_env("FLIPSCOPE_NO_LAYER", "1").validation(Validation::Off).run_raw(
        || with_swapchain(&[], SwapchainOptions::fifo(4), app),
        |_, finished| {
            let stamped = finished.recording.frames().filter(|frame| frame.target_time.is_some());
            assert!(stamped.count() > 40, "Mesa no longer stamps its frames");
            // Not all 60, because a stamp that happens to hold its frame back is judged as a target.
            let (before, _) = finished.output.split_once(" without a target").expect(&finished.output);
            let untargeted: u32 = before.rsplit(' ').next().unwrap().parse().unwrap();
            assert!(untargeted > 40, "{}", finished.output);
        },
    );
}

/// A case for the guest.
pub fn unqueued_modes_outrun_the_display() {
    const FRAMES: u64 = 100;
    let app = |swapchain: &Swapchain| {
        swapchain.present_ids(1..=FRAMES);
        swapchain.wait_for_present(FRAMES);
    };
    for mode in UNQUEUED_MODES {
        Scenario::new(Mesa::Host).named(format!("{mode:?}")).run_on_kms(
            || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::new(2, &[mode]), app),
            |(), frames| {
                let elapsed = frames[frames.len() - 1].commit - frames[0].commit;
                println!("{FRAMES} frames of {mode:?} took {elapsed}");
                assert!(elapsed < frames[0].period.times(FRAMES as i64 / 5));
            },
        );
    }
}
