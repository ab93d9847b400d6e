//! `vkQueuePresentKHR`: describes each frame to the compositor, and then lets the driver commit it.

use std::slice;
use std::sync::atomic::Ordering;

use ash::prelude::VkResult;
use ash::vk::{self, Handle, StructureType, TaggedStructure};

use super::chain::{Chain, ChainEdit, EditedChain};
use super::extensions::Extensions;
use super::ffi::{entry_point, is_error, require, slice_from_raw, span_from_nanos};
use super::maintenance::submit_empty_batch;
use super::objects::{DeviceData, ManagedSwapchain};
use super::types::{
    AT_NEAREST_REFRESH_CYCLE, AT_RELATIVE_TIME, ERROR_QUEUE_FULL, PresentId2, TimingInfo, TimingsInfo,
};
use super::{frame_start, modes, timed_calls, x11_swapchain};
use crate::layer::lock;
use crate::layer::logic::{
    FrameEvidence, GooglePresentTime, PresentRequest, PresentStages, PresentTarget, QueueFull, Serial,
    StartEvidence, TimingQuery,
};
use crate::sys::now;
use crate::timing::Time;

/// The order in which the results of several swapchains take precedence as the result of the call:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkQueuePresentKHR.html>
const RESULT_PRECEDENCE: [vk::Result; 6] = [
    vk::Result::ERROR_DEVICE_LOST,
    vk::Result::ERROR_SURFACE_LOST_KHR,
    vk::Result::ERROR_OUT_OF_DATE_KHR,
    ERROR_QUEUE_FULL,
    vk::Result::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT,
    vk::Result::SUBOPTIMAL_KHR,
];

/// What the layer has done with one swapchain of the call before it calls the driver.
enum SwapchainStatus {
    /// Nothing, because the swapchain is not on flipscope.
    Foreign,
    /// Its frame goes through flipscope's Xwayland, which takes no target and no change of mode.
    Unjoined,
    /// Its frame has been described to the compositor.
    Described(ManagedSwapchain, Option<Serial>),
    /// Its timing result queue is full, so it is not passed to the driver.
    QueueFull,
}

impl SwapchainStatus {
    fn goes_to_driver(&self) -> bool {
        !matches!(self, Self::QueueFull)
    }
}

/// The arrays of a `VkPresentInfoKHR` and its chain. Each is empty or has one element per swapchain.
pub struct PresentArrays<'a> {
    pub swapchains: &'a [vk::SwapchainKHR],
    images: &'a [u32],
    ids: &'a [u64],
    ids2: &'a [u64],
    google: &'a [vk::PresentTimeGOOGLE],
    timings: &'a [TimingInfo],
    modes: &'a [vk::PresentModeKHR],
    fences: &'a [vk::Fence],
}

impl<'a> PresentArrays<'a> {
    /// # Safety
    /// `info` is valid, and `chain` is its chain.
    pub unsafe fn read(info: &'a vk::PresentInfoKHR, chain: Chain<'a>) -> Self {
        macro_rules! elements {
            ($structure:ty, $field:ident) => {
                chain.find::<$structure>().map_or(&[][..], |found| {
                    // SAFETY: guaranteed by the caller.
                    unsafe { slice_from_raw(found.$field, found.swapchain_count) }
                })
            };
        }
        Self {
            // SAFETY: guaranteed by the caller.
            swapchains: unsafe { slice_from_raw(info.p_swapchains, info.swapchain_count) },
            // SAFETY: guaranteed by the caller.
            images: unsafe { slice_from_raw(info.p_image_indices, info.swapchain_count) },
            ids: elements!(vk::PresentIdKHR, p_present_ids),
            ids2: elements!(PresentId2, p_present_ids),
            google: elements!(vk::PresentTimesInfoGOOGLE, p_times),
            timings: elements!(TimingsInfo, p_timing_infos),
            modes: elements!(vk::SwapchainPresentModeInfoEXT, p_present_modes),
            fences: elements!(vk::SwapchainPresentFenceInfoEXT, p_fences),
        }
    }

    /// Collects the elements that belong to the swapchain at `index`.
    pub fn request(&self, index: usize, called_at: Time, start_evidence: StartEvidence) -> PresentRequest {
        let timing = self.timings.get(index);
        PresentRequest {
            image_index: self.images[index],
            called_at,
            mode: self.modes.get(index).copied().and_then(modes::from_vulkan),
            id: self.ids.get(index).max(self.ids2.get(index)).copied().unwrap_or(0),
            google: (self.google.get(index)).map(|time| GooglePresentTime {
                id: time.present_id,
                desired: Time::from_nanos(time.desired_present_time),
            }),
            target: timing.and_then(requested_target),
            query: timing.and_then(requested_query),
            start_evidence,
        }
    }
}

