//! VK_EXT_present_timing.

use ash::vk::{self, TimeDomainKHR};

use crate::client::types::*;
use crate::client::*;
use crate::display_timing::SNAP;
use crate::scenario::{Scenario, flip};
use crate::support::wait_for;

pub const READY: u32 = 1;
pub const DEQUEUED: u32 = 2;
pub const OUT: u32 = 4;

/// Present timing, absolute and relative targets, the stages, present_id2 and present_wait2.
pub fn timing_capabilities(app: &App, surface: vk::SurfaceKHR) -> [u32; 6] {
    let mut wait = PresentWait2Capabilities { present_wait2_supported: 9, ..tagged() };
    let mut id =
        PresentId2Capabilities { p_next: (&raw mut wait).cast(), present_id2_supported: 9, ..tagged() };
    let mut timing =
        TimingCapabilities { p_next: (&raw mut id).cast(), present_stage_queries: 9, ..tagged() };
    app.capabilities(surface, (&raw mut timing).cast());
    [
        timing.present_timing_supported,
        timing.present_at_absolute_time_supported,
        timing.present_at_relative_time_supported,
        timing.present_stage_queries,
        id.present_id2_supported,
        wait.present_wait2_supported,
    ]
}

#[test]
fn the_surface_and_the_clocks_describe_themselves() {
    let app = || {
        let app = App::default();
        let window = app.window();
        assert_eq!(timing_capabilities(&app, window.surface), [1, 1, 1, READY | DEQUEUED | OUT, 1, 1]);
        let gpu = Gpu::new(&app, NEWEST);
        let swapchain = Swapchain::new(&gpu, window.surface, Options::fifo(2));
        assert_eq!(swapchain.timing_properties(), [10 * MS, 10 * MS, 1]);
        assert_eq!(swapchain.time_domains(), [(DOMAIN_STAGE_LOCAL, 0), (TimeDomainKHR::CLOCK_MONOTONIC, 1)]);

        let physical = ash::khr::calibrated_timestamps::Instance::new(&app.entry, &app.instance);
        let domains = call!(physical.get_physical_device_calibrateable_time_domains(app.physical())).unwrap();
        let wanted = [DOMAIN_STAGE_LOCAL, TimeDomainKHR::DEVICE, TimeDomainKHR::CLOCK_MONOTONIC];
        assert!(wanted.iter().all(|domain| domains.contains(domain)), "{domains:?}");
        let local = SwapchainCalibration { swapchain: swapchain.handle, present_stage: OUT, ..tagged() };
        let mut infos = wanted.map(|domain| vk::CalibratedTimestampInfoKHR::default().time_domain(domain));
        infos[0].p_next = (&raw const local).cast();
        let calibration = ash::khr::calibrated_timestamps::Device::new(&app.instance, &gpu.device);
        for count in 1..=3 {
            let before = now();
            let (times, deviation) = call!(calibration.get_calibrated_timestamps(&infos[..count])).unwrap();
            assert!((before..=now()).contains(&times[0]) && deviation > 0 && !times.contains(&0));
            assert!(times.get(2).is_none_or(|&monotonic| monotonic == times[0]));
        }
    };
    Scenario::new("").newest().run(app, |(), _| ());
}

#[test]
fn targets_are_kept_and_stages_are_true() {
    const PERIOD: u64 = 10 * MS;
    let app = |swapchain: &Swapchain| {
        let all = READY | DEQUEUED | OUT;
        swapchain.start_timing(8);
        swapchain.frame(Extras::id(1).timed(AT_RELATIVE_TIME, HOUR, all));
        swapchain.wait(1, FOREVER).unwrap();
        let mut records = swapchain.timings(0);
        let anchor = records[0].stages[2].1;
        let vblanks = (now() - anchor) / PERIOD + 8;
        let base = anchor + vblanks * PERIOD;
        let targets = [
            (0, base + 4 * MS),
            (AT_NEAREST_REFRESH_CYCLE, base + 24 * MS),
            (AT_NEAREST_REFRESH_CYCLE, base + 46 * MS),
            (AT_RELATIVE_TIME, 24 * MS),
            (AT_RELATIVE_TIME | AT_NEAREST_REFRESH_CYCLE, 24 * MS),
            (AT_RELATIVE_TIME, 2 * PERIOD + SNAP / 2),
        ];
        for (id, (flags, target)) in (2..).zip(targets) {
            swapchain.frame(Extras::id(id).timed(flags, target, all));
        }
        swapchain.wait(7, FOREVER).unwrap();
        records.extend(swapchain.timings(0));
        assert!(records[1..].iter().map(|record| record.target).eq(targets.map(|(_, target)| target)));
        (vblanks as i64, records)
    };
    Scenario::new("").newest().run(
        || with_swapchain(NEWEST, Options::fifo(4), app),
        |(vblanks, records), frames| {
            let aimed =
                |index: usize, from: usize| frames[index].target_msc.unwrap() - frames[from].msc.unwrap();
            assert_eq!([1, 2, 3].map(|index| aimed(index, 0) - vblanks), [1, 2, 5]);
            assert_eq!([4, 5, 6].map(|index| aimed(index, index - 1)), [3, 2, 2]);
            assert_eq!(records.len(), frames.len());
            for (record, frame) in records.iter().zip(frames) {
                let [ready, latch] = [frame.ready, frame.latch].map(|time| time.unwrap().as_nanos());
                assert_eq!(record.stages, [(READY, ready), (DEQUEUED, latch), (OUT, flip(frame))]);
                assert!(
                    record.complete && Some(record.id) == frame.present_id && frame.msc >= frame.target_msc
                );
            }
        },
    );
}

