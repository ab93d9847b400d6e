//! Predicts vblanks from feedback, and assigns one to each planned frame.

use crate::timing::{Grid, Msc, Period, Refresh, Span, Time};

/// Feedback has no MSC, so the last flip is given this one. It is far from 0 and from the maximum, so that
/// the grid can count both ways.
const ANCHOR_MSC: Msc = Msc(1 << 62);

#[derive(Debug)]
pub(super) struct VblankTimeline {
    pub refresh: Refresh,
    /// Under adaptive refresh. Each tick then counts as a vblank.
    pub tick: Option<Period>,
    /// The newest frame known to have been shown, and when.
    shown: Option<(u64, Time)>,
    /// When the newest planned frame is meant to be shown.
    display_time: Option<Time>,
}

impl VblankTimeline {
    pub fn new(refresh: Refresh) -> Self {
        Self { refresh, tick: None, shown: None, display_time: None }
    }

    /// The time from one vblank to the next, which is the unit of intervals.
    pub fn vblank_period(&self) -> Period {
        self.tick.unwrap_or(self.refresh.period)
    }

    /// The interval of the display's highest rate.
    pub fn min_interval(&self) -> u32 {
        self.refresh.period.in_ticks(self.tick)
    }

    pub fn is_anchored(&self) -> bool {
        self.shown.is_some()
    }

    /// Re-anchors on a flip, and returns how long the frame before it was on screen, if that is known.
    pub fn observe(&mut self, id: u64, actual: Time) -> Option<Span> {
        let previous = self.shown.replace((id, actual));
        let (earlier_id, earlier) = previous?;
        (earlier_id + 1 == id).then(|| actual - earlier)
    }

    /// The soonest that frame `id` can be shown if it is ready at `ready` and each frame before it takes a
    /// refresh.
    pub fn soonest(&self, id: u64, ready: Time) -> Time {
        let (shown_id, shown) = self.shown.unwrap_or_default();
        self.first_refresh_from(ready).max(shown + self.refresh.period.times((id - shown_id) as i64))
    }

    /// Chooses when to show frame `id`: `interval` vblanks after the last frame, or as soon as it can be.
    /// Returns that time and the step from the last frame, which at a fixed rate is free of timestamp noise.
    pub fn advance(&mut self, id: u64, interval: u32, ready: Time) -> (Time, Span) {
        let last = self.display_time.unwrap_or_else(|| self.soonest(id - 1, Time::ZERO));
        let interval = interval.max(self.min_interval());
        let wanted = (last + self.vblank_period().times(interval.into())).max(self.soonest(id, ready));
        let (display_time, step) = match self.grid() {
            Some(grid) => {
                let msc = grid.nearest(wanted);
                (grid.time_of(msc), grid.period.times(msc - grid.nearest(last)))
            }
            None => (wanted, wanted - last),
        };
        self.display_time = Some(display_time);
        (display_time, step)
    }

    /// When a frame held until `time` is shown.
    pub fn first_refresh_from(&self, time: Time) -> Time {
        self.grid().map_or(time, |grid| grid.time_of(grid.first_at_or_after(time)))
    }

    /// The target that gets a frame shown at `display_time`. Unless the rate is variable it is mid-way between
    /// two vblanks, where it tolerates the most error in both directions.
    pub fn target_for(&self, display_time: Time) -> Time {
        if self.refresh.is_variable() { display_time } else { display_time - self.vblank_period().span() / 2 }
    }

    fn grid(&self) -> Option<Grid> {
        let (_, time) = self.shown.filter(|_| !self.refresh.is_variable())?;
        Some(Grid { msc: ANCHOR_MSC, time, period: self.vblank_period() })
    }
}
