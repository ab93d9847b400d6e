//! Maps the time at which an app wants a frame shown to a vblank. The simulator uses this too.

use super::display::DisplayClock;
use crate::timing::{Msc, Span, Time};

/// A target up to this long after a vblank means that vblank, unless the user sets `--snap`.
///
/// Apps compute `last + n × period`, so without it a nanosecond of rounding would cost a whole refresh.
pub const DEFAULT_SNAP: Span = Span::from_micros(50);

/// When an app wants a frame shown.
///
/// `nearest` lets a target in the first half of a refresh cycle be shown at the start of that cycle:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingInfoFlagBitsEXT.html>
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PresentTarget {
    /// Not before this time.
    At { time: Time, nearest: bool },
    /// Not sooner than this long after the previous frame was shown.
    After { span: Span, nearest: bool },
    /// Not before this vblank.
    Msc(Msc),
    /// Not sooner than this many vblanks after the previous frame was shown.
    AfterVblanks(u64),
}

/// A target in the form that is sent to the compositor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MappedTarget {
    pub requested: PresentTarget,
    /// How long before the requested time the frame may be shown.
    pub tolerance: Span,
    /// For an absolute time at a fixed rate, the clock's epoch and the vblank that the time maps to.
    pub vblank: Option<(u32, Msc)>,
}

/// Works out a target's tolerance and, for an absolute time, the first vblank that satisfies it.
///
/// Apart from the tolerance, a frame is never shown before its time:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimeGOOGLE.html>
pub fn map_target(requested: PresentTarget, clock: DisplayClock, snap: Span) -> MappedTarget {
    let DisplayClock { epoch, grid, variable, .. } = clock;
    let tolerance = match requested {
        PresentTarget::Msc(_) | PresentTarget::AfterVblanks(_) => Span::ZERO,
        // At a variable rate the display waits for the frame, so there is no vblank to round to.
        _ if variable => Span::ZERO,
        PresentTarget::At { nearest: true, .. } | PresentTarget::After { nearest: true, .. } => {
            snap.max(grid.period.span() / 2)
        }
        _ => snap,
    };
    let vblank = match requested {
        PresentTarget::At { time, .. } if !variable => {
            Some((epoch, grid.first_at_or_after(time - tolerance)))
        }
        _ => None,
    };
    MappedTarget { requested, tolerance, vblank }
}

/// Estimates until when `target` delays a frame, if the previous frame is shown at `previous`.
pub fn estimate_due_time(target: PresentTarget, clock: DisplayClock, previous: Time) -> Time {
    let grid = clock.grid;
    previous.max(match target {
        PresentTarget::At { time, .. } => time,
        PresentTarget::After { span, .. } => previous + span,
        PresentTarget::Msc(msc) => grid.time_of(msc),
        PresentTarget::AfterVblanks(count) => {
            previous + grid.period.times(count.try_into().unwrap_or(i64::MAX))
        }
    })
}

#[cfg(test)]
mod tests {
    use super::super::display::tests::display_at_100_hz;
    use super::*;

    fn mapped_msc(nanos: u64, nearest: bool, snap: Span) -> Option<u64> {
        let target = PresentTarget::At { time: Time::from_nanos(nanos), nearest };
        map_target(target, display_at_100_hz().clock(), snap).vblank.map(|(_, msc)| msc.0)
    }

    #[test]
    fn a_target_within_the_snap_means_the_vblank_before_it() {
        let default_snap = display_at_100_hz().settings.snap;
        assert_eq!(mapped_msc(1_019_999_999, false, default_snap), Some(102));
        assert_eq!(mapped_msc(1_020_050_000, false, default_snap), Some(102));
        assert_eq!(mapped_msc(1_020_050_001, false, default_snap), Some(103));
        assert_eq!(mapped_msc(1_020_000_000, false, Span::ZERO), Some(102));
        assert_eq!(mapped_msc(1_020_000_001, false, Span::ZERO), Some(103));
    }

    #[test]
    fn nearest_rounds_at_the_middle_of_a_cycle() {
        assert_eq!(mapped_msc(1_025_000_000, true, DEFAULT_SNAP), Some(102));
        assert_eq!(mapped_msc(1_025_000_001, true, DEFAULT_SNAP), Some(103));
    }

    #[test]
    fn extreme_targets_do_not_wrap() {
        assert!(mapped_msc(1, false, DEFAULT_SNAP).unwrap() <= 1);
        assert!(mapped_msc(u64::MAX, false, DEFAULT_SNAP).unwrap() > 1 << 39);
        let due =
            estimate_due_time(PresentTarget::AfterVblanks(u64::MAX), display_at_100_hz().clock(), Time::ZERO);
        assert!(due > Time::from_nanos(1 << 62));
    }

    #[test]
    fn a_target_is_not_rounded_at_a_variable_rate() {
        let clock = DisplayClock { variable: true, ..display_at_100_hz().clock() };
        let requested = PresentTarget::At { time: Time::from_nanos(1_025_000_000), nearest: true };
        assert_eq!(
            map_target(requested, clock, DEFAULT_SNAP),
            MappedTarget { requested, tolerance: Span::ZERO, vblank: None }
        );
    }
}