#[test]
fn the_result_queue_is_as_large_as_the_app_made_it() {
    let app = |swapchain: &Swapchain| {
        swapchain.start_timing(2);
        (1..=2).for_each(|id| swapchain.frame(Extras::id(id).timed(0, 0, OUT)));
        swapchain.frame(Extras::id(3).timed(0, 0, 0));
        swapchain.wait(3, FOREVER).unwrap();
        assert_eq!(swapchain.set_queue_size(1), Err(vk::Result::NOT_READY));

        let (image, fence) = (swapchain.acquire(FOREVER).unwrap(), swapchain.gpu.fence());
        assert_eq!(
            swapchain.present(image, Extras { fence, ..Extras::id(4).timed(0, 0, OUT) }),
            ERROR_QUEUE_FULL
        );
        swapchain.gpu.finish(fence);
        let (result, records, _) = swapchain.read_timings(0, 1);
        assert_eq!((result, records[0].id), (vk::Result::INCOMPLETE, 1));
        let again = Extras { again: true, ..Extras::id(5).timed(0, 0, OUT) };
        assert_eq!(swapchain.present(image, again), vk::Result::SUCCESS);
        // Drawing each image again signals its semaphore, which validation allows only if it was consumed.
        (6..=14).for_each(|id| swapchain.frame(Extras::id(id)));
        swapchain.wait(14, FOREVER).unwrap();
        assert!(swapchain.timings(0).iter().map(|record| record.id).eq([2, 5]));
    };
    Scenario::new("").newest().run(
        || with_swapchain(NEWEST, Options::fifo(3), app),
        |(), frames| assert!(frames.iter().filter_map(|it| it.present_id).eq((1..=14).filter(|&id| id != 4))),
    );
}

#[test]
fn partial_and_out_of_order_results_come_only_when_allowed() {
    let app = |swapchain: &Swapchain| {
        swapchain.start_timing(2);
        swapchain.frame(Extras::id(1).timed(0, now() + HOUR, READY | OUT));
        swapchain.frame(Extras::id(2).timed(0, 0, READY));
        let read = |flags| -> Vec<_> {
            swapchain.timings(flags).into_iter().map(|it| (it.id, it.stages.len(), it.complete)).collect()
        };
        let overtaking = wait_for("the second frame's record", || {
            assert_eq!(read(0), []);
            read(ALLOW_OUT_OF_ORDER_RESULTS).pop()
        });
        assert_eq!(overtaking, (2, 1, true));
        assert_eq!([(); 2].map(|()| read(ALLOW_PARTIAL_RESULTS)), [[(1, 1, false)]; 2]);
    };
    Scenario::new("").newest().run(|| with_swapchain(NEWEST, Options::fifo(4), app), |(), _| ());
}

#[test]
fn the_counter_moves_when_the_rate_does() {
    // The rate changes each second, so that there is a change to see however late the app starts.
    let changes: Vec<_> =
        (1..120).map(|second| format!("rate={}Hz@{second}s", [100, 50][second % 2])).collect();
    let app = |swapchain: &Swapchain| {
        let [duration, _, counter] = swapchain.timing_properties();
        let changed = wait_for("a new rate", || {
            swapchain.frame(Extras::default());
            let properties = swapchain.timing_properties();
            assert!(properties[2] > counter || properties[0] == duration);
            (properties[0] != duration).then_some(properties)
        });
        assert_eq!([changed[0], changed[1]], [30 * MS - duration; 2]);
        assert!(swapchain.read_timings(0, 1).2 >= changed[2]);
    };
    let options = format!("--inject {}", changes.join(","));
    Scenario::new("")
        .newest()
        .options(&options)
        .run(|| with_swapchain(NEWEST, Options::fifo(2), app), |(), _| ());
}

#[test]
fn under_variable_refresh_the_time_decides() {
    let app = |swapchain: &Swapchain| {
        assert_eq!(swapchain.timing_properties()[..2], [10 * MS, u64::MAX]);
        swapchain.start_timing(8);
        (1..=6).for_each(|id| {
            swapchain.frame(Extras::id(id).timed(AT_NEAREST_REFRESH_CYCLE, now() + 37 * MS, OUT))
        });
        swapchain.wait(6, FOREVER).unwrap();
        swapchain.timings(0)
    };
    Scenario::new("").newest().options("--vrr 20-100").run(
        || with_swapchain(NEWEST, Options::fifo(2), app),
        |records, frames| {
            assert_eq!(records.len(), 6);
            assert!(records.iter().all(|record| record.stages[0].1 >= record.target), "{records:?}");
            assert!(frames.iter().all(|frame| frame.target_msc.is_none()));
        },
    );
}
