//! Follows the GPU's part of a composition from the flip's submission to its completion, without blocking on it.

use std::os::fd::{AsFd, OwnedFd};

use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction};

use super::Compositor;
use crate::scheduler::FlipRequest;
use crate::sys::fence::signal_time;
use crate::sys::now;
use crate::sys::poll::is_readable;
use crate::timing::Time;

/// The fence of a composition that the GPU had not finished when its flip was due to be submitted.
pub struct CompositionFence {
    fd: OwnedFd,
    pending_at: Time,
    /// Whether the display waits for it. If not, the flip is held until it signals.
    pub is_handed_on: bool,
    /// When the held flip went to the display.
    pub late_submit: Option<Time>,
}

impl CompositionFence {
    /// Whether the flip must not go to the display yet.
    pub fn holds_flip(&self) -> bool {
        !self.is_handed_on && !is_readable(&self.fd)
    }
}

impl Compositor {
    /// Hands the fence of an unfinished composition to the display, or else has it wake the event loop.
    pub(super) fn take_composition_fence(
        &mut self,
        request: FlipRequest,
    ) -> anyhow::Result<Option<CompositionFence>> {
        let pending_at = now();
        let Some(fd) = self.renderer.take_fence() else { return Ok(None) };
        let is_handed_on = self.backend.attach_fence(fd.as_fd(), request);
        if !is_handed_on {
            let source = Generic::new(fd.try_clone()?, Interest::READ, Mode::Level);
            let inserted = self.loop_handle.insert_source(source, |_, _, _| Ok(PostAction::Remove));
            inserted.map_err(|error| error.error)?;
        }
        Ok(Some(CompositionFence { fd, pending_at, is_handed_on, late_submit: None }))
    }

    /// Tells the scheduler when the GPU finished, once the flip has completed.
    pub(super) fn report_gpu_time(&mut self, fence: &CompositionFence) {
        if let Some(time) = signal_time(fence.fd.as_fd(), fence.pending_at).or(fence.late_submit) {
            self.scheduler.gpu_composed(time, fence.late_submit);
        }
    }
}
