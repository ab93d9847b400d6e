//! Modelled frame generation. The world's clock is the pacing thread's; the game's times follow from its waits.

use anyhow::Result;

use super::START;
use super::compositor::Present;
use super::world::{Progress, World};
use crate::pacer::{FrameSpacer, Pacer};
use crate::scenario::workload::Setup;
use crate::timing::{Span, Time};

pub fn run(world: &mut World, setup: &Setup) -> Result<()> {
    let mut pacer = setup.pacer(world.refresh());
    let mut spacer = FrameSpacer::default();
    let (mut rendered, mut freed) = (Progress::new(), Progress::new());
    let (mut submitted, mut ready, mut last_input) = (START, START, START);
    let mut id = 1;
    while !setup.length.is_over(2 * (id - 1), submitted - START) {
        let asked = submitted.max(rendered.before(id, setup.in_flight).unwrap_or(START));
        let input = asked.max(freed.before(id, setup.scenes() as u32).unwrap_or(START));
        let work = world.work(input)?;
        submitted = input + work.cpu;
        ready = ready.max(submitted) + work.gpu;
        rendered.push(ready);

        world.sleep_until(ready)?;
        let spacing = spacer.schedule(ready, input - asked);
        let mut slip = Span::ZERO;
        if let Some(when) = spacing.generated {
            show(world, &mut pacer, when, input, last_input + (input - last_input) / 2)?;
            slip = world.now - when;
        }
        show(world, &mut pacer, spacing.real + slip, input, input)?;
        freed.push(world.now);
        (id, last_input) = (id + 1, input);
    }
    Ok(())
}

fn show(world: &mut World, pacer: &mut Pacer, when: Time, input: Time, animation: Time) -> Result<()> {
    world.wait_for_present(pacer.wait_for())?;
    while world.next_feedback().is_some() {}
    let (acquire_begin, acquire) = (world.acquire()?, world.now);
    world.sleep_until(when)?;
    let (id, busy) = (pacer.plan(when).id, Span::ZERO);
    world.present(Present { id, target: None, acquire_begin, acquire, input, animation, busy }, Span::ZERO);
    Ok(())
}
