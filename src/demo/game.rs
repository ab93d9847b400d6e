//! The simulated game that both frame loops drive: the length of the run, the CPU and GPU load, and the
//! frames in flight.

use anyhow::Result;

use super::commands::{CommandBatch, CommandRecorder, ImageSemaphores};
use super::gpu::{Gpu, QueueRole};
use super::gpu_load::GpuLoad;
use super::window::DemoWindow;
use crate::scenario::workload::{AppSetup, FrameWork, WorkGenerator};
use crate::sys;
use crate::timing::{Span, Time};

pub struct Game<'a> {
    pub setup: &'a AppSetup,
    window: &'a mut DemoWindow,
    work_generator: WorkGenerator<'a>,
    gpu_load: Option<GpuLoad<'a>>,
    /// Used round-robin. There may be more of them than frames in flight.
    batches: Vec<CommandBatch<'a>>,
    frame_count: usize,
    start_time: Time,
}

impl<'a> Game<'a> {
    pub fn new(gpu: &'a Gpu, window: &'a mut DemoWindow, setup: &'a AppSetup) -> Result<Self> {
        let gpu_load =
            setup.load.uses_gpu().then(|| GpuLoad::new(gpu, setup.max_real_frames())).transpose()?;
        let batches = (0..setup.max_real_frames()).map(|_| CommandBatch::new(gpu)).collect::<Result<_>>()?;
        Ok(Self {
            setup,
            window,
            work_generator: WorkGenerator::new(setup),
            gpu_load,
            batches,
            frame_count: 0,
            start_time: sys::now(),
        })
    }

    pub fn is_over(&self, presents_per_frame: u64) -> bool {
        let presents = self.frame_count as u64 * presents_per_frame;
        self.setup.length.is_over(presents, sys::now() - self.start_time)
    }

    /// Handles window events, and returns whether the window is still open.
    pub fn dispatch_window(&mut self) -> Result<bool> {
        self.window.dispatch()?;
        Ok(!self.window.is_closed())
    }

    /// The index of the command batch that the next frame uses.
    pub fn slot(&self) -> usize {
        self.frame_count % self.batches.len()
    }

    /// Blocks until another frame may be in flight.
    pub fn wait_for_slot(&self) -> Result<()> {
        let oldest = self.frame_count.checked_sub(self.setup.in_flight as usize);
        oldest.map_or(Ok(()), |frame| self.batches[frame % self.batches.len()].wait())
    }

    /// Spins for this frame's CPU cost, then submits the GPU load and `draw`. Returns the frame's cost and
    /// the fence that signals when the GPU has finished it.
    pub fn render(
        &mut self,
        semaphores: Option<ImageSemaphores>,
        draw: impl FnOnce(&CommandRecorder),
    ) -> Result<(FrameWork, ash::vk::Fence)> {
        let start = sys::now();
        let slot = self.slot();
        let work = self.work_generator.next(start - self.start_time);
        spin_until(start + work.cpu);
        self.batches[slot].submit(QueueRole::Render, semaphores, |recorder| {
            if let Some(gpu_load) = self.gpu_load.as_mut().filter(|_| work.gpu > Span::ZERO) {
                gpu_load.record(recorder, slot, work.gpu);
            }
            draw(recorder);
        })?;
        self.frame_count += 1;
        Ok((work, self.batches[slot].fence))
    }
}

fn spin_until(time: Time) {
    while sys::now() < time {
        for _ in 0..16 {
            // An emulator counts no-ops as instructions but runs them quickly, whereas reading the clock is
            // slow for it.
            // SAFETY: no-ops have no effect.
            unsafe { std::arch::asm!(".rept 256", "nop", ".endr", options(nomem, nostack, preserves_flags)) };
        }
    }
}
