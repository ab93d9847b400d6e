//! Lets a newer frame take the place of one that is still blocked, as in MAILBOX or on a synchronized subsurface.
//!
//! <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentModeKHR.html>
//! <https://wayland.app/protocols/wayland#wl_subsurface>

use std::collections::VecDeque;

use tracing::debug;

use super::{CommitState, SurfaceQueue};
use crate::scheduler::blocker::FlipPrediction;
use crate::scheduler::{CommitId, CommitOutcome, Content, Step};

impl<P> SurfaceQueue<P> {
    pub fn keep(&mut self, id: CommitId) {
        if let Some(tracked) = self.find_queued(id) {
            tracked.commit.is_replaceable = false;
        }
    }

    pub(super) fn is_first_replaceable(&self) -> bool {
        self.queued.front().is_some_and(|first| first.commit.is_replaceable && first.commit.may_be_skipped())
    }

    /// The position of the frame that replaces the first queued commit, and any others before that frame.
    ///
    /// All must be ready. An app that waits for its GPU would otherwise never have a frame shown, and a buffer
    /// could be released while it is still being drawn.
    fn replacing_position(&self) -> Option<usize> {
        if !self.is_first_replaceable() {
            return None;
        }
        for (position, tracked) in self.queued.iter().enumerate() {
            tracked.stamps.ready?;
            if position > 0 && tracked.commit.is_frame() {
                return Some(position);
            }
            if !tracked.commit.may_be_skipped() {
                break;
            }
        }
        None
    }

    /// Discards the first queued commit, which is blocked, if a newer frame replaces it. Returns whether it did.
    pub(super) fn skip_replaced(
        &mut self,
        prediction: FlipPrediction,
        steps: &mut VecDeque<Step<P>>,
    ) -> bool {
        let Some(position) = self.replacing_position() else { return false };
        let mut inherited = self.queued[position].commit;
        for tracked in self.queued.drain(..position) {
            debug!(surface = self.surface, commit = tracked.id.0, "commit replaced while it was blocked");
            // Its damage has yet to be composed.
            inherited.content = Content::Frame { pixels: inherited.pixels().max(tracked.commit.pixels()) };
            inherited.wait_barrier |= tracked.commit.wait_barrier;
            steps.push_back(Step::Skip { surface: self.surface, commit: tracked.id });
            self.skipped.push(tracked);
        }
        self.queued[0].commit = inherited;
        if !self.has_unlatched() {
            self.move_unlatched_to(CommitState::Decided(CommitOutcome::Replaced));
            self.complete_decided(prediction.clock, steps);
        }
        true
    }
}
