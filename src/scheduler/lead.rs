//! How long before a vblank to latch: the wake-up error, the work, and what the display itself needs.

use crate::timing::Span;

/// Assumed until measured.
const FIRST_WAKE_ERROR: Span = Span::from_micros(500);
const FIRST_WORK: Span = Span::from_millis(2);
/// Covers an interrupt or a timer tick that no recent latch met.
const SLACK: Span = Span::from_micros(50);
/// A miss that follows fewer hits than this is a pattern, not an accident.
const ACCIDENT_HITS: u32 = 16;
/// After this many hits in a row the guard is tried a little shorter.
const PATIENCE: u32 = 512;

/// An unpaced frame waits at most this fraction of a period for the sake of rare delays. They hit about one latch
/// in 40, so a longer wait would add more latency than the misses that it prevents.
const RARE_DELAY_SHARE: i64 = 40;

/// The highest samples, in falling order.
type Highest = [i64; 8];

/// The high end of the last 256 or so samples.
#[derive(Clone, Debug, Default)]
struct Peak {
    stretches: [Highest; 8],
    count: usize,
    overall: Highest,
    was_stalled: bool,
}

impl Peak {
    const STRETCH: usize = 32;
    const WARM: usize = 4;

    /// No lead would have covered a stall of more than a period, so one counts only if it follows another.
    fn add_delay(&mut self, delay: Span, period: Span) {
        if std::mem::replace(&mut self.was_stalled, delay > period) || delay <= period {
            self.add(delay.as_nanos());
        }
    }

    fn add(&mut self, sample: i64) {
        let index = self.count / Self::STRETCH % self.stretches.len();
        if self.count.is_multiple_of(Self::STRETCH) {
            (self.stretches[index], self.overall) = Default::default();
            self.stretches.as_flattened().iter().for_each(|&older| rank(&mut self.overall, older));
        }
        rank(&mut self.stretches[index], sample);
        rank(&mut self.overall, sample);
        self.count += 1;
    }

    /// The second highest: one outlier does not move it, two do.
    fn rare(&self) -> Option<i64> {
        (self.count >= Self::WARM).then_some(self.overall[1])
    }

    /// The eighth highest of a full set, and in proportion before that.
    fn common(&self) -> Option<i64> {
        let above = (self.count / Self::STRETCH).clamp(1, self.overall.len() - 1);
        (self.count >= Self::WARM).then_some(self.overall[above])
    }
}

fn rank(highest: &mut Highest, mut sample: i64) {
    if sample > highest[highest.len() - 1] {
        for place in highest {
            (*place, sample) = (sample.max(*place), sample.min(*place));
        }
    }
}

#[derive(Clone, Debug)]
pub struct Lead {
    fixed: Option<Span>,
    wake_error: Peak,
    work: Peak,
    pixels: Peak,
    /// Whether some surface asks for particular vblanks, so that a miss matters more than latency.
    pub is_paced: bool,
    least_guard: Span,
    guard: Span,
    hits: u32,
    /// The least slack with which a flip has made its vblank.
    least_hit: Option<Span>,
    /// Whether a flip with clearly less has missed since.
    has_missed_below: bool,
}

impl Lead {
    pub fn new(fixed: Option<Span>, guard: Span) -> Self {
        let peak = Peak::default;
        Self {
            fixed,
            wake_error: peak(),
            work: peak(),
            pixels: peak(),
            is_paced: false,
            least_guard: guard,
            guard,
            hits: 0,
            least_hit: None,
            has_missed_below: false,
        }
    }

    pub fn reset_guard(&mut self, guard: Span) {
        (self.least_guard, self.guard, self.hits) = (guard, guard, 0);
        (self.least_hit, self.has_missed_below) = (None, false);
    }

    /// How long before a vblank the display needs the flip.
    pub fn guard(&self) -> Span {
        self.guard
    }

    /// The lead for composing this many pixels. More pixels than lately are assumed to cost in proportion.
    pub fn get(&self, pixels: u64, period: Span) -> Span {
        let adaptive = || {
            let scale =
                self.pixels.rare().map_or(1.0, |usual| (pixels as f64 / usual.max(1) as f64).max(1.0));
            let delays = |level: fn(&Peak) -> Option<i64>| {
                let work = level(&self.work).map_or(FIRST_WORK, Span::from_nanos).mul_f64(scale * 1.125);
                level(&self.wake_error).map_or(FIRST_WAKE_ERROR, Span::from_nanos) + work
            };
            let covered = match self.is_paced {
                true => delays(Peak::rare),
                false => delays(Peak::rare).min(delays(Peak::common) + period / RARE_DELAY_SHARE),
            };
            covered + self.guard + SLACK
        };
        self.fixed.unwrap_or_else(adaptive).min(period)
    }

    pub fn woke(&mut self, late_by: Span, period: Span) {
        self.wake_error.add_delay(late_by, period);
    }

    pub fn worked(&mut self, took: Span, pixels: u64, period: Span) {
        self.work.add_delay(took, period);
        self.pixels.add(pixels.try_into().unwrap_or(i64::MAX));
    }

    /// A flip latched at its deadline was submitted `slack` before its vblank, and made it or not.
    pub fn flipped(&mut self, slack: Span, hit: bool, period: Span) {
        if hit {
            self.note_hit(slack);
            self.hits += 1;
            if self.hits >= PATIENCE && self.guard > self.least_guard {
                (self.guard, self.hits) = ((self.guard - self.guard / 16).max(self.least_guard), 0);
            }
        } else if slack >= self.guard {
            if self.hits < ACCIDENT_HITS {
                let step = if self.hits == 0 { slack / 2 } else { slack / 4 };
                // Not from `slack`, which holds the allowance for delays that this latch did not meet.
                self.guard = (self.guard + step.max(SLACK) + SLACK).min(period);
            }
            self.hits = 0;
        }
    }

