//! The frame loop of every strategy but frame generation.

use anyhow::Result;

use super::game::Game;
use super::gpu::Lane;
use super::painter::Painter;
use super::swapchain::Swapchain;
use crate::pacer::{Pacer, Plan};
use crate::scenario::workload::Work;
use crate::sys;
use crate::timing::{Span, Time};

/// How long the background stays red after a miss.
const FLASH: Span = Span::from_millis(120);

struct Pacing {
    pacer: Pacer,
    /// The shortest frame time that the last frame would allow.
    busy: Span,
    flash_until: Time,
}

impl Pacing {
    /// Takes in feedback, plans a frame and sleeps until its start. Returns the plan and when input was polled.
    fn begin(&mut self, swapchain: &Swapchain) -> (Plan, Time) {
        if let Some(refresh) = swapchain.timing.refresh() {
            self.pacer.set_refresh(refresh);
        }
        swapchain.timing.drain(|feedback| {
            if self.pacer.feedback(feedback.with_busy(self.busy)) {
                self.flash_until = sys::now() + FLASH;
            }
        });
        let plan = self.pacer.plan(sys::now());
        sys::sleep_until(plan.start);
        (plan, sys::now())
    }
}

pub fn run(mut game: Game, mut swapchain: Swapchain, painter: Painter) -> Result<()> {
    let setup = game.setup;
    let pacer = setup.pacer(swapchain.timing.refresh().unwrap_or_default());
    let mut pacing = Pacing { pacer, busy: Span::ZERO, flash_until: Time::ZERO };
    let mut begun = None;
    while game.goes_on(1)? {
        if begun.is_none() {
            swapchain.timing.wait_for(pacing.pacer.wait_for());
            game.wait_for_slot()?;
            begun = setup.early_input.then(|| pacing.begin(&swapchain));
        }
        let Some(acquired) = swapchain.acquire()? else { continue };
        let (plan, input) = begun.take().unwrap_or_else(|| pacing.begin(&swapchain));

        let start = sys::now();
        let (work, _) = game.render(Some(acquired.handover), |recorder| {
            painter.scene(recorder, acquired.image, plan.animation, start < pacing.flash_until);
            recorder.release_to_display(acquired.image);
        })?;
        let submitted = sys::now();
        swapchain.present(Lane::Render, acquired, &plan, input)?;
        // A software driver's present waits for the rendering, and then the two never overlap.
        let serial = sys::now() - start;
        pacing.busy = serial.max(setup.busy(Work { cpu: submitted - start, ..work }, setup.images - 1));
    }
    swapchain.timing.wait_for_last();
    Ok(())
}
