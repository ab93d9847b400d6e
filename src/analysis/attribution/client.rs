//! Attribution rules that find the cause in the app, its GPU work or its own queue of frames.

use super::late_frame::LateFrame;
use crate::analysis::surface_history::{StageTimes, work_start};
use crate::analysis::{Cause, Miss, NOISE};
use crate::timing::Span;

/// The frame's target was already in the past when the app started the frame.
pub fn target_already_passed(late: &LateFrame) -> Option<Miss> {
    late.client_delay()?;
    let frame = late.context.frame;
    let start = match frame.present {
        Some(_) => frame.start(),
        // Without the layer, all that is known is that the frame started after the previous commit.
        None => late.context.previous?.frame.commit,
    };
    (frame.has_target() && late.due < start).then(|| Cause::TargetPassed.by(start - late.due))
}

/// The frame's earliest flip was the first one after that of the surface's previous frame.
pub fn queued_behind_previous_frame(late: &LateFrame) -> Option<Miss> {
    let earliest_flip = late.client_delay()?.earliest_flip;
    let context = late.context;
    let next_free_flip = context.previous?.flip + context.period();
    let was_queued = !context.frame.torn && next_free_flip + context.tolerance() > earliest_flip;
    was_queued.then(|| Cause::Queued.by(earliest_flip - late.due))
}

/// The frame was ready when the app's steady clock called for it, and that clock has drifted past the deadline.
pub fn rate_mismatch(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline()?;
    late.context.has_mismatched_clock.then(|| Cause::RateMismatch.by(overshoot))
}

/// The previous frame was at least as late, and this one started only after its flip or blocked in acquire.
pub fn previous_miss_delayed_start(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline_by_late_start()?;
    let frame = late.due_frame();
    let previous = late.context.previous?;
    let acquire_wait = frame.acquire.zip(frame.acquire_begin).map_or(Span::ZERO, |(end, begin)| end - begin);
    let waited_for_previous = work_start(frame) >= previous.flip || acquire_wait >= overshoot;
    (frame.has_target() && previous.delay >= overshoot && waited_for_previous)
        .then(|| Cause::Queued.by(late.delay()))
}

/// The previous frame was GPU-bound, and its GPU work ran until this frame started.
pub fn previous_gpu_work_delayed_start(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline_by_late_start()?;
    let previous = &late.context.previous?.frame;
    let times = StageTimes::of(previous);
    let gpu_was_busy = previous.finished() + NOISE > work_start(late.due_frame());
    (gpu_was_busy && times.gpu > times.app).then(|| Cause::GpuLate.by(overshoot))
}

/// The frame started late, and nothing is known to have held it up.
pub fn started_late(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline_by_late_start()?;
    Some(Cause::AppLate.by(overshoot))
}

/// The app or the GPU took longer than usual, by at least half the overshoot. That stage is the cause even if
/// the other one crossed the deadline, because a late present pushes normal GPU work past it.
pub fn stage_slower_than_usual(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline()?;
    let excess = late.stage_excess();
    (excess.longest() >= (overshoot / 2).max(NOISE / 4)).then(|| cause_of_longest(excess).by(overshoot))
}

/// The deadline had passed before the app called present.
pub fn presented_after_deadline(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline()?;
    (late.due_frame().presented() > late.deadline).then(|| Cause::AppLate.by(overshoot))
}

/// Nothing was unusual, so the stage that took longest is the cause.
pub fn longest_stage(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline()?;
    Some(cause_of_longest(StageTimes::of(late.due_frame())).by(overshoot))
}

fn cause_of_longest(times: StageTimes) -> Cause {
    if times.gpu > times.app { Cause::GpuLate } else { Cause::AppLate }
}
