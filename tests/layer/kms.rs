//! Tests the layer's timing against the kernel's page flips, on the guest's counted clock.

use std::time::Duration;

use ash::vk::PresentModeKHR;
use flipscope::record::{Frame, Outcome};

use crate::checks::{VBLANK_TIME_TOLERANCE, assert_records_match, flip_time, msc_steps};
use crate::client::types::{AT_RELATIVE_TIME, MODE_FIFO_LATEST_READY};
use crate::client::*;
use crate::scenario::Scenario;
use crate::support::mesa::Mesa;
use crate::support::vm::Vm;
use crate::{cases, frame_start, lifecycle, loading, reasons, undisturbed};

/// Frames in which the window appears and the driver does its one-off work.
const WARM_UP_FRAMES: u64 = 10;

#[test]
fn in_the_guest() {
    Vm::counted().run(cases![
        half_rate_hits_its_first_legal_vblank,
        an_xcb_client_hits_every_target,
        earliest_and_margin_predict_a_late_start,
        n_images_give_n_minus_one_refreshes,
        relative_targets_keep_their_cadence,
        latest_ready_shows_the_newest_frame_that_is_due,
        a_wait_returns_just_after_the_flip,
        recreation_leaves_no_backlog,
        undisturbed::unqueued_modes_outrun_the_display,
        frame_start::latency_is_true_whenever_the_app_acquires,
        loading::the_layer_loads_from_a_noexec_runtime_folder,
        reasons::a_threads_state_gives_the_reason_with_or_without_the_layer,
        reasons::vulkan_calls_give_the_reason_on_the_frames_thread_or_one_that_it_waited_for,
        reasons::stacks_name_the_function_and_are_taken_only_while_a_frame_is_overdue,
        reasons::where_tracing_is_forbidden_the_summary_says_so_and_still_gives_the_reason,
        reasons::following_each_switch_that_the_advice_names_makes_the_frames_more_even,
        reasons::x11_apps_get_the_same_reasons_and_stacks,
        reasons::gpu_work_lies_between_the_first_submit_and_the_present,
    ]);
}

/// Returns the time of the last flip, or 0 if VK_GOOGLE_display_timing is not enabled.
fn warm_up(swapchain: &Swapchain) -> u64 {
    let has_display_timing = swapchain.gpu.is_enabled(DISPLAY_TIMING);
    for id in 1..=WARM_UP_FRAMES {
        let args = PresentArgs::id(id);
        swapchain.draw_and_present(if has_display_timing { args.desired_time(0) } else { args });
    }
    swapchain.wait_for_present(WARM_UP_FRAMES);
    if has_display_timing { swapchain.display_timings().last().unwrap().actual } else { 0 }
}

fn after_warm_up(frames: &[Frame]) -> &[Frame] {
    &frames[WARM_UP_FRAMES as usize..]
}

fn half_rate_hits_its_first_legal_vblank() {
    assert_half_rate_is_hit(Scenario::new(Mesa::Host), 999);
}

fn an_xcb_client_hits_every_target() {
    assert_half_rate_is_hit(Scenario::new(Mesa::Host).on_x11(), 1_000);
}

