//! Present: each frame is described to the compositor, and then the driver commits it.

use std::slice;
use std::sync::atomic::Ordering;

use ash::prelude::VkResult;
use ash::vk::{self, Handle, StructureType, TaggedStructure};

use super::chain::{Chain, Edit, Edited};
use super::extensions::Extensions;
use super::ffi::{array, below, entry, is_error, span};
use super::maintenance::submit_own;
use super::modes;
use super::objects::{Device, Timed};
use super::types::{
    AT_NEAREST_REFRESH_CYCLE, AT_RELATIVE_TIME, ERROR_QUEUE_FULL, PresentId2, TimingInfo, TimingsInfo,
};
use crate::layer::logic::{GoogleTime, Present, Query, QueueFull, Serial, Stages, Target};
use crate::sys::now;
use crate::timing::Time;

/// Which of several swapchains' results the call returns, by the specification's order.
const PRECEDENCE: [vk::Result; 6] = [
    vk::Result::ERROR_DEVICE_LOST,
    vk::Result::ERROR_SURFACE_LOST_KHR,
    vk::Result::ERROR_OUT_OF_DATE_KHR,
    ERROR_QUEUE_FULL,
    vk::Result::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT,
    vk::Result::SUBOPTIMAL_KHR,
];

/// What has been done about one swapchain before the driver is called.
enum Part {
    Foreign,
    Described(Timed, Option<Serial>),
    /// Its result queue is full, so the driver does not see it.
    Refused,
}

impl Part {
    fn is_passed(&self) -> bool {
        !matches!(self, Self::Refused)
    }
}

/// The call's arrays, each empty or with an element for every swapchain.
struct Arrays<'a> {
    swapchains: &'a [vk::SwapchainKHR],
    images: &'a [u32],
    ids: &'a [u64],
    ids2: &'a [u64],
    google: &'a [vk::PresentTimeGOOGLE],
    timings: &'a [TimingInfo],
    modes: &'a [vk::PresentModeKHR],
    fences: &'a [vk::Fence],
}

impl<'a> Arrays<'a> {
    /// # Safety
    /// `info` is valid, and `chain` is its chain.
    unsafe fn read(info: &'a vk::PresentInfoKHR, chain: Chain<'a>) -> Self {
        macro_rules! elements {
            ($structure:ty, $field:ident) => {
                chain.find::<$structure>().map_or(&[][..], |found| {
                    // SAFETY: the caller's promise.
                    unsafe { array(found.$field, found.swapchain_count) }
                })
            };
        }
        // SAFETY: the caller's promise.
        let (swapchains, images) = unsafe {
            (
                array(info.p_swapchains, info.swapchain_count),
                array(info.p_image_indices, info.swapchain_count),
            )
        };
        Self {
            swapchains,
            images,
            ids: elements!(vk::PresentIdKHR, p_present_ids),
            ids2: elements!(PresentId2, p_present_ids),
            google: elements!(vk::PresentTimesInfoGOOGLE, p_times),
            timings: elements!(TimingsInfo, p_timing_infos),
            modes: elements!(vk::SwapchainPresentModeInfoEXT, p_present_modes),
            fences: elements!(vk::SwapchainPresentFenceInfoEXT, p_fences),
        }
    }

    fn present(&self, index: usize, called: Time) -> Present {
        let timing = self.timings.get(index);
        Present {
            image: self.images[index],
            called,
            mode: self.modes.get(index).copied().and_then(modes::scheduled),
            id: self.ids.get(index).max(self.ids2.get(index)).copied().unwrap_or(0),
            google: (self.google.get(index)).map(|time| GoogleTime {
                id: time.present_id,
                desired: Time::from_nanos(time.desired_present_time),
            }),
            target: timing.and_then(target),
            query: timing.and_then(query),
        }
    }
}

/// Every time domain of ours is `CLOCK_MONOTONIC`, so the domain plays no part.
fn target(timing: &TimingInfo) -> Option<Target> {
    let nearest = timing.flags & AT_NEAREST_REFRESH_CYCLE != 0;
    match timing.target_time {
        0 => None,
        nanos if timing.flags & AT_RELATIVE_TIME != 0 => Some(Target::After { span: span(nanos), nearest }),
        nanos => Some(Target::At { time: Time::from_nanos(nanos), nearest }),
    }
}

