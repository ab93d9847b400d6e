//! Builds the `pNext` chain of a `vkQueuePresentKHR` and makes the call.

use std::ptr;
use std::sync::atomic::Ordering;

use ash::vk::{self, Handle};

use super::types::{PresentId2, TimingInfo, TimingsInfo};
use super::{
    FIRST_PIXEL_OUT, PRESENT_ID, PRESENT_ID2, Swapchain, ffi, now, push_front, zeroed, zeroed_with_type,
};

const PRESENT_TIMING_INFO: vk::StructureType = vk::StructureType::from_raw(1000208004);

/// One swapchain's arguments to a present, besides its image.
#[derive(Clone, Copy, Default)]
pub struct PresentArgs {
    pub id: u64,
    pub display_timing: Option<vk::PresentTimeGOOGLE>,
    pub present_timing: Option<TimingInfo>,
    pub mode: Option<vk::PresentModeKHR>,
    pub fence: vk::Fence,
    /// For presenting an image again after a failed present has consumed its semaphore.
    pub no_wait_semaphore: bool,
}

impl PresentArgs {
    pub fn id(id: u64) -> Self {
        Self { id, ..Self::default() }
    }

    /// Adds a `VkPresentTimeGOOGLE` with the same id. A time of 0 asks for a record without setting a target.
    ///
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimeGOOGLE.html>
    pub fn desired_time(self, desired_present_time: u64) -> Self {
        let time = vk::PresentTimeGOOGLE { present_id: self.id as u32, desired_present_time };
        Self { display_timing: Some(time), ..self }
    }

    /// Adds a `VkPresentTimingInfoEXT`.
    ///
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingInfoEXT.html>
    pub fn timing_info(self, flags: u32, target_time: u64, present_stage_queries: u32) -> Self {
        let info = TimingInfo {
            flags,
            target_time,
            present_stage_queries,
            target_time_domain_present_stage: FIRST_PIXEL_OUT,
            ..zeroed_with_type(PRESENT_TIMING_INFO)
        };
        Self { present_timing: Some(info), ..self }
    }

    /// Adds a `VkPresentTimingInfoEXT` with no target.
    pub fn query_stages(self, stages: u32) -> Self {
        self.timing_info(0, 0, stages)
    }
}

/// Presents an image of each swapchain in one call, and returns the call's result and each swapchain's.
/// Every swapchain must have the same kinds of arguments.
pub fn present_together(presents: &[(&Swapchain, u32, PresentArgs)]) -> (vk::Result, Vec<vk::Result>) {
    let gpu = presents[0].0.gpu;
    let handles: Vec<_> = presents.iter().map(|(swapchain, ..)| swapchain.handle).collect();
    let images: Vec<_> = presents.iter().map(|&(_, image, _)| image).collect();
    let semaphores: Vec<_> = presents
        .iter()
        .filter(|(.., args)| !args.no_wait_semaphore)
        .map(|&(swapchain, image, _)| swapchain.render_semaphore(image))
        .collect();
    let all_args = || presents.iter().map(|(.., args)| args);
    let ids: Vec<_> = all_args().map(|args| args.id).collect();
    let times: Vec<_> = all_args().filter_map(|args| args.display_timing).collect();
    let timings: Vec<_> = all_args().filter_map(|args| args.present_timing).collect();
    let modes: Vec<_> = all_args().filter_map(|args| args.mode).collect();
    let fences: Vec<_> = all_args().map(|args| args.fence).collect();
    let device_masks = vec![1; presents.len()];

    let swapchain_count = presents.len() as u32;
    let mut id_info = vk::PresentIdKHR::default().present_ids(&ids);
    let mut id2_info = PresentId2 { swapchain_count, p_present_ids: ids.as_ptr(), ..zeroed() };
    let mut times_info = vk::PresentTimesInfoGOOGLE::default().times(&times);
    let mut timings_info = TimingsInfo { swapchain_count, p_timing_infos: timings.as_ptr(), ..zeroed() };
    let mut mode_info = vk::SwapchainPresentModeInfoEXT::default().present_modes(&modes);
    let mut fence_info = vk::SwapchainPresentFenceInfoEXT::default().fences(&fences);
    let mut group_info = vk::DeviceGroupPresentInfoKHR::default()
        .mode(vk::DeviceGroupPresentModeFlagsKHR::LOCAL)
        .device_masks(&device_masks);
    let mut head = ptr::null();
    if gpu.is_enabled(PRESENT_ID2) {
        push_front(&mut head, &mut id2_info);
    } else if gpu.is_enabled(PRESENT_ID) {
        push_front(&mut head, &mut id_info);
    }
    if !times.is_empty() {
        push_front(&mut head, &mut times_info);
    }
    if !timings.is_empty() {
        push_front(&mut head, &mut timings_info);
    }
    if !modes.is_empty() {
        push_front(&mut head, &mut mode_info);
    }
    if fences.iter().any(|fence| !fence.is_null()) {
        push_front(&mut head, &mut fence_info);
    }
    // A structure for the driver comes first, so that the layer has to copy it to remove the ones after it.
    push_front(&mut head, &mut group_info);
    let after_group_info = group_info.p_next;

    let mut results = vec![vk::Result::ERROR_UNKNOWN; presents.len()];
    let info = vk::PresentInfoKHR { p_next: head, ..Default::default() };
    let info =
        info.wait_semaphores(&semaphores).swapchains(&handles).image_indices(&images).results(&mut results);
    let start = now();
    let result = ffi!((gpu.swapchain_ext.fp().queue_present_khr)(gpu.queue, &info));
    gpu.last_present_nanos.store(now() - start, Ordering::Relaxed);
    assert_eq!(info.p_next, head, "the chain changed");
    assert_eq!(ffi!(ptr::read_volatile(&group_info.p_next)), after_group_info, "the chain changed");
    (result, results)
}
