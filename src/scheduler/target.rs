//! A client's limits on how early a frame may be shown, and their conversion to a time and an MSC.

use super::{Commit, VblankClock};
use crate::timing::{Msc, Span, Time};

/// When a Vulkan client wants a frame to be shown, as sent by the layer.
///
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimeGOOGLE.html>
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Target {
    #[default]
    None,
    /// Not before `time - tolerance`. `mapped` is the clock epoch and the vblank that the client chose for
    /// `time`.
    Time { time: Time, tolerance: Span, mapped: Option<(u32, Msc)> },
    /// Not before this vblank.
    Msc(Msc),
    /// Not sooner than `span - tolerance` after the previous frame.
    AfterTime { span: Span, tolerance: Span },
    /// Not sooner than this many vblanks after the previous frame.
    AfterVblanks(i64),
}

impl Target {
    /// The earliest flip time that an absolute time target allows.
    pub fn min_time(self) -> Option<Time> {
        if let Self::Time { time, tolerance, .. } = self { Some(time - tolerance) } else { None }
    }

    pub fn is_relative(self) -> bool {
        matches!(self, Self::AfterTime { .. } | Self::AfterVblanks(_))
    }
}

/// When a surface's last frame was shown.
#[derive(Clone, Copy, Debug)]
pub struct PreviousFrame {
    pub epoch: u32,
    pub msc: Msc,
    pub time: Time,
}

impl PreviousFrame {
    /// Its vblank in the clock's current epoch. An MSC from another epoch is worked out again from the time.
    pub fn msc_on(&self, clock: &VblankClock) -> Msc {
        if self.epoch == clock.epoch() { self.msc } else { clock.grid().nearest(self.time) }
    }
}

/// A commit's target, timestamp and minimum interval, combined into one absolute time and one MSC.
#[derive(Clone, Copy, Debug, Default)]
pub struct ResolvedTarget {
    /// The time that the client asked for, before any tolerance is taken off.
    pub requested_time: Option<Time>,
    /// No flip before this time.
    pub min_time: Option<Time>,
    /// No flip before this vblank.
    pub min_msc: Option<Msc>,
    /// Whether the client chose `min_msc` for its time. `min_time` is then only a check against a stale
    /// clock.
    pub is_mapped: bool,
}

impl ResolvedTarget {
    pub fn new(commit: &Commit, previous: Option<PreviousFrame>, clock: &VblankClock) -> Self {
        let mut resolved = Self::from_target(commit.target, previous, clock);
        let target_interval = if let Target::AfterVblanks(count) = commit.target { count } else { 0 };
        let interval = target_interval.max(commit.min_interval.into());
        if let Some(previous) = previous
            && interval > 0
        {
            if clock.refresh().is_variable() {
                let time = Some(previous.time + clock.grid().period.times(interval));
                resolved.requested_time = resolved.requested_time.max(time);
                resolved.min_time = resolved.min_time.max(time);
            } else {
                resolved.min_msc = resolved.min_msc.max(Some(previous.msc_on(clock) + interval));
            }
        }
        if commit.not_before > resolved.min_time {
            resolved.requested_time = commit.not_before;
            resolved.min_time = commit.not_before;
            resolved.is_mapped = false;
        }
        resolved
    }

    fn from_target(target: Target, previous: Option<PreviousFrame>, clock: &VblankClock) -> Self {
        let at_time = |time, tolerance| Self {
            requested_time: Some(time),
            min_time: Some(time - tolerance),
            ..Self::default()
        };
        match (target, previous) {
            (Target::Time { time, tolerance, mapped }, _) => {
                let min_msc = mapped
                    .filter(|&(epoch, _)| epoch == clock.epoch() && !clock.refresh().is_variable())
                    .map(|(_, msc)| msc);
                Self { min_msc, is_mapped: min_msc.is_some(), ..at_time(time, tolerance) }
            }
            (Target::Msc(msc), _) => Self { min_msc: Some(msc), ..Self::default() },
            (Target::AfterTime { span, tolerance }, Some(previous)) => {
                at_time(previous.time + span, tolerance)
            }
            _ => Self::default(),
        }
    }

    pub fn without_msc(self) -> Self {
        Self { min_msc: None, is_mapped: false, ..self }
    }

    /// At a fixed rate, the first vblank that is allowed in spite of the clock's uncertainty.
    pub fn first_safe_msc(&self, clock: &VblankClock) -> Option<Msc> {
        self.first_safe_msc_as_of(clock.grid().msc, clock)
    }

    /// As `first_safe_msc`, with the uncertainty at `reachable_msc`. On an idle display that vblank may be
    /// long after the last one observed.
    pub fn first_safe_msc_as_of(&self, reachable_msc: Msc, clock: &VblankClock) -> Option<Msc> {
        // The decision is taken one or two vblanks ahead, so allow for at least the error of two.
        let uncertainty = clock.uncertainty(reachable_msc.max(clock.grid().msc + 2));
        self.first_msc_with_offset(if self.is_mapped { -uncertainty } else { uncertainty }, clock)
    }

    /// The first vblank that was allowed, with no allowance for uncertainty. The clock should have observed the flip.
    pub fn first_allowed_msc(&self, clock: &VblankClock) -> Option<Msc> {
        if clock.refresh().is_variable() {
            self.min_msc
        } else if self.is_mapped {
            self.first_safe_msc(clock)
        } else {
            self.first_msc_with_offset(Span::ZERO, clock)
        }
    }

    /// The first vblank that is before neither `min_msc` nor `min_time + offset`.
    fn first_msc_with_offset(&self, offset: Span, clock: &VblankClock) -> Option<Msc> {
        self.min_msc.max(self.min_time.map(|time| clock.first_vblank_not_before(time, offset)))
    }
}