    /// The same for a flip whose moment a client chose. Its slack may be most of a period, so a miss tells
    /// of the display only if no flip ever made it with so little, and only the second time.
    pub fn flipped_at_once(&mut self, slack: Span, hit: bool) {
        if hit {
            self.note_hit(slack);
        } else if let Some(least) =
            self.least_hit.filter(|&least| (self.guard..least - least / 8).contains(&slack))
            && std::mem::replace(&mut self.has_missed_below, true)
        {
            self.guard = (slack + (slack / 2).max(SLACK)).min(least);
        }
    }

    fn note_hit(&mut self, slack: Span) {
        // A display that took this flip needs no more, so the misses that raised the guard may have been accidents.
        let excess = self.guard - slack.max(self.least_guard);
        self.guard -= excess.max(Span::ZERO) / 8;
        if self.least_hit.is_none_or(|least| slack < least) {
            (self.least_hit, self.has_missed_below) = (Some(slack), false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Span = Span::from_millis(16);
    const MS: Span = Span::from_millis(1);

    fn steady(work: Span, latches: usize, lead: &mut Lead) {
        for _ in 0..latches {
            lead.woke(Span::from_micros(25), PERIOD);
            lead.worked(work, 1_000, PERIOD);
        }
    }

    fn paced() -> Lead {
        Lead { is_paced: true, ..Lead::new(None, Span::ZERO) }
    }

    #[test]
    fn unpaced_frames_wait_little_for_rare_delays_and_fully_for_common_ones() {
        let mut lead = Lead::new(None, Span::ZERO);
        steady(MS, 230, &mut lead);
        steady(MS + MS / 5, 2, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_425));
        steady(MS * 8, 5, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_600));
        steady(MS * 8, 3, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(9_075));
    }

    #[test]
    fn it_rises_at_the_second_slow_latch_and_falls_when_they_age_out() {
        let mut lead = paced();
        steady(MS, 100, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
        steady(MS * 8, 1, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
        steady(MS * 8, 1, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(9_075));
        steady(MS, 256, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
    }

    #[test]
    fn stalls_count_only_when_they_are_the_rule() {
        let mut lead = paced();
        for _ in 0..5 {
            steady(MS, 10, &mut lead);
            steady(MS * 20, 1, &mut lead);
        }
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
        steady(MS * 20, 2, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), PERIOD);
    }

    #[test]
    fn a_larger_frame_is_latched_sooner_but_within_the_period() {
        let mut lead = Lead::new(None, Span::ZERO);
        steady(MS, 100, &mut lead);
        assert_eq!(lead.get(8_000, PERIOD), Span::from_micros(9_075));
        assert_eq!(lead.get(u64::MAX, PERIOD), PERIOD);
    }

    #[test]
    fn the_guard_learns_a_display_that_needs_7_ms_and_then_rarely_misses() {
        let mut lead = Lead::new(None, MS);
        let mut misses = |latches| {
            let flip = |_: &u32| {
                let slack = lead.guard() + SLACK;
                lead.flipped(slack, slack >= MS * 7, PERIOD);
                slack < MS * 7
            };
            (0..latches).filter(flip).count()
        };
        assert_eq!(misses(100), 5);
        assert!(misses(100_000) <= 50);
    }

    #[test]
    fn the_guard_also_learns_from_a_client_that_commits_just_in_time() {
        let mut lead = Lead::new(None, MS);
        lead.flipped_at_once(MS * 13, true);
        let flip = |_: &u32| {
            let slack = lead.guard() + MS / 2;
            lead.flipped_at_once(slack, slack >= MS * 7);
            slack < MS * 7
        };
        assert_eq!((0..1_000).filter(flip).count(), 4);
        assert!((MS * 6..MS * 8).contains(&lead.guard()));
    }

    #[test]
    fn misses_with_as_much_slack_as_the_hits_teach_nothing() {
        let mut lead = Lead::new(None, MS);
        (0..100).for_each(|flip| lead.flipped_at_once(MS * 13 - SLACK * (flip % 3), flip % 3 == 1));
        lead.flipped_at_once(MS * 5, false);
        assert_eq!(lead.guard(), MS);
    }

    #[test]
    fn two_accidents_raise_the_guard_a_step_and_tighter_hits_take_it_back() {
        let mut lead = Lead::new(None, MS);
        (0..100).for_each(|_| lead.flipped(MS * 4, true, PERIOD));
        [false, true, false].into_iter().for_each(|hit| lead.flipped(MS * 4, hit, PERIOD));
        assert_eq!(lead.guard(), MS * 2 + SLACK);
        (0..30).for_each(|_| lead.flipped_at_once(MS / 2, true));
        assert!((MS..MS + SLACK).contains(&lead.guard()));
    }

    #[test]
    fn a_lone_miss_leaves_the_guard_alone() {
        let mut lead = Lead::new(None, MS);
        (0..100).for_each(|_| lead.flipped(MS, true, PERIOD));
        lead.flipped(MS, false, PERIOD);
        assert_eq!(lead.guard(), MS);
    }

    #[test]
    fn a_fixed_lead_does_not_adapt() {
        let mut lead = Lead::new(Some(MS * 3), Span::ZERO);
        steady(MS * 8, 10, &mut lead);
        assert_eq!(lead.get(1_000_000, PERIOD), MS * 3);
    }
}
