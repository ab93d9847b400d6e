//! Predicts the time and number of coming vblanks from the ones seen so far.
//!
//! <https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking>

use tracing::debug;

use super::DisplayTiming;
use super::log_format::{Millis, Seconds};
use crate::timing::{Grid, Msc, Period, Refresh, Span, Time};

/// The period is measured over between one and two times this many vblanks.
const BASELINE_VBLANKS: i64 = 512;
/// When two observations are more vblanks apart than this, a prediction error is drift or a jump, not jitter.
const MAX_JITTER_GAP: i64 = 8;
/// A display's real period may differ from its mode's by one part in this many, which is 200 ppm.
const CRYSTAL_ERROR_DIVISOR: i64 = 5_000;
/// Phase errors below this never start an epoch, because no client aims that finely.
const MIN_PHASE_JUMP: Span = Span::from_micros(50);

/// A vblank's sequence number, as far as the display reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sequence {
    /// All 64 bits.
    Full(Msc),
    /// The low 32 bits, as in a DRM flip event.
    Low(u32),
    /// The display has no counter.
    Unknown,
}

/// A display's vblank phase and period, and how precisely they are known.
#[derive(Clone, Debug)]
pub struct VblankClock {
    refresh: Refresh,
    /// The mode's own value for the period in `grid`.
    nominal_period: Period,
    min_vblanks_between_flips: u32,
    grid: Grid,
    /// Whether `grid` is based on a vblank that was really observed.
    anchored: bool,
    epoch: u32,
    /// The vblank from which the period is measured, and the newer one that will replace it.
    baselines: [(Msc, Time); 2],
    /// How far the period in `grid` may be from the true one.
    period_error: Period,
    precision: Span,
    /// The display's own list of its vblanks, until one departs from it.
    exact_grid: Option<Grid>,
    /// The largest recent prediction error, which decays slowly.
    jitter: Span,
}

impl VblankClock {
    pub fn new(display: DisplayTiming, now: Time) -> Self {
        let DisplayTiming { refresh, precision, exact_grid, .. } = display;
        let nominal_period = display.msc_period();
        Self {
            refresh,
            nominal_period,
            min_vblanks_between_flips: refresh.period.in_ticks(display.tick()),
            grid: Grid { msc: Msc(0), time: now, period: nominal_period },
            anchored: false,
            epoch: 0,
            baselines: [(Msc(0), now); 2],
            period_error: crystal_error(nominal_period),
            precision,
            exact_grid,
            jitter: Span::ZERO,
        }
    }

    /// Forgets everything but the vblank count, as is needed after a modeset.
    pub fn restart(&mut self, display: DisplayTiming, now: Time) {
        let msc = self.grid.last_at_or_before(now).max(self.grid.msc);
        let epoch = self.epoch.wrapping_add(1);
        *self = Self { epoch, ..Self::new(display, now) };
        self.grid.msc = msc;
    }

    /// The newest vblank and the measured period. Under variable refresh it gives only lower bounds.
    pub fn grid(&self) -> Grid {
        self.grid
    }

    pub fn refresh(&self) -> Refresh {
        self.refresh
    }

    /// More than 1 only under adaptive refresh, where each tick counts as a vblank.
    pub fn min_vblanks_between_flips(&self) -> i64 {
        self.min_vblanks_between_flips.into()
    }

    /// The shortest time from one flip to the next, as measured.
    pub fn period(&self) -> Period {
        self.grid.period.repeated(self.min_vblanks_between_flips)
    }

    /// Under adaptive refresh, the tick as measured.
    pub fn tick(&self) -> Option<Period> {
        (self.min_vblanks_between_flips > 1).then_some(self.grid.period)
    }

    pub fn is_anchored(&self) -> bool {
        self.anchored
    }

