//! Properties that must hold for random commits, on exact and on faulty displays.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const LEAD: Span = Span::from_millis(1);

#[derive(Clone, Debug)]
struct PlannedCommit {
    /// How long after the previous commit it is made.
    pause: Span,
    surface: SurfaceId,
    mode: PresentMode,
    /// How far ahead of the commit its target lies.
    ahead: Option<Span>,
}

fn micros(range: std::ops::Range<i64>) -> impl Strategy<Value = Span> {
    range.prop_map(Span::from_micros)
}

fn commit_plan(modes: &'static [PresentMode]) -> impl Strategy<Value = Vec<PlannedCommit>> {
    let pause = prop_oneof![4 => micros(0..3_000), 4 => micros(0..40_000), 1 => micros(0..6_000_000)];
    let planned =
        (pause, 0..3u64, proptest::sample::select(modes), proptest::option::of(micros(-20_000..90_000)));
    vec(
        planned.prop_map(|(pause, surface, mode, ahead)| PlannedCommit { pause, surface, mode, ahead }),
        1..60,
    )
}

fn fixed_rate() -> impl Strategy<Value = Refresh> {
    (24.0..360.0).prop_map(|hz| Refresh::fixed(Period::from_hz(hz)))
}

/// Commits everything and runs until every commit has completed. Returns each commit's target.
fn run_commits(driver: &mut TestDriver, plan: &[PlannedCommit]) -> Vec<Option<Time>> {
    // One frame on each surface makes it visible and anchors the clock.
    for surface in 0..3 {
        driver.commit(surface, mailbox());
    }
    driver.run_to(500.0);
    driver.commits = 0;
    driver.completions.clear();
    let commit = |planned: &PlannedCommit| {
        driver.run_until(driver.now + planned.pause);
        let target = planned.ahead.map(|ahead| driver.now + ahead);
        driver.commit(planned.surface, Commit { not_before: target, ..frame(planned.mode) });
        target
    };
    let targets = plan.iter().map(commit).collect();
    driver.run_until(driver.now + ms(60_000.0));
    targets
}

proptest! {
    #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn on_a_faulty_display_commits_complete_once_in_order_and_never_early(
        plan in commit_plan(&[
            PresentMode::Fifo, PresentMode::FifoRelaxed, PresentMode::FifoLatestReady, PresentMode::Mailbox,
            PresentMode::Immediate,
        ]),
        refresh in fixed_rate(),
        variable in proptest::bool::weighted(0.2),
        ticks in proptest::option::weighted(0.3, 2..5u32),
        can_be_queried in proptest::bool::weighted(0.8),
        drift in -150.0..150.0,
        jitter in prop_oneof![Just(Span::ZERO), micros(0..300)],
        seed: u64,
        missed_flips in vec(prop_oneof![5 => Just(0), 1 => 1..3u32], 0..60),
        late_wakes in vec(prop_oneof![3 => micros(0..200), 1 => micros(0..20_000)], 0..60),
    ) {
        let longest = variable.then(|| Period::from_picos(refresh.period.as_picos() * 3));
        let display = match ticks {
            Some(ticks) => SimulatedDisplay::new(Refresh::fixed(refresh.period.repeated(ticks)), FIRST_MSC, START)
                .with_tick(Some(refresh.period)),
            None => SimulatedDisplay::new(Refresh { longest, ..refresh }, FIRST_MSC, START),
        };
        let display = display.with_errors(drift, jitter, seed);
        let mut driver = TestDriver { missed_flips, late_wakes, can_be_queried, ..TestDriver::new(display, None) };
        let targets = run_commits(&mut driver, &plan);

        for surface in 0..3 {
            let completions = || driver.completions.iter().filter(|completion| completion.surface == surface);
            let committed: Vec<_> = (0..plan.len()).filter(|&commit| plan[commit].surface == surface).collect();
            let completed: Vec<_> = completions().map(|completion| completion.payload).collect();
            prop_assert_eq!(completed, committed, "one completion each, in order");
            let mut last_flip = Time::ZERO;
            for completion in completions() {
                let commit = completion.payload;
                let CommitOutcome::Shown(shown) = completion.outcome else {
                    prop_assert!(!plan[commit].mode.keeps_every_frame(), "a FIFO frame was dropped");
                    continue;
                };
                prop_assert!(Some(shown.time) >= targets[commit], "commit {} was early", commit);
                prop_assert!(shown.time > last_flip.max(completion.stamps.commit));
                prop_assert!(shown.earliest_time <= shown.time && shown.margin >= Span::ZERO);
                last_flip = shown.time;
            }
        }
    }

    #[test]
    fn a_frame_ready_by_its_deadline_lands_on_its_first_legal_vblank(
        plan in commit_plan(&[PresentMode::Fifo, PresentMode::FifoLatestReady, PresentMode::Mailbox]),
        refresh in fixed_rate(),
    ) {
        let mut driver = TestDriver::new(SimulatedDisplay::new(refresh, FIRST_MSC, START), Some(LEAD));
        let targets = run_commits(&mut driver, &plan);

        let truth = crate::timing::Grid { msc: FIRST_MSC, time: START, period: refresh.period };
        let mut min_msc = [Msc(0); 3];
        for (commit, planned) in plan.iter().enumerate() {
            let completion = driver.completion(commit);
            let in_time = truth.first_at_or_after(completion.stamps.commit + LEAD + Span::from_nanos(2));
            // A target within the clock's uncertainty of a vblank counts as after it.
            let allowed = targets[commit].map(|target| truth.first_at_or_after(target + Span::from_nanos(10)));
            let min_msc = &mut min_msc[planned.surface as usize];
            *min_msc = allowed.unwrap_or_default().max(*min_msc);
            if let CommitOutcome::Shown(shown) = completion.outcome {
                prop_assert!(shown.msc <= in_time.max(*min_msc), "commit {commit} was late");
                *min_msc = shown.msc + i64::from(planned.mode.keeps_every_frame());
            }
        }
    }
}
