//! Collects the evidence for when a frame began: the app's latency markers, and what each thread last did.

use std::cell::Cell;

use ash::vk;
use rustix::time::ClockId;

use super::ffi::{require, void_entry_point};
use super::objects::DeviceData;
use super::types::{ANTI_LAG_STAGE_INPUT, AntiLagData};
use crate::layer::lock;
use crate::layer::logic::{Markers, QueueActivity, StartEvidence, ThreadMark, ThreadSample};
use crate::sys::{now, read_clock};
use crate::timing::Time;

thread_local! {
    // It has no destructor, which would keep the library from being unloaded.
    static MARK: Cell<Option<ThreadMark>> = const { Cell::new(None) };
}

/// A device's calls of VK_AMD_anti_lag.
#[derive(Default)]
pub struct AntiLagMarkers {
    inputs: Markers,
    /// When the frame that is presented next was about to read input.
    next_present: Option<Time>,
}

fn sample_thread() -> ThreadSample {
    let cpu_time = read_clock(ClockId::ThreadCPUTime) - Time::ZERO;
    // SAFETY: all zeros is a valid rusage, and the pointer is to a live one.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage
    };
    ThreadSample { time: now(), cpu_time, sleeps: usage.ru_nvcsw as u64 }
}

fn mark_thread(is_present_wait: bool) -> ThreadSample {
    let sample = sample_thread();
    MARK.set(Some(ThreadMark { sample, is_present_wait }));
    sample
}

/// A wait that could not block may stand anywhere in the app's loop, so it is no evidence.
pub fn after_present_wait(timeout: u64) {
    if timeout > 0 {
        mark_thread(true);
    }
}

/// A present wait since the thread's last present is the better evidence, so its mark stays.
pub fn after_acquire() {
    if MARK.get().is_none_or(|mark| !mark.is_present_wait) {
        mark_thread(false);
    }
}

/// Only a queue that has presented is watched. Others may carry uploads that belong to no frame.
pub fn before_submit(device: &DeviceData, queue: vk::Queue) {
    if let Some(activity) = lock(&device.queue_activity).get_mut(&queue) {
        activity.submit(now(), MARK.get(), sample_thread);
    }
}

pub fn before_present(device: &DeviceData, queue: vk::Queue) -> StartEvidence {
    let anti_lag = lock(&device.anti_lag).next_present.take();
    let queue = lock(&device.queue_activity).get(&queue).copied().unwrap_or_default();
    StartEvidence { anti_lag, queue, mark: MARK.get() }
}

pub fn after_present(device: &DeviceData, queue: vk::Queue) -> ThreadSample {
    let sample = mark_thread(false);
    lock(&device.queue_activity).insert(queue, QueueActivity::after_present(sample.time));
    sample
}

/// Notes when the frame with this present id samples input or, failing that, starts its simulation.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkLatencyMarkerNV.html>
pub unsafe extern "system" fn set_latency_marker(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    info: &vk::SetLatencyMarkerInfoNV,
) {
    let time = now();
    void_entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        // SAFETY: the app's arguments, passed on.
        unsafe { require(device.next.set_latency_marker)?(handle, swapchain, info) };
        let set = match info.marker {
            vk::LatencyMarkerNV::INPUT_SAMPLE => Markers::set,
            vk::LatencyMarkerNV::SIMULATION_START => Markers::set_if_absent,
            _ => return Ok(()),
        };
        // An id of 0 means that a present has none.
        let Some(managed) = device.managed_swapchain(swapchain).filter(|_| info.present_id != 0) else {
            return Ok(());
        };
        managed.connection.with_state(|state| {
            let estimator = &mut state.tracker.swapchain(managed.key)?.start_estimator;
            set(&mut estimator.latency_markers, info.present_id, time);
            Ok(())
        })
    });
}

/// Notes when the call returns, as the driver sleeps in it and the app reads input straight after.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkAntiLagUpdateAMD.html>
pub unsafe extern "system" fn anti_lag_update(handle: vk::Device, data: *const AntiLagData) {
    void_entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        // SAFETY: the app's arguments, passed on. By valid usage, each pointer is null or valid.
        let info = unsafe {
            require(device.next.anti_lag_update)?(handle, data);
            data.as_ref().and_then(|data| data.p_presentation_info.as_ref())
        };
        let mut markers = lock(&device.anti_lag);
        match info {
            None => markers.next_present = Some(now()),
            Some(info) if info.stage == ANTI_LAG_STAGE_INPUT => markers.inputs.set(info.frame_index, now()),
            Some(info) => markers.next_present = markers.inputs.take(info.frame_index),
        }
        Ok(())
    });
}