fn assert_half_rate_is_hit(scenario: Scenario, min_hits: usize) {
    const FRAMES: u64 = 1_000;
    let app = |swapchain: &Swapchain| {
        let mut last_flip = warm_up(swapchain);
        let mut last_shown_id = WARM_UP_FRAMES;
        let period = swapchain.refresh_duration().unwrap();
        let mut records = Vec::new();
        for id in WARM_UP_FRAMES + 1..=WARM_UP_FRAMES + FRAMES {
            // Apps aim exactly at the vblank, where without the snap an error of 1 ns would cost a refresh.
            let target = last_flip + (id - last_shown_id) * 2 * period;
            swapchain.draw_and_present(PresentArgs::id(id).desired_time(target));
            records.extend(swapchain.display_timings());
            if let Some(record) = records.last() {
                last_shown_id = record.id;
                last_flip = record.actual;
            }
        }
        swapchain.wait_for_present(WARM_UP_FRAMES + FRAMES);
        records.extend(swapchain.display_timings());
        (period, records)
    };
    scenario.run_on_kms(
        || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |(period, records), frames| {
            let frames = after_warm_up(frames);
            assert_records_match(&records, frames);
            let hits =
                records.iter().filter(|record| record.actual.abs_diff(record.desired) < period / 2).count();
            let on_target = frames.iter().filter(|frame| frame.msc == frame.target_msc).count();
            let elapsed = records[records.len() - 1].actual - records[0].actual;
            let measured_period = elapsed / msc_steps(frames).iter().sum::<i64>() as u64;
            println!("{hits} of {FRAMES} hit; refreshDuration {period} ns, measured {measured_period} ns");
            assert!(frames.len() as u64 == FRAMES && hits >= min_hits && on_target == hits);
            assert!(frames.iter().all(|frame| frame.msc >= frame.target_msc));
            assert!(measured_period.abs_diff(period) < 1_000);
            // Each frame was queued well ahead, so its earliest vblank is the one after the previous frame's.
            let earliest_follows_previous = |pair: &&[DisplayTimingRecord]| {
                pair[1].earliest.abs_diff(pair[0].actual + period) < VBLANK_TIME_TOLERANCE
            };
            assert!(records[2..].windows(2).filter(earliest_follows_previous).count() >= 996);
        },
    );
}

/// A frame that is presented later by less than its `presentMargin` makes the same vblank, and one that is
/// presented after that vblank does not.
///
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingGOOGLE.html>
fn earliest_and_margin_predict_a_late_start() {
    let app = |swapchain: &Swapchain| {
        let mut last_flip = warm_up(swapchain);
        let period = swapchain.refresh_duration().unwrap();
        let mut id = WARM_UP_FRAMES;
        // Presents `delay` after the last flip. Returns the actual and earliest times in vblanks after that
        // flip, and the margin.
        let mut present_after = |delay: u64, target_vblanks: u64| {
            let image = swapchain.draw();
            std::thread::sleep(Duration::from_nanos((last_flip + delay).saturating_sub(now())));
            id += 1;
            let args = PresentArgs::id(id).desired_time(last_flip + target_vblanks * period);
            swapchain.present(image, args).result().unwrap();
            swapchain.wait_for_present(id);
            let record = swapchain.display_timings()[0];
            let [actual, earliest] =
                [record.actual, record.earliest].map(|time| (time - last_flip + period / 2) / period);
            last_flip = swapchain.vblank_clock().unwrap().time;
            (actual, earliest, record.margin)
        };
        let (actual, earliest, margin) = present_after(2 * MS, 3);
        assert_eq!((actual, earliest), (3, 1));
        let (actual, earliest, remaining_margin) = present_after(2 * MS + margin - MS, 0);
        println!("a margin of {margin} ns, less all but 1 ms of it, left {remaining_margin} ns");
        assert_eq!((actual, earliest), (1, 1));
        assert!(remaining_margin.abs_diff(MS) < MS / 2);
        let (actual, earliest, _) = present_after(period + MS, 0);
        assert_eq!((actual, earliest), (2, 2));
    };
    // The margin is measured against the latch deadline, so the lead must not adapt between the frames.
    Scenario::new(Mesa::Host)
        .options("--latch-lead 2ms")
        .run_on_kms(|| with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(2), app), |(), _| ());
}

fn n_images_give_n_minus_one_refreshes() {
    for images in 2..=5 {
        let app = |swapchain: &Swapchain| {
            warm_up(swapchain);
            swapchain.present_ids(WARM_UP_FRAMES + 1..=100);
            swapchain.wait_for_present(100);
        };
        Scenario::new(Mesa::Host).named(images).run_on_kms(
            || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(images), app),
            |(), frames| {
                // The first frames find the queue empty.
                let steady = &after_warm_up(frames)[images as usize..];
                assert!(msc_steps(steady).iter().all(|&step| step == 1), "{:?}", msc_steps(steady));
                for frame in steady {
                    let latency = flip_time(frame) - frame.acquire.unwrap().as_nanos();
                    let refreshes = latency as f64 / frame.period.span().as_nanos() as f64;
                    assert!(
                        (refreshes - f64::from(images - 1)).abs() < 0.05,
                        "{refreshes} with {images} images"
                    );
                }
            },
        );
    }
}

