//! Infers the host display's timing from its presentation feedback: the refresh period, whether flips keep to
//! a fixed grid, and whether `seq` counts vblanks.

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use crate::backend::FlipReport;
use crate::record::Source;
use crate::scheduler::{DisplayTiming, PageFlip, Sequence};
use crate::timing::{Grid, Msc, Period, Refresh, Span, Time};

const DEFAULT_HZ: f64 = 60.0;
/// A host does not report the frames that it repeats, so the variable range is taken to start below that of
/// any monitor.
const MIN_VARIABLE_HZ: f64 = 1.0;
/// No host repaints in less time than this. Most need more, which the scheduler learns.
const MIN_GUARD: Span = Span::from_millis(1);
/// Allows for the kernel's rounding to microseconds and for the conversion between clocks.
const HARDWARE_PRECISION: Span = Span::from_micros(5);
/// Less than the 0.5 ms by which Mesa aims before a vblank. The vblank clock adapts if the jitter is greater.
const SOFTWARE_PRECISION: Span = Span::from_micros(200);
/// A reported period that differs by more than one part in this many means that the mode has changed.
const PERIOD_TOLERANCE_DIVISOR: u64 = 2_000;
/// Flips more than this many refreshes apart are not compared, because an idle display may change phase.
const MAX_GAP_REFRESHES: i64 = 120;

/// A `presented` event from the host, with its time on `CLOCK_MONOTONIC`.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
#[derive(Clone, Copy, Debug)]
pub struct Presented {
    pub time: Time,
    /// Zero where the rate is variable or unknown.
    pub refresh: Span,
    /// Zero where there is no counter.
    pub seq: u64,
    pub flags: Kind,
}

/// Whether a property of the host's feedback can be relied on. A few failures close together make it
/// unreliable, and only a long run of successes restores it.
#[derive(Clone, Copy, Debug, Default)]
struct Reliability {
    failures: u32,
    successes_in_a_row: u32,
}

impl Reliability {
    const MAX_FAILURES: u32 = 3;
    const SUCCESSES_TO_RESET: u32 = 32;
    const SUCCESSES_TO_RECOVER: u32 = 1_024;

    fn is_reliable(self) -> bool {
        self.failures < Self::MAX_FAILURES
    }

    fn record(&mut self, is_success: bool) {
        self.successes_in_a_row = if is_success { self.successes_in_a_row.saturating_add(1) } else { 0 };
        self.failures = self.failures.saturating_add(u32::from(!is_success));
        let needed = if self.is_reliable() { Self::SUCCESSES_TO_RESET } else { Self::SUCCESSES_TO_RECOVER };
        if self.successes_in_a_row >= needed {
            self.failures = 0;
        }
    }
}

#[derive(Clone, Debug)]
pub struct HostTiming {
    period: Period,
    last: Option<Presented>,
    last_flip: Time,
    /// Whether flips fall on a fixed grid.
    grid_reliability: Reliability,
    /// Whether `seq` counts vblanks rather than frames.
    counter_reliability: Reliability,
}

impl HostTiming {
    /// `mode_period` comes from the host's `wl_output`.
    pub fn new(mode_period: Option<Period>) -> Self {
        let period = mode_period.unwrap_or(Period::from_hz(DEFAULT_HZ));
        Self {
            period,
            last: None,
            last_flip: Time::ZERO,
            grid_reliability: Reliability::default(),
            counter_reliability: Reliability::default(),
        }
    }

    /// A host without a fixed grid is described as having variable refresh, so that frames are scheduled by
    /// time rather than by vblank.
    pub fn display(&self) -> DisplayTiming {
        let has_hardware_clock = self.last.is_some_and(|last| last.flags.contains(Kind::HwClock));
        let (longest, precision) = match (self.has_grid(), has_hardware_clock) {
            // Such a host may even flip sooner than one period after the last flip.
            (false, _) => (Some(Period::from_hz(MIN_VARIABLE_HZ).max(self.period)), self.period.span()),
            (true, true) => (None, HARDWARE_PRECISION),
            (true, false) => (None, SOFTWARE_PRECISION),
        };
        DisplayTiming {
            refresh: Refresh { period: self.period, longest },
            ticks: None,
            precision,
            exact_grid: None,
            guard: MIN_GUARD,
            can_tear: false,
        }
    }

