//! Example cases for each scheduling rule, on a display with exact timing.

use super::*;

fn variable_refresh_driver() -> TestDriver {
    let refresh = Refresh { period: Period::from_hz(100.0), longest: Some(Period::from_hz(20.0)) };
    TestDriver::new(SimulatedDisplay::new(refresh, FIRST_MSC, START), Some(ms(1.0)))
}

#[test]
fn targets_just_before_and_just_after_a_vblank_land_on_it_and_the_next() {
    assert_eq!(vblanks_of([not_before(mailbox(), 29.5), not_before(mailbox(), 50.5)]), [Some(3), Some(6)]);
    assert_eq!(
        vblanks_of([not_before(mailbox(), 29.99), not_before(mailbox(), 50.000_001)]),
        [Some(3), Some(6)]
    );
}

/// Aims one frame at each of 20 vblanks exactly. Returns how many vblanks after that each was shown.
fn delays_of_exact_targets(display: SimulatedDisplay) -> Vec<i64> {
    let mut driver = TestDriver::new(display, Some(ms(1.0)));
    driver.commit(1, fifo());
    driver.run_to(100.0);
    let delay_of = |commit: usize| {
        let (msc, time) = driver.display.latest_vblank(driver.now + ms(100.0));
        driver.commit(1, Commit { not_before: Some(time), ..fifo() });
        driver.run_until(time + ms(50.0));
        assert_eq!(driver.completion(commit).stamps.target_msc, Some(driver.shown(commit).msc));
        driver.shown(commit).msc - msc
    };
    (1..=20).map(delay_of).collect()
}

#[test]
fn a_target_exactly_on_a_vblank_is_recorded_with_the_vblank_that_it_was_given() {
    let display = |hz| SimulatedDisplay::new(Refresh::fixed(Period::from_hz(hz)), FIRST_MSC, START);
    for hz in [50.0, 59.94, 60.0, 144.0] {
        assert_eq!(delays_of_exact_targets(display(hz)), [0; 20], "{hz} Hz");
    }
    // Where the vblank could come a little sooner, only the next one is certain not to be early.
    let uncertain = delays_of_exact_targets(display(50.0).with_errors(0.0, Span::from_micros(2), 1));
    assert!(uncertain.contains(&1) && uncertain.iter().all(|delay| (0..=1).contains(delay)));
}

#[test]
fn a_commit_between_latch_and_flip_gets_the_next_vblank() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, mailbox());
    driver.run_to(9.5);
    driver.commit(1, mailbox());
    driver.run_to(50.0);
    assert_eq!(driver.vblanks(), [Some(1), Some(2)]);
}

#[test]
fn a_far_target_wakes_an_idle_output_only_a_few_times() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, not_before(mailbox(), 60_000.5));
    driver.run_to(100_000.0);
    assert_eq!(driver.vblanks(), [Some(6_001)]);
    assert!(driver.wakes <= 5, "{}", driver.wakes);
}

#[test]
fn an_unreachable_target_causes_no_wake_ups() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, Commit { not_before: Some(Time::MAX), ..fifo() });
    driver.commit(2, Commit { target: Target::Msc(Msc(u64::MAX)), ..fifo() });
    driver.run_to(1e9);
    assert_eq!((driver.wakes, driver.completions.len()), (0, 0));
}

#[test]
fn mesas_empty_commit_neither_halves_the_rate_nor_flips() {
    let mut driver = TestDriver::at_100_hz();
    for _ in 0..3 {
        driver.commit(1, fifo());
        driver.commit(1, Commit { wait_barrier: true, ..Commit::default() });
    }
    driver.run_to(100.0);
    assert_eq!(driver.vblanks(), [Some(1), None, Some(2), None, Some(3), None]);
    assert_eq!(driver.flips, 3);
}

#[test]
fn a_commit_without_a_buffer_completes_and_discards_nothing() {
    let feedback_only = Commit { content: Content::FeedbackOnly, ..Commit::default() };
    assert_eq!(vblanks_of([mailbox(), feedback_only]), [Some(1), Some(1)]);
    assert_eq!(vblanks_of([fifo(), Commit { wait_barrier: true, ..feedback_only }]), [Some(1), Some(2)]);
    assert_eq!(vblanks_of([feedback_only, mailbox()]), [None, Some(1)]);
}

#[test]
fn film_on_a_faster_display_keeps_its_cadence() {
    let film = (1..=4).map(|frame| not_before(fifo(), f64::from(frame) * 25.0 - 1.0));
    assert_eq!(vblanks_of(film), [Some(3), Some(5), Some(8), Some(10)]);
}

