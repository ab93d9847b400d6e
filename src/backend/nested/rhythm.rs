//! What the host's feedback reveals of its display: its rate, whether it keeps to it, and whether it counts.

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use crate::backend::FlipReport;
use crate::record::Source;
use crate::scheduler::{DisplayTiming, PageFlip, Sequence};
use crate::timing::{Grid, Msc, Period, Refresh, Span, Time};

const USUAL_HZ: f64 = 60.0;
/// No host says when it repeats a frame, so a range starts below that of any monitor.
const LOWEST_HZ: f64 = 1.0;
/// No host repaints in less. Most need more, which the scheduler learns.
const LEAST_GUARD: Span = Span::from_millis(1);
/// Covers the kernel's microseconds and the conversion between clocks.
const HARDWARE_PRECISION: Span = Span::from_micros(5);
/// Under the 0.5 ms by which Mesa aims before a vblank. The clock learns of greater jitter.
const SOFTWARE_PRECISION: Span = Span::from_micros(200);
/// A reported period that differs by more than one part in this many is another mode's.
const OTHER_MODE: u64 = 2_000;
/// Flips further apart than this many refreshes say nothing of steadiness: an idle display may change phase.
const LONGEST_GAP: i64 = 120;

/// A `presented` event.
#[derive(Clone, Copy, Debug)]
pub struct Presented {
    pub time: Time,
    /// Zero where the rate is variable or unknown.
    pub refresh: Span,
    /// Zero where there is no counter.
    pub seq: u64,
    pub flags: Kind,
}

/// Lost by a few faults close together, and regained by a long run without one.
#[derive(Clone, Copy, Debug, Default)]
struct Trust {
    faults: u32,
    clean: u32,
}

impl Trust {
    const FAULTS: u32 = 3;
    const FORGOTTEN_AFTER: u32 = 32;
    const REGAINED_AFTER: u32 = 1_024;

    fn blockers(self) -> bool {
        self.faults < Self::FAULTS
    }

    fn note(&mut self, is_right: bool) {
        self.clean = if is_right { self.clean.saturating_add(1) } else { 0 };
        self.faults = self.faults.saturating_add(u32::from(!is_right));
        if self.clean >= if self.blockers() { Self::FORGOTTEN_AFTER } else { Self::REGAINED_AFTER } {
            self.faults = 0;
        }
    }
}

#[derive(Clone, Debug)]
pub struct Rhythm {
    period: Period,
    last: Option<Presented>,
    last_flip: Time,
    /// That flips fall on a grid.
    steady: Trust,
    /// That `seq` counts vblanks, and not frames.
    counter: Trust,
}

impl Rhythm {
    /// `mode` is the period that the host's wl_output gives.
    pub fn new(mode: Option<Period>) -> Self {
        let period = mode.unwrap_or(Period::from_hz(USUAL_HZ));
        Self {
            period,
            last: None,
            last_flip: Time::ZERO,
            steady: Trust::default(),
            counter: Trust::default(),
        }
    }

    /// A host without a grid is described as a variable display, so that times decide and not vblanks.
    pub fn display(&self) -> DisplayTiming {
        let is_exact = self.last.is_some_and(|last| last.flags.contains(Kind::HwClock));
        let (longest, precision) = match (self.has_grid(), is_exact) {
            // Not even the shortest period is promised.
            (false, _) => (Some(Period::from_hz(LOWEST_HZ).max(self.period)), self.period.span()),
            (true, true) => (None, HARDWARE_PRECISION),
            (true, false) => (None, SOFTWARE_PRECISION),
        };
        DisplayTiming {
            refresh: Refresh { period: self.period, longest },
            precision,
            guard: LEAST_GUARD,
            can_tear: false,
        }
    }

    fn has_grid(&self) -> bool {
        let is_claimed =
            |last: Presented| last.refresh > Span::ZERO && (last.seq > 0 || last.flags.contains(Kind::Vsync));
        self.steady.blockers() && self.last.is_none_or(is_claimed)
    }

    /// Takes in the host's word on a flip.
    pub fn presented(&mut self, presented: Presented, mode: Option<Period>) -> FlipReport {
        let told = (presented.refresh > Span::ZERO).then(|| Period::from_span(presented.refresh));
        let period = told.or(mode).unwrap_or(self.period);
        if self.last.is_none()
            || period.as_picos().abs_diff(self.period.as_picos()) > period.as_picos() / OTHER_MODE
        {
            *self = Self::new(Some(period));
        }
        if let Some(last) = self.last.replace(presented) {
            let grid = Grid { msc: Msc(0), time: last.time, period: self.period };
            let steps = grid.nearest(presented.time);
            if steps - grid.msc <= LONGEST_GAP {
                self.steady.note((presented.time - grid.time_of(steps)).abs() <= self.period.span() / 8);
                self.counter.note(!self.has_grid() || presented.seq.wrapping_sub(last.seq) == steps.0);
            }
        }
        let has_vblank_counter = presented.seq > 0 && self.counter.blockers();
        let sequence =
            if has_vblank_counter { Sequence::Full(Msc(presented.seq)) } else { Sequence::Unknown };
        self.flip(sequence, presented.time, Source::Host, presented.flags)
    }