    fn has_grid(&self) -> bool {
        // A simulated display sets no flags. A host that sets some and leaves out `vsync` means it.
        let claims_grid = |last: Presented| {
            let is_simulated = last.flags.is_empty() && last.seq > 0;
            last.refresh > Span::ZERO && (last.flags.contains(Kind::Vsync) || is_simulated)
        };
        self.grid_reliability.is_reliable() && self.last.is_none_or(claims_grid)
    }

    /// Updates the timing from a `presented` event, and returns the flip to report.
    pub fn presented(&mut self, presented: Presented, mode_period: Option<Period>) -> FlipReport {
        let reported_period = (presented.refresh > Span::ZERO).then(|| Period::from_span(presented.refresh));
        let period = reported_period.or(mode_period).unwrap_or(self.period);
        let period_change = period.as_picos().abs_diff(self.period.as_picos());
        if self.last.is_none() || period_change > period.as_picos() / PERIOD_TOLERANCE_DIVISOR {
            *self = Self::new(Some(period));
        }
        let previous = self.last.replace(presented);
        if let Some(last) = previous {
            let grid = Grid { msc: Msc(0), time: last.time, period: self.period };
            let refreshes = grid.nearest(presented.time);
            if refreshes - grid.msc <= MAX_GAP_REFRESHES {
                let is_on_grid = (presented.time - grid.time_of(refreshes)).abs() <= self.period.span() / 8;
                self.grid_reliability.record(is_on_grid);
                let counts_vblanks = presented.seq.wrapping_sub(last.seq) == refreshes.0;
                self.counter_reliability.record(!self.has_grid() || counts_vblanks);
            }
        }
        let has_vblank_counter = presented.seq > 0 && self.counter_reliability.is_reliable();
        let sequence =
            if has_vblank_counter { Sequence::Full(Msc(presented.seq)) } else { Sequence::Unknown };
        self.flip_report(sequence, presented.time, Source::Host, presented.flags)
    }

    /// Whether a commit made at `committed_at` can have been shown at `time`. A kernel timestamp marks the
    /// first pixel out, so it may lie slightly in the future.
    pub fn is_plausible(&self, time: Time, committed_at: Time, now: Time) -> bool {
        time > self.last_flip && time >= committed_at && time <= now + self.period.span()
    }

    /// When a flip that is aimed at `vblank` would happen, given that it cannot happen before `time`.
    pub fn estimate_flip_time(&self, vblank: Time, time: Time) -> Time {
        let grid = Grid { msc: Msc(0), time: vblank, period: self.period };
        match self.has_grid() {
            true => grid.time_of(grid.first_at_or_after(time.max(vblank))),
            false => time.max(self.last_flip + self.period.span()),
        }
    }

    /// The report of a flip between vblanks, which says nothing of the display's timing.
    pub fn torn(&mut self, presented: Presented) -> FlipReport {
        self.flip_report(Sequence::Unknown, presented.time, Source::Host, presented.flags)
    }

    /// The report of a flip that the host has not confirmed.
    pub fn estimated(&mut self, time: Time) -> FlipReport {
        self.flip_report(Sequence::Unknown, time, Source::Estimated, Kind::empty())
    }

