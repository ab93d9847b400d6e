//! Tests apps with several swapchains, devices or threads.

use std::ffi::CStr;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;

use ash::vk;
use flipscope::record::{Frame, Outcome};

use crate::checks::{assert_records_match, flip_time};
use crate::client::types::ERROR_QUEUE_FULL;
use crate::client::*;
use crate::scenario::Scenario;
use crate::support::mesa::Mesa;
use crate::test_on_each_mesa;
use crate::validation::Validation;

test_on_each_mesa![
    several_swapchains_in_one_present,
    one_full_result_queue_does_not_stop_the_other_swapchain,
    several_devices_on_threads_of_their_own,
    waiting_presenting_and_polling_at_once,
];

fn frames_with_ids(frames: &[Frame], ids: Range<u64>) -> Vec<Frame> {
    frames.iter().filter(|frame| frame.present_id.is_some_and(|id| ids.contains(&id))).copied().collect()
}

/// Checks two windows of eight frames each, whose present ids start at 1 and at 101.
/// One window may cover the other, whose hidden frames then have no records.
fn assert_both_windows_match(records: [Vec<DisplayTimingRecord>; 2], frames: &[Frame]) {
    for (records, ids) in records.iter().zip([1..100, 101..200]) {
        let mut frames = frames_with_ids(frames, ids);
        assert!(frames.len() == 8 && frames.iter().all(|frame| frame.surface == frames[0].surface));
        frames.retain(|frame| frame.outcome != Outcome::Hidden);
        assert_records_match(records, &frames);
    }
    assert!(records.iter().any(|records| records.len() == 8));
}

fn several_swapchains_in_one_present(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let windows = [app.window(), app.window()];
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        let [first, second] =
            windows.each_ref().map(|window| Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3)));
        for id in 1..=8 {
            let target = now() + 25 * MS;
            let presents = [
                (&first, first.draw(), PresentArgs::id(id).desired_time(0)),
                (&second, second.draw(), PresentArgs::id(100 + id).desired_time(target)),
            ];
            assert_eq!(present_together(&presents), (vk::Result::SUCCESS, vec![vk::Result::SUCCESS; 2]));
        }
        first.wait_for_present(8);
        second.wait_for_present(108);
        [first.display_timings(), second.display_timings()]
    };
    Scenario::new(mesa).run(app, assert_both_windows_match);
}

fn one_full_result_queue_does_not_stop_the_other_swapchain(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let windows = [app.window(), app.window()];
        let gpu = Gpu::new(&app, NEW_EXTENSIONS);
        let [full, other] =
            windows.each_ref().map(|window| Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3)));
        full.prepare_present_timing(1);
        full.draw_and_present(PresentArgs::id(1).query_stages(FIRST_PIXEL_OUT));
        other.prepare_present_timing(1);
        let presents = [(&full, 2), (&other, 101)].map(|(swapchain, id)| {
            let args = PresentArgs::id(id).query_stages(QUEUE_OPERATIONS_END);
            (swapchain, swapchain.draw(), PresentArgs { fence: gpu.create_fence(), ..args })
        });
        assert_eq!(
            present_together(&presents),
            (ERROR_QUEUE_FULL, vec![ERROR_QUEUE_FULL, vk::Result::SUCCESS])
        );
        for (.., args) in presents {
            gpu.wait_and_destroy(args.fence);
        }
        let (_, refused_image, _) = presents[0];
        let retry = PresentArgs { no_wait_semaphore: true, ..PresentArgs::id(3) };
        assert_eq!(full.present(refused_image, retry), vk::Result::SUCCESS);
        full.wait_for_present(3);
        other.wait_for_present(101);
        assert_eq!(other.present_timings(0)[0].id, 101);
    };
    Scenario::new(mesa).needs_current_validation().run(app, |(), frames| {
        let counts = [1, 2, 3, 101].map(|id| frames_with_ids(frames, id..id + 1).len());
        assert_eq!(counts, [1, 0, 1, 1]);
    });
}

