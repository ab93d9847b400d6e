//! Tests VK_GOOGLE_display_timing, and both versions of present_id and present_wait.

use ash::vk;
use flipscope::record::{Frame, Outcome};

use crate::checks::{DEFAULT_SNAP, assert_records_match, flip_time};
use crate::client::*;
use crate::scenario::Scenario;
use crate::support::mesa::Mesa;
use crate::support::wait_for;
use crate::test_on_each_mesa;

test_on_each_mesa![
    every_frame_gets_one_accurate_record,
    the_snap_decides_which_vblank_a_time_means,
    a_present_wait_never_ends_before_the_flip,
    a_replaced_frame_gets_no_record_and_releases_its_waiter,
];

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPastPresentationTimingGOOGLE.html>
fn every_frame_gets_one_accurate_record(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        let period = swapchain.refresh_duration().unwrap();
        // This extension's ids may repeat and fall. The targets are in turn absent, long past and in the future.
        let ids = [7, 7, 3, 0, 9, 2, 2, 1, 5, 4, 8, 6];
        for (index, id) in ids.into_iter().enumerate() {
            let desired = [0, 1, now() + 3 * period][index % 3];
            // present_id's ids must rise, so it gets none.
            swapchain.draw_and_present(PresentArgs { id: 0, ..PresentArgs::id(id).desired_time(desired) });
        }
        swapchain.present_ids([99]);
        swapchain.wait_for_present(99);

        for _ in 0..2 {
            assert_eq!(swapchain.read_display_timings(None).1.len(), ids.len(), "counting consumes nothing");
        }
        let (result, first_two) = swapchain.read_display_timings(Some(2));
        assert_eq!((result, first_two.len(), first_two[1].desired), (vk::Result::INCOMPLETE, 2, 1));
        let rest = swapchain.display_timings();
        assert!(swapchain.display_timings().is_empty());
        (period, rest)
    };
    Scenario::new(mesa).options("--mode 320x240@59.94").run(
        || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |(period, records), frames| {
            assert!(period.abs_diff(16_683_350) <= 1, "{period}");
            assert_records_match(&records, &frames[2..12]);
            for frame in frames {
                let stamps =
                    [frame.acquire_begin, frame.acquire, frame.present, Some(frame.commit), frame.flip];
                assert!(stamps[0].is_some() && stamps.is_sorted(), "{frame:?}");
            }
        },
    );
}

fn the_snap_decides_which_vblank_a_time_means(mesa: Mesa) {
    for (options, snap) in [("", DEFAULT_SNAP), ("--snap 0", 0), ("--snap 2ms", 2 * MS)] {
        let app = |swapchain: &Swapchain| {
            swapchain.draw_and_present(PresentArgs::id(1).desired_time(0));
            swapchain.wait_for_present(1);
            let first_flip = swapchain.display_timings()[0].actual;
            let period = swapchain.refresh_duration().unwrap();
            let vblanks = (now() - first_flip) / period + 8;
            let just_within_snap = first_flip + vblanks * period + snap - 1_000;
            let just_beyond_snap = first_flip + (vblanks + 2) * period + snap + 1_000;
            swapchain.draw_and_present(PresentArgs::id(2).desired_time(just_within_snap));
            swapchain.draw_and_present(PresentArgs::id(3).desired_time(just_beyond_snap));
            swapchain.wait_for_present(3);
            vblanks as i64
        };
        Scenario::new(mesa).named(options).options(options).run(
            || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app),
            |vblanks, frames| {
                let targets = [1, 2].map(|index| frames[index].target_msc.unwrap() - frames[0].msc.unwrap());
                assert_eq!(targets, [vblanks, vblanks + 3]);
                assert!(frames.iter().all(|frame| frame.msc >= frame.target_msc));
            },
        );
    }
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkWaitForPresentKHR.html>
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkWaitForPresent2KHR.html>
fn a_present_wait_never_ends_before_the_flip(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        let is_wait2 = swapchain.gpu.is_enabled(PRESENT_WAIT2);
        let wait_ends = [10, 20, 30, 40].map(|id| {
            swapchain.present_ids([id]);
            // Only the first version may wait for an id that was never presented.
            swapchain.wait_for_present(if is_wait2 { id } else { id - 1 });
            now()
        });
        assert_eq!(swapchain.try_wait_for_present(20, 0), Ok(()));
        let never_shown = if is_wait2 {
            swapchain.prepare_present_timing(1);
            swapchain.draw_and_present(PresentArgs::id(50).timing_info(0, now() + HOUR, 0));
            50
        } else {
            41
        };
        let start = now();
        for timeout in [0, 20 * MS] {
            assert_eq!(swapchain.try_wait_for_present(never_shown, timeout), Err(vk::Result::TIMEOUT));
        }
        assert!(now() - start >= 20 * MS);
        wait_ends
    };
    let check = |wait_ends: [u64; 4], frames: &[Frame]| {
        assert!(frames.len() >= 4);
        assert!(wait_ends.iter().zip(frames).all(|(&end, frame)| end >= flip_time(frame)));
    };
    Scenario::new(mesa)
        .named("present_wait")
        .run(|| with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app), check);
    Scenario::new(mesa)
        .named("present_wait2")
        .needs_current_validation()
        .run(|| with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(3), app), check);
}

fn a_replaced_frame_gets_no_record_and_releases_its_waiter(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        let mut records = Vec::new();
        let mut last_id = 0;
        // A frame is replaced only if the next comes before the latch, which a busy host can delay. So the
        // app goes on presenting until that has happened.
        wait_for("a frame with no record", || {
            let ids = last_id + 1..=last_id + 12;
            last_id = *ids.end();
            for id in ids.clone() {
                swapchain.draw_and_present(PresentArgs::id(id).desired_time(0));
            }
            for id in ids {
                swapchain.wait_for_present(id);
            }
            records.extend(swapchain.display_timings());
            (records.len() < last_id as usize).then_some(())
        });
        (last_id, records)
    };
    let mailbox = SwapchainOptions::new(4, &[vk::PresentModeKHR::MAILBOX]);
    Scenario::new(mesa).options("--mode 320x240@30").run(
        || with_swapchain(OLD_EXTENSIONS, mailbox, app),
        |(last_id, records), frames| {
            let (shown, replaced): (Vec<Frame>, Vec<_>) =
                frames.iter().partition(|frame| frame.shown().is_some());
            assert!(!replaced.is_empty() && replaced.iter().all(|frame| frame.outcome == Outcome::Replaced));
            assert_eq!(shown.last().unwrap().present_id, Some(last_id));
            assert_records_match(&records, &shown);
        },
    );
}
