//! Emulates adaptive refresh, which DRM does not have, on a display with variable refresh: each flip is held until a
//! tick, and the display then shows it at once.
//! <https://docs.kernel.org/gpu/drm-kms.html#variable-refresh-properties>

use anyhow::ensure;

use crate::scenario::values::RateSteps;
use crate::scheduler::{DisplayTiming, Ticks};
use crate::timing::{Grid, Msc, Period, Refresh, Span, Time};

/// A mode that is up to this much slower than the highest rate still counts as that rate, as 119.88 Hz does for 120.
const RATE_TOLERANCE: f64 = 0.01;

pub struct EmulatedTicks {
    grid: Grid,
    /// How many ticks the highest rate has from one flip to the next.
    min_flip_step: u32,
    next_free_msc: Msc,
}

impl EmulatedTicks {
    /// Fails if a display that refreshes as `refresh` says cannot keep to `steps`.
    pub fn new(steps: RateSteps, refresh: Refresh, now: Time) -> anyhow::Result<Self> {
        ensure!(
            refresh.is_variable(),
            "it cannot vary its refresh in this mode, which emulating --arr needs; `flipscope outputs` shows the \
             monitors that can, and --backend headless simulates one"
        );
        let (mode_hz, highest_hz) = (refresh.period.as_hz(), steps.shortest.as_hz());
        ensure!(
            mode_hz >= highest_hz * (1.0 - RATE_TOLERANCE),
            "its mode of {mode_hz:.0} Hz is slower than the {highest_hz:.0} Hz of --arr; choose a faster --mode or a \
             lower rate"
        );
        // Ticks that outran the mode would leave each flip further behind its tick than the last.
        let min_flip_step = steps.shortest.ticks(Some(steps.tick));
        let period =
            steps.tick.max(Period::from_picos(refresh.period.as_picos().div_ceil(min_flip_step.into())));
        Ok(Self { grid: Grid { msc: Msc(1), time: now, period }, min_flip_step, next_free_msc: Msc(1) })
    }

    /// A flip only has to reach the backend before its tick, so there is no guard.
    pub fn timing(&self) -> DisplayTiming {
        DisplayTiming {
            refresh: Refresh::fixed(self.grid.period.repeated(self.min_flip_step)),
            ticks: Some(Ticks { period: self.grid.period, is_emulated: true }),
            precision: Span::from_nanos(1),
            exact_grid: Some(self.grid),
            guard: Span::ZERO,
            can_tear: false,
        }
    }

    pub fn latest(&self, now: Time) -> (Msc, Time) {
        let msc = self.grid.last_at_or_before(now);
        (msc, self.grid.time_of(msc))
    }

    /// When to commit a flip that is submitted at `now`.
    pub fn next_commit_time(&self, now: Time) -> Time {
        self.grid.time_of((self.latest(now).0 + 1).max(self.next_free_msc))
    }

    /// Notes that a flip happened at `time`, and returns the tick that it belongs to.
    pub fn flipped(&mut self, time: Time) -> Msc {
        let (msc, _) = self.latest(time);
        self.next_free_msc = msc + i64::from(self.min_flip_step);
        msc
    }
}
