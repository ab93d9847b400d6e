//! The simulated frame-generation app, which shows an interpolated frame between each two rendered ones.
//!
//! The simulation's clock is that of the thread which paces the presents. The game thread is not run:
//! its times are computed from what it would wait for.

use anyhow::Result;

use super::START;
use super::compositor::AppFrame;
use super::system::{SimulatedSystem, StageTimes};
use crate::pacer::{FrameSpacer, Pacer};
use crate::scenario::workload::AppSetup;
use crate::timing::{Span, Time};

pub fn run(sim: &mut SimulatedSystem, setup: &AppSetup) -> Result<()> {
    let mut pacer = setup.pacer(sim.refresh());
    let mut spacer = FrameSpacer::default();
    let mut rendered = StageTimes::new();
    let mut scene_released = StageTimes::new();
    let mut submitted = START;
    let mut ready = START;
    let mut last_input = START;
    let mut id = 1;
    while !setup.length.is_over(2 * (id - 1), submitted - START) {
        let gpu_slot_free = submitted.max(rendered.before(id, setup.in_flight).unwrap_or(START));
        let input =
            gpu_slot_free.max(scene_released.before(id, setup.max_real_frames() as u32).unwrap_or(START));
        let work = sim.next_work(input)?;
        submitted = input + work.cpu;
        ready = ready.max(submitted) + work.gpu;
        rendered.push(ready);

        sim.sleep_until(ready)?;
        let spacing = spacer.schedule(ready, input - gpu_slot_free);
        // A late generated frame delays the rendered one by as much, to keep their spacing.
        let mut delay = Span::ZERO;
        if let Some(when) = spacing.generated {
            present_at(sim, &mut pacer, when, input, last_input + (input - last_input) / 2)?;
            delay = sim.now - when;
        }
        present_at(sim, &mut pacer, spacing.real + delay, input, input)?;
        scene_released.push(sim.now);
        last_input = input;
        id += 1;
    }
    Ok(())
}

/// Acquires an image and presents it at `when`, or as soon after that as it can.
fn present_at(
    sim: &mut SimulatedSystem,
    pacer: &mut Pacer,
    when: Time,
    input: Time,
    animation: Time,
) -> Result<()> {
    sim.wait_for_present(pacer.wait_for())?;
    // This strategy uses no feedback, so it is dropped.
    while let Some(_feedback) = sim.next_feedback() {}
    let acquire_begin = sim.now;
    sim.acquire()?;
    let acquire = sim.now;
    sim.sleep_until(when)?;
    let id = pacer.plan(when).id;
    let frame = AppFrame {
        id,
        target: None,
        acquire_begin,
        acquire,
        input,
        animation,
        present: sim.now,
        busy: Span::ZERO,
    };
    sim.present(frame, Span::ZERO);
    Ok(())
}
