//! The commands that use a queue. The layer notes submissions, and locks the queue if it has borrowed it.
//!
//! Access to a queue must be externally synchronised:
//! <https://registry.khronos.org/vulkan/specs/latest/man/html/vkQueueSubmit.html>

use ash::vk;

use super::ffi::{entry_point, require, slice_from_raw};
use super::frame_start;
use super::objects::DeviceData;
use crate::layer::lock;

/// Defines a hook that passes a queue command on. The expression says whether it submits any command buffer.
macro_rules! queue_hook {
    ($name:ident($($argument:ident: $type:ty),*), $has_commands:expr) => {
        pub unsafe extern "system" fn $name(queue: vk::Queue, $($argument: $type),*) -> vk::Result {
            entry_point(|| {
                let device = DeviceData::lookup(queue)?;
                if $has_commands {
                    frame_start::before_submit(&device, queue);
                }
                let _queue_guard = device.lock_queue(queue);
                // SAFETY: the app's arguments, passed on.
                unsafe { require(device.next.$name)?(queue, $($argument),*) }.result()
            })
        }
    };
}

queue_hook!(
    submit(count: u32, batches: *const vk::SubmitInfo, fence: vk::Fence),
    // SAFETY: valid usage.
    unsafe { slice_from_raw(batches, count) }.iter().any(|batch| batch.command_buffer_count > 0)
);
queue_hook!(
    submit2(count: u32, batches: *const vk::SubmitInfo2, fence: vk::Fence),
    // SAFETY: valid usage.
    unsafe { slice_from_raw(batches, count) }.iter().any(|batch| batch.command_buffer_info_count > 0)
);
queue_hook!(bind_sparse(count: u32, batches: *const vk::BindSparseInfo, fence: vk::Fence), false);
queue_hook!(queue_wait_idle(), false);

/// Takes the borrowed queue's lock, because this command uses every queue of the device:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkDeviceWaitIdle.html>
pub unsafe extern "system" fn device_wait_idle(handle: vk::Device) -> vk::Result {
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let _queue_guard = device.borrowed_queue.as_ref().map(|queue| lock(&queue.mutex));
        // SAFETY: the app's argument, passed on.
        unsafe { require(device.next.wait_idle)?(handle) }.result()
    })
}
