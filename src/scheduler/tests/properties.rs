use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const LEAD: Span = Span::from_millis(1);

#[derive(Clone, Debug)]
struct Action {
    pause: Span,
    surface: SurfaceId,
    mode: PresentMode,
    /// How far ahead of the commit its target lies.
    ahead: Option<Span>,
}

fn micros(range: std::ops::Range<i64>) -> impl Strategy<Value = Span> {
    range.prop_map(Span::from_micros)
}

fn actions(modes: &'static [PresentMode]) -> impl Strategy<Value = Vec<Action>> {
    let pause = prop_oneof![4 => micros(0..3_000), 4 => micros(0..40_000), 1 => micros(0..6_000_000)];
    let action =
        (pause, 0..3u64, proptest::sample::select(modes), proptest::option::of(micros(-20_000..90_000)));
    vec(action.prop_map(|(pause, surface, mode, ahead)| Action { pause, surface, mode, ahead }), 1..60)
}

fn fixed_rate() -> impl Strategy<Value = Refresh> {
    (24.0..360.0).prop_map(|hz| Refresh::fixed(Period::from_hz(hz)))
}

/// Commits everything and runs until all is answered. Returns each commit's target.
fn play(rig: &mut Rig, actions: &[Action]) -> Vec<Option<Time>> {
    // One frame a surface makes it visible and anchors the clock.
    for surface in 0..3 {
        rig.commit(surface, mailbox());
    }
    rig.run_to(500.0);
    (rig.commits, rig.answers) = (0, Vec::new());
    let commit = |action: &Action| {
        rig.run_until(rig.now + action.pause);
        let target = action.ahead.map(|ahead| rig.now + ahead);
        rig.commit(action.surface, Commit { not_before: target, ..frame(action.mode) });
        target
    };
    let targets = actions.iter().map(commit).collect();
    rig.run_until(rig.now + ms(60_000.0));
    targets
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_bad_system_never_breaks_the_promises(
        actions in actions(&[
            PresentMode::Fifo, PresentMode::FifoRelaxed, PresentMode::FifoLatestReady, PresentMode::Mailbox,
            PresentMode::Immediate,
        ]),
        refresh in fixed_rate(),
        variable in proptest::bool::weighted(0.2),
        can_be_asked in proptest::bool::weighted(0.8),
        drift in -150.0..150.0,
        jitter in prop_oneof![Just(Span::ZERO), micros(0..300)],
        seed: u64,
        missed_flips in vec(prop_oneof![5 => Just(0), 1 => 1..3u32], 0..60),
        late_wakes in vec(prop_oneof![3 => micros(0..200), 1 => micros(0..20_000)], 0..60),
    ) {
        let longest = variable.then(|| Period::from_picos(refresh.period.as_picos() * 3));
        let display = SimulatedDisplay::new(Refresh { longest, ..refresh }, FIRST_MSC, START);
        let display = display.with_errors(drift, jitter, seed);
        let mut rig = Rig { missed_flips, late_wakes, can_be_asked, ..Rig::new(display, None) };
        let targets = play(&mut rig, &actions);

        for surface in 0..3 {
            let answers = || rig.answers.iter().filter(|answer| answer.surface == surface);
            let committed: Vec<_> = (0..actions.len()).filter(|&commit| actions[commit].surface == surface).collect();
            prop_assert_eq!(answers().map(|answer| answer.payload).collect::<Vec<_>>(), committed, "one answer each, in order");
            let mut last_flip = Time::ZERO;
            for answer in answers() {
                let CommitOutcome::Shown(shown) = answer.outcome else {
                    prop_assert!(!actions[answer.payload].mode.keeps_every_frame(), "a FIFO frame was dropped");
                    continue;
                };
                prop_assert!(Some(shown.time) >= targets[answer.payload], "commit {} was early", answer.payload);
                prop_assert!(shown.time > last_flip.max(answer.trace.commit));
                prop_assert!(shown.earliest_time <= shown.time && shown.margin >= Span::ZERO);
                last_flip = shown.time;
            }
        }
    }

    #[test]
    fn a_frame_ready_by_its_deadline_lands_on_its_first_legal_vblank(
        actions in actions(&[PresentMode::Fifo, PresentMode::FifoLatestReady, PresentMode::Mailbox]),
        refresh in fixed_rate(),
    ) {
        let mut rig = Rig::new(SimulatedDisplay::new(refresh, FIRST_MSC, START), Some(LEAD));
        let targets = play(&mut rig, &actions);

        let truth = crate::timing::Grid { msc: FIRST_MSC, time: START, period: refresh.period };
        let mut free_from = [Msc(0); 3];
        for (commit, action) in actions.iter().enumerate() {
            let answer = rig.answer(commit);
            let in_time = truth.first_at_or_after(answer.trace.commit + LEAD + Span::from_nanos(2));
            // A target closer to a vblank than the clock can vouch for counts as after it.
            let allowed = targets[commit].map(|target| truth.first_at_or_after(target + Span::from_nanos(10)));
            let free_from = &mut free_from[action.surface as usize];
            *free_from = allowed.unwrap_or_default().max(*free_from);
            if let CommitOutcome::Shown(shown) = answer.outcome {
                prop_assert!(shown.msc <= in_time.max(*free_from), "commit {commit} was late");
                *free_from = shown.msc + i64::from(action.mode.keeps_every_frame());
            }
        }
    }
}
