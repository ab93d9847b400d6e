//! `--gpu-time`: puts a timestamp query around each batch on a queue that presents, and reads the results later
//! without waiting. <https://registry.khronos.org/vulkan/specs/latest/html/vkspec.html#queries-timestamps>

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::Mutex;

use ash::prelude::VkResult;
use ash::vk::{self, Handle, PipelineStageFlags, TimeDomainKHR};

use super::types::SetDeviceLoaderData;
use crate::layer::lock;
use crate::layer::logic::{GpuClock, GpuWork};
use crate::sys::now;
use crate::timing::Time;

/// The most batches that can await their results on one queue. A frame that needs more is not measured.
const MAX_BATCHES: u32 = 1_024;

/// Two queries, and the command buffers that write them before and after a batch.
#[derive(Clone, Copy)]
pub struct Bracket {
    first_query: u32,
    pub before: vk::CommandBuffer,
    pub after: vk::CommandBuffer,
}

#[derive(Default)]
struct FrameBatches {
    brackets: Vec<Bracket>,
    is_incomplete: bool,
}

struct PresentedFrame {
    batches: FrameBatches,
    present: Time,
    /// Signalled when the batches are done, and so their brackets can be read and used again.
    fence: vk::Fence,
}

struct QueueTimer {
    commands: vk::CommandPool,
    queries: vk::QueryPool,
    bracket_count: u32,
    free: Vec<Bracket>,
    current: FrameBatches,
    presented: VecDeque<PresentedFrame>,
}

pub struct GpuTimer {
    /// The next layer's functions.
    pub device: ash::Device,
    pub set_loader_data: SetDeviceLoaderData,
    /// Only if the driver can read its device's clock.
    pub calibrate: Option<vk::PFN_vkGetCalibratedTimestampsKHR>,
    /// The family and clock of each queue that can write timestamps.
    pub queues: BTreeMap<vk::Queue, (u32, GpuClock)>,
    pub timers: QueueTimers,
}

/// A timer for each queue that has presented.
#[derive(Default)]
pub struct QueueTimers(Mutex<BTreeMap<vk::Queue, QueueTimer>>);

impl GpuTimer {
    /// A bracket for the next batch on `queue`. `can_bracket` is false for a batch that must stay as it is.
    pub fn bracket(&self, queue: vk::Queue, can_bracket: bool) -> Option<Bracket> {
        let mut timers = lock(&self.timers.0);
        let timer = timers.get_mut(&queue)?;
        let bracket =
            can_bracket.then(|| timer.free.pop().or_else(|| self.new_bracket(timer).ok())).flatten();
        timer.current.brackets.extend(bracket);
        timer.current.is_incomplete |= bracket.is_none();
        bracket
    }

    /// After a failed submission some queries may never be written.
    pub fn abandon_frame(&self, queue: vk::Queue) {
        lock(&self.timers.0).entry(queue).and_modify(|timer| timer.current.is_incomplete = true);
    }

    fn new_bracket(&self, timer: &mut QueueTimer) -> VkResult<Bracket> {
        if timer.bracket_count == MAX_BATCHES {
            return Err(vk::Result::ERROR_TOO_MANY_OBJECTS);
        }
        let Self { device, .. } = self;
        let first_query = timer.bracket_count * 2;
        let info =
            vk::CommandBufferAllocateInfo::default().command_pool(timer.commands).command_buffer_count(2);
        // SAFETY: the pools are the layer's own, and locked. A new dispatchable object needs the loader's pointer:
        // https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#creating-new-dispatchable-objects
        let buffers = unsafe {
            let buffers = device.allocate_command_buffers(&info)?;
            let stages = [PipelineStageFlags::TOP_OF_PIPE, PipelineStageFlags::BOTTOM_OF_PIPE];
            for ((&buffer, stage), query) in buffers.iter().zip(stages).zip(first_query..) {
                (self.set_loader_data)(device.handle(), buffer.as_raw() as *mut _).result()?;
                device.begin_command_buffer(buffer, &Default::default())?;
                device.cmd_reset_query_pool(buffer, timer.queries, query, 1);
                device.cmd_write_timestamp(buffer, stage, timer.queries, query);
                device.end_command_buffer(buffer)?;
            }
            buffers
        };
        timer.bracket_count += 1;
        Ok(Bracket { first_query, before: buffers[0], after: buffers[1] })
    }

