//! A shown frame together with the history of its surface and output, and the times derived from them.

use super::NOISE;
use super::gap::GapEvidence;
use super::output_history::{OutputHistory, PastFlip};
use super::surface_history::SurfaceHistory;
use crate::record::{Frame, Source};
use crate::timing::{Grid, Msc, Period, Span, Time};

/// The last frame of a surface that was shown.
#[derive(Clone, Copy)]
pub struct PreviousFrame {
    pub frame: Frame,
    pub flip: Time,
    /// How long after it was due it was shown, if it missed.
    pub delay: Span,
}

pub struct FrameContext<'a> {
    pub frame: &'a Frame,
    /// When `frame` was shown.
    pub flip: Time,
    pub previous: Option<&'a PreviousFrame>,
    /// Of the frames that were replaced since `previous`, the one that came closest to being shown.
    pub replaced: Option<&'a Frame>,
    pub surface: &'a SurfaceHistory,
    pub output: &'a OutputHistory,
    /// The output's flip before this one, whichever surface it was for.
    pub last_flip: Option<PastFlip>,
    /// The longest time from one present to the next since `previous`, and what the app was doing in it.
    pub time_without_present: Span,
    pub evidence: GapEvidence,
    pub is_subsurface: bool,
    /// Whether the frame kept to a steady clock of the app's that does not fit the display's.
    pub has_mismatched_clock: bool,
}

