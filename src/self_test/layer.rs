//! Checks the Vulkan layer on the real driver, from a recording of the demo, which gives each frame an id and a target.

use super::process::SessionProcess;
use crate::probe::client::Result;
use crate::probe::require;
use crate::record::{Entry, Frame};
use crate::timing::Span;

pub const NAME: &str = "layer";
const DEMO: [&str; 2] = ["demo", "--duration=2s"];
const TIMEOUT: Span = Span::from_millis(20_000);
/// Few enough for a renderer on the CPU.
const MIN_FRAMES: usize = 10;

pub fn check(session_flags: &[String]) -> Result<String> {
    let mut demo = SessionProcess::spawn(DEMO.into_iter().chain(session_flags.iter().map(String::as_str)))?;
    demo.wait_for_success(TIMEOUT)?;
    let frames = demo.entries().into_iter().filter_map(|entry| match entry {
        Entry::Frame(frame) => Some(frame),
        _ => None,
    });
    judge(&frames.collect::<Vec<_>>())
}

/// Lateness is not judged, because it depends on the GPU's speed.
pub(super) fn judge(frames: &[Frame]) -> Result<String> {
    let total = frames.len();
    let count = |holds: fn(&Frame) -> bool| frames.iter().filter(|frame| holds(frame)).count();
    let shown = count(|frame| frame.shown().is_some());
    require!(shown >= MIN_FRAMES, "only {shown} Vulkan frames were shown");
    let unjoined = count(|frame| frame.present.is_none());
    require!(unjoined == 0, "{unjoined} of {total} commits were not joined to a present call");
    let is_in_order =
        frames.windows(2).all(|pair| pair[0].present_id.is_some_and(|id| pair[1].present_id == Some(id + 1)));
    require!(is_in_order, "present ids were lost or joined to the wrong commit");
    let disordered = count(|frame| {
        ![frame.acquire, frame.present, Some(frame.commit), frame.ready, frame.shown()]
            .iter()
            .flatten()
            .is_sorted()
    });
    require!(disordered == 0, "{disordered} of {total} frames have their stages out of order");
    let aimed = count(Frame::has_target);
    require!(aimed > 0, "no frame's target reached the compositor");
    let early = count(|frame| match frame.target_msc {
        Some(target) => frame.msc.is_some_and(|msc| msc < target),
        None => frame.shown().is_some_and(|flip| Some(flip) < frame.target_time),
    });
    require!(early == 0, "{early} of {aimed} frames were shown before their target");
    Ok(format!(
        "{total} Vulkan frames were followed from present to flip; of {aimed} with a target none was early"
    ))
}
