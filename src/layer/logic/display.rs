//! What the compositor has said of its display, and the mapping of targets onto its vblanks.

use crate::timing::{Grid, Msc, Period, PresentMode, Span, Time};

/// The compositor's latest clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clock {
    pub epoch: u32,
    pub grid: Grid,
    /// The mode's own period, where the grid has the measured one.
    pub nominal: Period,
    pub variable: bool,
}

/// The what-if switches of `flipscope run`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub images: Option<u32>,
    pub mode: Option<PresentMode>,
    pub max_frame_latency: Option<u32>,
    pub swap_interval: Option<u32>,
    /// Apps compute `last + n × period`, and would slip a whole frame on a nanosecond without this.
    pub snap: Span,
}

impl Default for Settings {
    fn default() -> Self {
        let snap = Span::from_micros(50);
        Self { images: None, mode: None, max_frame_latency: None, swap_interval: None, snap }
    }
}

/// When an app wants a frame shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    At { time: Time, nearest: bool },
    After { span: Span, nearest: bool },
    Msc(Msc),
    AfterVblanks(u64),
}

/// A target as the compositor is told it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aim {
    pub target: Target,
    /// How long before a time the frame may be shown.
    pub tolerance: Span,
    /// The clock's epoch and the vblank that an absolute time stands for.
    pub mapped: Option<(u32, Msc)>,
}

pub struct Display {
    pub settings: Settings,
    clock: Clock,
    revision: u64,
}

impl Default for Display {
    fn default() -> Self {
        let grid = Grid { msc: Msc(0), time: Time::ZERO, period: Period::default() };
        let clock = Clock { epoch: 0, grid, nominal: grid.period, variable: false };
        Self { settings: Settings::default(), clock, revision: 0 }
    }
}

impl Display {
    pub fn clock(&self) -> Clock {
        self.clock
    }

    pub fn set_clock(&mut self, clock: Clock) {
        let unchanged = (clock.nominal, clock.variable) == (self.clock.nominal, self.clock.variable);
        self.revision += u64::from(self.revision == 0 || !unchanged);
        self.clock = clock;
    }

    /// Counts changes of the refresh timing. It is 0 until the first clock comes.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn aim(&self, target: Target) -> Aim {
        let Clock { epoch, grid, variable, .. } = self.clock;
        let tolerance = match target {
            Target::Msc(_) | Target::AfterVblanks(_) => Span::ZERO,
            // The display waits for the frame, so there is no vblank to round to.
            _ if variable => Span::ZERO,
            Target::At { nearest: true, .. } | Target::After { nearest: true, .. } => {
                self.settings.snap.max(grid.period.span() / 2)
            }
            _ => self.settings.snap,
        };
        let mapped = match target {
            Target::At { time, .. } if !variable => Some((epoch, grid.first_at_or_after(time - tolerance))),
            _ => None,
        };
        Aim { target, tolerance, mapped }
    }

    /// Roughly until when `target` holds a frame back, if the one before is shown at `previous`.
    pub fn due(&self, target: Target, previous: Time) -> Time {
        let grid = self.clock.grid;
        previous.max(match target {
            Target::At { time, .. } => time,
            Target::After { span, .. } => previous + span,
            Target::Msc(msc) => grid.time_of(msc),
            Target::AfterVblanks(count) => previous + grid.period.times(count.try_into().unwrap_or(i64::MAX)),
        })
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// 100 Hz, with vblank 100 at one second.
    pub fn display() -> Display {
        let period = Period::from_hz(100.0);
        let grid = Grid { msc: Msc(100), time: Time::from_nanos(1_000_000_000), period };
        let mut display = Display::default();
        display.set_clock(Clock { epoch: 7, grid, nominal: period, variable: false });
        display
    }

    fn mapped(display: &Display, nanos: u64, nearest: bool) -> Option<u64> {
        display.aim(Target::At { time: Time::from_nanos(nanos), nearest }).mapped.map(|(_, msc)| msc.0)
    }

    #[test]
    fn a_target_within_the_snap_means_the_vblank_before_it() {
        let mut display = display();
        assert_eq!(mapped(&display, 1_019_999_999, false), Some(102));
        assert_eq!(mapped(&display, 1_020_050_000, false), Some(102));
        assert_eq!(mapped(&display, 1_020_050_001, false), Some(103));
        display.settings.snap = Span::ZERO;
        assert_eq!(mapped(&display, 1_020_000_000, false), Some(102));
        assert_eq!(mapped(&display, 1_020_000_001, false), Some(103));
    }

    #[test]
    fn nearest_rounds_at_the_middle_of_a_cycle() {
        assert_eq!(mapped(&display(), 1_025_000_000, true), Some(102));
        assert_eq!(mapped(&display(), 1_025_000_001, true), Some(103));
    }

    #[test]
    fn extreme_targets_do_not_wrap() {
        assert!(mapped(&display(), 1, false).unwrap() <= 1);
        assert!(mapped(&display(), u64::MAX, false).unwrap() > 1 << 39);
        assert!(display().due(Target::AfterVblanks(u64::MAX), Time::ZERO) > Time::from_nanos(1 << 62));
    }

    #[test]
    fn a_variable_rate_leaves_the_time_as_it_is() {
        let mut display = display();
        display.set_clock(Clock { variable: true, ..display.clock() });
        let target = Target::At { time: Time::from_nanos(1_025_000_000), nearest: true };
        assert_eq!(display.aim(target), Aim { target, tolerance: Span::ZERO, mapped: None });
    }

    #[test]
    fn the_revision_moves_with_the_mode_and_not_with_drift() {
        let mut display = display();
        let mut clock = display.clock();
        clock.epoch += 1;
        clock.grid.period = Period::from_hz(100.01);
        display.set_clock(clock);
        assert_eq!(display.revision(), 1);
        display.set_clock(Clock { nominal: Period::from_hz(50.0), ..clock });
        assert_eq!(display.revision(), 2);
    }
}
