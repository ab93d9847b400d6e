//! Releasing images, also for a driver without swapchain maintenance.
//!
//! Such a driver cannot take an image back, so we keep it for the next acquire. Signalling that
//! acquire's semaphore takes a queue, which is why the app's own uses of that queue pass through here.

use std::slice;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use super::extensions::Extensions;
use super::ffi::{array, below, entry};
use super::objects::Device;
use crate::layer::lock;

pub unsafe extern "system" fn release(
    handle: vk::Device,
    info: &vk::ReleaseSwapchainImagesInfoEXT,
) -> vk::Result {
    entry(|| {
        let device = Device::of(handle)?;
        // SAFETY: valid usage.
        let images = unsafe { array(info.p_image_indices, info.image_index_count) };
        if device.native.intersects(Extensions::MAINTENANCE) {
            // SAFETY: the app's arguments, passed on.
            unsafe { below(device.next.release)?(handle, info) }.result()?;
        } else if let Some(swapchain) = device.swapchains.get(info.swapchain) {
            lock(&swapchain.spare).extend(images);
        }
        let Some(timed) = device.timed(info.swapchain) else { return Ok(()) };
        timed.link.with(|session| {
            let swapchain = session.ledger.swapchain(timed.key)?;
            for &image in images {
                swapchain.release(image);
            }
            Ok(())
        })
    })
}

/// Acquires an image that we have kept, if there is one.
pub fn reacquire(device: &Device, info: &vk::AcquireNextImageInfoKHR, index: &mut u32) -> Option<vk::Result> {
    let queue = device.borrowed_queue.as_ref()?.handle;
    let swapchain = device.swapchains.get(info.swapchain)?;
    let mut spare = lock(&swapchain.spare);
    *index = *spare.last()?;
    let semaphores = if info.semaphore.is_null() { &[] } else { slice::from_ref(&info.semaphore) };
    let _turn = device.hold(queue);
    let signalled =
        submit_own(device, queue, vk::SubmitInfo::default().signal_semaphores(semaphores), info.fence);
    Some(signalled.map(|()| spare.pop()).err().unwrap_or(vk::Result::SUCCESS))
}

/// Submits a batch without commands, on a queue that no other thread is using.
pub fn submit_own(
    device: &Device,
    queue: vk::Queue,
    batch: vk::SubmitInfo,
    fence: vk::Fence,
) -> VkResult<()> {
    // SAFETY: the batch and the fence hold only objects that the app gave us to signal or wait for.
    unsafe { below(device.next.submit)?(queue, 1, &batch, fence) }.result()
}

/// Defines a queue command that only waits for its turn.
macro_rules! in_turn {
    ($name:ident($($argument:ident: $type:ty),*)) => {
        pub unsafe extern "system" fn $name(queue: vk::Queue, $($argument: $type),*) -> vk::Result {
            entry(|| {
                let device = Device::of(queue)?;
                let _turn = device.hold(queue);
                // SAFETY: the app's arguments, passed on.
                unsafe { below(device.next.$name)?(queue, $($argument),*) }.result()
            })
        }
    };
}

in_turn!(submit(count: u32, batches: *const vk::SubmitInfo, fence: vk::Fence));
in_turn!(submit2(count: u32, batches: *const vk::SubmitInfo2, fence: vk::Fence));
in_turn!(bind_sparse(count: u32, batches: *const vk::BindSparseInfo, fence: vk::Fence));
in_turn!(queue_wait_idle());

pub unsafe extern "system" fn device_wait_idle(handle: vk::Device) -> vk::Result {
    entry(|| {
        let device = Device::of(handle)?;
        let _turn = device.borrowed_queue.as_ref().map(|queue| lock(&queue.turn));
        // SAFETY: the app's argument, passed on.
        unsafe { below(device.next.wait_idle)?(handle) }.result()
    })
}
