//! Tests VK_EXT_present_timing.
//!
//! <https://registry.khronos.org/vulkan/specs/latest/man/html/VK_EXT_present_timing.html>

use ash::vk::{self, TimeDomainKHR};

use crate::checks::{DEFAULT_SNAP, flip_time, msc_steps};
use crate::client::types::*;
use crate::client::*;
use crate::scenario::{PERIOD, Scenario};
use crate::support::mesa::Mesa;
use crate::support::{WAIT_TIMEOUT, wait_for};
use crate::test_on_each_mesa;
use crate::validation::Validation;

test_on_each_mesa![
    capabilities_and_time_domains_are_reported,
    targets_are_respected_and_stage_times_are_accurate,
    a_new_swapchain_ignores_its_first_relative_target,
    a_reused_record_gets_every_stage,
    the_result_queue_is_as_large_as_the_app_made_it,
    partial_and_out_of_order_results_come_only_when_allowed,
    the_timing_properties_counter_rises_when_the_rate_changes,
    under_variable_refresh_a_target_is_not_rounded_to_a_vblank,
    under_adaptive_refresh_targets_map_onto_ticks,
];

/// The surface's support for present timing, absolute targets and relative targets; its present stages; and
/// its support for present_id2 and present_wait2.
pub fn timing_capabilities(app: &App, surface: vk::SurfaceKHR) -> [u32; 6] {
    // Shows if a structure is not filled in.
    const UNSET: u32 = 9;
    let mut wait = PresentWait2Capabilities { present_wait2_supported: UNSET, ..zeroed() };
    let mut id =
        PresentId2Capabilities { p_next: (&raw mut wait).cast(), present_id2_supported: UNSET, ..zeroed() };
    let mut timing =
        TimingCapabilities { p_next: (&raw mut id).cast(), present_stage_queries: UNSET, ..zeroed() };
    app.capabilities2(surface, (&raw mut timing).cast());
    [
        timing.present_timing_supported,
        timing.present_at_absolute_time_supported,
        timing.present_at_relative_time_supported,
        timing.present_stage_queries,
        id.present_id2_supported,
        wait.present_wait2_supported,
    ]
}

