//! The simulated app's frame loop, for every pacing strategy but frame generation.

use anyhow::Result;

use super::compositor::AppFrame;
use super::system::SimulatedSystem;
use super::{START, SystemConfig};
use crate::pacer::{Pacer, Plan};
use crate::scenario::inject::FaultKind;
use crate::scenario::workload::AppSetup;

pub fn run(sim: &mut SimulatedSystem, setup: &AppSetup, config: &SystemConfig) -> Result<()> {
    let mut pacer = setup.pacer(sim.refresh());
    let max_queued = setup.images - 1 + u32::from(config.async_acquire);
    let mut frames = 0;
    while !setup.is_over(frames, sim.now - START) {
        sim.wait_for_present(pacer.wait_for())?;
        sim.wait_for_gpu_slot(setup.in_flight)?;
        let early_plan = if setup.early_input { Some(begin_frame(sim, &mut pacer)?) } else { None };
        let acquire_begin = sim.now;
        sim.acquire()?;
        let acquire = sim.now;
        let Plan { id, start: input, target, animation } = match early_plan {
            Some(plan) => plan,
            None => begin_frame(sim, &mut pacer)?,
        };

        let work = sim.next_work(sim.now)?;
        sim.sleep_until(sim.now + work.cpu)?;
        let past_target = sim.inject_fault(FaultKind::PastTarget, sim.now)?.map(|ago| input - ago);
        let frame = AppFrame {
            id,
            target: past_target.or(target),
            acquire_begin,
            acquire,
            input: Some(input),
            animation,
            present: sim.now,
            idle_since: None,
            busy: setup.min_frame_time(work, max_queued),
        };
        sim.present(frame, work.gpu);
        frames += 1;
    }
    Ok(())
}

/// Gives the pacer the feedback that has arrived, plans a frame, and sleeps until the frame should start.
fn begin_frame(sim: &mut SimulatedSystem, pacer: &mut Pacer) -> Result<Plan> {
    pacer.set_refresh(sim.refresh());
    pacer.set_tick(sim.tick());
    while let Some(feedback) = sim.next_feedback() {
        pacer.feedback(feedback);
    }
    let plan = pacer.plan(sim.now);
    sim.sleep_until(plan.start)?;
    Ok(plan)
}
