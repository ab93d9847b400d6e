//! Image counts, present modes, swapchain maintenance and the what-if switches.

use std::ptr;

use ash::vk::{self, PresentModeKHR};
use flipscope::timing::PresentMode;

use crate::client::types::MODE_FIFO_LATEST_READY;
use crate::client::*;
use crate::scenario::{Scenario, steps};

const MODES: [(PresentModeKHR, PresentMode); 5] = [
    (PresentModeKHR::FIFO, PresentMode::Fifo),
    (PresentModeKHR::MAILBOX, PresentMode::Mailbox),
    (PresentModeKHR::FIFO_RELAXED, PresentMode::FifoRelaxed),
    (PresentModeKHR::IMMEDIATE, PresentMode::Immediate),
    (MODE_FIFO_LATEST_READY, PresentMode::FifoLatestReady),
];

/// How many frames can queue behind one that is not due for an hour.
fn queue_depth(swapchain: &Swapchain) -> u32 {
    let mut depth = 0;
    loop {
        let begun = now();
        match swapchain.acquire(50 * MS) {
            Ok(image) => {
                assert_eq!(swapchain.present(image, Extras::default().at(begun + HOUR)), vk::Result::SUCCESS)
            }
            Err(result) => {
                assert!(result == vk::Result::TIMEOUT && now() - begun >= 50 * MS, "{result}");
                assert_eq!([swapchain.acquire(0), swapchain.hold(0)], [Err(vk::Result::NOT_READY); 2]);
                return depth;
            }
        }
        depth += 1;
    }
}

#[test]
fn the_image_count_bounds_the_queue() {
    let app = || {
        let app = App::default();
        let gpu = Gpu::new(&app, CLASSIC);
        [2, 3, 4, 7].map(|images| {
            let window = app.window();
            let limits =
                call!(app.surfaces.get_physical_device_surface_capabilities(app.physical(), window.surface));
            assert_eq!(limits.unwrap().min_image_count, 2);
            assert_eq!(app.capabilities(window.surface, ptr::null_mut()).min_images, 2);
            queue_depth(&Swapchain::new(&gpu, window.surface, Options::fifo(images)))
        })
    };
    Scenario::new("").run(app, |depths, _| assert_eq!(depths, [1, 2, 3, 6]));
}

#[test]
fn images_can_be_held_and_released() {
    let app = |swapchain: &Swapchain| {
        for round in 0..3 {
            let id = 10 * round + 1;
            let fence = swapchain.gpu.fence();
            swapchain.frame(Extras { fence, ..Extras::id(id) });
            swapchain.gpu.finish(fence);
            // As many as a minimum count of 2 allows, which is more than the driver's own would.
            let mut held: Vec<_> =
                (1..swapchain.image_count()).map(|_| swapchain.hold(FOREVER).unwrap()).collect();
            swapchain.release(&held);
            held.sort_unstable();
            held.dedup();
            assert_eq!(held.len(), swapchain.image_count() - 1);
            (1..=5).for_each(|step| swapchain.frame(Extras::id(id + step)));
        }
        swapchain.wait(26, FOREVER).unwrap();
        queue_depth(swapchain)
    };
    // An old validation layer does not notice that images have been released.
    Scenario::new("").newest().run(
        || with_swapchain(CLASSIC, Options::fifo(3), app),
        |depth, frames| assert!(depth == 2 && frames[..18].iter().all(|frame| frame.shown().is_some())),
    );
}

#[test]
fn each_present_can_switch_to_any_mode() {
    let app = || {
        let app = App::default();
        let window = app.window();
        let modes = MODES.map(|(mode, _)| mode);
        let listed =
            call!(app.surfaces.get_physical_device_surface_present_modes(app.physical(), window.surface));
        for offered in [listed.unwrap(), app.capabilities(window.surface, ptr::null_mut()).compatible_modes] {
            assert!(offered.len() == 5 && modes.iter().all(|mode| offered.contains(mode)), "{offered:?}");
        }
        let gpu = Gpu::new(&app, NEWEST);
        let swapchain = Swapchain::new(&gpu, window.surface, Options { modes: &modes, ..Options::fifo(3) });
        for (id, mode) in (1..).zip(modes) {
            swapchain.frame(Extras { mode: Some(mode), ..Extras::id(2 * id - 1) });
            swapchain.frame(Extras::id(2 * id));
        }
        swapchain.wait(10, FOREVER).unwrap();
    };
    Scenario::new("").newest().run(app, |(), frames| {
        assert!(frames.iter().map(|frame| frame.mode).eq(MODES.iter().flat_map(|(_, mode)| [*mode; 2])));
        assert!(frames.iter().all(|frame| frame.shown().is_some() || !frame.mode.keeps_every_frame()));
        assert!(
            frames
                .iter()
                .all(|it| !it.torn || [PresentMode::Immediate, PresentMode::FifoRelaxed].contains(&it.mode))
        );
    });
}

#[test]
fn an_immediate_frame_tears_and_could_not_have_been_earlier() {
    let app = |swapchain: &Swapchain| {
        for id in 1..=8 {
            swapchain.frame(Extras::id(id).at(0));
            swapchain.wait(id, FOREVER).unwrap();
        }
        swapchain.google()
    };
    let immediate = Options { modes: &[PresentModeKHR::IMMEDIATE], ..Options::fifo(2) };
    Scenario::new("").run(
        || with_swapchain(CLASSIC, immediate, app),
        |records, frames| {
            assert!(
                records.len() == 8 && records.iter().all(|[_, _, actual, earliest, _]| actual == earliest)
            );
            assert!(frames.iter().any(|frame| frame.torn && frame.scanline.is_some()));
        },
    );
}

#[test]
fn the_users_switches_override_the_app() {
    for (options, expected) in [("--images 2", 1), ("--images 6", 5), ("--max-frame-latency 2", 2)] {
        let app = || with_swapchain(CLASSIC, Options::fifo(4), queue_depth);
        Scenario::new(options).options(options).run(app, |depth, _| assert_eq!(depth, expected));
    }
    let app = |swapchain: &Swapchain| {
        (1..=6).for_each(|id| swapchain.frame(Extras::id(id)));
        swapchain.wait(6, FOREVER).unwrap();
    };
    let mailbox = Options { modes: &[PresentModeKHR::MAILBOX], ..Options::fifo(4) };
    Scenario::new("paced").options("--present-mode fifo --swap-interval 3").run(
        || with_swapchain(CLASSIC, mailbox, app),
        |(), frames| {
            assert!(frames.len() == 6 && frames.iter().all(|frame| frame.mode == PresentMode::Fifo));
            assert!(steps(frames).iter().all(|&step| step >= 3), "{:?}", steps(frames));
        },
    );
}
