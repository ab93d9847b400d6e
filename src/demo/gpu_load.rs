//! Generates GPU load by filling a buffer repeatedly, and uses GPU timestamps to match the requested
//! duration.

use anyhow::{Context, Result};
use ash::vk;

use super::commands::{CommandBatch, CommandRecorder};
use super::gpu::{Gpu, QueueRole};
use crate::sys;
use crate::timing::Span;

const BUFFER_BYTES: u64 = 16 << 20;
/// Bounds the size of a command buffer even if the timestamps are wrong.
const MAX_PASSES: u64 = 100_000;
/// The time of a smaller fill is mostly overhead.
const MIN_MEASURABLE_BYTES: u64 = 256 << 10;

/// The load in each submission of a [`SlicedLoad`].
const SLICE: Span = Span::from_micros(500);

/// Submits load in short slices, two at a time. Many drivers have one graphics queue, on which another thread's work
/// would otherwise wait for all of it.
pub struct SlicedLoad<'a> {
    load: GpuLoad<'a>,
    batches: [CommandBatch<'a>; 2],
    /// How long a slice holds the queue, with the driver's cost for a submission.
    slice_time: Span,
}

impl<'a> SlicedLoad<'a> {
    pub fn new(gpu: &'a Gpu) -> Result<Self> {
        let batches = [CommandBatch::new(gpu)?, CommandBatch::new(gpu)?];
        Ok(Self { load: GpuLoad::new(gpu, batches.len())?, batches, slice_time: SLICE })
    }

    /// Returns once the last slice of `cost` is submitted.
    pub fn submit(&mut self, mut cost: Span) -> Result<()> {
        let mut count = 0;
        while cost > Span::ZERO {
            let (slot, start) = (count % self.batches.len(), sys::now());
            let share = (cost.as_secs_f64() / self.slice_time.as_secs_f64()).min(1.0);
            let record = |recorder: &CommandRecorder| self.load.record(recorder, slot, SLICE.mul_f64(share));
            self.batches[slot].submit(QueueRole::Render, None, record)?;
            cost -= self.slice_time;
            // With both batches busy, each submission waits for one slice. Small steps towards each such time follow
            // the median, which leaves out the waits for other threads' work.
            if count > self.batches.len() {
                let step = self.slice_time / 64;
                let is_longer = sys::now() - start > self.slice_time;
                self.slice_time = (self.slice_time + if is_longer { step } else { -step }).max(SLICE);
            }
            count += 1;
        }
        Ok(())
    }
}

pub struct GpuLoad<'a> {
    gpu: &'a Gpu,
    buffer: vk::Buffer,
    queries: vk::QueryPool,
    nanos_per_tick: f64,
    /// Selects the bits of a timestamp that are valid.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkQueueFamilyProperties.html>
    tick_mask: u64,
    nanos_per_byte: f64,
    /// How many bytes each slot's last submission filled, or 0 once its time has been measured.
    unmeasured_bytes: Vec<u64>,
}

impl<'a> GpuLoad<'a> {
    /// Measures the GPU's speed. Each frame in flight needs a slot.
    pub fn new(gpu: &'a Gpu, slots: usize) -> Result<Self> {
        let (nanos_per_tick, valid_bits) = gpu
            .timestamps
            .context("this GPU has no timestamps to measure a load by; leave out the GPU costs")?;
        let info = vk::QueryPoolCreateInfo::default()
            .query_type(vk::QueryType::TIMESTAMP)
            .query_count(2 * slots as u32);
        // SAFETY: the description is valid.
        let queries = gpu.destroy_on_drop(
            unsafe { gpu.device.create_query_pool(&info, None) }?,
            ash::Device::destroy_query_pool,
        );
        let mut gpu_load = Self {
            gpu,
            buffer: gpu.create_buffer(BUFFER_BYTES)?,
            queries,
            nanos_per_tick,
            tick_mask: u64::MAX >> (64 - valid_bits.min(64)),
            nanos_per_byte: 1.0,
            unmeasured_bytes: vec![0; slots],
        };
        // The first pass also pages the buffer in.
        let mut batch = CommandBatch::new(gpu)?;
        for _ in 0..2 {
            batch.submit(QueueRole::Render, None, |recorder| gpu_load.fill(recorder, 0, BUFFER_BYTES))?;
            batch.wait()?;
            gpu_load.nanos_per_byte = gpu_load.measure(0).unwrap_or(gpu_load.nanos_per_byte);
        }
        Ok(gpu_load)
    }

    /// Records `cost` of work. The slot's last submission must have finished.
    pub fn record(&mut self, recorder: &CommandRecorder, slot: usize, cost: Span) {
        if let Some(measured) = self.measure(slot) {
            // GPUs change their clock speed under load, so the rate is tracked. Each sample is capped and
            // smoothed, so that one preempted frame has little effect.
            self.nanos_per_byte += (measured.min(self.nanos_per_byte * 2.0) - self.nanos_per_byte) / 4.0;
        }
        let bytes = (cost.as_nanos() as f64 / self.nanos_per_byte) as u64;
        // The size of a fill must be a multiple of 4.
        // https://registry.khronos.org/vulkan/specs/latest/man/html/vkCmdFillBuffer.html
        self.fill(recorder, slot, bytes.min(MAX_PASSES * BUFFER_BYTES) & !3);
    }

    fn fill(&mut self, recorder: &CommandRecorder, slot: usize, bytes: u64) {
        let &CommandRecorder { device, commands } = recorder;
        let first_query = 2 * slot as u32;
        let stage = vk::PipelineStageFlags::BOTTOM_OF_PIPE;
        // SAFETY: the buffer is recording, and the slot's two queries are idle and reset before they are written.
        unsafe {
            device.cmd_reset_query_pool(commands, self.queries, first_query, 2);
            device.cmd_write_timestamp(commands, stage, self.queries, first_query);
            for written in (0..bytes).step_by(BUFFER_BYTES as usize) {
                recorder.fill(self.buffer, 0, BUFFER_BYTES.min(bytes - written), 0x0102_0304);
            }
            device.cmd_write_timestamp(commands, stage, self.queries, first_query + 1);
        }
        self.unmeasured_bytes[slot] = bytes;
    }

    /// The nanoseconds per byte of the slot's last fill, if it was large enough to measure.
    fn measure(&mut self, slot: usize) -> Option<f64> {
        let bytes = std::mem::take(&mut self.unmeasured_bytes[slot]);
        if bytes < MIN_MEASURABLE_BYTES {
            return None;
        }
        let mut ticks = [0_u64; 2];
        let flags = vk::QueryResultFlags::TYPE_64;
        // SAFETY: the two queries were written, and `ticks` has room for both.
        unsafe { self.gpu.device.get_query_pool_results(self.queries, 2 * slot as u32, &mut ticks, flags) }
            .ok()?;
        let elapsed = ticks[1].wrapping_sub(ticks[0]) & self.tick_mask;
        (elapsed > 0).then(|| elapsed as f64 * self.nanos_per_tick / bytes as f64)
    }
}