/// Ignores the time domain, because every domain that the layer offers is `CLOCK_MONOTONIC`.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingInfoEXT.html>
fn requested_target(timing: &TimingInfo) -> Option<PresentTarget> {
    let nearest = timing.flags & AT_NEAREST_REFRESH_CYCLE != 0;
    match timing.target_time {
        0 => None,
        nanos if timing.flags & AT_RELATIVE_TIME != 0 => {
            Some(PresentTarget::After { span: span_from_nanos(nanos), nearest })
        }
        nanos => Some(PresentTarget::At { time: Time::from_nanos(nanos), nearest }),
    }
}

/// Only a present that asks for at least one stage takes a slot in the result queue.
fn requested_query(timing: &TimingInfo) -> Option<TimingQuery> {
    let stages = PresentStages::from_bits_truncate(timing.present_stage_queries);
    (!stages.is_empty()).then_some(TimingQuery {
        stages,
        target: timing.target_time,
        domain_id: timing.time_domain_id,
    })
}

pub unsafe extern "system" fn present(queue: vk::Queue, info: &vk::PresentInfoKHR) -> vk::Result {
    let called_at = now();
    entry_point(|| {
        let device = DeviceData::lookup(queue)?;
        // SAFETY: valid usage.
        let chain = unsafe { Chain::new(info.p_next) };
        // SAFETY: valid usage.
        let arrays = unsafe { PresentArrays::read(info, chain) };
        let _queue_guard = device.lock_queue(queue);
        let start_evidence = frame_start::before_present(&device, queue);
        let describe = |(index, &swapchain)| {
            let Some(managed) = device.managed_swapchain(swapchain) else {
                let is_unjoined = x11_swapchain::withdraw_stand_in(&device, swapchain);
                return if is_unjoined { SwapchainStatus::Unjoined } else { SwapchainStatus::Foreign };
            };
            let request = arrays.request(index, called_at, start_evidence);
            let work = take_work(&device, queue, &managed, called_at);
            let described =
                managed.connection.with_state(|state| state.present(managed.key, &request, &work));
            match described {
                Ok(serial) => SwapchainStatus::Described(managed, serial),
                Err(QueueFull) => SwapchainStatus::QueueFull,
            }
        };
        let statuses: Vec<_> = arrays.swapchains.iter().enumerate().map(describe).collect();

        let driver_results = call_driver(&device, queue, info, chain, &arrays, &statuses);
        let mut remaining = driver_results.iter().flatten().copied();
        let mut results: Vec<_> = statuses
            .iter()
            .map(|status| match driver_results {
                Err(error) => finish_present(status, error),
                Ok(_) if status.goes_to_driver() => {
                    finish_present(status, remaining.next().unwrap_or(vk::Result::ERROR_UNKNOWN))
                }
                Ok(_) => ERROR_QUEUE_FULL,
            })
            .collect();
        for (result, &swapchain) in results.iter_mut().zip(arrays.swapchains) {
            if *result == vk::Result::SUCCESS {
                // The frame has been presented, so it is for the next acquire to fail.
                *result = x11_swapchain::check_fit(&device, swapchain).unwrap_or(vk::Result::SUBOPTIMAL_KHR);
            }
        }
        if !info.p_results.is_null() {
            // SAFETY: valid usage.
            unsafe { slice::from_raw_parts_mut(info.p_results, results.len()) }.copy_from_slice(&results);
        }
        let thread_sample = frame_start::after_present(&device, queue);
        for status in &statuses {
            if let SwapchainStatus::Described(managed, _) = status {
                lock(&managed.account).after_present(thread_sample);
            }
        }
        signal_fences(&device, queue, &arrays, &statuses, &results)?;
        overall_result(&results).result()
    })
}

/// The calls and the GPU work go with the first swapchain of a present, and leave nothing for the others.
pub fn take_work(
    device: &DeviceData,
    queue: vk::Queue,
    managed: &ManagedSwapchain,
    present: Time,
) -> FrameEvidence {
    FrameEvidence {
        thread: timed_calls::thread_id(),
        usage: lock(&managed.account).before_present(present),
        calls: timed_calls::take_runs(),
        gpu: device.gpu_timer.as_ref().map(|timer| timer.end_frame(queue, present)).unwrap_or_default(),
    }
}

/// The result of the whole call. An error outside [`RESULT_PRECEDENCE`], such as out of memory, comes first.
fn overall_result(results: &[vk::Result]) -> vk::Result {
    let unranked =
        results.iter().copied().find(|result| is_error(*result) && !RESULT_PRECEDENCE.contains(result));
    let ranked = RESULT_PRECEDENCE.into_iter().find(|result| results.contains(result));
    unranked.or(ranked).unwrap_or(vk::Result::SUCCESS)
}

