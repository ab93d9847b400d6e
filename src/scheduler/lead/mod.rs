//! Estimates the lead, which is how long before a vblank to latch. It covers a late wake-up, the time to
//! compose and submit, the GPU's part of composing, and the guard that the display itself needs.

mod compose_times;
mod guard;
mod high_samples;

use tracing::{Level, debug, enabled};

use self::compose_times::ComposeTimes;
pub use self::guard::GuardEstimator;
use self::high_samples::HighSamples;
use super::log_format::Millis;
use crate::timing::Span;

/// The wake-up delay that is assumed until it has been measured.
const INITIAL_WAKE_DELAY: Span = Span::from_micros(500);
/// The time to compose and submit that is assumed until it has been measured.
const INITIAL_COMPOSE_TIME: Span = Span::from_millis(2);
/// Adds an eighth to the measured time to compose and submit.
const COMPOSE_HEADROOM: f64 = 1.125;
/// Covers an interrupt or a timer tick that no recent latch ran into.
pub const SAFETY_MARGIN: Span = Span::from_micros(50);
/// For unpaced frames, rare delays add at most the period divided by this. They affect about one latch in 40,
/// so a longer lead would add more latency than the misses that it prevents.
const RARE_DELAY_DIVISOR: i64 = 40;

/// The terms that add up to an adaptive lead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct LeadTerms {
    wake_delay: Span,
    compose_time: Span,
    gpu_wait: Span,
    guard: Span,
    margin: Span,
}

impl LeadTerms {
    fn sum(self) -> Span {
        self.wake_delay + self.compose_time + self.gpu_wait + self.guard + self.margin
    }
}

/// A lead and what it was made of, kept so that the log can say why the next one differs.
#[derive(Clone, Copy, Debug)]
struct LeadSnapshot {
    lead: Span,
    terms: LeadTerms,
    is_paced: bool,
}

#[derive(Clone, Debug)]
pub struct LeadEstimator {
    /// A lead from `--latch-lead`, which replaces the estimate.
    fixed: Option<Span>,
    wake_delays: HighSamples,
    compose_times: ComposeTimes,
    gpu_waits: HighSamples,
    /// Whether some surface asks for particular vblanks, so that a miss matters more than latency.
    pub is_paced: bool,
    pub guard: GuardEstimator,
    /// Updated only while debug logging is on.
    last_snapshot: Option<LeadSnapshot>,
}

impl LeadEstimator {
    pub fn new(fixed: Option<Span>, min_guard: Span) -> Self {
        Self {
            fixed,
            wake_delays: HighSamples::default(),
            compose_times: ComposeTimes::default(),
            gpu_waits: HighSamples::default(),
            is_paced: false,
            guard: GuardEstimator::new(min_guard),
            last_snapshot: None,
        }
    }

    /// The lead for composing this many pixels. It is never more than a period.
    pub fn get(&self, pixels: u64, period: Span) -> Span {
        self.fixed.unwrap_or_else(|| self.terms(pixels, period).sum()).min(period)
    }

    fn terms(&self, pixels: u64, period: Span) -> LeadTerms {
        let terms_at = |level: high_samples::Level, margin| {
            let compose_time = self.compose_times.predict(pixels, level).unwrap_or(INITIAL_COMPOSE_TIME);
            LeadTerms {
                wake_delay: level(&self.wake_delays).map_or(INITIAL_WAKE_DELAY, Span::from_nanos),
                compose_time: compose_time.mul_f64(COMPOSE_HEADROOM),
                gpu_wait: level(&self.gpu_waits)
                    .map_or(Span::ZERO, Span::from_nanos)
                    .mul_f64(COMPOSE_HEADROOM),
                guard: self.guard.get(),
                margin,
            }
        };
        let rare = terms_at(HighSamples::rare, SAFETY_MARGIN);
        if self.is_paced {
            return rare;
        }
        let common = terms_at(HighSamples::common, SAFETY_MARGIN + period / RARE_DELAY_DIVISOR);
        if common.sum() < rare.sum() { common } else { rare }
    }

    /// Records how long after it was due a latch began.
    pub fn record_wake_delay(&mut self, delay: Span, period: Span) {
        self.wake_delays.add_delay(delay, period);
    }

    /// Records how long it took to compose and submit this many pixels.
    pub fn record_compose_time(&mut self, time: Span, pixels: u64, period: Span) {
        self.compose_times.add(time, pixels, period);
    }