fn query(timing: &TimingInfo) -> Option<Query> {
    let stages = Stages::from_bits_truncate(timing.present_stage_queries);
    (!stages.is_empty()).then_some(Query {
        stages,
        target: timing.target_time,
        domain_id: timing.time_domain_id,
    })
}

pub unsafe extern "system" fn present(queue: vk::Queue, info: &vk::PresentInfoKHR) -> vk::Result {
    let called = now();
    entry(|| {
        let device = Device::of(queue)?;
        // SAFETY: valid usage.
        let (chain, arrays) = unsafe {
            let chain = Chain::new(info.p_next);
            (chain, Arrays::read(info, chain))
        };
        let _turn = device.hold(queue);
        let describe = |(index, &swapchain)| {
            let Some(timed) = device.timed(swapchain) else { return Part::Foreign };
            match timed.link.with(|session| session.present(timed.key, &arrays.present(index, called))) {
                Ok(serial) => Part::Described(timed, serial),
                Err(QueueFull) => Part::Refused,
            }
        };
        let parts: Vec<_> = arrays.swapchains.iter().enumerate().map(describe).collect();

        let passed = call_driver(&device, queue, info, chain, &arrays, &parts);
        let mut from_driver = passed.iter().flatten().copied();
        let results: Vec<_> = (parts.iter())
            .map(|part| match (part.is_passed(), &passed) {
                (_, Err(error)) => conclude(part, *error),
                (true, _) => conclude(part, from_driver.next().unwrap_or(vk::Result::ERROR_UNKNOWN)),
                (false, _) => ERROR_QUEUE_FULL,
            })
            .collect();
        if !info.p_results.is_null() {
            // SAFETY: valid usage.
            unsafe { slice::from_raw_parts_mut(info.p_results, results.len()) }.copy_from_slice(&results);
        }
        signal_fences(&device, queue, &arrays, &parts, &results)?;
        let unranked =
            results.iter().copied().find(|result| is_error(*result) && !PRECEDENCE.contains(result));
        unranked.or(PRECEDENCE.into_iter().find(|result| results.contains(result))).map_or(Ok(()), Err)
    })
}

/// Presents all but the refused swapchains, and gives a result for each of them.
fn call_driver(
    device: &Device,
    queue: vk::Queue,
    info: &vk::PresentInfoKHR,
    chain: Chain,
    arrays: &Arrays,
    parts: &[Part],
) -> VkResult<Vec<vk::Result>> {
    let passed = (0..parts.len()).filter(|&index| parts[index].is_passed());
    let (swapchains, images): (Vec<_>, Vec<_>) =
        passed.map(|index| (arrays.swapchains[index], arrays.images[index])).unzip();
    if swapchains.is_empty() {
        // SAFETY: valid usage.
        let semaphores = unsafe { array(info.p_wait_semaphores, info.wait_semaphore_count) };
        let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; semaphores.len()];
        let consume = vk::SubmitInfo::default().wait_dst_stage_mask(&stages).wait_semaphores(semaphores);
        return submit_own(device, queue, consume, vk::Fence::null()).map(|()| Vec::new());
    }
    let edited = edit_chain(device, chain, parts)?;
    // A driver that fails early may leave these as they are.
    let unset = vk::Result::from_raw(i32::MAX);
    let mut results = vec![unset; swapchains.len()];
    let passed = vk::PresentInfoKHR { p_next: edited.head(), ..*info };
    let passed = passed.swapchains(&swapchains).image_indices(&images).results(&mut results);
    // SAFETY: the app's arguments, less what the layer has dealt with.
    let overall = unsafe { below(device.next.present)?(queue, &passed) };
    let unexplained = !results.contains(&overall);
    for result in results.iter_mut().filter(|result| **result == unset || (unexplained && is_error(overall)))
    {
        *result = overall;
    }
    Ok(results)
}