/// Presents the swapchains whose result queues are not full, and returns a result for each of those.
fn call_driver(
    device: &DeviceData,
    queue: vk::Queue,
    info: &vk::PresentInfoKHR,
    chain: Chain,
    arrays: &PresentArrays,
    statuses: &[SwapchainStatus],
) -> VkResult<Vec<vk::Result>> {
    let passed = (0..statuses.len()).filter(|&index| statuses[index].goes_to_driver());
    let (swapchains, images): (Vec<_>, Vec<_>) =
        passed.map(|index| (arrays.swapchains[index], arrays.images[index])).unzip();
    if swapchains.is_empty() {
        // A present that fails with a full result queue must still consume its wait semaphores.
        // SAFETY: valid usage.
        let semaphores = unsafe { slice_from_raw(info.p_wait_semaphores, info.wait_semaphore_count) };
        let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; semaphores.len()];
        let consume = vk::SubmitInfo::default().wait_dst_stage_mask(&stages).wait_semaphores(semaphores);
        return submit_empty_batch(device, queue, consume, vk::Fence::null()).map(|()| Vec::new());
    }
    let edited = edit_chain(device, chain, statuses)?;
    // A driver that fails early may not write `pResults`, so fill it with a value that no driver returns.
    let unset = vk::Result::from_raw(i32::MAX);
    let mut results = vec![unset; swapchains.len()];
    let passed = vk::PresentInfoKHR { p_next: edited.head(), ..*info };
    let passed = passed.swapchains(&swapchains).image_indices(&images).results(&mut results);
    // SAFETY: the app's arguments, without the parts that the layer has handled.
    let overall = unsafe { require(device.next.present)?(queue, &passed) };
    // An error that no single swapchain reports applies to all of them.
    let failed_as_a_whole = is_error(overall) && !results.contains(&overall);
    for result in &mut results {
        if failed_as_a_whole || *result == unset {
            *result = overall;
        }
    }
    Ok(results)
}

/// Removes the structures of the extensions that the layer provides, unless the driver has the extension
/// and a foreign swapchain in this call needs it. Present ids are passed on wherever the driver takes them, as
/// its other extensions refer to frames by them.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSetLatencyMarkerInfoNV.html>
fn edit_chain<'a>(
    device: &DeviceData,
    chain: Chain<'a>,
    statuses: &[SwapchainStatus],
) -> VkResult<EditedChain<'a>> {
    let is_foreign = |status: &SwapchainStatus| matches!(status, SwapchainStatus::Foreign);
    let passed_on = if statuses.iter().any(is_foreign) { device.native } else { Extensions::empty() };
    // A structure is copied if some of its elements have to be cleared or removed.
    let timing_edit = if statuses.iter().all(is_foreign) { ChainEdit::Keep } else { ChainEdit::Copy };
    let other_edit =
        if statuses.iter().all(SwapchainStatus::goes_to_driver) { ChainEdit::Keep } else { ChainEdit::Copy };
    let provided =
        |extensions| if passed_on.intersects(extensions) { timing_edit } else { ChainEdit::Remove };
    let has_id = device.native.contains(Extensions::PRESENT_ID);
    let has_id2 = device.native.contains(Extensions::PRESENT_ID_2);
    let passes_id2_as_id = has_id && !has_id2 && chain.find::<vk::PresentIdKHR>().is_none();
    let mut edited = chain.edit(|s_type| match s_type {
        StructureType::PRESENT_TIMES_INFO_GOOGLE => provided(Extensions::DISPLAY_TIMING),
        StructureType::PRESENT_ID_KHR if has_id => other_edit,
        PresentId2::STRUCTURE_TYPE if has_id2 || passes_id2_as_id => ChainEdit::Copy,
        StructureType::PRESENT_ID_KHR | PresentId2::STRUCTURE_TYPE => ChainEdit::Remove,
        TimingsInfo::STRUCTURE_TYPE => provided(Extensions::PRESENT_TIMING),
        StructureType::SWAPCHAIN_PRESENT_MODE_INFO_EXT => provided(Extensions::MAINTENANCE),
        StructureType::SWAPCHAIN_PRESENT_FENCE_INFO_EXT
            if !device.native.intersects(Extensions::MAINTENANCE) =>
        {
            ChainEdit::Remove
        }
        StructureType::SWAPCHAIN_PRESENT_FENCE_INFO_EXT
        | StructureType::PRESENT_REGIONS_KHR
        | StructureType::DEVICE_GROUP_PRESENT_INFO_KHR => other_edit,
        _ => ChainEdit::Keep,
    })?;
    if passes_id2_as_id {
        // SAFETY: the two structures have the same layout.
        unsafe { edited.change_type(PresentId2::STRUCTURE_TYPE, StructureType::PRESENT_ID_KHR) };
    }
    let id2_for_driver = |index: usize, id: u64| match statuses.get(index)? {
        SwapchainStatus::Described(managed, _) if !managed.passes_present_id2 => Some(0),
        status => status.goes_to_driver().then_some(id),
    };
    // SAFETY: its elements are ids.
    unsafe { edited.rewrite(PresentId2::STRUCTURE_TYPE, id2_for_driver) };
    if (timing_edit == ChainEdit::Copy && !passed_on.is_empty()) || other_edit == ChainEdit::Copy {
        rewrite_arrays(&mut edited, statuses);
    }
    Ok(edited)
}

