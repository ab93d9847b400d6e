//! Tests which moment is recorded as a frame's start, for apps that order their calls as real engines do.

use std::thread::sleep;
use std::time::Duration;

use ash::vk;
use flipscope::record::{Frame, StartSource};
use tempfile::TempDir;

use crate::checks::flip_time;
use crate::client::types::{ANTI_LAG_STAGE_INPUT, AntiLagData, AntiLagPresentationInfo, AntiLagUpdate};
use crate::client::*;
use crate::foreign_windows::{driver_log, with_fake_driver};
use crate::scenario::{Scenario, app_result, recorded_frames};
use crate::support::mesa::Mesa;
use crate::test_on_each_mesa;
use crate::validation::Validation;

test_on_each_mesa![latency_markers_and_their_present_ids_reach_the_driver];

const FRAMES: u64 = 24;
/// Frames in which the driver does its one-off work, and the layer learns the app's habits.
const WARM_UP_FRAMES: usize = 10;

/// Asserts that each frame's start comes from `source`, and lies between its two times.
fn assert_starts_between(bounds: &[(u64, u64)], frames: &[Frame], source: StartSource) {
    assert_eq!(frames.len(), bounds.len());
    for (frame, &(before, after)) in frames.iter().zip(bounds) {
        assert_eq!(frame.source_of_start(), source);
        assert!((before..=after).contains(&frame.start().as_nanos()), "{frame:?}");
    }
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VK_NV_low_latency2.html>
fn latency_markers_and_their_present_ids_reach_the_driver(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        let gpu = swapchain.gpu;
        let set_marker: vk::PFN_vkSetLatencyMarkerNV = gpu.proc_addr(c"vkSetLatencyMarkerNV").unwrap();
        let mark = |id| {
            let marker = vk::LatencyMarkerNV::SIMULATION_START;
            let info = vk::SetLatencyMarkerInfoNV::default().present_id(id).marker(marker);
            let before = now();
            ffi!(set_marker(gpu.device.handle(), swapchain.handle, &info));
            (before, now())
        };
        // The game's thread runs ahead of the one that presents.
        let bounds = [1, 2].map(mark);
        swapchain.present_ids(1..=2);
        swapchain.wait_for_present(2);
        bounds
    };
    // This driver has only the first version of present_id.
    for (id, wait) in [(PRESENT_ID, PRESENT_WAIT), (PRESENT_ID2, PRESENT_WAIT2)] {
        let folder = TempDir::new().unwrap();
        with_fake_driver(Scenario::new(mesa).named(id.to_string_lossy()), folder.path()).run_raw(
            || with_swapchain(&[id, wait, vk::NV_LOW_LATENCY2_NAME], SwapchainOptions::fifo(3), app),
            |_, finished| {
                let log = driver_log(finished);
                assert!(log.contains(&"enabled VK_KHR_present_id"), "{log:?}");
                assert!(log.ends_with(&["marker", "marker", "id 1 at 0", "id 2 at 0"]), "{log:?}");
                let bounds: Vec<_> = app_result(&finished.output);
                assert_starts_between(&bounds, &recorded_frames(finished), StartSource::LatencyMarker);
            },
        );
    }
}

/// Mesa implements the extension in a layer of its own.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VK_AMD_anti_lag.html>
#[test]
fn an_anti_lag_update_starts_a_frame_on_current_mesa() {
    const MODE_ON: u32 = 1;
    const STAGE_PRESENT: u32 = 1;
    let app = |swapchain: &Swapchain| {
        let gpu = swapchain.gpu;
        let update: AntiLagUpdate = gpu.proc_addr(c"vkAntiLagUpdateAMD").unwrap();
        let mark = |stage, frame_index| {
            let info = AntiLagPresentationInfo { stage, frame_index, ..zeroed() };
            let data = AntiLagData { mode: MODE_ON, p_presentation_info: &info, ..zeroed() };
            let before = now();
            ffi!(update(gpu.device.handle(), &data));
            (before, now())
        };
        let present = |id| {
            let bounds = mark(ANTI_LAG_STAGE_INPUT, id);
            let image = swapchain.draw();
            mark(STAGE_PRESENT, id);
            swapchain.present(image, PresentArgs::id(id)).result().unwrap();
            bounds
        };
        (1..=6).map(present).collect::<Vec<_>>()
    };
    Scenario::new(Mesa::Current).env("ENABLE_LAYER_MESA_ANTI_LAG", "1").validation(Validation::Off).run(
        || with_swapchain(&[ANTI_LAG], SwapchainOptions::fifo(3), app),
        |bounds, frames| assert_starts_between(&bounds, frames, StartSource::AntiLag),
    );
}

/// Uses the CPU, as a game's frame does. Returns when it began.
fn simulate() -> u64 {
    let start = now();
    while now() < start + 3 * MS {}
    start
}

/// Runs `frame` for each present id, and asserts that the recorded start is the time that it returns.
fn assert_latency_is_true(name: &str, source: StartSource, frame: impl Fn(&Swapchain, u64) -> u64) {
    let app = |swapchain: &Swapchain| {
        let starts: Vec<_> = (1..=FRAMES).map(|id| frame(swapchain, id)).collect();
        swapchain.wait_for_present(FRAMES);
        starts
    };
    Scenario::new(Mesa::Host).named(name).run_on_kms(
        || with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app),
        |starts, frames| {
            for (frame, start) in frames.iter().zip(starts).skip(WARM_UP_FRAMES) {
                let latency = flip_time(frame) - frame.start().as_nanos();
                let truth = flip_time(frame) - start;
                assert_eq!(frame.source_of_start(), source, "{name}: {frame:?}");
                assert!(latency.abs_diff(truth) < MS / 2, "{name}: {latency} ns, and truly {truth} ns");
            }
        },
    );
}

/// A case for the guest.
pub fn latency_is_true_whenever_the_app_acquires() {
    let finish = |swapchain: &Swapchain, image, id| {
        swapchain.clear(image);
        swapchain.present(image, PresentArgs::id(id)).result().unwrap();
    };
    assert_latency_is_true("textbook", StartSource::Acquire, |swapchain, id| {
        let image = swapchain.acquire(NO_TIMEOUT).unwrap();
        let start = simulate();
        finish(swapchain, image, id);
        start
    });
    assert_latency_is_true("DXVK, with a frame limiter", StartSource::Submit, |swapchain, id| {
        let image = swapchain.acquire(NO_TIMEOUT).unwrap();
        sleep(Duration::from_millis(40));
        let start = simulate();
        finish(swapchain, image, id);
        start
    });
    assert_latency_is_true("DXVK, with a present wait", StartSource::PresentWait, |swapchain, id| {
        let image = swapchain.acquire(NO_TIMEOUT).unwrap();
        if id > 1 {
            swapchain.wait_for_present(id - 1);
        }
        let start = simulate();
        finish(swapchain, image, id);
        start
    });
    assert_latency_is_true("vkd3d-proton", StartSource::Submit, |swapchain, id| {
        let start = simulate();
        swapchain.submit_offscreen_work();
        finish(swapchain, swapchain.acquire(NO_TIMEOUT).unwrap(), id);
        start
    });
}
