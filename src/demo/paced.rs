//! The frame loop of every strategy but frame generation.

use anyhow::Result;

use super::commands::CommandBatch;
use super::game::Game;
use super::gpu::{Gpu, QueueRole};
use super::gpu_load::GpuLoad;
use super::painter::Painter;
use super::swapchain::Swapchain;
use crate::pacer::{Pacer, Plan};
use crate::scenario::workload::FrameWork;
use crate::sys;
use crate::timing::{Span, Time};

/// How long the background stays red after a miss.
const MISS_FLASH_DURATION: Span = Span::from_millis(120);

struct Pacing {
    pacer: Pacer,
    /// The shortest frame time that the last frame's work would allow.
    busy: Span,
    flash_until: Time,
}

impl Pacing {
    /// Passes new feedback to the pacer, plans a frame and sleeps until its start. Returns the plan and when
    /// input was polled.
    fn begin_frame(&mut self, swapchain: &Swapchain) -> (Plan, Time) {
        if let Some((refresh, tick)) = swapchain.timing.refresh() {
            self.pacer.set_refresh(refresh);
            self.pacer.set_tick(tick);
        }
        swapchain.timing.drain_feedback(|feedback| {
            let has_missed = self.pacer.feedback(feedback.with_busy(self.busy));
            if has_missed {
                self.flash_until = sys::now() + MISS_FLASH_DURATION;
            }
        });
        let plan = self.pacer.plan(sys::now());
        sys::sleep_until(plan.start);
        (plan, sys::now())
    }
}

pub fn run(gpu: &Gpu, mut game: Game, mut swapchain: Swapchain, painter: Painter) -> Result<()> {
    let setup = game.setup;
    let pacer = setup.pacer(swapchain.timing.refresh().unwrap_or_default().0);
    let mut pacing = Pacing { pacer, busy: Span::ZERO, flash_until: Time::ZERO };
    let mut begun_frame = None;
    // Each frame in flight has a slot: a command batch, and its queries in the load.
    let slots = setup.in_flight as usize;
    let mut batches = (0..slots).map(|_| CommandBatch::new(gpu)).collect::<Result<Vec<_>>>()?;
    let mut gpu_load = setup.uses_gpu().then(|| GpuLoad::new(gpu, slots)).transpose()?;
    let mut slot = 0;
    while game.goes_on()? {
        if begun_frame.is_none() {
            swapchain.timing.wait_for_present(pacing.pacer.wait_for());
            batches[slot].wait()?;
            begun_frame = setup.early_input.then(|| pacing.begin_frame(&swapchain));
        }
        let Some(acquired) = swapchain.acquire()? else { continue };
        let (plan, input) = begun_frame.take().unwrap_or_else(|| pacing.begin_frame(&swapchain));

        let start = sys::now();
        let work = game.work_on_cpu();
        batches[slot].submit(QueueRole::Render, Some(acquired.semaphores), |recorder| {
            if let Some(gpu_load) = gpu_load.as_mut().filter(|_| work.gpu > Span::ZERO) {
                gpu_load.record(recorder, slot, work.gpu);
            }
            painter.draw_scene(recorder, acquired.image, plan.animation, start < pacing.flash_until);
            recorder.transition_for_present(acquired.image);
        })?;
        slot = (slot + 1) % slots;
        let submitted = sys::now();
        swapchain.present(QueueRole::Render, acquired, &plan, Some(input))?;
        // A software driver's present waits for the rendering, so CPU and GPU work cannot overlap there.
        let render_and_present_time = sys::now() - start;
        pacing.busy = render_and_present_time
            .max(setup.min_frame_time(FrameWork { cpu: submitted - start, ..work }, setup.images - 1));
    }
    swapchain.timing.wait_for_last_present();
    Ok(())
}
