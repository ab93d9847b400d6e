//! GPU load: filling a buffer for as long as asked, steered by the GPU's own timestamps.

use anyhow::{Context, Result};
use ash::vk;

use super::commands::{Batch, Recorder};
use super::gpu::{Gpu, Lane};
use crate::timing::Span;

const BUFFER_BYTES: u64 = 16 << 20;
/// Keeps a command buffer within reason, whatever the timestamps say.
const MOST_PASSES: u64 = 100_000;
/// A shorter fill measures mostly its own overhead.
const LEAST_MEASURABLE_BYTES: u64 = 256 << 10;

pub struct Ballast<'a> {
    gpu: &'a Gpu,
    buffer: vk::Buffer,
    queries: vk::QueryPool,
    nanos_per_tick: f64,
    tick_mask: u64,
    nanos_per_byte: f64,
    /// How much each slot last filled, until that has been measured.
    filled: Vec<u64>,
}

impl<'a> Ballast<'a> {
    /// Measures the GPU's speed. Each frame in flight needs a slot.
    pub fn new(gpu: &'a Gpu, slots: usize) -> Result<Self> {
        let (nanos_per_tick, bits) =
            gpu.timestamps.context("this GPU has no timestamps to measure a load by; leave out --gpu")?;
        let info = vk::QueryPoolCreateInfo::default()
            .query_type(vk::QueryType::TIMESTAMP)
            .query_count(2 * slots as u32);
        // SAFETY: the description is valid.
        let queries =
            gpu.own(unsafe { gpu.device.create_query_pool(&info, None) }?, ash::Device::destroy_query_pool);
        let mut ballast = Self {
            gpu,
            buffer: gpu.buffer(BUFFER_BYTES)?,
            queries,
            nanos_per_tick,
            tick_mask: u64::MAX >> (64 - bits.min(64)),
            nanos_per_byte: 1.0,
            filled: vec![0; slots],
        };
        // The first pass also pages the buffer in.
        let mut batch = Batch::new(gpu)?;
        for _ in 0..2 {
            batch.run(Lane::Render, None, |recorder| ballast.fill(recorder, 0, BUFFER_BYTES))?;
            batch.wait()?;
            ballast.nanos_per_byte = ballast.measure(0).unwrap_or(ballast.nanos_per_byte);
        }
        Ok(ballast)
    }

    /// Records `cost` of work. The slot's last submission must have finished.
    pub fn record(&mut self, recorder: &Recorder, slot: usize, cost: Span) {
        if let Some(measured) = self.measure(slot) {
            // GPUs change their clocks under load. One frame that was preempted should not count for much.
            self.nanos_per_byte += (measured.min(self.nanos_per_byte * 2.0) - self.nanos_per_byte) / 4.0;
        }
        let bytes = (cost.as_nanos() as f64 / self.nanos_per_byte) as u64;
        self.fill(recorder, slot, bytes.min(MOST_PASSES * BUFFER_BYTES) & !3);
    }

    fn fill(&mut self, recorder: &Recorder, slot: usize, bytes: u64) {
        let (device, commands, first) = (recorder.device, recorder.commands, 2 * slot as u32);
        let stage = vk::PipelineStageFlags::BOTTOM_OF_PIPE;
        // SAFETY: the buffer is recording, and the slot's two queries are idle and reset before they are written.
        unsafe {
            device.cmd_reset_query_pool(commands, self.queries, first, 2);
            device.cmd_write_timestamp(commands, stage, self.queries, first);
            for done in (0..bytes).step_by(BUFFER_BYTES as usize) {
                recorder.fill(self.buffer, 0, BUFFER_BYTES.min(bytes - done), 0x0102_0304);
            }
            device.cmd_write_timestamp(commands, stage, self.queries, first + 1);
        }
        self.filled[slot] = bytes;
    }

    fn measure(&mut self, slot: usize) -> Option<f64> {
        let bytes =
            Some(std::mem::take(&mut self.filled[slot])).filter(|&bytes| bytes >= LEAST_MEASURABLE_BYTES)?;
        let (mut ticks, flags) = ([0_u64; 2], vk::QueryResultFlags::TYPE_64);
        // SAFETY: the two queries were written, and `ticks` has room for both.
        unsafe { self.gpu.device.get_query_pool_results(self.queries, 2 * slot as u32, &mut ticks, flags) }
            .ok()?;
        let elapsed = ticks[1].wrapping_sub(ticks[0]) & self.tick_mask;
        (elapsed > 0).then(|| elapsed as f64 * self.nanos_per_tick / bytes as f64)
    }
}