/// The first 20 targets are relative times, and the other 20 are the frame counter's numbers of vblanks.
fn relative_targets_keep_their_cadence() {
    let app = |swapchain: &Swapchain| {
        warm_up(swapchain);
        swapchain.prepare_present_timing(1);
        let period = swapchain.refresh_timing().duration;
        for id in WARM_UP_FRAMES + 1..=WARM_UP_FRAMES + 40 {
            let vblanks = 2 + id % 2;
            if id <= WARM_UP_FRAMES + 20 {
                swapchain.draw_and_present(PresentArgs::id(id).timing_info(
                    AT_RELATIVE_TIME,
                    vblanks * period,
                    0,
                ));
            } else {
                let target_kind = api::TargetKind::AFTER_PREVIOUS;
                swapchain
                    .describe_frame(api::FlipscopeFrame {
                        target: vblanks,
                        target_kind,
                        ..Default::default()
                    })
                    .unwrap();
                swapchain.present_ids([id]);
            }
        }
        swapchain.wait_for_present(WARM_UP_FRAMES + 40);
    };
    Scenario::new(Mesa::Host).run_on_kms(
        || with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |(), frames| assert_eq!(msc_steps(after_warm_up(frames)), [2, 3].repeat(20)[..39]),
    );
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VK_KHR_present_mode_fifo_latest_ready.html>
fn latest_ready_shows_the_newest_frame_that_is_due() {
    let app = |swapchain: &Swapchain| {
        let last_flip = warm_up(swapchain);
        let period = swapchain.refresh_duration().unwrap();
        for (id, vblanks) in (WARM_UP_FRAMES + 1..).zip([5, 5, 7, 8]) {
            let args = PresentArgs::id(id).desired_time(last_flip + vblanks * period - MS);
            swapchain.draw_and_present(PresentArgs { mode: Some(MODE_FIFO_LATEST_READY), ..args });
        }
        swapchain.wait_for_present(WARM_UP_FRAMES + 4);
    };
    let options = SwapchainOptions::new(5, &[PresentModeKHR::FIFO, MODE_FIFO_LATEST_READY]);
    Scenario::new(Mesa::Host).run_on_kms(
        || with_swapchain(&[OLD_EXTENSIONS, &[FIFO_LATEST_READY]].concat(), options, app),
        |(), frames| {
            let warm_up_msc = frames[WARM_UP_FRAMES as usize - 1].msc.unwrap();
            let frames = after_warm_up(frames);
            let vblanks: Vec<_> = frames.iter().map(|frame| frame.msc.map(|msc| msc - warm_up_msc)).collect();
            assert_eq!(vblanks, [None, Some(5), Some(7), Some(8)]);
            assert_eq!(frames[0].outcome, Outcome::Replaced);
        },
    );
}

fn a_wait_returns_just_after_the_flip() {
    let app = |swapchain: &Swapchain| {
        warm_up(swapchain);
        let mut wait_ends = Vec::new();
        for id in WARM_UP_FRAMES + 1..=WARM_UP_FRAMES + 100 {
            swapchain.present_ids([id]);
            swapchain.wait_for_present(id);
            wait_ends.push(now());
        }
        wait_ends
    };
    Scenario::new(Mesa::Host).run_on_kms(
        || with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |wait_ends, frames| {
            let flips = after_warm_up(frames).iter().map(flip_time);
            let mut delays: Vec<_> =
                wait_ends.iter().zip(flips).map(|(&end, flip)| end as i64 - flip as i64).collect();
            delays.sort_unstable();
            let median = delays[50];
            println!("a wait returns {median} ns after the flip at the median");
            assert!(delays[0] >= 0 && median < MS as i64 / 2, "{delays:?}");
        },
    );
}

fn recreation_leaves_no_backlog() {
    Scenario::new(Mesa::Host).run_on_kms(lifecycle::recreate_on_every_frame, |elapsed, frames| {
        println!("ten frames after 100 recreations took {elapsed} ns");
        assert!(elapsed as i64 <= frames[0].period.times(12).as_nanos());
    });
}
