//! When the recorder's thread next wakes, as `RecorderWakeup` decides it.

use crate::record::Frame;
use crate::scheduler::commit_worker::RecorderWakeup;
use crate::timing::{Span, Time};

#[derive(Default)]
pub struct Rest(RecorderWakeup);

impl Rest {
    pub fn follow(&mut self, frame: &Frame) {
        self.0.observe(frame);
    }

    pub fn length(&self, now: Time) -> Span {
        self.0.sleep_duration(now)
    }
}
