//! Tests image counts, present modes, swapchain maintenance and the what-if options of `flipscope run`.

use std::ptr;

use ash::vk::{self, PresentModeKHR};
use flipscope::timing::PresentMode;

use crate::checks::msc_steps;
use crate::client::types::MODE_FIFO_LATEST_READY;
use crate::client::*;
use crate::scenario::Scenario;
use crate::support::WAIT_TIMEOUT;
use crate::support::mesa::Mesa;
use crate::test_on_each_mesa;

test_on_each_mesa![
    the_image_count_bounds_the_queue,
    acquired_images_can_be_released,
    each_present_can_switch_to_any_mode,
    an_immediate_frame_tears_and_could_not_have_been_earlier,
    what_if_options_override_the_app,
];

const MODES: [(PresentModeKHR, PresentMode); 5] = [
    (PresentModeKHR::FIFO, PresentMode::Fifo),
    (PresentModeKHR::MAILBOX, PresentMode::Mailbox),
    (PresentModeKHR::FIFO_RELAXED, PresentMode::FifoRelaxed),
    (PresentModeKHR::IMMEDIATE, PresentMode::Immediate),
    (MODE_FIFO_LATEST_READY, PresentMode::FifoLatestReady),
];

/// Asserts that exactly `depth` frames can be queued when none of them is due for an hour.
///
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkAcquireNextImageKHR.html>
fn assert_queue_depth(swapchain: &Swapchain, depth: u32) {
    // Less than the wait for the whole session, so that a queue that is too short fails with its own message.
    let long_timeout = WAIT_TIMEOUT.as_nanos() as u64 / 2;
    for queued in 0..depth {
        let image = swapchain.try_draw(long_timeout);
        let image = image.unwrap_or_else(|error| panic!("{error} with {queued} of {depth} frames queued"));
        let args = PresentArgs::default().desired_time(now() + HOUR);
        assert_eq!(swapchain.present(image, args), vk::Result::SUCCESS);
    }
    let start = now();
    assert_eq!(swapchain.try_draw(50 * MS), Err(vk::Result::TIMEOUT), "with {depth} frames queued");
    assert!(now() - start >= 50 * MS);
    assert_eq!(swapchain.try_draw(0), Err(vk::Result::NOT_READY));
    assert_eq!(swapchain.acquire2(0), Err(vk::Result::NOT_READY));
}

fn the_image_count_bounds_the_queue(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        for images in [2, 3, 4, 7] {
            let window = app.window();
            assert_eq!(app.capabilities(window.surface).unwrap().min_image_count, 2);
            assert_eq!(app.capabilities2(window.surface, ptr::null_mut()).min_images, 2);
            let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(images));
            assert_queue_depth(&swapchain, images - 1);
        }
    };
    Scenario::new(mesa).run(app, |(), _| ());
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VK_EXT_swapchain_maintenance1.html>
fn acquired_images_can_be_released(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        for id in [1, 11, 21] {
            let fence = swapchain.gpu.create_fence();
            swapchain.draw_and_present(PresentArgs { fence, ..PresentArgs::id(id) });
            swapchain.gpu.wait_and_destroy(fence);
            // The layer's `minImageCount` of 2 lets the app acquire this many, which is more than the driver's would.
            let max_acquired = swapchain.image_count() - 1;
            let mut images: Vec<_> =
                (0..max_acquired).map(|_| swapchain.acquire2(NO_TIMEOUT).unwrap()).collect();
            swapchain.release(&images);
            images.sort_unstable();
            images.dedup();
            assert_eq!(images.len(), max_acquired);
            swapchain.present_ids(id + 1..=id + 5);
        }
        swapchain.wait_for_present(26);
        assert_queue_depth(swapchain, 2);
    };
    // An old validation layer does not notice that images have been released.
    Scenario::new(mesa).needs_current_validation().run(
        || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |(), frames| assert!(frames[..18].iter().all(|frame| frame.shown().is_some())),
    );
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainPresentModeInfoEXT.html>
fn each_present_can_switch_to_any_mode(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let window = app.window();
        let modes = MODES.map(|(mode, _)| mode);
        let listed = app.present_modes(window.surface);
        let compatible = app.capabilities2(window.surface, ptr::null_mut()).compatible_modes;
        for offered in [listed, compatible] {
            assert!(offered.len() == 5 && modes.iter().all(|mode| offered.contains(mode)), "{offered:?}");
        }
        let gpu = Gpu::new(&app, NEW_EXTENSIONS);
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::new(3, &modes));
        for (id, mode) in (1..).step_by(2).zip(modes) {
            swapchain.draw_and_present(PresentArgs { mode: Some(mode), ..PresentArgs::id(id) });
            // A present that names no mode keeps the previous one.
            swapchain.present_ids([id + 1]);
        }
        swapchain.wait_for_present(10);
    };
    Scenario::new(mesa).needs_current_validation().run(app, |(), frames| {
        assert!(frames.iter().map(|frame| frame.mode).eq(MODES.iter().flat_map(|(_, mode)| [*mode; 2])));
        for frame in frames {
            assert!(frame.shown().is_some() || !frame.mode.keeps_every_frame(), "{frame:?}");
            let may_tear = [PresentMode::Immediate, PresentMode::FifoRelaxed].contains(&frame.mode);
            assert!(may_tear || !frame.torn, "{frame:?}");
        }
    });
}

fn an_immediate_frame_tears_and_could_not_have_been_earlier(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        for id in 1..=8 {
            swapchain.draw_and_present(PresentArgs::id(id).desired_time(0));
            swapchain.wait_for_present(id);
        }
        swapchain.display_timings()
    };
    let immediate = SwapchainOptions::new(2, &[PresentModeKHR::IMMEDIATE]);
    Scenario::new(mesa).run(
        || with_swapchain(OLD_EXTENSIONS, immediate, app),
        |records, frames| {
            assert_eq!(records.len(), 8);
            assert!(records.iter().all(|record| record.actual == record.earliest));
            assert!(frames.iter().any(|frame| frame.torn && frame.scanline.is_some()));
        },
    );
}

fn what_if_options_override_the_app(mesa: Mesa) {
    for (options, depth) in [("--images 2", 1), ("--images 6", 5), ("--max-frame-latency 2", 2)] {
        let app = |swapchain: &Swapchain| assert_queue_depth(swapchain, depth);
        Scenario::new(mesa)
            .named(options)
            .options(options)
            .run(|| with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(4), app), |(), _| ());
    }
    let app = |swapchain: &Swapchain| {
        swapchain.present_ids(1..=6);
        swapchain.wait_for_present(6);
    };
    let mailbox = SwapchainOptions::new(4, &[PresentModeKHR::MAILBOX]);
    Scenario::new(mesa).named("swap interval").options("--present-mode fifo --swap-interval 3").run(
        || with_swapchain(OLD_EXTENSIONS, mailbox, app),
        |(), frames| {
            assert!(frames.len() == 6 && frames.iter().all(|frame| frame.mode == PresentMode::Fifo));
            assert!(msc_steps(frames).iter().all(|&step| step >= 3), "{:?}", msc_steps(frames));
        },
    );
}