    fn flip_report(&mut self, sequence: Sequence, time: Time, timestamps: Source, flags: Kind) -> FlipReport {
        self.last_flip = time;
        let has_vblank_counter = sequence != Sequence::Unknown;
        FlipReport {
            flip: PageFlip { sequence, time, torn: false },
            timestamps,
            flags,
            has_vblank_counter,
            scanline: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Span = Span::from_millis(10);

    fn on_kms(vblank: u64) -> Presented {
        let flags = Kind::Vsync | Kind::HwClock | Kind::HwCompletion;
        Presented { time: Time::ZERO + PERIOD * vblank as i64, refresh: PERIOD, seq: vblank, flags }
    }

    /// Returns how often the `DisplayTiming` changed after the first flip, its final value, and the last
    /// flip's report.
    fn feed(flips: impl IntoIterator<Item = Presented>) -> (usize, DisplayTiming, FlipReport) {
        let mut timing = HostTiming::new(None);
        let mut report = |flip| (timing.presented(flip, Some(Period::from_hz(144.0))), timing.display());
        let reports: Vec<_> = flips.into_iter().map(&mut report).collect();
        let (last_report, display) = reports[reports.len() - 1];
        (reports.windows(2).filter(|pair| pair[0].1 != pair[1].1).count(), display, last_report)
    }

    #[test]
    fn a_steady_host_gives_its_period_its_counter_and_its_flags() {
        let (changes, display, last_report) = feed([1, 2, 5, 6, 900].map(on_kms));
        assert_eq!((changes, display.refresh), (0, Refresh::fixed(Period::from_hz(100.0))));
        assert_eq!(
            (last_report.flip.sequence, last_report.flags),
            (Sequence::Full(Msc(900)), on_kms(1).flags)
        );
    }

    #[test]
    fn a_counter_that_is_zero_or_counts_frames_is_not_passed_on() {
        for seq_of in [|_| 0, |frame| frame] {
            let (_, display, last_report) =
                feed((1..9).map(|frame| Presented { seq: seq_of(frame), ..on_kms(frame * 2) }));
            assert!(!display.refresh.is_variable());
            assert_eq!(
                (last_report.flip.sequence, last_report.has_vblank_counter),
                (Sequence::Unknown, false)
            );
        }
    }

    #[test]
    fn a_host_that_claims_no_grid_is_variable_from_the_start() {
        let timer_driven = Presented { seq: 0, flags: Kind::empty(), ..on_kms(1) };
        assert!(feed([timer_driven]).1.refresh.is_variable());
        let virtual_monitor = Presented { flags: Kind::HwCompletion, ..on_kms(1) };
        assert!(feed([virtual_monitor]).1.refresh.is_variable());
        let adaptive = feed([Presented { refresh: Span::ZERO, ..on_kms(1) }]).1.refresh;
        assert_eq!((adaptive.period, adaptive.is_variable()), (Period::from_hz(144.0), true));
    }

    #[test]
    fn a_host_that_leaves_its_grid_becomes_variable_once_and_can_recover() {
        let off_grid = (1..1_000).map(|frame| Presented {
            time: Time::ZERO + Span::from_millis(13) * frame as i64,
            ..on_kms(frame)
        });
        let (changes, display, _) = feed(off_grid.clone());
        assert_eq!((changes, display.refresh.is_variable()), (1, true));
        let (changes, display, _) = feed(off_grid.chain((2_000..4_000).map(on_kms)));
        assert_eq!((changes, display.refresh.is_variable()), (2, false));
    }

    #[test]
    fn rounding_is_not_a_new_mode_but_59_94_after_60_is() {
        let with = |nanos| Presented { refresh: Span::from_nanos(nanos), ..on_kms(1) };
        assert_eq!(feed([16_666_666, 16_666_700].map(with)).0, 0);
        assert_eq!(feed([16_666_666, 16_683_350].map(with)).0, 1);
    }

    #[test]
    fn estimates_keep_to_the_predicted_grid() {
        let mut timing = HostTiming::new(None);
        timing.presented(on_kms(1), None);
        let at = |millis| Time::ZERO + Span::from_millis(millis);
        assert_eq!([12, 20, 21].map(|now| timing.estimate_flip_time(at(20), at(now))), [20, 20, 30].map(at));
        let last_report = timing.estimated(at(20));
        assert_eq!(
            (last_report.timestamps, last_report.flags, last_report.has_vblank_counter),
            (Source::Estimated, Kind::empty(), false)
        );
    }
}