impl FrameContext<'_> {
    /// Whether the frame was shown at a vblank of a fixed refresh rate or at a tick, rather than torn or under VRR.
    pub fn on_fixed_vblank(&self) -> bool {
        !self.output.refresh.is_variable() && !self.frame.torn
    }

    /// Whether a host compositor showed the frame, so that nothing is known between its being ready and its flip.
    pub fn is_observed(&self) -> bool {
        self.output.host.is_some()
    }

    /// The first vblank at or after `time`, counted back from the frame's own flip. It is that flip at the latest.
    pub fn vblank_from(&self, time: Time) -> Time {
        let grid = Grid { msc: Msc(1 << 32), time: self.flip, period: self.frame.msc_period() };
        grid.time_of(grid.first_at_or_after(time)).min(self.flip)
    }

    /// Whether the display's clock changed since the earlier of the previous flip and the frame's start.
    pub fn clock_changed(&self) -> bool {
        let since = self.previous.map_or(Time::MAX, |previous| previous.flip).min(self.frame.start());
        self.output.last_clock_change.is_some_and(|time| time >= since)
    }

    /// The shortest time from one flip to the next.
    pub fn period(&self) -> Span {
        self.frame.period.span().max(Span::from_nanos(1))
    }

    /// The time from one MSC to the next, which is the least that a miss costs. It differs from the period only under
    /// adaptive refresh.
    pub fn msc_period(&self) -> Span {
        self.frame.msc_period().span().max(Span::from_nanos(1))
    }

    /// The last vblank or tick on which a flip at `flip` leaves no room for another.
    pub fn taken_until(&self, flip: Time) -> Time {
        flip + (self.period() - self.msc_period())
    }

    /// Two flip times that are no further apart than this count as the same.
    pub fn tolerance(&self) -> Span {
        if self.on_fixed_vblank() { self.msc_period() / 2 } else { NOISE }
    }

    /// How long before a vblank the display needs a flip. Missed flips inflate the compositor's estimate, so
    /// a recent flip that succeeded with less time overrides it, less an allowance for noise.
    ///
    /// <https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking>
    pub fn guard(&self) -> Span {
        let estimate = self.frame.guard.unwrap_or_default();
        if estimate <= NOISE {
            return estimate;
        }
        match self.output.flips_before(self.flip).map(|flip| flip.time - flip.flippable).min() {
            Some(shortest) if shortest < estimate + NOISE => (shortest - NOISE * 3 / 2).max(Span::ZERO),
            _ => estimate,
        }
    }

    /// How long it usually takes from a latch until the display can flip. For a host, the lead that it was seen to need.
    pub fn usual_latch_to_flip(&self) -> Span {
        self.output.host_lead().unwrap_or_else(|| self.output.usual_compose_time() + self.guard())
    }

    /// The time of vblank `msc`, extrapolated from the frame's own flip.
    pub fn time_of(&self, msc: Msc) -> Option<Time> {
        let shown = self.frame.msc?;
        Some(if msc == shown { self.flip } else { self.flip + self.frame.msc_period().times(msc - shown) })
    }

    /// When a frame had to be ready to be shown at `due`. The lead allows for the compositor's worst recent
    /// case, but a later frame is still latched, so the app only has to allow for the usual case.
    pub fn deadline(&self, due: Time) -> Time {
        if !self.on_fixed_vblank() || self.is_observed() {
            return due - self.usual_latch_to_flip();
        }
        due - self.frame.lead.unwrap_or_default().min(self.usual_latch_to_flip() + NOISE)
    }

    /// Whether the flip waited while a variable-refresh display scanned out the old frame again.
    ///
    /// <https://docs.kernel.org/gpu/drm-kms.html#variable-refresh-properties>
    pub fn waited_for_repeat(&self) -> bool {
        let Some(longest) = self.output.refresh.longest.map(Period::span) else { return false };
        let Some(flippable) = self.frame.flippable() else { return false };
        let wait = self.flip - flippable;
        let has_repeated = self.last_flip.is_none_or(|last| {
            let is_counted = self.frame.timestamps.unwrap_or(self.output.timestamps) == Source::Kernel;
            let had_vblank = last.msc.zip(self.frame.msc).is_some_and(|(last, own)| own - last >= 2);
            (is_counted && had_vblank) || flippable - last.time >= longest - NOISE
        });
        (has_repeated && wait <= self.period() + NOISE)
            || self
                .last_flip
                .and_then(|last| last.compensated_period)
                .is_some_and(|period| wait <= period + NOISE)
    }

    /// When the frame could first have been shown, had the compositor and the display been on time.
    pub fn earliest_flip(&self) -> Option<Time> {
        if self.on_fixed_vblank() { self.earliest_vblank() } else { self.earliest_variable_flip() }
    }

    fn earliest_vblank(&self) -> Option<Time> {
        if self.is_observed() {
            let after_previous =
                self.previous.map_or(Time::ZERO, |previous| previous.flip + self.tolerance());
            return Some(self.vblank_from(after_previous.max(self.frame.ready? + self.output.host_lead()?)));
        }
        let earliest_msc = self.frame.earliest_msc?;
        let latch_msc = self.frame.latch_msc?;
        let use_earliest_msc = if latch_msc < earliest_msc {
            // A frame that misses the deadline is still latched, and is expected at that vblank unless even
            // the usual time from latch to flip does not fit.
            self.time_of(latch_msc)? < self.frame.finished() + self.usual_latch_to_flip() + NOISE
        } else {
            self.follows_late_flip_of_another_surface()
        };
        self.time_of(if use_earliest_msc { earliest_msc } else { latch_msc })
    }

    /// For a torn flip or under VRR, where a flip need not wait for a fixed vblank.
    fn earliest_variable_flip(&self) -> Option<Time> {
        let after_ready = self.frame.ready? + self.usual_latch_to_flip();
        let flip_before = if self.follows_late_flip_of_another_surface() {
            self.previous.map(|previous| previous.flip)
        } else {
            self.last_flip.map(|last| last.time)
        };
        let min_interval = if self.frame.torn { self.usual_latch_to_flip() } else { self.period() };
        Some(flip_before.map_or(after_ready, |flip| after_ready.max(flip + min_interval)))
    }

    /// Such a flip should have been over sooner, so waiting for it does not make the earliest flip later.
    fn follows_late_flip_of_another_surface(&self) -> bool {
        self.last_flip.is_some_and(|last| {
            last.system_miss.is_some() && self.previous.is_none_or(|previous| previous.flip < last.time)
        })
    }
}