#[test]
fn only_fifo_frames_are_never_replaced() {
    assert_eq!(vblanks_of([mailbox(), fifo(), mailbox(), mailbox()]), [None, Some(1), None, Some(2)]);
    let latest = frame(PresentMode::FifoLatestReady);
    assert_eq!(
        vblanks_of([11.0, 19.0, 21.0].map(|target| not_before(latest, target))),
        [None, Some(2), Some(3)]
    );
}

#[test]
fn relative_targets_count_from_the_real_flip() {
    let mut driver = TestDriver::at_100_hz();
    driver.missed_flips = vec![1];
    let after_time = Target::AfterTime { span: ms(20.0), tolerance: ms(0.05) };
    for target in [Target::AfterVblanks(5), Target::AfterVblanks(3), after_time] {
        driver.commit(1, Commit { target, ..fifo() });
    }
    driver.commit(1, Commit { min_interval: 4, ..not_before(fifo(), 75.0) });
    driver.run_to(200.0);
    assert_eq!(driver.vblanks(), [Some(2), Some(5), Some(7), Some(11)]);
    assert_eq!(driver.completion(2).stamps.target_time, Some(START + ms(70.0)));
}

#[test]
fn a_mapped_vblank_decides_until_the_mode_changes() {
    let mapped = |driver: &TestDriver, millis, vblank: i64| {
        let mapped = Some((driver.scheduler.clock().epoch(), FIRST_MSC + vblank));
        Commit { target: Target::Time { time: START + ms(millis), tolerance: ms(0.05), mapped }, ..fifo() }
    };
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, fifo());
    driver.run_to(15.0);
    driver.commit(1, mapped(&driver, 30.05, 3));
    driver.commit(1, mapped(&driver, 100.0, 10));
    driver.run_to(35.0);
    driver.display.set_refresh(Refresh::fixed(Period::from_hz(500.0)), driver.now);
    driver.scheduler.reconfigure(driver.display.timing(), driver.now);
    driver.run_to(200.0);
    assert_eq!([1, 2].map(|commit| driver.shown(commit).time - START), [ms(30.0), ms(101.0)]);
}

#[test]
fn a_frame_that_is_already_applied_is_not_early_on_a_faster_mode() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, not_before(mailbox(), 9.5));
    driver.run_to(1.0);
    driver.display.set_refresh(Refresh::fixed(Period::from_hz(500.0)), driver.now);
    driver.scheduler.reconfigure(driver.display.timing(), driver.now);
    driver.run_to(50.0);
    assert_eq!(driver.shown(0).time - START, ms(11.0));
}

#[test]
fn earliest_and_margin_ignore_the_target() {
    let mut driver = TestDriver::at_100_hz();
    driver.run_to(2.0);
    driver.commit(1, not_before(fifo(), 39.0));
    driver.commit(1, not_before(fifo(), 69.0));
    driver.run_to(100.0);
    let summary = |shown: Shown| (shown.earliest_time - START, shown.margin, shown.time - START);
    assert_eq!(summary(driver.shown(0)), (ms(10.0), ms(7.0), ms(40.0)));
    assert_eq!(summary(driver.shown(1)), (ms(50.0), ms(47.0), ms(70.0)));
}

#[test]
fn a_frame_after_the_deadline_is_still_tried_and_has_no_margin() {
    let mut driver = TestDriver::at_100_hz();
    driver.run_to(9.6);
    driver.commit(1, mailbox());
    driver.run_to(50.0);
    assert_eq!((driver.vblanks(), driver.shown(0).margin), (vec![Some(1)], Span::ZERO));
}

#[test]
fn a_flip_that_would_miss_does_not_cost_another_surface_its_vblank() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(2, not_before(fifo(), 19.0));
    driver.run_to(9.9);
    driver.commit(1, mailbox());
    driver.run_to(50.0);
    assert_eq!(driver.vblanks(), [Some(2), Some(2)]);
}

#[test]
fn a_lone_fifo_surface_is_latched_at_once_and_a_shared_output_at_the_deadline() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, fifo());
    driver.run_to(12.0);
    driver.commit(2, mailbox());
    driver.run_to(22.0);
    driver.commit(1, fifo());
    driver.run_to(50.0);
    assert_eq!(
        [0, 2].map(|commit| driver.completion(commit).stamps.attempt.unwrap().latch - START),
        [ms(0.0), ms(29.0)]
    );
}

#[test]
fn a_late_fence_holds_up_only_its_own_surface() {
    let mut driver = TestDriver::at_100_hz();
    let commit_id = driver.commit(1, Commit { fenced: true, ..fifo() });
    driver.commit(1, fifo());
    driver.commit(2, fifo());
    driver.run_to(25.0);
    driver.scheduler.fence_signalled(1, commit_id, driver.now);
    driver.run_to(100.0);
    assert_eq!(driver.vblanks(), [Some(3), Some(4), Some(1)]);
    assert_eq!(driver.completion(0).stamps.ready, Some(START + ms(25.0)));
}

