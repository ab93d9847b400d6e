//! Emulates adaptive refresh, which DRM does not have, on a display with variable refresh: each flip is held until a
//! tick, and the display then shows it at once.
//! <https://docs.kernel.org/gpu/drm-kms.html#variable-refresh-properties>

use anyhow::ensure;

use crate::scenario::values::RateSteps;
use crate::scheduler::{DisplayTiming, SimulatedDisplay, Ticks};
use crate::timing::{Msc, Period, Refresh, Time};

/// A mode that is up to this much slower than the highest rate still counts as that rate, as 119.88 Hz does for 120.
const RATE_TOLERANCE: f64 = 0.01;

/// The display with adaptive refresh that the real one is made to follow.
pub struct EmulatedTicks(SimulatedDisplay);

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
        let ticks = steps.shortest.in_ticks(Some(steps.tick));
        let tick = steps.tick.max(Period::from_picos(refresh.period.as_picos().div_ceil(ticks.into())));
        let highest_rate = Refresh::fixed(tick.repeated(ticks));
        Ok(Self(SimulatedDisplay::new(highest_rate, Msc(1), now).with_tick(Some(tick))))
    }

    pub fn timing(&self) -> DisplayTiming {
        let timing = self.0.timing();
        DisplayTiming { ticks: timing.ticks.map(|ticks| Ticks { is_emulated: true, ..ticks }), ..timing }
    }

    pub fn latest(&self, now: Time) -> (Msc, Time) {
        self.0.latest_vblank(now)
    }

    /// Reserves a tick for a flip that is submitted at `now`, and returns its time, which is when to commit the flip.
    pub fn reserve(&mut self, now: Time) -> Time {
        self.0.flip(now, false, 0).time
    }

    /// Notes that a flip really happened at `time`, and returns the tick that it belongs to.
    pub fn flipped(&mut self, time: Time) -> Msc {
        let (msc, _) = self.latest(time);
        self.0.note_flip(msc);
        msc
    }
}
