//! Holds a frame's GPU work until the frame comes, as a recording can have either first.

use std::collections::VecDeque;

use crate::record::{Frame, GpuWork};

/// More frames than the apps can have queued.
const MAX_HELD: usize = 256;

/// The latest first.
#[derive(Default)]
pub struct EarlyGpuWork(VecDeque<GpuWork>);

impl EarlyGpuWork {
    pub fn push(&mut self, work: GpuWork) {
        self.0.truncate(MAX_HELD - 1);
        self.0.push_front(work);
    }

    pub fn take(&mut self, frame: &Frame) -> Option<GpuWork> {
        self.0.remove(self.0.iter().position(|work| work.is_of(frame))?)
    }
}