    fn new_timer(&self, family: u32) -> VkResult<QueueTimer> {
        let pool_info = vk::CommandPoolCreateInfo::default().queue_family_index(family);
        let query_info = vk::QueryPoolCreateInfo::default()
            .query_type(vk::QueryType::TIMESTAMP)
            .query_count(MAX_BATCHES * 2);
        // SAFETY: the device has a queue of this family, and nothing else uses the pool that is destroyed.
        let (commands, queries) = unsafe {
            let commands = self.device.create_command_pool(&pool_info, None)?;
            let queries = self.device.create_query_pool(&query_info, None);
            (commands, queries.inspect_err(|_| self.device.destroy_command_pool(commands, None))?)
        };
        Ok(QueueTimer {
            commands,
            queries,
            bracket_count: 0,
            free: Vec::new(),
            current: FrameBatches::default(),
            presented: VecDeque::new(),
        })
    }

    /// Ends the frame on `queue`, which no other thread may be using. Returns the frames that the GPU has finished.
    pub fn end_frame(&self, queue: vk::Queue, present: Time) -> Vec<GpuWork> {
        let Some(&(family, clock)) = self.queues.get(&queue) else { return Vec::new() };
        let mut timers = lock(&self.timers.0);
        let Some(timer) = timers.get_mut(&queue) else {
            timers.extend(self.new_timer(family).map(|timer| (queue, timer)));
            return Vec::new();
        };
        let batches = mem::take(&mut timer.current);
        if !batches.brackets.is_empty() {
            timer.presented.extend(self.submit_fence(queue).map(|fence| PresentedFrame {
                batches,
                present,
                fence,
            }));
        }
        let mut finished = Vec::new();
        // SAFETY: the fence is the layer's own.
        let is_done =
            |frame: &&PresentedFrame| unsafe { self.device.get_fence_status(frame.fence) } == Ok(true);
        while let Some(frame) = timer.presented.front().filter(is_done) {
            // SAFETY: a fence that is signalled is no longer in use.
            unsafe { self.device.destroy_fence(frame.fence, None) };
            finished.extend(self.read(timer.queries, frame, clock));
            timer.free.extend(&frame.batches.brackets);
            timer.presented.pop_front();
        }
        finished
    }

    fn submit_fence(&self, queue: vk::Queue) -> VkResult<vk::Fence> {
        // SAFETY: the fence is new, and the caller has the queue to itself.
        unsafe {
            let fence = self.device.create_fence(&Default::default(), None)?;
            let submitted = self.device.queue_submit(queue, &[], fence);
            submitted.inspect_err(|_| self.device.destroy_fence(fence, None)).map(|()| fence)
        }
    }

    fn read(&self, queries: vk::QueryPool, frame: &PresentedFrame, clock: GpuClock) -> Option<GpuWork> {
        if frame.batches.is_incomplete {
            return None;
        }
        let read_bracket = |bracket: &Bracket| {
            let mut stamps = [0u64; 2];
            let flags = vk::QueryResultFlags::TYPE_64;
            // SAFETY: both queries have been written, as the frame's fence is signalled.
            unsafe { self.device.get_query_pool_results(queries, bracket.first_query, &mut stamps, flags) }
                .ok()?;
            Some(stamps)
        };
        let stamps: Option<Vec<_>> = frame.batches.brackets.iter().map(read_bracket).collect();
        clock.work(frame.present, &stamps?, self.calibration())
    }

    fn calibration(&self) -> Option<(u64, Time)> {
        let info = vk::CalibratedTimestampInfoKHR::default().time_domain(TimeDomainKHR::DEVICE);
        let (mut stamp, mut deviation) = (0, 0);
        let before = now();
        // SAFETY: the extension is enabled, and the driver lists this time domain.
        unsafe { self.calibrate?(self.device.handle(), 1, &info, &mut stamp, &mut deviation) }
            .result()
            .ok()?;
        Some((stamp, before + (now() - before) / 2))
    }

    /// Call just before the device is destroyed.
    pub fn destroy(&self) {
        // SAFETY: no other thread uses the device any more, and once it is idle nothing uses the layer's objects.
        unsafe {
            let _ = self.device.device_wait_idle();
            for timer in mem::take(&mut *lock(&self.timers.0)).into_values() {
                timer.presented.iter().for_each(|frame| self.device.destroy_fence(frame.fence, None));
                self.device.destroy_command_pool(timer.commands, None);
                self.device.destroy_query_pool(timer.queries, None);
            }
        }
    }
}