/// Takes out what the layer provides, except where the driver has it and a foreign swapchain needs it.
fn edit_chain<'a>(device: &Device, chain: Chain<'a>, parts: &[Part]) -> VkResult<Edited<'a>> {
    let is_foreign = |part: &Part| matches!(part, Part::Foreign);
    let needed = if parts.iter().any(is_foreign) { device.native } else { Extensions::empty() };
    let shared = if parts.iter().all(is_foreign) { Edit::Keep } else { Edit::Own };
    let narrowed = if parts.iter().all(Part::is_passed) { Edit::Keep } else { Edit::Own };
    let provided = |owners| if needed.intersects(owners) { shared } else { Edit::Remove };
    let mut edited = chain.edit(|s_type| match s_type {
        StructureType::PRESENT_TIMES_INFO_GOOGLE => provided(Extensions::DISPLAY_TIMING),
        StructureType::PRESENT_ID_KHR => provided(Extensions::PRESENT_ID),
        PresentId2::STRUCTURE_TYPE => provided(Extensions::PRESENT_ID_2),
        TimingsInfo::STRUCTURE_TYPE => provided(Extensions::PRESENT_TIMING),
        StructureType::SWAPCHAIN_PRESENT_MODE_INFO_EXT => provided(Extensions::MAINTENANCE),
        StructureType::SWAPCHAIN_PRESENT_FENCE_INFO_EXT
            if !device.native.intersects(Extensions::MAINTENANCE) =>
        {
            Edit::Remove
        }
        StructureType::SWAPCHAIN_PRESENT_FENCE_INFO_EXT
        | StructureType::PRESENT_REGIONS_KHR
        | StructureType::DEVICE_GROUP_PRESENT_INFO_KHR => narrowed,
        _ => Edit::Keep,
    })?;
    if shared == Edit::Own && !needed.is_empty() || narrowed == Edit::Own {
        narrow(&mut edited, parts);
    }
    Ok(edited)
}

/// Drops the elements of refused swapchains, and blanks the timing of our own for the driver.
fn narrow(edited: &mut Edited, parts: &[Part]) {
    fn by_part<T>(parts: &[Part], ours: impl Fn(T) -> T) -> impl Fn(usize, T) -> Option<T> {
        move |index, element| match parts.get(index)? {
            Part::Foreign => Some(element),
            Part::Described(..) => Some(ours(element)),
            Part::Refused => None,
        }
    }
    let untimed = |timing| TimingInfo { flags: 0, target_time: 0, present_stage_queries: 0, ..timing };
    // SAFETY: each structure type is given with the type of its elements.
    unsafe {
        edited.rewrite(
            StructureType::PRESENT_TIMES_INFO_GOOGLE,
            by_part(parts, |_| vk::PresentTimeGOOGLE::default()),
        );
        edited.rewrite(StructureType::PRESENT_ID_KHR, by_part(parts, |_| 0u64));
        edited.rewrite(PresentId2::STRUCTURE_TYPE, by_part(parts, |_| 0u64));
        edited.rewrite(TimingsInfo::STRUCTURE_TYPE, by_part(parts, untimed));
        edited
            .rewrite(StructureType::SWAPCHAIN_PRESENT_MODE_INFO_EXT, by_part(parts, |_| modes::DRIVER_MODE));
        edited.rewrite(
            StructureType::SWAPCHAIN_PRESENT_FENCE_INFO_EXT,
            by_part(parts, |fence: vk::Fence| fence),
        );
        edited.rewrite(
            StructureType::PRESENT_REGIONS_KHR,
            by_part(parts, |region: vk::PresentRegionKHR| region),
        );
        edited.rewrite(StructureType::DEVICE_GROUP_PRESENT_INFO_KHR, by_part(parts, |mask: u32| mask));
    }
}

/// Withdraws a frame that the driver did not commit, and gives the result that the app should see.
fn conclude(part: &Part, result: vk::Result) -> vk::Result {
    let Part::Described(Timed { link, key, retired }, serial) = part else { return result };
    if is_error(result) {
        if let Some(serial) = *serial {
            link.announce(|session| {
                session.cancel(*key, serial, result == vk::Result::ERROR_OUT_OF_DATE_KHR)
            });
        }
        let _ = link.poll(|_| ());
    } else if retired.load(Ordering::Relaxed) {
        link.announce(|session| session.retire(*key, now()));
    }
    if link.is_lost() { vk::Result::ERROR_SURFACE_LOST_KHR } else { result }
}

/// Signals the present fences that the driver has not seen, after all that the queue holds.
fn signal_fences(
    device: &Device,
    queue: vk::Queue,
    arrays: &Arrays,
    parts: &[Part],
    results: &[vk::Result],
) -> VkResult<()> {
    let has_maintenance = device.native.intersects(Extensions::MAINTENANCE);
    for ((&fence, part), result) in arrays.fences.iter().zip(parts).zip(results) {
        let enqueued = !is_error(*result) || PRECEDENCE[1..].contains(result);
        if !fence.is_null() && enqueued && !(has_maintenance && part.is_passed()) {
            submit_own(device, queue, vk::SubmitInfo::default(), fence)?;
        }
    }
    Ok(())
}
