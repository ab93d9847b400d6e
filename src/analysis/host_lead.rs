//! Learns from a surface's own frames how long before a flip a host compositor needs them. Its latch cannot be seen, so
//! the only proof that a frame was in time is that the host has shown others which were no earlier.

use std::collections::VecDeque;

use super::surface_history::SortedWindow;
use crate::record::{Frame, Source};
use crate::timing::{Span, Time};

/// The lead is the shortest of this many samples, so that it follows a host that becomes slower.
const MAX_SAMPLES: usize = 64;
/// Fewer waits than this say nothing of what is usual.
const MIN_WAITS: usize = 5;

#[derive(Default)]
pub struct HostLead {
    samples: VecDeque<Span>,
    lead: Option<Span>,
    /// From ready to flip, for the latest frames.
    waits: SortedWindow,
    last_flip: Option<Time>,
}

impl HostLead {
    /// Takes the surface's next shown frame.
    pub fn push(&mut self, frame: &Frame, flip: Time) {
        let last_flip = self.last_flip.replace(flip);
        let Some(ready) = frame.ready.filter(|_| frame.timestamps != Some(Source::Estimated)) else { return };
        let wait = (flip - ready).max(Span::ZERO);
        self.waits.push(wait);
        // A frame that may have waited for something else must not push a more telling sample out.
        let had_to_wait = last_flip > Some(ready) || frame.target_time > Some(ready) || frame.was_hidden;
        if !had_to_wait || self.lead.is_none_or(|lead| wait < lead) {
            self.samples.truncate(MAX_SAMPLES - 1);
            self.samples.push_front(wait);
            self.lead = self.samples.iter().min().copied();
        }
    }

    /// The shortest recent time from ready to flip. The host may need less.
    pub fn lead(&self) -> Option<Span> {
        self.lead
    }

    /// The usual time from ready to flip.
    pub fn usual_wait(&self) -> Option<Span> {
        self.waits.median().filter(|_| self.waits.values().len() >= MIN_WAITS)
    }
}
