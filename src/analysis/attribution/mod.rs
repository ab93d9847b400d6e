//! Gives each late frame one cause: that of the first rule whose evidence is present.
//!
//! To add a rule, write a function in [`client`], [`system`] or [`host`] and put it in a list.

mod client;
mod host;
mod late_frame;
mod system;

use self::late_frame::LateFrame;
use super::frame_context::FrameContext;
use super::{Cause, Miss};
use crate::timing::Time;

/// Returns a cause if the rule's evidence is present. A rule may assume that no earlier rule matched.
type Rule = fn(&LateFrame) -> Option<Miss>;

/// For flipscope's own compositor.
const COMPOSITOR_RULES: &[Rule] = &[
    system::clock_changed,
    // Most of the delay came after a frame was ready.
    system::replaced_frame_missed_early_latch,
    system::previous_flip_late,
    system::display_repeating,
    system::flip_late,
    system::compositor_step_overran,
    system::composition_exceeds_lead,
    system::unexplained_delay,
    // Most of the delay came before the frame could be shown, for a reason other than its own work.
    system::feedback_delayed_start,
    client::target_already_passed,
    client::queued_behind_previous_frame,
    system::frame_missed_early_latch,
    system::tick_taken_by_another_flip,
    system::commit_read_late,
    client::rate_mismatch,
    system::stall_delayed_start,
];

/// In their place under `observe`.
const HOST_RULES: &[Rule] = &[
    system::clock_changed,
    host::ready_in_time,
    client::target_already_passed,
    client::queued_behind_previous_frame,
    host::frame_callback_late,
    client::rate_mismatch,
    host::just_past_known_lead,
];

/// These follow either list.
const CLIENT_RULES: &[Rule] = &[
    // The frame missed its deadline because it started late.
    client::previous_miss_delayed_start,
    client::previous_gpu_work_delayed_start,
    client::started_late,
    // The frame missed its deadline because it took too long.
    client::stage_slower_than_usual,
    client::presented_after_deadline,
    client::longest_stage,
];

/// Why a frame was shown after `due`.
pub fn attribute_late(context: &FrameContext, due: Time) -> Miss {
    let late = LateFrame::new(context, due);
    let first_rules = if context.is_observed() { HOST_RULES } else { COMPOSITOR_RULES };
    first_rules
        .iter()
        .chain(CLIENT_RULES)
        .find_map(|rule| rule(&late))
        .unwrap_or(Cause::Unknown.by(late.delay()))
}

/// Why a frame was shown before `due`. Only a change of the display's clock can explain that.
pub fn attribute_early(context: &FrameContext, due: Time) -> Miss {
    let cause = if context.clock_changed() { Cause::ClockChanged } else { Cause::Unknown };
    cause.by(due - context.flip)
}
