//! Keeps a surface's worst frames, and groups them by what held them up.

use std::sync::Arc;

use serde::Serialize;

use super::stacks::{FrameStacks, RecentStacks};
use crate::analysis::{Cause, Explanation, Reason};
use crate::record::Stack;

/// How many the summary lists.
pub const MAX_WORST_FRAMES: usize = 5;
/// How many are kept, for the groups.
const MAX_KEPT: usize = 40;

#[derive(Clone, Debug, Serialize)]
pub struct WorstFrame {
    pub surface: u64,
    pub frame: u64,
    /// Since the start of the recording.
    pub time_s: f64,
    /// Negative if it was early.
    pub late_ms: f64,
    pub cause: Cause,
    pub amount_ms: f64,
    /// How long the frame before it stayed on screen, without a pause.
    pub gap_ms: Option<f64>,
    pub reason: Option<Reason>,
    pub reason_ms: Option<f64>,
    /// The thread on which the time was lost.
    pub thread: Option<u32>,
    /// From the innermost function.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stack: Option<Vec<String>>,
    /// `stack` in brief, safe to print.
    #[serde(skip)]
    pub place: Option<String>,
}

impl WorstFrame {
    /// Lateness counts only up to the visible gap that it caused. Both are rounded to milliseconds, so that jitter in
    /// the period does not decide between equally late frames.
    fn severity(&self) -> (f64, bool, f64) {
        let late = self.late_ms.abs().round();
        let gap = self.gap_ms.unwrap_or_default().round();
        (late.min(gap), gap > late, late)
    }
}

/// Late frames with the same cause, reason and functions, the worst first.
#[derive(Clone, Debug, Serialize)]
pub struct HitchGroup {
    pub cause: Cause,
    pub reason: Option<Reason>,
    pub place: Option<String>,
    pub frames: Vec<WorstFrame>,
}

/// The worst first.
#[derive(Clone, Default)]
pub struct WorstFrames(Vec<(WorstFrame, FrameStacks)>);

impl WorstFrames {
    pub fn add(&mut self, frame: WorstFrame, explanation: Option<Explanation>, stacks: &RecentStacks) {
        self.insert(frame, || stacks.of(explanation));
    }

    fn insert(&mut self, frame: WorstFrame, stacks: impl FnOnce() -> FrameStacks) {
        let rank = self.0.partition_point(|(other, _)| other.severity() >= frame.severity());
        if rank < MAX_KEPT {
            self.0.insert(rank, (frame, stacks()));
            self.0.truncate(MAX_KEPT);
        }
    }

    pub fn offer(&mut self, stack: &Arc<Stack>) {
        self.0.iter_mut().for_each(|(_, stacks)| stacks.offer(stack));
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(frame, stacks)| self.insert(frame.clone(), || stacks.clone()));
    }

    /// The worst frames, and all that are kept in groups, the group with the worst frame first.
    pub fn finish(&self) -> (Vec<WorstFrame>, Vec<HitchGroup>) {
        let with_stack = |(frame, stacks): &(WorstFrame, FrameStacks)| {
            let path = stacks.common_path();
            let place = path.as_ref().map(|path| path.in_brief());
            WorstFrame { place, stack: path.map(|path| path.functions), ..frame.clone() }
        };
        let frames: Vec<_> = self.0.iter().map(with_stack).collect();
        let mut groups: Vec<HitchGroup> = Vec::new();
        for frame in frames.iter().cloned() {
            let WorstFrame { cause, reason, .. } = frame;
            match groups
                .iter_mut()
                .find(|group| (group.cause, group.reason, &group.place) == (cause, reason, &frame.place))
            {
                Some(group) => group.frames.push(frame),
                None => {
                    groups.push(HitchGroup { cause, reason, place: frame.place.clone(), frames: vec![frame] })
                }
            }
        }
        (frames.into_iter().take(MAX_WORST_FRAMES).collect(), groups)
    }
}