#[test]
fn a_hidden_fifo_surface_moves_one_frame_a_refresh_without_flips() {
    let mut driver = TestDriver::at_100_hz();
    driver.hidden = vec![1];
    for _ in 0..10 {
        driver.commit(1, fifo());
    }
    driver.run_to(45.0);
    assert_eq!(
        driver.completions.iter().map(|completion| completion.outcome).collect::<Vec<_>>(),
        [CommitOutcome::Hidden; 5]
    );
    assert_eq!(driver.flips, 0);
}

#[test]
fn a_destroyed_surface_still_shows_what_was_in_flight() {
    let mut driver = TestDriver::at_100_hz();
    for _ in 0..3 {
        driver.commit(1, fifo());
    }
    driver.run_to(5.0);
    driver.scheduler.remove_surface(1);
    driver.run_to(50.0);
    assert_eq!(
        (driver.vblanks(), driver.completion(2).outcome),
        (vec![Some(1), None, None], CommitOutcome::Destroyed)
    );
}

#[test]
fn flushed_frames_do_not_hold_up_their_successor() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, Commit { target: Target::Msc(FIRST_MSC + 1_000), ..fifo() });
    driver.commit(1, fifo());
    driver.run_to(32.0);
    driver.scheduler.flush(1, |&commit| commit == 0, driver.now);
    driver.run_to(50.0);
    assert_eq!(driver.vblanks(), [None, Some(4)]);
    assert_eq!(
        driver.completion(1).stamps.attempt.unwrap().msc,
        FIRST_MSC + 4,
        "the compositor did not oversleep"
    );
}

#[test]
fn immediate_tears_at_once_and_relaxed_only_when_late() {
    let mut driver = TestDriver::at_100_hz();
    let relaxed = frame(PresentMode::FifoRelaxed);
    for (millis, commit) in
        [(3.0, frame(PresentMode::Immediate)), (5.0, relaxed), (12.0, relaxed), (34.0, relaxed)]
    {
        driver.run_to(millis);
        driver.commit(1, commit);
    }
    driver.run_to(100.0);
    let flips = [0, 1, 2, 3].map(|commit| (driver.shown(commit).time - START, driver.shown(commit).torn));
    assert_eq!(flips, [(ms(3.3), true), (ms(10.0), false), (ms(20.0), false), (ms(34.3), true)]);
}

#[test]
fn tearing_never_shows_a_frame_early_or_tears_a_neighbour() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, not_before(frame(PresentMode::Immediate), 15.0));
    driver.run_to(22.0);
    driver.commit(2, mailbox());
    driver.commit(1, frame(PresentMode::Immediate));
    driver.run_to(100.0);
    assert!(driver.shown(0).time >= START + ms(15.0));
    assert_eq!([1, 2].map(|commit| driver.shown(commit).torn), [false; 2]);
}

#[test]
fn variable_refresh_follows_time_targets_and_completes_a_lone_frame() {
    let mut driver = variable_refresh_driver();
    for target in [23.0, 47.0, 50.0] {
        driver.commit(1, not_before(fifo(), target));
    }
    driver.run_to(58.0);
    assert_eq!([0, 1, 2].map(|commit| driver.shown(commit).time - START), [ms(23.3), ms(47.3), ms(57.3)]);
    assert_eq!(driver.completion(0).stamps.target_msc, None);
}

#[test]
fn variable_refresh_reaches_a_vblank_number_through_repeats() {
    let mut driver = variable_refresh_driver();
    driver.commit(1, Commit { target: Target::Msc(FIRST_MSC + 4), ..fifo() });
    driver.run_to(1_000.0);
    assert_eq!(driver.vblanks(), [Some(4)]);
}

#[test]
fn the_record_shows_a_latch_that_overslept() {
    let mut driver = TestDriver::at_100_hz();
    driver.late_wakes = vec![ms(3.0)];
    driver.commit(1, mailbox());
    driver.run_to(50.0);
    let attempt = driver.completion(0).stamps.attempt.unwrap();
    assert_eq!(
        (attempt.msc, attempt.latch - attempt.due, driver.vblanks()),
        (FIRST_MSC + 1, ms(3.0), vec![Some(2)])
    );
}

#[test]
fn the_adaptive_lead_settles_just_above_the_compose_time() {
    let mut driver = TestDriver::new(TestDriver::at_100_hz().display, None);
    for frame in 1..=20 {
        driver.commit(1, mailbox());
        driver.run_to(f64::from(frame) * 10.0);
    }
    assert_eq!(driver.vblanks(), (1..=20).map(Some).collect::<Vec<_>>());
    assert!((COMPOSE_TIME..COMPOSE_TIME + ms(0.1)).contains(&driver.completion(19).stamps.lead));
}