fn capabilities_and_time_domains_are_reported(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let window = app.window();
        assert_eq!(timing_capabilities(&app, window.surface), [1, 1, 1, ALL_STAGES, 1, 1]);
        let gpu = Gpu::new(&app, NEW_EXTENSIONS);
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2));
        assert_eq!(
            swapchain.refresh_timing(),
            RefreshTiming { duration: PERIOD, interval: PERIOD, counter: 1 }
        );
        assert_eq!(swapchain.time_domains(), [(DOMAIN_STAGE_LOCAL, 0), (TimeDomainKHR::CLOCK_MONOTONIC, 1)]);

        let instance_ext = ash::khr::calibrated_timestamps::Instance::new(&app.entry, &app.instance);
        let offered =
            ffi!(instance_ext.get_physical_device_calibrateable_time_domains(app.physical_device())).unwrap();
        let domains = [DOMAIN_STAGE_LOCAL, TimeDomainKHR::DEVICE, TimeDomainKHR::CLOCK_MONOTONIC];
        assert!(domains.iter().all(|domain| offered.contains(domain)), "{offered:?}");
        let stage_local =
            SwapchainCalibration { swapchain: swapchain.handle, present_stage: FIRST_PIXEL_OUT, ..zeroed() };
        let mut infos = domains.map(|domain| vk::CalibratedTimestampInfoKHR::default().time_domain(domain));
        infos[0].p_next = (&raw const stage_local).cast();
        let device_ext = ash::khr::calibrated_timestamps::Device::new(&app.instance, &gpu.device);
        for count in 1..=3 {
            let before = now();
            let (times, deviation) = ffi!(device_ext.get_calibrated_timestamps(&infos[..count])).unwrap();
            assert!((before..=now()).contains(&times[0]) && deviation > 0 && !times.contains(&0));
            assert!(times.get(2).is_none_or(|&monotonic| monotonic == times[0]));
        }
    };
    Scenario::new(mesa).needs_current_validation().run(app, |(), _| ());
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingInfoEXT.html>
fn targets_are_respected_and_stage_times_are_accurate(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        swapchain.prepare_present_timing(8);
        // A relative target is ignored on the first present.
        swapchain.draw_and_present(PresentArgs::id(1).timing_info(AT_RELATIVE_TIME, HOUR, ALL_STAGES));
        swapchain.wait_for_present(1);
        let mut records = swapchain.present_timings(0);
        let (_, first_flip) = records[0].stages[2];
        let vblanks = (now() - first_flip) / PERIOD + 8;
        let future_vblank = first_flip + vblanks * PERIOD;
        let targets = [
            (0, future_vblank + 4 * MS),
            (AT_NEAREST_REFRESH_CYCLE, future_vblank + 24 * MS),
            (AT_NEAREST_REFRESH_CYCLE, future_vblank + 46 * MS),
            (AT_RELATIVE_TIME, 24 * MS),
            (AT_RELATIVE_TIME | AT_NEAREST_REFRESH_CYCLE, 24 * MS),
            (AT_RELATIVE_TIME, 2 * PERIOD + DEFAULT_SNAP / 2),
        ];
        for (id, (flags, target)) in (2..).zip(targets) {
            swapchain.draw_and_present(PresentArgs::id(id).timing_info(flags, target, ALL_STAGES));
        }
        swapchain.wait_for_present(7);
        records.extend(swapchain.present_timings(0));
        assert!(records[1..].iter().map(|record| record.target).eq(targets.map(|(_, target)| target)));
        (vblanks as i64, records)
    };
    Scenario::new(mesa).needs_current_validation().run(
        || with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(4), app),
        |(vblanks, records), frames| {
            let target_msc = |index: usize| frames[index].target_msc.unwrap();
            let msc = |index: usize| frames[index].msc.unwrap();
            assert_eq!([1, 2, 3].map(|index| target_msc(index) - msc(0) - vblanks), [1, 2, 5]);
            assert_eq!([4, 5, 6].map(|index| target_msc(index) - msc(index - 1)), [3, 2, 2]);
            assert_eq!(records.len(), frames.len());
            for (record, frame) in records.iter().zip(frames) {
                let stages = [
                    (QUEUE_OPERATIONS_END, frame.ready.unwrap().as_nanos()),
                    (REQUEST_DEQUEUED, frame.latch.unwrap().as_nanos()),
                    (FIRST_PIXEL_OUT, flip_time(frame)),
                ];
                assert_eq!(record.stages, stages);
                assert!(
                    record.complete && Some(record.id) == frame.present_id && frame.msc >= frame.target_msc
                );
            }
        },
    );
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingInfoEXT.html>
fn a_new_swapchain_ignores_its_first_relative_target(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let window = app.window();
        let gpu = Gpu::new(&app, NEW_EXTENSIONS);
        let old = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2));
        old.present_ids([1]);
        old.wait_for_present(1);
        let new = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2).replacing(&old));
        new.prepare_present_timing(1);
        new.draw_and_present(PresentArgs::id(2).timing_info(AT_RELATIVE_TIME, HOUR, 0));
        new.wait_for_present(2);
    };
    Scenario::new(mesa)
        .needs_current_validation()
        .run(app, |(), frames| assert!(frames[1].shown().is_some() && !frames[1].has_target()));
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingEXT.html>
fn a_reused_record_gets_every_stage(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        swapchain.prepare_present_timing(1);
        for (id, old_stage_count) in [(1, 0), (2, 1)] {
            swapchain.draw_and_present(PresentArgs::id(id).query_stages(ALL_STAGES));
            swapchain.wait_for_present(id);
            let (result, records, _) = swapchain.read_present_timings_over(old_stage_count, 0, 1);
            assert_eq!(
                (result, records[0].complete, records[0].stages.len()),
                (vk::Result::SUCCESS, true, 3)
            );
        }
    };
    Scenario::new(mesa)
        .validation(Validation::Below)
        .run(|| with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(2), app), |(), _| ());
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkSetSwapchainPresentTimingQueueSizeEXT.html>
fn the_result_queue_is_as_large_as_the_app_made_it(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        let with_query = |id| PresentArgs::id(id).query_stages(FIRST_PIXEL_OUT);
        swapchain.prepare_present_timing(2);
        swapchain.draw_and_present(with_query(1));
        swapchain.draw_and_present(with_query(2));
        // A present that queries no stage needs no slot.
        swapchain.draw_and_present(PresentArgs::id(3).query_stages(0));
        swapchain.wait_for_present(3);
        assert_eq!(swapchain.set_timing_queue_size(1), Err(vk::Result::NOT_READY));

        let image = swapchain.draw();
        let fence = swapchain.gpu.create_fence();
        assert_eq!(swapchain.present(image, PresentArgs { fence, ..with_query(4) }), ERROR_QUEUE_FULL);
        swapchain.gpu.wait_and_destroy(fence);
        let (result, records, _) = swapchain.read_present_timings(0, 1);
        assert_eq!((result, records[0].id), (vk::Result::INCOMPLETE, 1));
        let retry = PresentArgs { no_wait_semaphore: true, ..with_query(5) };
        assert_eq!(swapchain.present(image, retry), vk::Result::SUCCESS);
        // Drawing the image again signals its semaphore, which is valid only if the failed present consumed it.
        swapchain.present_ids(6..=14);
        swapchain.wait_for_present(14);
        assert!(swapchain.present_timings(0).iter().map(|record| record.id).eq([2, 5]));
    };
    Scenario::new(mesa).needs_current_validation().run(
        || with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |(), frames| assert!(frames.iter().filter_map(|it| it.present_id).eq((1..=14).filter(|&id| id != 4))),
    );
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPastPresentationTimingEXT.html>
fn partial_and_out_of_order_results_come_only_when_allowed(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        swapchain.prepare_present_timing(2);
        let stages = QUEUE_OPERATIONS_END | FIRST_PIXEL_OUT;
        swapchain.draw_and_present(PresentArgs::id(1).timing_info(0, now() + HOUR, stages));
        swapchain.draw_and_present(PresentArgs::id(2).query_stages(QUEUE_OPERATIONS_END));
        // Gives each record's id, its number of stages and whether it is complete.
        let read = |flags| -> Vec<_> {
            swapchain
                .present_timings(flags)
                .into_iter()
                .map(|it| (it.id, it.stages.len(), it.complete))
                .collect()
        };
        let out_of_order = wait_for("the second frame's record", || {
            assert_eq!(read(0), []);
            read(ALLOW_OUT_OF_ORDER_RESULTS).pop()
        });
        assert_eq!(out_of_order, (2, 1, true));
        // Reading a partial record does not remove it.
        for _ in 0..2 {
            assert_eq!(read(ALLOW_PARTIAL_RESULTS), [(1, 1, false)]);
        }
    };
    Scenario::new(mesa)
        .needs_current_validation()
        .run(|| with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(4), app), |(), _| ());
}

