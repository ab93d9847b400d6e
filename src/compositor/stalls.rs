//! Has the sampler look at a client while its next frame is overdue.

use super::Compositor;
use crate::record::Frame;
use crate::sampler::Presenter;
use crate::scheduler::SurfaceId;
use crate::sys::now;
use crate::timing::Time;

impl Compositor {
    /// Call for each frame that is committed and will be recorded.
    pub(super) fn expect_next_frame(&mut self, id: SurfaceId, frame: &Frame, now: Time) {
        let surface = &self.surfaces[id];
        // A surface without a role is never shown. Godot animates its cursor on one, from a thread of its own.
        let has_role =
            surface.recorded_description.as_ref().is_some_and(|description| description.role.is_some());
        if let Some(pid) = surface.pid().filter(|_| has_role) {
            self.overdue.commit(id, frame.index, Presenter { pid, thread: frame.thread }, now);
        }
    }

    /// Starts sampling the clients that have become overdue, and returns when the next one will.
    pub(super) fn sample_overdue_clients(&mut self) -> Option<Time> {
        while let Some(stall) = self.overdue.take_overdue(now()) {
            self.sampler.sample(stall);
        }
        self.overdue.next_overdue()
    }
}