#[test]
fn rare_late_wakes_are_covered_in_full_only_while_some_surface_is_paced() {
    let mut driver = TestDriver::new(TestDriver::at_100_hz().display, None);
    let mut lead_of = |surface, commit, late_wake| {
        driver.late_wakes = vec![ms(late_wake)];
        driver.commit(surface, commit);
        driver.run_until(driver.now + ms(20.0));
        driver.completion(driver.commits - 1).stamps.lead
    };
    for frame in 0..200 {
        lead_of(1, mailbox(), if frame % 60 == 59 { 3.0 } else { 0.0 });
    }
    let short = Span::from_nanos(637_500);
    let long = Span::from_nanos(3_387_500);
    assert_eq!(lead_of(1, mailbox(), 0.0), short);
    assert_eq!(lead_of(2, not_before(mailbox(), 0.0), 0.0), long);
    assert_eq!(lead_of(1, mailbox(), 0.0), long);
    lead_of(2, mailbox(), 0.0);
    assert_eq!(lead_of(1, mailbox(), 0.0), short);
    assert_eq!(lead_of(1, fifo(), 0.0), long);
}

#[test]
fn a_display_that_cannot_be_queried_gets_one_resync_flip_before_a_far_target() {
    let mut driver = driver_that_loses_its_phase();
    driver.commit(1, not_before(fifo(), 10_006.0));
    driver.commit(1, not_before(fifo(), 20_008.0));
    driver.run_to(30_000.0);
    assert_eq!([1, 2].map(|commit| driver.shown(commit).time - START), [ms(10_007.0), ms(20_017.0)]);
    assert_eq!(driver.flips, 5);
    assert!(driver.wakes < 20, "{}", driver.wakes);
}

#[test]
fn a_near_target_after_a_long_idle_is_kept_by_time_alone() {
    let mut driver = driver_that_loses_its_phase();
    driver.run_to(10_001.0);
    driver.commit(1, not_before(fifo(), 10_008.0));
    driver.run_to(11_000.0);
    assert_eq!(driver.shown(1).time - START, ms(10_017.0));
}

#[test]
fn a_timestamp_applies_in_addition_to_a_target() {
    let at_vblank = |vblank: i64| Commit { target: Target::Msc(FIRST_MSC + vblank), ..fifo() };
    assert_eq!(
        vblanks_of([not_before(at_vblank(5), 1.0), not_before(at_vblank(6), 89.0)]),
        [Some(5), Some(9)]
    );
}

#[test]
fn a_hidden_surface_that_may_tear_is_throttled_too() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, fifo());
    driver.run_to(25.0);
    driver.hidden = vec![1];
    for _ in 0..10 {
        driver.commit(1, frame(PresentMode::FifoRelaxed));
    }
    driver.run_to(55.0);
    assert_eq!(driver.completions.len(), 1 + 4);
}

#[test]
fn a_hidden_surface_does_not_stop_a_visible_one_from_tearing() {
    let mut driver = TestDriver::at_100_hz();
    driver.hidden = vec![2];
    driver.run_to(2.0);
    driver.commit(2, mailbox());
    driver.commit(1, frame(PresentMode::Immediate));
    driver.run_to(50.0);
    assert_eq!((driver.shown(1).time - START, driver.shown(1).torn), (ms(2.3), true));
}

#[test]
fn a_late_frame_that_completes_the_scene_does_not_take_the_vblank_of_anothers_target() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, fifo());
    driver.commit(1, not_before(fifo(), 35.0));
    // Its composition ends just after vblank 3.
    driver.run_to(29.8);
    driver.commit(2, fifo());
    driver.run_to(100.0);
    assert_eq!(driver.vblanks(), [1, 4, 4].map(Some));
}

#[test]
fn reading_a_commit_that_comes_just_in_time_does_not_lengthen_the_lead() {
    let final_lead = |before_deadline: Span| {
        let mut driver = TestDriver::new(TestDriver::at_100_hz().display, None);
        for refresh in 0..20 {
            driver.run_to(f64::from(refresh) * 10.0 + 1.0);
            driver.commit(1, mailbox());
            driver.run_until(driver.now);
            let Step::Sleep(Some(deadline)) = driver.scheduler.poll(driver.now) else {
                panic!("no deadline")
            };
            driver.run_until(deadline - before_deadline);
            driver.commit(1, mailbox());
            driver.late_wakes = vec![ms(0.04)];
        }
        driver.run_to(210.0);
        driver.completion(driver.commits - 1).stamps.lead
    };
    assert_eq!(final_lead(ms(1.0)) - final_lead(ms(0.01)), ms(0.04));
}