/// Removes the elements of swapchains that are not passed to the driver, and clears the targets
/// and modes of managed swapchains, which the layer has handled.
fn rewrite_arrays(edited: &mut EditedChain, statuses: &[SwapchainStatus]) {
    fn by_status<T>(
        statuses: &[SwapchainStatus],
        for_managed: impl Fn(T) -> T,
    ) -> impl Fn(usize, T) -> Option<T> {
        move |index, element| match statuses.get(index)? {
            SwapchainStatus::Foreign => Some(element),
            SwapchainStatus::Described(..) | SwapchainStatus::Unjoined => Some(for_managed(element)),
            SwapchainStatus::QueueFull => None,
        }
    }
    let untimed = |timing| TimingInfo { flags: 0, target_time: 0, present_stage_queries: 0, ..timing };
    // SAFETY: each structure type is given with the type of its elements.
    unsafe {
        edited.rewrite(
            StructureType::PRESENT_TIMES_INFO_GOOGLE,
            by_status(statuses, |_| vk::PresentTimeGOOGLE::default()),
        );
        edited.rewrite(StructureType::PRESENT_ID_KHR, by_status(statuses, |id: u64| id));
        edited.rewrite(TimingsInfo::STRUCTURE_TYPE, by_status(statuses, untimed));
        edited.rewrite(
            StructureType::SWAPCHAIN_PRESENT_MODE_INFO_EXT,
            by_status(statuses, |_| modes::DRIVER_MODE),
        );
        edited.rewrite(
            StructureType::SWAPCHAIN_PRESENT_FENCE_INFO_EXT,
            by_status(statuses, |fence: vk::Fence| fence),
        );
        edited.rewrite(
            StructureType::PRESENT_REGIONS_KHR,
            by_status(statuses, |region: vk::PresentRegionKHR| region),
        );
        edited.rewrite(StructureType::DEVICE_GROUP_PRESENT_INFO_KHR, by_status(statuses, |mask: u32| mask));
    }
}

/// Cancels a frame that the driver did not commit, and returns the result that the app should see.
fn finish_present(status: &SwapchainStatus, result: vk::Result) -> vk::Result {
    let SwapchainStatus::Described(ManagedSwapchain { connection, key, retired, .. }, serial) = status else {
        return result;
    };
    if is_error(result) {
        if let Some(serial) = *serial {
            connection.update_and_notify(|state| {
                state.cancel_present(*key, serial, result == vk::Result::ERROR_OUT_OF_DATE_KHR)
            });
        }
        // Reading the socket shows whether the cause was a lost connection.
        let _ = connection.read_events();
    } else if retired.load(Ordering::Relaxed) {
        connection.update_and_notify(|state| state.retire_swapchain(*key, now()));
    }
    if connection.is_lost() { vk::Result::ERROR_SURFACE_LOST_KHR } else { result }
}

/// Signals the present fences that were not passed to the driver, after the work already in `queue`.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainPresentFenceInfoKHR.html>
fn signal_fences(
    device: &DeviceData,
    queue: vk::Queue,
    arrays: &PresentArrays,
    statuses: &[SwapchainStatus],
    results: &[vk::Result],
) -> VkResult<()> {
    let has_maintenance = device.native.intersects(Extensions::MAINTENANCE);
    for ((&fence, status), result) in arrays.fences.iter().zip(statuses).zip(results) {
        // With any ranked error but a lost device, the present's queue operations are still enqueued.
        let enqueued = !is_error(*result) || RESULT_PRECEDENCE[1..].contains(result);
        let signalled_by_driver = has_maintenance && status.goes_to_driver();
        if !fence.is_null() && enqueued && !signalled_by_driver {
            submit_empty_batch(device, queue, vk::SubmitInfo::default(), fence)?;
        }
    }
    Ok(())
}
