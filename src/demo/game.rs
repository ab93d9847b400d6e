//! What both frame loops share: the run's length, its load and its frames in flight.

use anyhow::Result;

use super::ballast::Ballast;
use super::commands::{Batch, Handover, Recorder};
use super::gpu::{Gpu, Lane};
use super::window::Window;
use crate::scenario::workload::{Setup, Work, WorkGenerator};
use crate::sys;
use crate::timing::{Span, Time};

pub struct Game<'a> {
    pub setup: &'a Setup,
    window: &'a mut Window,
    work_generator: WorkGenerator<'a>,
    ballast: Option<Ballast<'a>>,
    /// Used in turn. There may be more than the frames in flight.
    batches: Vec<Batch<'a>>,
    frames: usize,
    began: Time,
}

impl<'a> Game<'a> {
    pub fn new(gpu: &'a Gpu, window: &'a mut Window, setup: &'a Setup) -> Result<Self> {
        let ballast = setup.load.uses_gpu().then(|| Ballast::new(gpu, setup.scenes())).transpose()?;
        let batches = (0..setup.scenes()).map(|_| Batch::new(gpu)).collect::<Result<_>>()?;
        Ok(Self {
            setup,
            window,
            work_generator: WorkGenerator::new(setup),
            ballast,
            batches,
            frames: 0,
            began: sys::now(),
        })
    }

    /// Whether to make another frame, each of which makes `presents` presents.
    pub fn goes_on(&mut self, presents: u64) -> Result<bool> {
        let is_over = self.setup.length.is_over(self.frames as u64 * presents, sys::now() - self.began);
        Ok(self.window.stays_open()? && !is_over)
    }

    /// Which batch the next frame uses.
    pub fn slot(&self) -> usize {
        self.frames % self.batches.len()
    }

    /// Blocks until another frame may be in flight.
    pub fn wait_for_slot(&self) -> Result<()> {
        let oldest = self.frames.checked_sub(self.setup.in_flight as usize);
        oldest.map_or(Ok(()), |frame| self.batches[frame % self.batches.len()].wait())
    }

    /// Keeps the CPU busy for this frame's cost, then submits `draw` and the GPU's load. Returns the work done,
    /// and the fence that marks its end.
    pub fn render(
        &mut self,
        handover: Option<Handover>,
        draw: impl FnOnce(&Recorder),
    ) -> Result<(Work, ash::vk::Fence)> {
        let (start, slot) = (sys::now(), self.slot());
        let work = self.work_generator.next(start - self.began);
        spin_until(start + work.cpu);
        self.batches[slot].run(Lane::Render, handover, |recorder| {
            if let Some(ballast) = self.ballast.as_mut().filter(|_| work.gpu > Span::ZERO) {
                ballast.record(recorder, slot, work.gpu);
            }
            draw(recorder);
        })?;
        self.frames += 1;
        Ok((work, self.batches[slot].fence))
    }
}

fn spin_until(time: Time) {
    while sys::now() < time {
        for _ in 0..16 {
            // An emulator counts these as work but skips them, whereas reading the clock is slow for it.
            // SAFETY: they do nothing.
            unsafe { std::arch::asm!(".rept 256", "nop", ".endr", options(nomem, nostack, preserves_flags)) };
        }
    }
}