fn several_devices_on_threads_of_their_own(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let windows = [app.window(), app.window()];
        let present_eight = |surface, base_id: u64| {
            let gpu = Gpu::new(&app, OLD_EXTENSIONS);
            let swapchain = Swapchain::new(&gpu, surface, SwapchainOptions::fifo(2));
            for id in base_id + 1..=base_id + 8 {
                swapchain.draw_and_present(PresentArgs::id(id).desired_time(now() + 15 * MS));
            }
            swapchain.wait_for_present(base_id + 8);
            swapchain.display_timings()
        };
        thread::scope(|scope| {
            let second = scope.spawn(|| present_eight(windows[1].surface, 100));
            [present_eight(windows[0].surface, 0), second.join().unwrap()]
        })
    };
    Scenario::new(mesa).run(app, assert_both_windows_match);
}

/// Presents, waits for presents, polls for records and reads the Wayland connection, each on a thread of its
/// own, on four swapchains in turn. Returns the records.
fn run_on_four_threads<T: Send>(
    extensions: &[&'static CStr],
    present_args: impl Fn(u64) -> PresentArgs,
    poll_records: impl Fn(&Swapchain) -> Vec<T> + Sync,
) -> Vec<T> {
    const FRAMES_PER_SWAPCHAIN: u64 = 20;
    let app = App::default();
    let window = app.window();
    let gpu = Gpu::new(&app, extensions);
    let mut swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3));
    let mut records = Vec::new();
    for round in 0..4 {
        let first_id = round * FRAMES_PER_SWAPCHAIN + 1;
        let last_id = (round + 1) * FRAMES_PER_SWAPCHAIN;
        if gpu.is_enabled(PRESENT_TIMING) {
            swapchain.prepare_present_timing(FRAMES_PER_SWAPCHAIN as u32);
        }
        let has_all_records = AtomicBool::new(false);
        let (id_sender, ids_to_wait_for) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(|| {
                for id in ids_to_wait_for {
                    swapchain.wait_for_present(id);
                }
            });
            scope.spawn(|| {
                while !has_all_records.load(Ordering::Relaxed) {
                    app.wayland.roundtrip();
                }
            });
            scope.spawn(|| {
                while records.len() < last_id as usize {
                    records.extend(poll_records(&swapchain));
                    thread::yield_now();
                }
                has_all_records.store(true, Ordering::Relaxed);
            });
            for id in first_id..=last_id {
                swapchain.draw_and_present(present_args(id));
                // Only the first version of present_wait may wait for an id that has not been presented yet.
                let awaited_id = if gpu.is_enabled(PRESENT_WAIT2) { id } else { (id + 1).min(last_id) };
                id_sender.send(awaited_id).unwrap();
            }
            drop(id_sender);
        });
        swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3).replacing(&swapchain));
    }
    records
}

fn waiting_presenting_and_polling_at_once(mesa: Mesa) {
    // Two of the threads spin, so a fast display saves CPU time.
    let scenario = || Scenario::new(mesa).options("--mode 320x240@250");

    let present_args = |id| PresentArgs::id(id).query_stages(FIRST_PIXEL_OUT);
    scenario().named("present timing").needs_current_validation().run(
        || run_on_four_threads(NEW_EXTENSIONS, present_args, |swapchain| swapchain.present_timings(0)),
        |records, frames| {
            assert!(records.iter().map(|record| record.stages[0].1).eq(frames.iter().map(flip_time)))
        },
    );

    // Vulkan forbids this extension's queries during a present, so validation above the layer would report
    // them. Real apps make them anyway.
    let present_args = |id| PresentArgs::id(id).desired_time(0);
    scenario().named("display timing").validation(Validation::Below).run(
        || run_on_four_threads(OLD_EXTENSIONS, present_args, |swapchain| swapchain.display_timings()),
        |records, frames| assert_records_match(&records, frames),
    );
}
