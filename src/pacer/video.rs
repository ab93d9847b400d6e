//! Absolute targets at a content rate.

use super::timeline::Timeline;
use crate::timing::{Grid, Msc, Period, Time};

/// The content's own clock.
#[derive(Debug, Default)]
pub(super) struct Reel {
    /// When the first frame of content is due.
    origin: Option<Time>,
    next: Msc,
}

impl Reel {
    /// When the next frame of content that is still worth showing is due.
    pub fn advance(&mut self, content: Period, timeline: &Timeline, id: u64, ready: Time) -> Time {
        let soonest = timeline.soonest(id, ready);
        let refresh = timeline.refresh.period.span();
        // At two and a half refreshes a frame, starting a quarter before a vblank keeps every target a quarter
        // from one. The spare refresh is for a second frame that is slower than the first.
        let origin = *self.origin.get_or_insert(soonest + refresh - refresh / 4);
        let frames = Grid { msc: Msc(0), time: origin, period: content };
        let frame = self.next.max(frames.last_at_or_before(soonest));
        self.next = frame + 1;
        frames.time_of(frame)
    }
}
