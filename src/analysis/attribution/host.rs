//! Attribution rules for a frame that a host compositor showed, whose latch and composition cannot be seen.

use super::late_frame::{LateFrame, SystemDelay};
use crate::analysis::{Cause, Miss, NOISE};

/// The frame was ready no later before its vblank than others that the host has shown.
pub fn ready_in_time(late: &LateFrame) -> Option<Miss> {
    let SystemDelay { ready_frame, missed_flip } = late.system_delay()?;
    let context = late.context;
    let delay = context.flip - missed_flip;
    // A host's deadline varies, so a frame that only just met it may slip one refresh through no fault of the host's.
    // A drifting clock is the first to find the deadline at its earliest.
    let time_to_spare = context.deadline(missed_flip) - ready_frame.finished();
    let was_close_to_deadline =
        |margin| time_to_spare < margin && delay < context.period() + context.tolerance();
    let usual_wait = context.output.usual_host_wait();
    let was_later_than_usual =
        usual_wait.is_some_and(|usual| missed_flip - ready_frame.finished() < usual - NOISE);
    let cause = if context.has_mismatched_clock && was_close_to_deadline(context.period() / 4) {
        Cause::RateMismatch
    } else if was_later_than_usual && was_close_to_deadline(NOISE) {
        Cause::Unknown
    } else {
        Cause::HostLate
    };
    Some(cause.by(delay))
}

/// The app had to wait for the frame callback, which came later than usual by most of what the frame then missed by.
///
/// <https://wayland.app/protocols/wayland#wl_surface:request:frame>
pub fn frame_callback_late(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline()?;
    let (frame, history) = (late.due_frame(), late.context.surface);
    let callback = frame.frame_callback?;
    let host_excess = history.flip_to_callback.excess(callback - late.context.previous?.flip);
    let app_excess = history.callback_to_ready.excess(frame.finished() - callback);
    (host_excess >= (overshoot / 2).max(NOISE) && host_excess > app_excess)
        .then(|| Cause::HostLate.by(late.delay()))
}

/// The host has shown no frame that was quite as late, but it may well need less than it was seen to. The frame was as
/// early as the app's frames usually are, or only a little later and still far from its vblank.
pub fn just_past_known_lead(late: &LateFrame) -> Option<Miss> {
    let overshoot = late.missed_deadline()?;
    let period = late.context.period();
    let time_left = late.due - late.due_frame().finished();
    let is_as_usual = time_left > late.context.output.usual_host_wait()? - NOISE;
    let is_still_early = overshoot < period / 4 && time_left > period / 2;
    (is_as_usual || is_still_early).then(|| Cause::Unknown.by(late.delay()))
}
