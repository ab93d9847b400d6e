//! Attribution rules that find the cause in the compositor or the display.

use super::late_frame::{LateFrame, SystemDelay};
use crate::analysis::surface_history::work_start;
use crate::analysis::{Cause, Miss, NOISE};
use crate::timing::{Span, Time};

/// The mode changed, or the vblank clock jumped, while the frame was on its way.
///
/// A panel that refreshes itself while no frames come wakes with a new phase. That jump follows from the app's stall, so
/// a jump does not explain a frame that had built up most of its delay before it.
pub fn clock_changed(late: &LateFrame) -> Option<Miss> {
    let context = late.context;
    let follows_stall = context.previous.is_some()
        && context.output.last_clock_change >= Some(late.due_frame().finished())
        && late.overshoot() > context.period().max(late.delay() / 2);
    (context.clock_changed() && !follows_stall).then(|| Cause::ClockChanged.by(late.delay()))
}

/// A frame that was later replaced met the deadline, but its flip had already been latched without it.
pub fn replaced_frame_missed_early_latch(late: &LateFrame) -> Option<Miss> {
    late.replaced?;
    missed_early_latch(late)
}

/// The output's previous flip was late, and completed too close to the missed flip for another to follow.
pub fn previous_flip_late(late: &LateFrame) -> Option<Miss> {
    let missed_flip = Repaint::of(late)?.missed_flip;
    let context = late.context;
    let last_flip = context.last_flip?;
    let time_needed = context.usual_latch_to_flip().min(context.msc_period() / 2);
    if context.taken_until(last_flip.time) > missed_flip - time_needed { last_flip.system_miss } else { None }
}

/// Composition ended in time, but a variable-refresh display was scanning out the old frame again.
pub fn display_repeating(late: &LateFrame) -> Option<Miss> {
    let repaint = Repaint::of(late)?;
    (repaint.in_time && late.context.waited_for_repeat())
        .then(|| Cause::DisplayRepeat.by(late.context.flip - repaint.missed_flip))
}

/// Composition ended in time, and the display still flipped later.
pub fn flip_late(late: &LateFrame) -> Option<Miss> {
    let repaint = Repaint::of(late)?;
    repaint.in_time.then(|| Cause::FlipLate.by(late.context.flip - repaint.missed_flip))
}

/// One step of the compositor overran by at least half of the time by which composition ended late. The steps
/// are handling the previous flip's event, waking for the latch, and composing.
pub fn compositor_step_overran(late: &LateFrame) -> Option<Miss> {
    let repaint = Repaint::of(late)?;
    let context = late.context;
    // The compositor cannot latch until it has handled the previous flip's event.
    let blocking_flip = context.last_flip.filter(|flip| flip.feedback >= repaint.latch_due);
    let feedback_delay = blocking_flip.map_or(Span::ZERO, |flip| flip.feedback - flip.time);
    let wake_due = blocking_flip.map_or(repaint.latch_due, |flip| flip.feedback);
    let overruns = [
        (feedback_delay, Cause::FeedbackLate),
        (repaint.latch - wake_due, Cause::WakeLate),
        (repaint.compose_time - context.output.usual_compose_time(), Cause::ComposeLate),
    ];
    let (overrun, cause) = overruns.into_iter().max()?;
    (overrun * 2 >= repaint.lateness).then(|| cause.by(overrun))
}

/// No step was unusual, but the latch was in time and composition takes longer than the lead allows.
pub fn composition_exceeds_lead(late: &LateFrame) -> Option<Miss> {
    let repaint = Repaint::of(late)?;
    (repaint.compose_time >= repaint.lateness).then(|| Cause::ComposeLate.by(repaint.lateness))
}

/// A frame was ready in time, and the compositor's timestamps are missing or show no fault.
pub fn unexplained_delay(late: &LateFrame) -> Option<Miss> {
    let missed_flip = late.system_delay()?.missed_flip;
    Some(Cause::Unknown.by(late.context.flip - missed_flip))
}

/// The app started the frame only after feedback on the previous one, which came too late to leave it time.
///
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
pub fn feedback_delayed_start(late: &LateFrame) -> Option<Miss> {
    late.client_delay()?;
    let previous = late.context.previous?;
    let feedback = previous.frame.answered;
    let feedback_delay = feedback - previous.flip;
    let explains_miss =
        feedback_delay >= late.overshoot() || feedback > late.due - late.context.usual_latch_to_flip();
    (feedback_delay >= NOISE && explains_miss && work_start(late.due_frame()) >= feedback)
        .then(|| Cause::FeedbackLate.by(feedback_delay))
}

