//! The simulated frame-generation app, which shows interpolated frames between each two rendered ones.
//!
//! The simulation's clock is that of the thread which paces the presents. The game thread is not run:
//! its times are computed from what it would wait for.
//!
//! One GPU does all the work. Interpolation follows each real frame's rendering, and composing the UI interrupts them
//! both, as it has a queue of higher priority in the FidelityFX swapchain:
//! <https://github.com/GPUOpen-LibrariesAndSDKs/FidelityFX-SDK/blob/main/docs/techniques/frame-interpolation-swap-chain.md>

use std::collections::VecDeque;

use anyhow::Result;

use super::START;
use super::compositor::AppFrame;
use super::system::{SimulatedSystem, StageTimes};
use crate::pacer::{FrameSpacer, Pacer};
use crate::scenario::workload::AppSetup;
use crate::timing::{Span, Time};

pub fn run(sim: &mut SimulatedSystem, setup: &AppSetup) -> Result<()> {
    let mut presenter = Presenter {
        pacer: setup.pacer(sim.refresh()),
        ui_gpu: setup.ui_gpu,
        ui_starts: VecDeque::new(),
        last_present: START,
    };
    let mut spacer = FrameSpacer::new(setup.generated);
    let mut rendered = StageTimes::new();
    let mut scene_released = StageTimes::new();
    let mut submitted = START;
    let mut ready = START;
    let mut last_input = START;
    let mut id = 1;
    while !setup.is_over(id - 1, submitted - START) {
        let gpu_slot_free = submitted.max(rendered.before(id, setup.in_flight).unwrap_or(START));
        let input =
            gpu_slot_free.max(scene_released.before(id, setup.max_real_frames() as u32).unwrap_or(START));
        let work = sim.next_work(input)?;
        submitted = input + work.cpu;
        ready = presenter.end_of_game_work(ready.max(submitted), work.gpu);
        rendered.push(ready);

        sim.sleep_until(ready)?;
        let spacing = spacer.schedule(ready + setup.ui_gpu, input - gpu_slot_free);
        // A late frame delays those after it by as much, to keep their spacing.
        let mut delay = Span::ZERO;
        for (when, progress) in spacing.generated_frames() {
            presenter.present_at(
                sim,
                when + delay,
                None,
                last_input + (input - last_input).mul_f64(progress),
            )?;
            delay = sim.now - when;
        }
        presenter.present_at(sim, spacing.real + delay, Some(input), input)?;
        scene_released.push(sim.now);
        last_input = input;
        id += 1;
    }
    Ok(())
}

/// The pacing thread.
struct Presenter {
    pacer: Pacer,
    ui_gpu: Span,
    /// When the GPU began each composition of the UI that may yet delay the game's work, oldest first.
    ui_starts: VecDeque<Time>,
    last_present: Time,
}

impl Presenter {
    /// When the GPU finishes `cost` of the game's work that it can begin at `start`. Compositions that are still to come
    /// cannot delay it, as they wait for it.
    fn end_of_game_work(&mut self, start: Time, cost: Span) -> Time {
        let mut end = start + cost;
        while let Some(ui_start) = self.ui_starts.front().copied().filter(|&ui_start| ui_start < end) {
            self.ui_starts.pop_front();
            end += (ui_start + self.ui_gpu - start).clamp(Span::ZERO, self.ui_gpu);
        }
        end
    }

    /// Acquires an image, composes the UI onto it, and presents it at `when` or as soon after that as it can. Only a
    /// real frame has an `input`.
    fn present_at(
        &mut self,
        sim: &mut SimulatedSystem,
        when: Time,
        input: Option<Time>,
        animation: Time,
    ) -> Result<()> {
        sim.wait_for_present(self.pacer.wait_for())?;
        // This strategy uses no feedback, so it is dropped.
        while let Some(_feedback) = sim.next_feedback() {}
        let acquire_begin = sim.now;
        sim.acquire()?;
        let acquire = sim.now;
        self.ui_starts.push_back(acquire);
        sim.sleep_until(when.max(acquire + self.ui_gpu))?;
        let frame = AppFrame {
            id: self.pacer.plan(when).id,
            target: None,
            acquire_begin,
            acquire,
            input,
            animation,
            present: sim.now,
            idle_since: Some(std::mem::replace(&mut self.last_present, sim.now)),
            busy: Span::ZERO,
        };
        sim.present(frame, Span::ZERO);
        Ok(())
    }
}
