//! Tests what the pacer's API guarantees. How well each strategy paces is tested through the simulator.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Feedback, FrameSpacer, Pacer, Strategy};
use crate::timing::{Period, Refresh, Span, Time};

fn ms(millis: i64) -> Span {
    Span::from_millis(millis)
}

fn at(millis: i64) -> Time {
    Time::ZERO + ms(millis)
}

fn pacer(strategy: Strategy) -> Pacer {
    Pacer::new(strategy, Refresh::fixed(Period::from_hz(100.0)))
}

/// A pacer whose first frame needed 3 ms and was shown at 1,010 ms.
fn anchored(strategy: Strategy) -> Pacer {
    let mut pacer = pacer(strategy);
    let first = pacer.plan(at(1_000));
    assert!(!pacer.feedback(Feedback::new(first.id, at(1_010), at(1_010), ms(7))));
    pacer
}

#[test]
fn the_latency_limit_names_the_present_to_wait_for() {
    let waits = |mut pacer: Pacer| {
        [(); 4].map(|()| {
            let awaited = pacer.wait_for();
            pacer.plan(at(0));
            awaited
        })
    };
    assert_eq!(waits(pacer(Strategy::None)), [None; 4]);
    assert_eq!(waits(pacer(Strategy::Waitable)), [None, Some(1), Some(2), Some(3)]);
    assert_eq!(waits(pacer(Strategy::Waitable).with_max_frame_latency(2)), [None, None, Some(1), Some(2)]);
    assert_eq!(waits(pacer(Strategy::Adaptive)), [None, Some(1), Some(2), Some(3)]);
    assert_eq!(waits(anchored(Strategy::Adaptive)), [None; 4]);
}

#[test]
fn locked_follows_the_vblanks_and_reports_a_miss() {
    let mut pacer = anchored(Strategy::Locked { interval: 2 });
    let second = pacer.plan(at(1_011));
    assert!(!pacer.feedback(Feedback::new(second.id, at(1_031), at(1_021), ms(7))));
    let third = pacer.plan(at(1_032));
    assert_eq!(third.target, Some(at(1_046)));
    assert_eq!(third.animation - second.animation, ms(20));
    assert!(pacer.feedback(Feedback::new(third.id, at(1_061), at(1_061), ms(9))));
}

#[test]
fn low_latency_starts_its_cost_and_margin_before_the_vblank() {
    let plan = anchored(Strategy::LowLatency { margin: ms(1) }).plan(at(1_011));
    assert_eq!((plan.start, plan.target), (at(1_016), Some(at(1_015))));
}

#[test]
fn video_skips_content_after_a_stall() {
    let mut pacer = anchored(Strategy::Video { content: Period::from_hz(25.0) });
    let [second, third, stalled] = [1_011, 1_012, 1_300].map(|now| pacer.plan(at(now)).animation);
    assert_eq!((third - second, stalled - second), (ms(40), ms(280)));
}

#[test]
fn generated_frames_fall_mid_way() {
    let mut spacer = FrameSpacer::default();
    assert_eq!(spacer.schedule(at(0), Span::ZERO).generated, None);
    for ready in [20, 40, 60] {
        let spacing = spacer.schedule(at(ready), Span::ZERO);
        assert_eq!((spacing.generated, spacing.real), (Some(at(ready)), at(ready + 10)));
    }
}

#[test]
fn several_generated_frames_divide_the_frame_time_equally() {
    let mut spacer = FrameSpacer::new(3);
    assert_eq!(spacer.schedule(at(0), Span::ZERO).generated_frames().count(), 0);
    for ready in [20, 40, 60] {
        let spacing = spacer.schedule(at(ready), Span::ZERO);
        let expected = [(at(ready), 0.25), (at(ready + 5), 0.5), (at(ready + 10), 0.75)];
        assert_eq!(
            (Vec::from_iter(spacing.generated_frames()), spacing.real),
            (expected.into(), at(ready + 15))
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn whatever_the_feedback_no_plan_starts_in_the_past_and_animation_never_goes_back(
        strategy in 0..4_usize,
        picos in prop_oneof![Just(0), 1_000_000_000..50_000_000_000_u64, Just(u64::MAX)],
        variable: bool,
        tick in prop::option::of(prop_oneof![Just(0), 1..50_000_000_000_u64, Just(u64::MAX)]),
        records in prop::collection::vec((0..3_u64, any::<(u64, u64, i64)>(), 0..64_u32), 1..40),
    ) {
        let period = Period::from_picos(picos);
        let strategies = [
            Strategy::Locked { interval: 0 },
            Strategy::Adaptive,
            Strategy::LowLatency { margin: ms(-1) },
            Strategy::Video { content: period },
        ];
        let mut pacer = Pacer::new(strategies[strategy], Refresh { period, longest: variable.then_some(period) });
        pacer.set_tick(tick.map(Period::from_picos));
        let mut now = at(1);
        let mut animation = Time::ZERO;
        for (age, (actual, earliest, margin), shift) in records {
            now += ms(5);
            let plan = pacer.plan(now);
            prop_assert!(plan.start >= now && plan.animation >= animation);
            animation = plan.animation;
            let [actual, earliest] = [actual, earliest].map(|nanos| Time::from_nanos(nanos >> shift));
            let margin = Span::from_nanos(margin >> shift);
            pacer.feedback(Feedback::new(plan.id.saturating_sub(age), actual, earliest, margin));
        }
    }
}