/// The frame met the deadline, but its flip had already been latched for another surface.
pub fn frame_missed_early_latch(late: &LateFrame) -> Option<Miss> {
    late.client_delay()?;
    missed_early_latch(late)
}

/// Under adaptive refresh, the frame met the deadline, but a flip for another surface or for the cursor came just before
/// its tick, and the display could not start another so soon.
pub fn tick_taken_by_another_flip(late: &LateFrame) -> Option<Miss> {
    let earliest_flip = late.client_delay()?.earliest_flip;
    let context = late.context;
    let waited_only_for_scanout = earliest_flip < context.taken_until(late.due) + context.tolerance();
    (context.frame.tick.is_some() && late.overshoot() <= Span::ZERO && waited_only_for_scanout)
        .then(|| Cause::LatchEarly.by(late.due + context.period() - earliest_flip))
}

/// The app presented in time as far as is known, and the frame was stamped as ready just after the compositor
/// had been busy for at least the overshoot. The stamp may be late, so the client is not the cause.
pub fn commit_read_late(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline()?;
    let frame = late.due_frame();
    let last_flip = late.context.last_flip?;
    let latest_present = late.due - late.context.usual_latch_to_flip();
    let presented_in_time = frame.present.is_none_or(|present| present <= latest_present);
    (presented_in_time && last_flip.may_have_delayed_stamp(frame.finished(), overshoot))
        .then(|| last_flip.system_miss.unwrap_or(Cause::Unknown.by(late.delay())))
}

/// The frame started only after the latch of another surface's late flip. A stalled compositor neither sends
/// frame callbacks nor reads commits.
///
/// <https://wayland.app/protocols/wayland#wl_surface:request:frame>
pub fn stall_delayed_start(late: &LateFrame) -> Option<Miss> {
    late.missed_deadline_by_late_start()?;
    let context = late.context;
    let last_flip = context.last_flip?;
    let was_for_another_surface = last_flip.time > context.previous?.flip;
    let lasted_until_due = last_flip.time + context.tolerance() > late.due;
    let started_after_latch = work_start(late.due_frame()) >= last_flip.latch;
    if was_for_another_surface && lasted_until_due && started_after_latch {
        last_flip.system_miss
    } else {
        None
    }
}

/// The due frame met the deadline, but the flip at or after its due time had been latched before it was
/// ready. If that flip was itself over a refresh late, its cause is inherited.
fn missed_early_latch(late: &LateFrame) -> Option<Miss> {
    if late.overshoot() > Span::ZERO {
        return None;
    }
    let context = late.context;
    let ready = late.due_frame().finished();
    let mut flips = context.output.flips_before(context.flip);
    let flip = flips.find(|flip| flip.latch < ready && flip.time + context.tolerance() > late.due)?;
    let was_overdue = flip.time - flip.latch_due > context.period() + NOISE;
    let inherited = flip.system_miss.filter(|_| was_overdue);
    Some(inherited.unwrap_or(Cause::LatchEarly.by(late.deadline - flip.latch)))
}

/// The latch and composition that should have shown a ready frame at `missed_flip`.
struct Repaint {
    missed_flip: Time,
    /// When the latch was planned, but no later than when the deadline had come and the frame was ready.
    latch_due: Time,
    latch: Time,
    compose_time: Span,
    /// From when the display needed the flip to the end of composition.
    lateness: Span,
    in_time: bool,
}

impl Repaint {
    /// None unless the delay is on the system side and the compositor's timestamps are recorded.
    fn of(late: &LateFrame) -> Option<Self> {
        let SystemDelay { ready_frame, missed_flip } = late.system_delay()?;
        let context = late.context;
        // Where a flip need not wait for a vblank, a frame is latched at its target, so that it cannot be early.
        let after_target = ready_frame
            .target_time
            .filter(|_| !context.on_fixed_vblank())
            .map(|target| target + context.usual_latch_to_flip());
        let missed_flip = after_target.map_or(missed_flip, |flip| flip.max(missed_flip));
        // If the ready frame was replaced before any latch, the repaint is that of the frame that was shown.
        let latched_frame = if ready_frame.latch.is_some() { ready_frame } else { context.frame };
        let latch = latched_frame.latch?;
        let composed = latched_frame.composition_end()?;
        let latch_needed = context.deadline(missed_flip).max(ready_frame.finished());
        let flip_needed = missed_flip - context.guard();
        let slack = if context.on_fixed_vblank() { Span::ZERO } else { NOISE };
        Some(Self {
            missed_flip,
            latch_due: latched_frame.latch_due.unwrap_or(latch).min(latch_needed),
            latch,
            compose_time: composed - latch,
            lateness: composed - flip_needed,
            in_time: composed <= flip_needed + slack,
        })
    }
}