    /// Whether a commit made at `sent` can have been shown at `time`. A kernel's stamp may be a little ahead.
    pub fn is_possible(&self, time: Time, sent: Time, now: Time) -> bool {
        time > self.last_flip && time >= sent && time <= now + self.period.span()
    }

    /// When a flip that is meant for `vblank` would happen, if not before `time`.
    pub fn estimate(&self, vblank: Time, time: Time) -> Time {
        let grid = Grid { msc: Msc(0), time: vblank, period: self.period };
        match self.has_grid() {
            true => grid.time_of(grid.first_at_or_after(time.max(vblank))),
            false => time.max(self.last_flip + self.period.span()),
        }
    }

    /// A flip for which nobody vouches.
    pub fn estimated(&mut self, time: Time) -> FlipReport {
        self.flip(Sequence::Unknown, time, Source::Estimated, Kind::empty())
    }

    fn flip(&mut self, sequence: Sequence, time: Time, timestamps: Source, flags: Kind) -> FlipReport {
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

    /// How often the description changed after the first flip, what it came to, and the last flip.
    fn follow(flips: impl IntoIterator<Item = Presented>) -> (usize, DisplayTiming, FlipReport) {
        let mut rhythm = Rhythm::new(None);
        let mut take = |flip| (rhythm.presented(flip, Some(Period::from_hz(144.0))), rhythm.display());
        let seen: Vec<_> = flips.into_iter().map(&mut take).collect();
        let (flipped, display) = seen[seen.len() - 1];
        (seen.windows(2).filter(|pair| pair[0].1 != pair[1].1).count(), display, flipped)
    }

    #[test]
    fn a_steady_host_gives_its_period_its_counter_and_its_flags() {
        let (changes, display, flipped) = follow([1, 2, 5, 6, 900].map(on_kms));
        assert_eq!((changes, display.refresh), (0, Refresh::fixed(Period::from_hz(100.0))));
        assert_eq!((flipped.flip.sequence, flipped.flags), (Sequence::Full(Msc(900)), on_kms(1).flags));
    }

    #[test]
    fn a_counter_that_is_zero_or_counts_frames_is_not_passed_on() {
        for seq_of in [|_| 0, |frame| frame] {
            let (_, display, flipped) =
                follow((1..9).map(|frame| Presented { seq: seq_of(frame), ..on_kms(frame * 2) }));
            assert!(!display.refresh.is_variable());
            assert_eq!((flipped.flip.sequence, flipped.has_vblank_counter), (Sequence::Unknown, false));
        }
    }

    #[test]
    fn a_host_that_claims_no_grid_is_variable_from_the_start() {
        let timer_driven = Presented { seq: 0, flags: Kind::empty(), ..on_kms(1) };
        assert!(follow([timer_driven]).1.refresh.is_variable());
        let adaptive = follow([Presented { refresh: Span::ZERO, ..on_kms(1) }]).1.refresh;
        assert_eq!((adaptive.period, adaptive.is_variable()), (Period::from_hz(144.0), true));
    }

    #[test]
    fn a_host_that_strays_from_its_grid_changes_once_and_may_recover() {
        let straying = (1..1_000).map(|frame| Presented {
            time: Time::ZERO + Span::from_millis(13) * frame as i64,
            ..on_kms(frame)
        });
        let (changes, display, _) = follow(straying.clone());
        assert_eq!((changes, display.refresh.is_variable()), (1, true));
        let (changes, display, _) = follow(straying.chain((2_000..4_000).map(on_kms)));
        assert_eq!((changes, display.refresh.is_variable()), (2, false));
    }

    #[test]
    fn rounding_is_not_a_new_mode_but_59_94_after_60_is() {
        let with = |nanos| Presented { refresh: Span::from_nanos(nanos), ..on_kms(1) };
        assert_eq!(follow([16_666_666, 16_666_700].map(with)).0, 0);
        assert_eq!(follow([16_666_666, 16_683_350].map(with)).0, 1);
    }

    #[test]
    fn estimates_keep_to_the_predicted_grid() {
        let mut rhythm = Rhythm::new(None);
        rhythm.presented(on_kms(1), None);
        let at = |millis| Time::ZERO + Span::from_millis(millis);
        assert_eq!([12, 20, 21].map(|now| rhythm.estimate(at(20), at(now))), [20, 20, 30].map(at));
        let flipped = rhythm.estimated(at(20));
        assert_eq!(
            (flipped.timestamps, flipped.flags, flipped.has_vblank_counter),
            (Source::Estimated, Kind::empty(), false)
        );
    }
}
