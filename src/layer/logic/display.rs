//! The display's clock and the user's what-if settings, as the compositor last sent them.

use super::target::DEFAULT_SNAP;
use crate::timing::{Grid, Msc, Period, PresentMode, Span, Time};

/// The contents of a `flipscope_timing_manager_v1.clock` event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DisplayClock {
    /// Changes whenever earlier grids stop predicting vblanks.
    pub epoch: u32,
    /// A recent vblank and the measured period.
    pub grid: Grid,
    /// The period that the display mode specifies.
    pub nominal_period: Period,
    /// Whether the refresh rate is variable.
    pub variable: bool,
    /// Whether the display has adaptive refresh. The grid is then that of its ticks, and the nominal period is
    /// the shortest.
    pub has_ticks: bool,
}

impl DisplayClock {
    /// `refreshDuration` and `refreshInterval`, in nanoseconds. Under adaptive refresh the first is an exact multiple
    /// of the second.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainTimingPropertiesEXT.html>
    pub fn refresh_duration_and_interval(&self) -> (u64, u64) {
        let ticks = u64::from(self.nominal_period.in_ticks(self.has_ticks.then_some(self.grid.period)));
        let step =
            Period::from_picos(self.nominal_period.as_picos() / ticks).span().as_nanos().unsigned_abs();
        (step * ticks, if self.variable { u64::MAX } else { step })
    }
}

/// The what-if switches of `flipscope run`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WhatIfSettings {
    pub images: Option<u32>,
    pub mode: Option<PresentMode>,
    pub max_frame_latency: Option<u32>,
    pub swap_interval: Option<u32>,
    /// A target up to this long after a vblank means that vblank.
    pub snap: Span,
    pub gpu_time: bool,
}

impl Default for WhatIfSettings {
    fn default() -> Self {
        Self {
            images: None,
            mode: None,
            max_frame_latency: None,
            swap_interval: None,
            snap: DEFAULT_SNAP,
            gpu_time: false,
        }
    }
}

pub struct DisplayState {
    pub settings: WhatIfSettings,
    clock: DisplayClock,
    timing_revision: u64,
}

impl Default for DisplayState {
    fn default() -> Self {
        let grid = Grid { msc: Msc(0), time: Time::ZERO, period: Period::default() };
        let clock =
            DisplayClock { epoch: 0, grid, nominal_period: grid.period, variable: false, has_ticks: false };
        Self { settings: WhatIfSettings::default(), clock, timing_revision: 0 }
    }
}

impl DisplayState {
    pub fn clock(&self) -> DisplayClock {
        self.clock
    }

    pub fn set_clock(&mut self, clock: DisplayClock) {
        let is_first = self.timing_revision == 0;
        let mode_changed =
            clock.refresh_duration_and_interval() != self.clock.refresh_duration_and_interval();
        if is_first || mode_changed {
            self.timing_revision += 1;
        }
        self.clock = clock;
    }

    /// Counts changes of the refresh timing, and is 0 until the first clock arrives. Apps see it as the
    /// timing properties counter:
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetSwapchainTimingPropertiesEXT.html>
    pub fn timing_revision(&self) -> u64 {
        self.timing_revision
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A 100 Hz display whose vblank 100 is at one second.
    pub fn display_at_100_hz() -> DisplayState {
        let period = Period::from_hz(100.0);
        let grid = Grid { msc: Msc(100), time: Time::from_nanos(1_000_000_000), period };
        let mut display = DisplayState::default();
        display.set_clock(DisplayClock {
            epoch: 7,
            grid,
            nominal_period: period,
            variable: false,
            has_ticks: false,
        });
        display
    }

    #[test]
    fn the_timing_revision_changes_with_the_mode_and_not_with_drift() {
        let mut display = display_at_100_hz();
        let mut clock = display.clock();
        clock.epoch += 1;
        clock.grid.period = Period::from_hz(100.01);
        display.set_clock(clock);
        assert_eq!(display.timing_revision(), 1);
        display.set_clock(DisplayClock { nominal_period: Period::from_hz(50.0), ..clock });
        assert_eq!(display.timing_revision(), 2);
    }

    #[test]
    fn under_adaptive_refresh_the_duration_is_a_multiple_of_the_nominal_tick() {
        let mut clock =
            DisplayClock { nominal_period: Period::from_hz(120.0), ..display_at_100_hz().clock() };
        clock.grid.period = Period::from_hz(240.02);
        assert_eq!(clock.refresh_duration_and_interval(), (8_333_333, 8_333_333));
        clock.has_ticks = true;
        assert_eq!(clock.refresh_duration_and_interval(), (8_333_334, 4_166_667));
    }
}