    /// Changes whenever earlier grids stop predicting vblanks.
    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    /// How far the timestamp of vblank `msc` may be from its prediction.
    pub fn uncertainty(&self, msc: Msc) -> Span {
        self.precision.max(self.jitter * 2) + self.period_error.times((msc - self.grid.msc).saturating_abs())
    }

    /// The first vblank whose timestamp will not be before `time`. Where timestamps can only be predicted, the
    /// prediction must be `margin` later still.
    pub fn first_vblank_not_before(&self, time: Time, margin: Span) -> Msc {
        match self.exact_grid {
            Some(exact_grid) if self.anchored => exact_grid.first_at_or_after(time),
            _ => self.grid.first_at_or_after(time + margin),
        }
    }

    /// The 64-bit MSC of the vblank that was reported with `sequence` and `time`.
    pub fn full_msc(&self, sequence: Sequence, time: Time) -> Msc {
        match sequence {
            Sequence::Full(msc) => msc,
            Sequence::Low(low) => {
                let step = i64::from(low.wrapping_sub(self.grid.msc.0 as u32) as i32);
                self.grid.msc.0.checked_add_signed(step).map_or(Msc(low.into()), Msc)
            }
            Sequence::Unknown if self.refresh.is_variable() => self.grid.msc + 1,
            Sequence::Unknown => self.grid.nearest(time).max(self.grid.msc + 1),
        }
    }

    /// Updates the prediction with a vblank that really happened.
    pub fn observe(&mut self, msc: Msc, time: Time) {
        self.exact_grid = self.exact_grid.filter(|grid| grid.time_of(msc) == time);
        let gap = msc - self.grid.msc;
        if self.anchored && gap == 0 {
            return;
        }
        let residual = (time - self.grid.time_of(msc)).abs();
        let phase_jumped = !self.refresh.is_variable() && residual > self.jump_threshold(msc);
        if !self.anchored || gap < 0 || phase_jumped {
            self.epoch = self.epoch.wrapping_add(1);
            if self.anchored {
                let cause = if gap < 0 { "MSC went back" } else { "phase jumped" };
                debug!(epoch = self.epoch, cause, %msc, error = %Millis(residual), "vblank clock restarted");
            } else {
                debug!(epoch = self.epoch, %msc, time = %Seconds(time), "vblank clock anchored");
            }
            self.baselines = [(msc, time); 2];
        } else if !self.refresh.is_variable() {
            if gap <= MAX_JITTER_GAP {
                self.jitter = residual.max(self.jitter - self.jitter / 256);
            }
            self.refine_period(msc, time);
        }
        self.anchored = true;
        self.grid = Grid { msc, time, ..self.grid };
    }

    /// The prediction error for vblank `msc` above which the phase is taken to have jumped.
    fn jump_threshold(&self, msc: Msc) -> Span {
        let eighth = self.grid.period.span() / 8;
        if msc - self.grid.msc <= MAX_JITTER_GAP {
            eighth.max(self.precision * 2)
        } else {
            self.uncertainty(msc).min(eighth).max(MIN_PHASE_JUMP).max(self.precision * 2)
        }
    }

    /// Measures the period, but keeps the mode's exact value for as long as the flips agree with it.
    fn refine_period(&mut self, msc: Msc, time: Time) {
        let (first_msc, first_time) = self.baselines[0];
        let count = (msc - first_msc) as u64;
        let measured = Period::from_span(time - first_time).as_picos() / count;
        let noise = self.precision.max(self.jitter).max(Span::from_nanos(1));
        let error = Period::from_span(noise).as_picos().div_ceil(count);
        let period = self.nominal_period.as_picos().clamp(measured.saturating_sub(error), measured + error);
        self.grid.period = Period::from_picos(period);
        self.period_error = Period::from_picos(2 * error).min(crystal_error(self.nominal_period));
        if msc - self.baselines[1].0 >= BASELINE_VBLANKS {
            self.baselines = [self.baselines[1], (msc, time)];
        }
    }
}

