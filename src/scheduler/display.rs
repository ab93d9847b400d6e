//! A model of a display, for the headless backend, the simulator and the tests.

use super::{DisplayTiming, PageFlip, Sequence};
use crate::timing::{Grid, Msc, Period, Refresh, Span, Time};

/// Scans out on a true grid, or under variable refresh whenever a frame comes.
#[derive(Clone, Debug)]
pub struct SimulatedDisplay {
    refresh: Refresh,
    /// The true vblanks. Under variable refresh: the last flip and the shortest period.
    grid: Grid,
    drift_ppm: f64,
    jitter: Span,
    seed: u64,
}

impl SimulatedDisplay {
    /// Vblank `msc` is at `time`.
    pub fn new(refresh: Refresh, msc: Msc, time: Time) -> Self {
        Self {
            refresh,
            grid: Grid { msc, time, period: refresh.period },
            drift_ppm: 0.0,
            jitter: Span::ZERO,
            seed: 0,
        }
    }

    /// Makes its period `drift_ppm` longer than its mode says, and moves each vblank by up to `jitter` either way.
    pub fn with_errors(mut self, drift_ppm: f64, jitter: Span, seed: u64) -> Self {
        (self.drift_ppm, self.jitter, self.seed) = (drift_ppm, jitter, seed);
        self.grid.period = self.drifted(self.refresh.period);
        self
    }

    pub fn description(&self) -> DisplayTiming {
        // Timestamps are rounded to the nanosecond.
        let precision = self.jitter() * 2 + Span::from_nanos(1);
        DisplayTiming { refresh: self.refresh, precision, guard: Span::ZERO, can_tear: true }
    }

    /// Switches to another mode, whose first vblank is at `now`. No flip may be pending.
    pub fn set_refresh(&mut self, refresh: Refresh, now: Time) {
        let msc = self.latest(now).0 + 1;
        self.refresh = refresh;
        self.grid = Grid { msc, time: now, period: self.drifted(refresh.period) };
    }

    /// The last vblank that has begun by `now`. No flip may be pending.
    pub fn latest(&self, now: Time) -> (Msc, Time) {
        let grid = Grid { period: self.refresh.longest.unwrap_or(self.grid.period), ..self.grid };
        let time_of = |msc| grid.time_of(msc) + self.jitter_of(msc);
        let nearest = grid.nearest(now);
        let msc = if time_of(nearest) <= now { nearest } else { nearest - 1 };
        (msc, time_of(msc))
    }

    /// When a flip submitted at `now` happens, if the display lets `missed` vblanks go by.
    pub fn flip(&mut self, now: Time, tear: bool, missed: u32) -> PageFlip {
        let (latest, began) = self.latest(now);
        let scanning = !self.refresh.is_variable() || now < began + self.grid.period.span();
        if tear && scanning {
            return PageFlip { sequence: Sequence::Full(latest), time: now, torn: true };
        }
        let (msc, time) = if self.refresh.is_variable() {
            let time = now.max(began + self.grid.period.span()) + self.grid.period.times(missed.into());
            let msc = if missed > 0 { self.latest(time - self.grid.period.span()).0 } else { latest } + 1;
            (self.grid.msc, self.grid.time) = (msc, time);
            (msc, time)
        } else {
            let msc = latest + 1 + i64::from(missed);
            (msc, self.grid.time_of(msc) + self.jitter_of(msc))
        };
        PageFlip { sequence: Sequence::Full(msc), time, torn: false }
    }

    /// The line, out of `height`, that is going out at `time`.
    pub fn scanline(&self, time: Time, height: u32) -> u32 {
        let progress = (time - self.latest(time).1).as_secs_f64() / self.grid.period.span().as_secs_f64();
        ((progress * f64::from(height)) as u32).min(height.saturating_sub(1))
    }

    fn drifted(&self, period: Period) -> Period {
        Period::from_picos((period.as_picos() as f64 * (1.0 + self.drift_ppm * 1e-6)).round() as u64)
    }

    /// Capped so that vblanks keep their order. A variable display has no grid to stray from.
    fn jitter(&self) -> Span {
        if self.refresh.is_variable() { Span::ZERO } else { self.jitter.min(self.grid.period.span() / 8) }
    }

    fn jitter_of(&self, msc: Msc) -> Span {
        match self.jitter().as_nanos() {
            0 => Span::ZERO,
            most => Span::from_nanos(fastrand::Rng::with_seed(self.seed ^ msc.0).i64(-most..=most)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: i64) -> Time {
        Time::ZERO + Span::from_millis(millis)
    }

    fn landing(flip: PageFlip) -> (Sequence, Time) {
        (flip.sequence, flip.time)
    }

    #[test]
    fn a_fixed_display_flips_on_the_next_vblank_or_tears_at_once() {
        let mut display = SimulatedDisplay::new(Refresh::fixed(Period::from_hz(100.0)), Msc(5), at(0));
        assert_eq!(landing(display.flip(at(20), false, 0)), (Sequence::Full(Msc(8)), at(30)));
        assert_eq!(landing(display.flip(at(39), false, 2)), (Sequence::Full(Msc(11)), at(60)));
        assert_eq!(
            display.flip(at(64), true, 0),
            PageFlip { sequence: Sequence::Full(Msc(11)), time: at(64), torn: true }
        );
        assert_eq!(display.scanline(at(64), 1_000), 400);
    }

    #[test]
    fn a_variable_display_waits_for_frames_and_repeats_below_its_range() {
        let refresh = Refresh { period: Period::from_hz(100.0), longest: Some(Period::from_hz(40.0)) };
        let mut display = SimulatedDisplay::new(refresh, Msc(0), at(0));
        assert_eq!(landing(display.flip(at(17), false, 0)), (Sequence::Full(Msc(1)), at(17)));
        assert_eq!(landing(display.flip(at(20), false, 0)), (Sequence::Full(Msc(2)), at(27)));
        // The frame is repeated at 52 ms, and that scan-out has to finish.
        assert_eq!(landing(display.flip(at(55), false, 0)), (Sequence::Full(Msc(4)), at(62)));
    }
}
