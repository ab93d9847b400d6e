//! The simulated game that both frame loops drive: its window, the length of the run, and its work on the CPU.

use anyhow::Result;

use super::hitches::Hitch;
use super::window::DemoWindow;
use crate::scenario::workload::{AppSetup, FrameWork, WorkGenerator};
use crate::sys;
use crate::timing::{Span, Time};

pub struct Game<'a> {
    pub setup: &'a AppSetup,
    window: &'a mut DemoWindow,
    work_generator: WorkGenerator<'a>,
    /// The hitches that are still to come.
    hitches: &'a [Hitch],
    frame_count: u64,
    /// When the first frame began.
    start_time: Option<Time>,
}

impl<'a> Game<'a> {
    pub fn new(window: &'a mut DemoWindow, setup: &'a AppSetup, hitches: &'a [Hitch]) -> Self {
        Self {
            setup,
            window,
            work_generator: WorkGenerator::new(setup),
            hitches,
            frame_count: 0,
            start_time: None,
        }
    }

    /// Handles window events, and returns whether to make another frame.
    pub fn goes_on(&mut self) -> Result<bool> {
        let elapsed = self.elapsed(sys::now());
        self.window.dispatch()?;
        Ok(!self.window.is_closed() && !self.setup.is_over(self.frame_count, elapsed))
    }

    /// Spins for the next frame's CPU cost, and returns that frame's costs.
    pub fn work_on_cpu(&mut self) -> FrameWork {
        let start = sys::now();
        let elapsed = self.elapsed(start);
        let work = self.work_generator.next(elapsed);
        spin_until(start + work.cpu);
        if let [hitch, later @ ..] = self.hitches
            && hitch.after <= elapsed
        {
            (hitch.stall)(hitch.duration);
            self.hitches = later;
        }
        self.frame_count += 1;
        work
    }

    fn elapsed(&mut self, now: Time) -> Span {
        now - *self.start_time.get_or_insert(now)
    }
}

/// Inlined, so that a stack names the caller.
#[inline(always)]
pub fn spin_until(time: Time) {
    while sys::now() < time {
        for _ in 0..16 {
            // An emulator counts no-ops as instructions but runs them quickly, whereas reading the clock is
            // slow for it.
            // SAFETY: no-ops have no effect.
            unsafe { std::arch::asm!(".rept 256", "nop", ".endr", options(nomem, nostack, preserves_flags)) };
        }
    }
}
