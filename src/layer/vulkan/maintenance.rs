//! Releases acquired images, and emulates that for a driver without swapchain maintenance.
//!
//! Such a driver cannot take an image back, so the layer keeps it for the next acquire. Signalling that
//! acquire's semaphore needs a queue, so the layer borrows one and locks it around the app's own calls.
//! <https://registry.khronos.org/vulkan/specs/latest/man/html/VK_EXT_swapchain_maintenance1.html>

use std::slice;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use super::extensions::Extensions;
use super::ffi::{entry_point, require, slice_from_raw};
use super::objects::DeviceData;
use crate::layer::lock;

/// Returns images to the driver if it can take them, and otherwise keeps them for the next acquire.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkReleaseSwapchainImagesKHR.html>
pub unsafe extern "system" fn release(
    handle: vk::Device,
    info: &vk::ReleaseSwapchainImagesInfoEXT,
) -> vk::Result {
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        // SAFETY: valid usage.
        let images = unsafe { slice_from_raw(info.p_image_indices, info.image_index_count) };
        if device.native.intersects(Extensions::MAINTENANCE) {
            // SAFETY: the app's arguments, passed on.
            unsafe { require(device.next.release)?(handle, info) }.result()?;
        } else if let Some(swapchain) = device.swapchains.get(info.swapchain) {
            lock(&swapchain.released_images).extend(images);
        }
        let Some(managed) = device.managed_swapchain(info.swapchain) else { return Ok(()) };
        managed.connection.with_state(|state| {
            let swapchain = state.tracker.swapchain(managed.key)?;
            for &image in images {
                swapchain.release(image);
            }
            Ok(())
        })
    })
}

/// Acquires an image that the app released earlier, or returns `None` if the layer holds none.
pub fn acquire_released_image(
    device: &DeviceData,
    info: &vk::AcquireNextImageInfoKHR,
    index: &mut u32,
) -> Option<vk::Result> {
    let queue = device.borrowed_queue.as_ref()?.handle;
    let swapchain = device.swapchains.get(info.swapchain)?;
    let mut released_images = lock(&swapchain.released_images);
    *index = *released_images.last()?;
    let semaphores = if info.semaphore.is_null() { &[] } else { slice::from_ref(&info.semaphore) };
    let _queue_guard = device.lock_queue(queue);
    let signal = vk::SubmitInfo::default().signal_semaphores(semaphores);
    if let Err(error) = submit_empty_batch(device, queue, signal, info.fence) {
        return Some(error);
    }
    released_images.pop();
    Some(vk::Result::SUCCESS)
}

/// Submits a batch without command buffers. No other thread may be using `queue`.
pub fn submit_empty_batch(
    device: &DeviceData,
    queue: vk::Queue,
    batch: vk::SubmitInfo,
    fence: vk::Fence,
) -> VkResult<()> {
    // SAFETY: the batch and the fence hold only objects that the app passed in to be signalled or waited on.
    unsafe { require(device.next.submit)?(queue, 1, &batch, fence) }.result()
}
