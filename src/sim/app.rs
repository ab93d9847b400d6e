//! The modelled frame loop of every strategy but frame generation.

use anyhow::Result;

use super::compositor::Present;
use super::world::World;
use super::{START, System};
use crate::pacer::{Pacer, Plan};
use crate::scenario::inject::FaultKind;
use crate::scenario::workload::Setup;

pub fn run(world: &mut World, setup: &Setup, system: &System) -> Result<()> {
    let mut pacer = setup.pacer(world.refresh());
    let ahead = setup.images - 1 + u32::from(system.async_acquire);
    let mut frames = 0;
    while !setup.length.is_over(frames, world.now - START) {
        world.wait_for_present(pacer.wait_for())?;
        world.wait_for_slot(setup.in_flight)?;
        let early = setup.early_input.then(|| begin(world, &mut pacer)).transpose()?;
        let (acquire_begin, acquire) = (world.acquire()?, world.now);
        let Plan { id, start: input, target, animation } =
            early.map_or_else(|| begin(world, &mut pacer), Ok)?;

        let work = world.work(world.now)?;
        world.sleep_until(world.now + work.cpu)?;
        let target = world.suffer(FaultKind::PastTarget, world.now)?.map(|ago| input - ago).or(target);
        let busy = setup.busy(work, ahead);
        world.present(Present { id, target, acquire_begin, acquire, input, animation, busy }, work.gpu);
        frames += 1;
    }
    Ok(())
}

/// Takes in feedback, plans a frame and sleeps until its start.
fn begin(world: &mut World, pacer: &mut Pacer) -> Result<Plan> {
    pacer.set_refresh(world.refresh());
    while let Some(feedback) = world.next_feedback() {
        pacer.feedback(feedback);
    }
    let plan = pacer.plan(world.now);
    world.sleep_until(plan.start)?;
    Ok(plan)
}
