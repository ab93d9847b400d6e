//! A model of a display, for the headless backend, the simulator and the tests.

use super::{DisplayTiming, PageFlip, Sequence, Ticks};
use crate::timing::{Grid, Msc, Period, Refresh, Span, Time};

/// Scans out at a fixed rate, under variable refresh as soon as a frame is submitted, or under adaptive refresh on the
/// next tick that its highest rate allows.
///
/// <https://docs.kernel.org/gpu/drm-kms.html#variable-refresh-properties>
#[derive(Clone, Debug)]
pub struct SimulatedDisplay {
    refresh: Refresh,
    tick: Option<Period>,
    /// The true vblanks or ticks. Under variable refresh: the last flip and the shortest period.
    grid: Grid,
    /// No flip lands before this one, as the last frame is still being scanned out.
    next_free_msc: Msc,
    drift_ppm: f64,
    jitter: Span,
    seed: u64,
}

impl SimulatedDisplay {
    /// A display whose vblank `msc` is at `time`.
    pub fn new(refresh: Refresh, msc: Msc, time: Time) -> Self {
        Self {
            refresh,
            tick: None,
            grid: Grid { msc, time, period: refresh.period },
            next_free_msc: msc,
            drift_ppm: 0.0,
            jitter: Span::ZERO,
            seed: 0,
        }
    }

    /// With a `tick`, gives a display of a fixed rate adaptive refresh up to that rate.
    pub fn with_tick(mut self, tick: Option<Period>) -> Self {
        self.tick = tick;
        self.grid.period = self.true_period();
        self
    }

    /// Makes its period `drift_ppm` longer than its mode says, and moves each vblank by up to `jitter` either
    /// way.
    pub fn with_errors(mut self, drift_ppm: f64, jitter: Span, seed: u64) -> Self {
        self.drift_ppm = drift_ppm;
        self.jitter = jitter;
        self.seed = seed;
        self.grid.period = self.true_period();
        self
    }

    pub fn timing(&self) -> DisplayTiming {
        // Timestamps are rounded to the nanosecond.
        let precision = self.jitter() * 2 + Span::from_nanos(1);
        let is_exact = self.drift_ppm == 0.0 && self.jitter() == Span::ZERO && !self.refresh.is_variable();
        let exact_grid = is_exact.then_some(self.grid);
        DisplayTiming {
            refresh: self.refresh,
            ticks: self.tick.map(|period| Ticks { period, is_emulated: false }),
            precision,
            exact_grid,
            guard: Span::ZERO,
            can_tear: self.tick.is_none(),
        }
    }

    /// Switches to another mode, whose first vblank is at `now`. No flip may be pending.
    pub fn set_refresh(&mut self, refresh: Refresh, now: Time) {
        let msc = self.latest_vblank(now).0 + 1;
        (self.refresh, self.tick, self.next_free_msc) = (refresh, None, msc);
        self.grid = Grid { msc, time: now, period: self.true_period() };
    }

    /// The last vblank that has begun by `now`. No flip may be pending.
    pub fn latest_vblank(&self, now: Time) -> (Msc, Time) {
        let grid = Grid { period: self.refresh.longest.unwrap_or(self.grid.period), ..self.grid };
        let time_of = |msc| grid.time_of(msc) + self.jitter_of(msc);
        let nearest = grid.nearest(now);
        let msc = if time_of(nearest) <= now { nearest } else { nearest - 1 };
        (msc, time_of(msc))
    }

    /// When a flip submitted at `now` happens, if the display lets `missed` vblanks go by.
    pub fn flip(&mut self, now: Time, tear: bool, missed: u32) -> PageFlip {
        let (latest_msc, scanout_start) = self.latest_vblank(now);
        let period = self.grid.period.span();
        let is_scanning_out = !self.refresh.is_variable() || now < scanout_start + period;
        if tear && is_scanning_out {
            return PageFlip { sequence: Sequence::Full(latest_msc), time: now, torn: true };
        }
        let (msc, time) = if self.refresh.is_variable() {
            let time = now.max(scanout_start + period) + self.grid.period.times(missed.into());
            let previous_msc = if missed > 0 { self.latest_vblank(time - period).0 } else { latest_msc };
            let msc = previous_msc + 1;
            self.grid = Grid { msc, time, ..self.grid };
            (msc, time)
        } else {
            let msc = (latest_msc + 1).max(self.next_free_msc) + i64::from(missed);
            self.note_flip(msc);
            (msc, self.grid.time_of(msc) + self.jitter_of(msc))
        };
        PageFlip { sequence: Sequence::Full(msc), time, torn: false }
    }

