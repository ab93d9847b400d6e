//! Where the vblanks are, and which of them is spoken for.

use crate::timing::{Grid, Msc, Refresh, Span, Time};

/// Far from both ends, so that a grid can count either way from its anchor.
const ANCHOR_MSC: Msc = Msc(1 << 62);

#[derive(Debug)]
pub(super) struct Timeline {
    pub refresh: Refresh,
    /// The newest frame known to have been shown, and when.
    shown: Option<(u64, Time)>,
    /// When the newest planned frame is meant to be shown.
    slot: Option<Time>,
}

impl Timeline {
    pub fn new(refresh: Refresh) -> Self {
        Self { refresh, shown: None, slot: None }
    }

    pub fn is_anchored(&self) -> bool {
        self.shown.is_some()
    }

    /// Re-anchors on a flip, and returns how long the frame before it stayed up, if that is known.
    pub fn observe(&mut self, id: u64, actual: Time) -> Option<Span> {
        let (earlier_id, earlier) = self.shown.replace((id, actual))?;
        (earlier_id + 1 == id).then(|| actual - earlier)
    }

    /// The soonest that frame `id` can be shown if it is ready for `ready`, each frame before it taking a refresh.
    pub fn soonest(&self, id: u64, ready: Time) -> Time {
        let (shown_id, shown) = self.shown.unwrap_or_default();
        self.first_refresh_from(ready).max(shown + self.refresh.period.times((id - shown_id) as i64))
    }

    /// Takes a slot for frame `id`: `interval` refreshes after the last, or the first that it can make.
    /// Returns it with its distance from the last, which at a fixed rate is free of the timestamps' noise.
    pub fn advance(&mut self, id: u64, interval: u32, ready: Time) -> (Time, Span) {
        let last = self.slot.unwrap_or_else(|| self.soonest(id - 1, Time::ZERO));
        let wanted = (last + self.refresh.period.times(interval.into())).max(self.soonest(id, ready));
        let (slot, step) = match self.grid() {
            Some(grid) => {
                let msc = grid.nearest(wanted);
                (grid.time_of(msc), grid.period.times(msc - grid.nearest(last)))
            }
            None => (wanted, wanted - last),
        };
        self.slot = Some(slot);
        (slot, step)
    }

    /// When a frame held until `time` is shown.
    pub fn first_refresh_from(&self, time: Time) -> Time {
        self.grid().map_or(time, |grid| grid.time_of(grid.first_at_or_after(time)))
    }

    /// Mid-way between vblanks, a target survives the most error either way.
    pub fn target_for(&self, slot: Time) -> Time {
        if self.refresh.is_variable() { slot } else { slot - self.refresh.period.span() / 2 }
    }

    fn grid(&self) -> Option<Grid> {
        let (_, time) = self.shown.filter(|_| !self.refresh.is_variable())?;
        Some(Grid { msc: ANCHOR_MSC, time, period: self.refresh.period })
    }
}