fn crystal_error(period: Period) -> Period {
    Period::from_picos(period.as_picos() / CRYSTAL_ERROR_DIVISOR as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time::from_nanos(5_000_000_000);

    fn clock_following(truth: Grid, vblanks: i64) -> VblankClock {
        let display = DisplayTiming {
            refresh: Refresh::fixed(Period::from_hz(60.0)),
            ticks: None,
            precision: Span::from_micros(1),
            exact_grid: None,
            guard: Span::ZERO,
            can_tear: false,
        };
        let mut clock = VblankClock::new(display, START);
        for msc in (0..vblanks).map(|step| truth.msc + step) {
            let truncated = Time::from_nanos(truth.time_of(msc).as_nanos() / 1_000 * 1_000);
            let sequence = if msc == truth.msc { Sequence::Full(msc) } else { Sequence::Low(msc.0 as u32) };
            assert_eq!(clock.full_msc(sequence, truncated), msc);
            clock.observe(msc, truncated);
        }
        clock
    }

    fn grid(msc: u64, hz: f64) -> Grid {
        Grid { msc: Msc(msc), time: START, period: Period::from_hz(hz) }
    }

    #[test]
    fn an_accurate_mode_keeps_its_exact_period_across_the_32_bit_wrap() {
        let clock = clock_following(grid((1 << 32) - 100, 60.0), 2_000);
        assert_eq!(clock.grid().period, Period::from_hz(60.0));
        assert_eq!(clock.grid().msc, Msc((1 << 32) + 1_899));
        assert_eq!(clock.epoch(), 1);
    }

    #[test]
    fn drift_is_tracked_to_within_the_stated_uncertainty() {
        let truth = grid(7, 60.0 * (1.0 + 150e-6));
        let clock = clock_following(truth, 2_000);
        let ahead = clock.grid().msc + 600;
        assert!((clock.grid().time_of(ahead) - truth.time_of(ahead)).abs() <= clock.uncertainty(ahead));
        assert!(clock.uncertainty(ahead) < Span::from_micros(10));
        assert_eq!(clock.epoch(), 1);
    }

    #[test]
    fn only_a_jump_after_idle_starts_an_epoch() {
        let truth = grid(7, 60.0);
        let mut clock = clock_following(truth, 100);
        clock.observe(Msc(1_000), truth.time_of(Msc(1_000)));
        assert_eq!(clock.epoch(), 1);
        let shifted = truth.time_of(Msc(2_000)) + Span::from_micros(700);
        clock.observe(Msc(2_000), shifted);
        assert_eq!((clock.epoch(), clock.grid()), (2, Grid { msc: Msc(2_000), time: shifted, ..truth }));
        assert!(clock.uncertainty(Msc(2_001)) < Span::from_micros(5));
    }

    #[test]
    fn a_counter_that_goes_back_starts_an_epoch() {
        let mut clock = clock_following(grid(1_000, 60.0), 10);
        let time = clock.grid().time_of(Msc(1_010));
        let msc = clock.full_msc(Sequence::Low(3), time);
        clock.observe(msc, time);
        assert_eq!((clock.epoch(), clock.grid().msc), (2, Msc(3)));
    }

    #[test]
    fn unannounced_jitter_widens_the_uncertainty() {
        let truth = grid(0, 60.0);
        let mut clock = clock_following(truth, 100);
        clock.observe(Msc(100), truth.time_of(Msc(100)) + Span::from_micros(300));
        assert!(clock.uncertainty(Msc(101)) > Span::from_micros(590));
    }

    #[test]
    fn without_a_counter_idle_vblanks_are_counted_from_the_time() {
        let truth = grid(0, 60.0);
        let clock = clock_following(truth, 10);
        assert_eq!(clock.full_msc(Sequence::Unknown, truth.time_of(Msc(42))), Msc(42));
        assert_eq!(clock.full_msc(Sequence::Unknown, truth.time_of(Msc(9))), Msc(10));
    }
}
