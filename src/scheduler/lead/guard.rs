//! Learns the guard, which is how long before a vblank the display needs a flip, from hits and misses.
//!
//! A flip's *slack* is how long before its vblank it was submitted.

use tracing::debug;

use super::SAFETY_MARGIN;
use crate::scheduler::log_format::Millis;
use crate::timing::Span;

/// A miss that follows at least this many hits is taken as a one-off, and does not raise the guard.
const MIN_HITS_BEFORE_ISOLATED_MISS: u32 = 16;
/// After this many hits in a row the guard is lowered a little.
const HITS_TO_LOWER: u32 = 512;

#[derive(Clone, Debug)]
pub struct GuardEstimator {
    /// What the backend says that the display needs.
    min_guard: Span,
    guard: Span,
    consecutive_hits: u32,
    /// The least slack with which a flip has made its vblank.
    min_hit_slack: Option<Span>,
    /// Whether a flip with clearly less slack than that has missed since.
    has_missed_with_less_slack: bool,
}

impl GuardEstimator {
    pub fn new(min_guard: Span) -> Self {
        Self {
            min_guard,
            guard: min_guard,
            consecutive_hits: 0,
            min_hit_slack: None,
            has_missed_with_less_slack: false,
        }
    }

    pub fn get(&self) -> Span {
        self.guard
    }

    /// Learns from a flip that was latched at its deadline. `hit` says whether it made its vblank.
    pub fn record_deadline_flip(&mut self, slack: Span, hit: bool, period: Span) {
        if hit {
            self.record_hit(slack);
            self.consecutive_hits += 1;
            if self.consecutive_hits >= HITS_TO_LOWER && self.guard > self.min_guard {
                self.set((self.guard - self.guard / 16).max(self.min_guard), "a long run of hits", slack);
                self.consecutive_hits = 0;
            }
        } else if slack >= self.guard {
            if self.consecutive_hits < MIN_HITS_BEFORE_ISOLATED_MISS {
                let step = if self.consecutive_hits == 0 { slack / 2 } else { slack / 4 };
                // The step is added to the guard and not to `slack`, which includes the allowance for delays
                // that did not happen in this latch.
                let raised = self.guard + step.max(SAFETY_MARGIN) + SAFETY_MARGIN;
                self.set(raised.min(period), "a miss after few hits", slack);
            }
            self.consecutive_hits = 0;
        }
    }

    /// Learns from a flip that was latched as soon as a client committed. Its slack may be most of a period,
    /// so a miss counts only if no flip has ever hit with so little, and only from the second such miss.
    pub fn record_immediate_flip(&mut self, slack: Span, hit: bool) {
        if hit {
            self.record_hit(slack);
            return;
        }
        let Some(min_hit_slack) = self.min_hit_slack else { return };
        let clearly_less = min_hit_slack - min_hit_slack / 8;
        if (self.guard..clearly_less).contains(&slack) {
            if self.has_missed_with_less_slack {
                let raised = slack + (slack / 2).max(SAFETY_MARGIN);
                self.set(raised.min(min_hit_slack), "repeated misses with less slack than any hit", slack);
            }
            self.has_missed_with_less_slack = true;
        }
    }

    fn record_hit(&mut self, slack: Span) {
        // The display needs no more than this slack, so the misses that raised the guard above it may have
        // had another cause.
        let excess = (self.guard - slack.max(self.min_guard)).max(Span::ZERO);
        self.set(self.guard - excess / 8, "a hit with less slack than the guard", slack);
        if self.min_hit_slack.is_none_or(|min_hit_slack| slack < min_hit_slack) {
            self.min_hit_slack = Some(slack);
            self.has_missed_with_less_slack = false;
        }
    }

    fn set(&mut self, guard: Span, cause: &str, slack: Span) {
        if guard != self.guard {
            debug!(
                from = %Millis(self.guard),
                to = %Millis(guard),
                cause,
                slack = %Millis(slack),
                "guard changed"
            );
            self.guard = guard;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Span = Span::from_millis(16);
    const MS: Span = Span::from_millis(1);

    #[test]
    fn the_guard_learns_a_display_that_needs_7_ms_and_then_rarely_misses() {
        let mut guard = GuardEstimator::new(MS);
        let mut misses_in = |latches: u32| {
            let mut misses = 0;
            for _ in 0..latches {
                let slack = guard.get() + SAFETY_MARGIN;
                guard.record_deadline_flip(slack, slack >= MS * 7, PERIOD);
                misses += u32::from(slack < MS * 7);
            }
            misses
        };
        assert_eq!(misses_in(100), 5);
        assert!(misses_in(100_000) <= 50);
    }

    #[test]
    fn the_guard_also_learns_from_a_client_that_commits_just_in_time() {
        let mut guard = GuardEstimator::new(MS);
        guard.record_immediate_flip(MS * 13, true);
        let mut misses = 0;
        for _ in 0..1_000 {
            let slack = guard.get() + MS / 2;
            guard.record_immediate_flip(slack, slack >= MS * 7);
            misses += u32::from(slack < MS * 7);
        }
        assert_eq!(misses, 4);
        assert!((MS * 6..MS * 8).contains(&guard.get()));
    }

    #[test]
    fn misses_with_as_much_slack_as_the_hits_do_not_raise_the_guard() {
        let mut guard = GuardEstimator::new(MS);
        for flip in 0..100 {
            guard.record_immediate_flip(MS * 13 - SAFETY_MARGIN * (flip % 3), flip % 3 == 1);
        }
        guard.record_immediate_flip(MS * 5, false);
        assert_eq!(guard.get(), MS);
    }

    #[test]
    fn two_close_misses_raise_the_guard_and_hits_with_less_slack_lower_it_again() {
        let mut guard = GuardEstimator::new(MS);
        (0..100).for_each(|_| guard.record_deadline_flip(MS * 4, true, PERIOD));
        [false, true, false].into_iter().for_each(|hit| guard.record_deadline_flip(MS * 4, hit, PERIOD));
        assert_eq!(guard.get(), MS * 2 + SAFETY_MARGIN);
        (0..30).for_each(|_| guard.record_immediate_flip(MS / 2, true));
        assert!((MS..MS + SAFETY_MARGIN).contains(&guard.get()));
    }

    #[test]
    fn an_isolated_miss_does_not_raise_the_guard() {
        let mut guard = GuardEstimator::new(MS);
        (0..100).for_each(|_| guard.record_deadline_flip(MS, true, PERIOD));
        guard.record_deadline_flip(MS, false, PERIOD);
        assert_eq!(guard.get(), MS);
    }
}
