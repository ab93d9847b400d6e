//! The mapping between time and vblank numbers at a fixed rate.

use super::units::divide_down;
use super::{Msc, Period, Span, Time};

/// Evenly spaced vblanks, described by one of them and the period.
///
/// <https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking>
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    /// The number of the reference vblank.
    pub msc: Msc,
    /// The timestamp of the reference vblank: when its first pixel was scanned out.
    pub time: Time,
    /// The time between vblanks.
    pub period: Period,
}

impl Grid {
    /// The time of vblank `msc`, past or future.
    pub fn time_of(&self, msc: Msc) -> Time {
        self.time + self.period.times(msc - self.msc)
    }

    /// The first vblank that is not before `time`.
    pub fn first_at_or_after(&self, time: Time) -> Msc {
        // `time_of` rounds to the nearest nanosecond, so half a nanosecond short still counts.
        let picos = i128::from((time - self.time).as_nanos()) * 1_000 - 500;
        let period = i128::from(self.period.as_picos().max(1));
        self.msc + divide_down(picos + period - 1, period)
    }

    /// The last vblank that is not after `time`.
    pub fn last_at_or_before(&self, time: Time) -> Msc {
        self.first_at_or_after(time + Span::from_nanos(1)) - 1
    }

    /// The vblank closest to `time`.
    pub fn nearest(&self, time: Time) -> Msc {
        self.first_at_or_after(time - self.period.span() / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_and_number_invert_exactly() {
        let nanosecond = Span::from_nanos(1);
        let grid =
            Grid { msc: Msc(1 << 32), time: Time::from_nanos(1 << 50), period: Period::from_hz(59.94) };
        for msc in (-5_000..5_000).map(|step| grid.msc + step) {
            let time = grid.time_of(msc);
            assert_eq!(grid.first_at_or_after(time), msc);
            assert_eq!(grid.first_at_or_after(time + nanosecond), msc + 1);
            assert_eq!(grid.last_at_or_before(time), msc);
            assert_eq!(grid.last_at_or_before(time - nanosecond), msc - 1);
            assert_eq!(grid.nearest(time + Span::from_millis(8)), msc);
            assert_eq!(grid.nearest(time - Span::from_millis(8)), msc);
        }
    }
}