fn the_timing_properties_counter_rises_when_the_rate_changes(mesa: Mesa) {
    const CHANGE_INTERVAL_MILLIS: usize = 250;
    // The rate alternates for as long as the session may last, so that the app sees a change however late it starts.
    let changes: Vec<_> = (1..WAIT_TIMEOUT.as_millis() as usize / CHANGE_INTERVAL_MILLIS)
        .map(|index| format!("rate={}Hz@{}ms", [100, 50][index % 2], index * CHANGE_INTERVAL_MILLIS))
        .collect();
    let app = |swapchain: &Swapchain| {
        let before = swapchain.refresh_timing();
        let after = wait_for("a new rate", || {
            swapchain.draw_and_present(PresentArgs::default());
            let timing = swapchain.refresh_timing();
            (timing.duration != before.duration).then_some(timing)
        });
        assert!(after.counter > before.counter);
        // The two periods are 10 ms and 20 ms.
        assert_eq!([after.duration, after.interval], [30 * MS - before.duration; 2]);
        let (.., counter) = swapchain.read_present_timings(0, 1);
        assert!(counter >= after.counter);
    };
    Scenario::new(mesa)
        .needs_current_validation()
        .options(&format!("--inject {}", changes.join(",")))
        .run(|| with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(2), app), |(), _| ());
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainTimingPropertiesEXT.html>
fn under_variable_refresh_a_target_is_not_rounded_to_a_vblank(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        let timing = swapchain.refresh_timing();
        assert_eq!((timing.duration, timing.interval), (10 * MS, u64::MAX));
        swapchain.prepare_present_timing(8);
        for id in 1..=6 {
            let target = now() + 37 * MS;
            swapchain.draw_and_present(PresentArgs::id(id).timing_info(
                AT_NEAREST_REFRESH_CYCLE,
                target,
                FIRST_PIXEL_OUT,
            ));
        }
        swapchain.wait_for_present(6);
        swapchain.present_timings(0)
    };
    Scenario::new(mesa).needs_current_validation().options("--vrr 20-100").run(
        || with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(2), app),
        |records, frames| {
            assert_eq!(records.len(), 6);
            assert!(records.iter().all(|record| record.stages[0].1 >= record.target), "{records:?}");
            assert!(frames.iter().all(|frame| frame.target_msc.is_none()));
        },
    );
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainTimingPropertiesEXT.html>
fn under_adaptive_refresh_targets_map_onto_ticks(mesa: Mesa) {
    const TICK: u64 = 4_166_667;
    let app = |swapchain: &Swapchain| {
        assert_eq!(
            swapchain.refresh_timing(),
            RefreshTiming { duration: 2 * TICK, interval: TICK, counter: 1 }
        );
        swapchain.prepare_present_timing(8);
        swapchain.draw_and_present(PresentArgs::id(1).query_stages(FIRST_PIXEL_OUT));
        swapchain.wait_for_present(1);
        let (_, first_flip) = swapchain.present_timings(0)[0].stages[0];
        let ticks = (now() - first_flip) / TICK + 20;
        let future_tick = first_flip + ticks * TICK;
        let targets = [
            (0, future_tick),
            (0, future_tick + 2 * TICK + MS),
            (AT_NEAREST_REFRESH_CYCLE, future_tick + 7 * TICK + MS),
            (AT_RELATIVE_TIME, 3 * TICK),
            (AT_RELATIVE_TIME, TICK),
        ];
        for (id, (flags, target)) in (2..).zip(targets) {
            swapchain.draw_and_present(PresentArgs::id(id).timing_info(flags, target, FIRST_PIXEL_OUT));
        }
        swapchain.wait_for_present(6);
        (ticks as i64, swapchain.present_timings(0))
    };
    Scenario::new(mesa).needs_current_validation().options("--mode 320x240 --arr 240/120").run(
        || with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(4), app),
        |(ticks, records), frames| {
            let target_msc = |index: usize| frames[index].target_msc.unwrap();
            let msc = |index: usize| frames[index].msc.unwrap();
            assert_eq!([1, 2, 3].map(|index| target_msc(index) - msc(0) - ticks), [0, 3, 7]);
            assert_eq!([4, 5].map(|index| target_msc(index) - msc(index - 1)), [3, 1]);
            assert!(frames.iter().all(|frame| frame.msc >= frame.target_msc));
            assert!(msc_steps(frames).iter().all(|&step| step >= 2));
            assert!(records[..2].iter().all(|record| record.stages[0].1 + DEFAULT_SNAP >= record.target));
        },
    );
}