    /// Notes the vblank at which the last flip landed. The next can come no sooner than a period after it.
    pub fn note_flip(&mut self, msc: Msc) {
        self.next_free_msc = msc + i64::from(self.refresh.period.in_ticks(self.tick));
    }

    /// The line, out of `height`, that is being scanned out at `time`.
    pub fn scanline(&self, time: Time, height: u32) -> u32 {
        let progress =
            (time - self.latest_vblank(time).1).as_secs_f64() / self.grid.period.span().as_secs_f64();
        ((progress * f64::from(height)) as u32).min(height.saturating_sub(1))
    }

    fn true_period(&self) -> Period {
        let period = self.tick.unwrap_or(self.refresh.period);
        Period::from_picos((period.as_picos() as f64 * (1.0 + self.drift_ppm * 1e-6)).round() as u64)
    }

    /// The jitter, capped so that vblanks keep their order. Under variable refresh vblanks have no fixed
    /// times to vary.
    fn jitter(&self) -> Span {
        if self.refresh.is_variable() { Span::ZERO } else { self.jitter.min(self.grid.period.span() / 8) }
    }

    fn jitter_of(&self, msc: Msc) -> Span {
        match self.jitter().as_nanos() {
            0 => Span::ZERO,
            max => Span::from_nanos(fastrand::Rng::with_seed(self.seed ^ msc.0).i64(-max..=max)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: i64) -> Time {
        Time::ZERO + Span::from_millis(millis)
    }

    fn sequence_and_time(flip: PageFlip) -> (Sequence, Time) {
        (flip.sequence, flip.time)
    }

    #[test]
    fn a_fixed_display_flips_on_the_next_vblank_or_tears_at_once() {
        let mut display = SimulatedDisplay::new(Refresh::fixed(Period::from_hz(100.0)), Msc(5), at(0));
        assert_eq!(sequence_and_time(display.flip(at(20), false, 0)), (Sequence::Full(Msc(8)), at(30)));
        assert_eq!(sequence_and_time(display.flip(at(39), false, 2)), (Sequence::Full(Msc(11)), at(60)));
        assert_eq!(
            display.flip(at(64), true, 0),
            PageFlip { sequence: Sequence::Full(Msc(11)), time: at(64), torn: true }
        );
        assert_eq!(display.scanline(at(64), 1_000), 400);
    }

    #[test]
    fn an_adaptive_display_flips_on_the_next_tick_that_its_highest_rate_allows() {
        let mut display = SimulatedDisplay::new(Refresh::fixed(Period::from_hz(100.0)), Msc(0), at(0))
            .with_tick(Some(Period::from_hz(200.0)));
        assert_eq!(sequence_and_time(display.flip(at(2), false, 0)), (Sequence::Full(Msc(1)), at(5)));
        assert_eq!(sequence_and_time(display.flip(at(6), false, 0)), (Sequence::Full(Msc(3)), at(15)));
        assert_eq!(sequence_and_time(display.flip(at(26), false, 0)), (Sequence::Full(Msc(6)), at(30)));
        assert_eq!(sequence_and_time(display.flip(at(31), false, 1)), (Sequence::Full(Msc(9)), at(45)));
    }

    #[test]
    fn a_variable_display_waits_for_frames_and_repeats_below_its_range() {
        let refresh = Refresh { period: Period::from_hz(100.0), longest: Some(Period::from_hz(40.0)) };
        let mut display = SimulatedDisplay::new(refresh, Msc(0), at(0));
        assert_eq!(sequence_and_time(display.flip(at(17), false, 0)), (Sequence::Full(Msc(1)), at(17)));
        assert_eq!(sequence_and_time(display.flip(at(20), false, 0)), (Sequence::Full(Msc(2)), at(27)));
        // The frame is repeated at 52 ms, and that scan-out has to finish.
        assert_eq!(sequence_and_time(display.flip(at(55), false, 0)), (Sequence::Full(Msc(4)), at(62)));
    }
}
