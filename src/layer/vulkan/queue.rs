//! The commands that use a queue. The layer notes submissions, times waits, and locks the queue if it has borrowed it.
//!
//! Access to a queue must be externally synchronised:
//! <https://registry.khronos.org/vulkan/specs/latest/man/html/vkQueueSubmit.html>

use ash::prelude::VkResult;
use ash::vk;

use super::chain::Chain;
use super::ffi::{entry_point, require, slice_from_raw};
use super::frame_start;
use super::objects::DeviceData;
use super::timed_calls::TimedCall;
use crate::layer::lock;
use crate::layer::logic::CallKind;

/// What `VkSubmitInfo` and `VkSubmitInfo2` have in common.
trait Batch: Copy {
    type Command: Copy;

    /// The batch's array of command buffers, and its length.
    fn commands(&mut self) -> (&mut *const Self::Command, &mut u32);
    fn command(buffer: vk::CommandBuffer) -> Self::Command;

    /// Whether command buffers can be added: not if it is protected, or has a device mask for each.
    ///
    /// # Safety
    /// The batch is valid.
    unsafe fn takes_more_commands(&self) -> bool;
}

impl Batch for vk::SubmitInfo<'_> {
    type Command = vk::CommandBuffer;

    fn commands(&mut self) -> (&mut *const Self::Command, &mut u32) {
        (&mut self.p_command_buffers, &mut self.command_buffer_count)
    }

    fn command(buffer: vk::CommandBuffer) -> Self::Command {
        buffer
    }

    unsafe fn takes_more_commands(&self) -> bool {
        // SAFETY: guaranteed by the caller.
        let chain = unsafe { Chain::new(self.p_next) };
        chain.find::<vk::DeviceGroupSubmitInfo>().is_none()
            && chain.find::<vk::ProtectedSubmitInfo>().is_none_or(|info| info.protected_submit == vk::FALSE)
    }
}

impl<'a> Batch for vk::SubmitInfo2<'a> {
    type Command = vk::CommandBufferSubmitInfo<'a>;

    fn commands(&mut self) -> (&mut *const Self::Command, &mut u32) {
        (&mut self.p_command_buffer_infos, &mut self.command_buffer_info_count)
    }

    fn command(buffer: vk::CommandBuffer) -> Self::Command {
        vk::CommandBufferSubmitInfo::default().command_buffer(buffer)
    }

    unsafe fn takes_more_commands(&self) -> bool {
        !self.flags.contains(vk::SubmitFlags::PROTECTED)
    }
}

/// Passes batches to `driver`, under `--gpu-time` each between two timestamps.
///
/// # Safety
/// The batches are valid.
unsafe fn submit_batches<B: Batch>(
    device: &DeviceData,
    queue: vk::Queue,
    batches: &[B],
    driver: impl FnOnce(&[B]) -> vk::Result,
) -> VkResult<()> {
    let has_commands = |mut batch: B| *batch.commands().1 > 0;
    if batches.iter().copied().any(has_commands) {
        frame_start::before_submit(device, queue);
    }
    let _queue_guard = device.lock_queue(queue);
    let Some(timer) = &device.gpu_timer else { return driver(batches).result() };
    let mut batches = batches.to_vec();
    let mut command_arrays = Vec::new();
    for batch in batches.iter_mut().filter(|batch| has_commands(**batch)) {
        // SAFETY: guaranteed by the caller.
        let Some(bracket) = timer.bracket(queue, unsafe { batch.takes_more_commands() }) else { continue };
        let (first, count) = batch.commands();
        // SAFETY: guaranteed by the caller.
        let own = unsafe { slice_from_raw(*first, *count) };
        let commands = [&[B::command(bracket.before)], own, &[B::command(bracket.after)]].concat();
        (*first, *count) = (commands.as_ptr(), commands.len() as u32);
        command_arrays.push(commands);
    }
    driver(&batches).result().inspect_err(|_| timer.abandon_frame(queue))
}

macro_rules! submit_hook {
    ($name:ident, $batch:ty) => {
        pub unsafe extern "system" fn $name(
            queue: vk::Queue,
            count: u32,
            batches: *const $batch,
            fence: vk::Fence,
        ) -> vk::Result {
            entry_point(|| {
                let device = DeviceData::lookup(queue)?;
                let next = require(device.next.$name)?;
                // SAFETY: valid usage. The driver gets as many batches as the app gave.
                unsafe {
                    let batches = slice_from_raw(batches, count);
                    submit_batches(&device, queue, batches, |batches| {
                        next(queue, count, batches.as_ptr(), fence)
                    })
                }
            })
        }
    };
}

submit_hook!(submit, vk::SubmitInfo);
submit_hook!(submit2, vk::SubmitInfo2);

/// Defines a hook that times a queue command.
macro_rules! timed_queue_hook {
    ($kind:ident: $name:ident($($argument:ident: $type:ty),*)) => {
        pub unsafe extern "system" fn $name(queue: vk::Queue, $($argument: $type),*) -> vk::Result {
            entry_point(|| {
                let device = DeviceData::lookup(queue)?;
                let _call = TimedCall::begin(CallKind::$kind);
                let _queue_guard = device.lock_queue(queue);
                // SAFETY: the app's arguments, passed on.
                unsafe { require(device.next.$name)?(queue, $($argument),*) }.result()
            })
        }
    };
}

timed_queue_hook!(Memory: bind_sparse(count: u32, batches: *const vk::BindSparseInfo, fence: vk::Fence));
timed_queue_hook!(GpuWait: queue_wait_idle());

/// Takes the borrowed queue's lock, because this command uses every queue of the device:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkDeviceWaitIdle.html>
pub unsafe extern "system" fn device_wait_idle(handle: vk::Device) -> vk::Result {
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let _call = TimedCall::begin(CallKind::GpuWait);
        let _queue_guard = device.borrowed_queue.as_ref().map(|queue| lock(&queue.mutex));
        // SAFETY: the app's argument, passed on.
        unsafe { require(device.next.wait_idle)?(handle) }.result()
    })
}
