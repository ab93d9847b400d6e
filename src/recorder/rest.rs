//! When the recorder next wakes. Just before a vblank it could keep the kernel's flip worker from the CPU.

use crate::record::Frame;
use crate::timing::{Grid, Msc, Span, Time};

/// Leaves 100 ms for the write, out of the 250 ms that a killed session may lose.
pub const LONGEST: Span = Span::from_millis(150);

#[derive(Default)]
pub struct Rest {
    /// A quarter into each refresh: clients have heard of the last flip, and the next latch is far off.
    calm_moments: Option<Grid>,
}

impl Rest {
    pub fn follow(&mut self, frame: &Frame) {
        if let Some(flip) = frame.shown() {
            let period = frame.period;
            self.calm_moments = Some(Grid { msc: Msc(1 << 32), time: flip + period.span() / 4, period });
        }
    }

    pub fn length(&self, now: Time) -> Span {
        let until_calm = |grid: Grid| grid.time_of(grid.last_at_or_before(now + LONGEST)) - now;
        self.calm_moments.map(until_calm).filter(|&rest| rest > Span::ZERO).unwrap_or(LONGEST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::timing::Period;

    fn at(millis: i64) -> Time {
        Time::ZERO + Span::from_millis(millis)
    }

    fn after_a_flip_at_one_second(period_millis: i64) -> Rest {
        let (mut rest, period) = (Rest::default(), Period::from_span(Span::from_millis(period_millis)));
        rest.follow(&Frame { flip: Some(at(1_000)), period, ..Frame::default() });
        rest
    }

    #[test]
    fn it_ends_a_quarter_into_the_last_refresh_that_is_in_reach() {
        let rest = after_a_flip_at_one_second(20);
        let wakes = [1_000, 1_014, 1_015, 9_003].map(|now| at(now) + rest.length(at(now)));
        assert_eq!(wakes, [1_145, 1_145, 1_165, 9_145].map(at));
    }

    #[test]
    fn it_is_whole_before_any_flip_and_where_no_refresh_is_in_reach() {
        assert_eq!(Rest::default().length(at(1_000)), LONGEST);
        assert_eq!(after_a_flip_at_one_second(1_000).length(at(1_300)), LONGEST);
    }
}