    /// Records for how long a flip waited for the GPU to finish composing. That is mostly time behind the app's own
    /// work, so it is not scaled by the number of pixels.
    pub fn record_gpu_wait(&mut self, wait: Span, period: Span) {
        self.gpu_waits.add_delay(wait, period);
    }

    /// Logs an adaptive lead and its terms, if it has changed since the last call.
    pub fn log_change(&mut self, pixels: u64, period: Span) {
        if !enabled!(Level::DEBUG) || self.fixed.is_some() {
            return;
        }
        let lead = self.get(pixels, period);
        let terms = self.terms(pixels, period);
        let previous = self.last_snapshot.replace(LeadSnapshot { lead, terms, is_paced: self.is_paced });
        let cause = match previous {
            None => "first estimate",
            Some(old) if old.lead == lead => return,
            Some(old) if old.terms.guard != terms.guard => "guard",
            Some(old) if old.is_paced != self.is_paced => "pacing",
            Some(old) if old.terms.compose_time != terms.compose_time => "compose time",
            Some(old) if old.terms.gpu_wait != terms.gpu_wait => "GPU wait",
            Some(old) if old.terms.wake_delay != terms.wake_delay => "wake delay",
            Some(_) => "period",
        };
        debug!(
            lead = %Millis(lead),
            cause,
            wake_delay = %Millis(terms.wake_delay),
            compose_time = %Millis(terms.compose_time),
            gpu_wait = %Millis(terms.gpu_wait),
            guard = %Millis(terms.guard),
            margin = %Millis(terms.margin),
            pixels,
            paced = self.is_paced,
            "lead changed"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Span = Span::from_millis(16);
    const MS: Span = Span::from_millis(1);

    fn record_latches(compose_time: Span, latches: usize, lead: &mut LeadEstimator) {
        for _ in 0..latches {
            lead.record_wake_delay(Span::from_micros(25), PERIOD);
            lead.record_compose_time(compose_time, 1_000, PERIOD);
        }
    }

    fn paced() -> LeadEstimator {
        LeadEstimator { is_paced: true, ..LeadEstimator::new(None, Span::ZERO) }
    }

    #[test]
    fn unpaced_frames_wait_little_for_rare_delays_and_fully_for_common_ones() {
        let mut lead = LeadEstimator::new(None, Span::ZERO);
        record_latches(MS, 230, &mut lead);
        record_latches(MS + MS / 5, 2, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_425));
        record_latches(MS * 8, 5, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_600));
        record_latches(MS * 8, 3, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(9_075));
    }

    #[test]
    fn the_lead_rises_at_the_second_slow_latch_and_falls_when_they_age_out() {
        let mut lead = paced();
        record_latches(MS, 100, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
        record_latches(MS * 8, 1, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
        record_latches(MS * 8, 1, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(9_075));
        record_latches(MS, 256, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
    }

    #[test]
    fn stalls_count_only_when_one_follows_another() {
        let mut lead = paced();
        for _ in 0..5 {
            record_latches(MS, 10, &mut lead);
            record_latches(MS * 20, 1, &mut lead);
        }
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
        record_latches(MS * 20, 2, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), PERIOD);
    }

    #[test]
    fn a_larger_frame_is_latched_sooner_but_within_the_period() {
        let mut lead = LeadEstimator::new(None, Span::ZERO);
        record_latches(MS, 100, &mut lead);
        assert_eq!(lead.get(8_000, PERIOD), Span::from_micros(9_075));
        assert_eq!(lead.get(u64::MAX, PERIOD), PERIOD);
    }

    #[test]
    fn large_compositions_stop_counting_for_small_ones_after_eight_of_those() {
        let mut lead = paced();
        (0..100).for_each(|_| lead.record_compose_time(MS * 8, 2_000_000, PERIOD));
        record_latches(MS, 7, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(9_075));
        record_latches(MS, 1, &mut lead);
        assert_eq!(lead.get(1_000, PERIOD), Span::from_micros(1_200));
        assert_eq!(lead.get(2_000_000, PERIOD), Span::from_micros(9_075));
    }

    #[test]
    fn a_fixed_lead_does_not_adapt() {
        let mut lead = LeadEstimator::new(Some(MS * 3), Span::ZERO);
        record_latches(MS * 8, 10, &mut lead);
        assert_eq!(lead.get(1_000_000, PERIOD), MS * 3);
    }
}
