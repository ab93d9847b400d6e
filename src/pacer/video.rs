//! The video strategy: absolute targets at the content's frame rate.

use super::timeline::VblankTimeline;
use crate::timing::{Grid, Msc, Period, Time};

/// Counts frames of content, and says when each is due.
#[derive(Debug, Default)]
pub(super) struct ContentClock {
    /// When the first frame of content is due.
    origin: Option<Time>,
    /// The index of the next frame of content.
    next: Msc,
}

impl ContentClock {
    /// When the next frame of content that can still be shown in time is due.
    pub fn advance(&mut self, content: Period, timeline: &VblankTimeline, id: u64, ready: Time) -> Time {
        let soonest = timeline.soonest(id, ready);
        let refresh = timeline.refresh.period.span();
        // With 2.5 refreshes a frame (24 fps on 60 Hz), starting a quarter period before a vblank keeps every
        // target a quarter period away from one. The extra refresh allows for a second frame that is slower
        // than the first.
        let origin = *self.origin.get_or_insert(soonest + refresh - timeline.vblank_period().span() / 4);
        let frames = Grid { msc: Msc(0), time: origin, period: content };
        let frame = self.next.max(frames.last_at_or_before(soonest));
        self.next = frame + 1;
        frames.time_of(frame)
    }
}
