use super::*;

fn vblanks_of(commits: impl IntoIterator<Item = Commit>) -> Vec<Option<i64>> {
    let mut rig = Rig::simple();
    for commit in commits {
        rig.commit(1, commit);
    }
    rig.run_to(1_000.0);
    rig.vblanks()
}

fn variable_rig() -> Rig {
    let refresh = Refresh { period: Period::from_hz(100.0), longest: Some(Period::from_hz(20.0)) };
    Rig::new(SimulatedDisplay::new(refresh, FIRST_MSC, START), Some(ms(1.0)))
}

#[test]
fn targets_just_before_and_just_after_a_vblank_land_on_it_and_the_next() {
    assert_eq!(vblanks_of([aimed(mailbox(), 29.5), aimed(mailbox(), 50.5)]), [Some(3), Some(6)]);
    assert_eq!(vblanks_of([aimed(mailbox(), 29.99), aimed(mailbox(), 50.000_001)]), [Some(3), Some(6)]);
}

#[test]
fn a_commit_between_latch_and_flip_gets_the_next_vblank() {
    let mut rig = Rig::simple();
    rig.commit(1, mailbox());
    rig.run_to(9.5);
    rig.commit(1, mailbox());
    rig.run_to(50.0);
    assert_eq!(rig.vblanks(), [Some(1), Some(2)]);
}

#[test]
fn a_far_target_wakes_an_idle_output_only_a_few_times() {
    let mut rig = Rig::simple();
    rig.commit(1, aimed(mailbox(), 60_000.5));
    rig.run_to(100_000.0);
    assert_eq!(rig.vblanks(), [Some(6_001)]);
    assert!(rig.wakes <= 5, "{}", rig.wakes);
}

#[test]
fn an_unreachable_target_costs_nothing() {
    let mut rig = Rig::simple();
    rig.commit(1, Commit { not_before: Some(Time::MAX), ..fifo() });
    rig.commit(2, Commit { target: Target::Msc(Msc(u64::MAX)), ..fifo() });
    rig.run_to(1e9);
    assert_eq!((rig.wakes, rig.answers.len()), (0, 0));
}

#[test]
fn mesas_empty_commit_neither_halves_the_rate_nor_flips() {
    let mut rig = Rig::simple();
    for _ in 0..3 {
        rig.commit(1, fifo());
        rig.commit(1, Commit { wait_barrier: true, ..Commit::default() });
    }
    rig.run_to(100.0);
    assert_eq!(rig.vblanks(), [Some(1), None, Some(2), None, Some(3), None]);
    assert_eq!(rig.flips, 3);
}

#[test]
fn a_commit_without_a_buffer_is_answered_and_discards_nothing() {
    let watched = Commit { content: Content::FeedbackOnly, ..Commit::default() };
    assert_eq!(vblanks_of([mailbox(), watched]), [Some(1), Some(1)]);
    assert_eq!(vblanks_of([fifo(), Commit { wait_barrier: true, ..watched }]), [Some(1), Some(2)]);
    assert_eq!(vblanks_of([watched, mailbox()]), [None, Some(1)]);
}

#[test]
fn film_on_a_faster_display_keeps_its_cadence() {
    let film = (1..=4).map(|frame| aimed(fifo(), f64::from(frame) * 25.0 - 1.0));
    assert_eq!(vblanks_of(film), [Some(3), Some(5), Some(8), Some(10)]);
}

#[test]
fn only_fifo_frames_are_safe_from_newer_ones() {
    assert_eq!(vblanks_of([mailbox(), fifo(), mailbox(), mailbox()]), [None, Some(1), None, Some(2)]);
    let latest = frame(PresentMode::FifoLatestReady);
    assert_eq!(vblanks_of([11.0, 19.0, 21.0].map(|target| aimed(latest, target))), [None, Some(2), Some(3)]);
}

#[test]
fn relative_targets_count_from_the_real_flip() {
    let mut rig = Rig::simple();
    rig.missed_flips = vec![1];
    let after_time = Target::AfterTime { span: ms(20.0), tolerance: ms(0.05) };
    for target in [Target::AfterVblanks(5), Target::AfterVblanks(3), after_time] {
        rig.commit(1, Commit { target, ..fifo() });
    }
    rig.commit(1, Commit { min_interval: 4, ..aimed(fifo(), 75.0) });
    rig.run_to(200.0);
    assert_eq!(rig.vblanks(), [Some(2), Some(5), Some(7), Some(11)]);
    assert_eq!(rig.answer(2).trace.target_time, Some(START + ms(70.0)));
}

#[test]
fn a_mapped_vblank_decides_until_the_mode_changes() {
    let mapped = |rig: &Rig, millis, vblank: i64| {
        let mapped = Some((rig.scheduler.clock().epoch(), FIRST_MSC + vblank));
        Commit { target: Target::Time { time: START + ms(millis), tolerance: ms(0.05), mapped }, ..fifo() }
    };
    let mut rig = Rig::simple();
    rig.commit(1, fifo());
    rig.run_to(15.0);
    rig.commit(1, mapped(&rig, 30.05, 3));
    rig.commit(1, mapped(&rig, 100.0, 10));
    rig.run_to(35.0);
    rig.display.set_refresh(Refresh::fixed(Period::from_hz(500.0)), rig.now);
    rig.scheduler.reconfigure(rig.display.description(), rig.now);
    rig.run_to(200.0);
    assert_eq!([1, 2].map(|commit| rig.shown(commit).time - START), [ms(30.0), ms(101.0)]);
}

#[test]
fn a_frame_that_is_already_applied_is_not_early_on_a_faster_mode() {
    let mut rig = Rig::simple();
    rig.commit(1, aimed(mailbox(), 9.5));
    rig.run_to(1.0);
    rig.display.set_refresh(Refresh::fixed(Period::from_hz(500.0)), rig.now);
    rig.scheduler.reconfigure(rig.display.description(), rig.now);
    rig.run_to(50.0);
    assert_eq!(rig.shown(0).time - START, ms(11.0));
}

#[test]
fn earliest_and_margin_ignore_the_target() {
    let mut rig = Rig::simple();
    rig.run_to(2.0);
    rig.commit(1, aimed(fifo(), 39.0));
    rig.commit(1, aimed(fifo(), 69.0));
    rig.run_to(100.0);
    let summary = |shown: Shown| (shown.earliest_time - START, shown.margin, shown.time - START);
    assert_eq!(summary(rig.shown(0)), (ms(10.0), ms(7.0), ms(40.0)));
    assert_eq!(summary(rig.shown(1)), (ms(50.0), ms(47.0), ms(70.0)));
}

#[test]
fn a_frame_after_the_deadline_is_still_tried_and_has_no_margin() {
    let mut rig = Rig::simple();
    rig.run_to(9.6);
    rig.commit(1, mailbox());
    rig.run_to(50.0);
    assert_eq!((rig.vblanks(), rig.shown(0).margin), (vec![Some(1)], Span::ZERO));
}

#[test]
fn a_hopeless_try_does_not_cost_another_surface_its_vblank() {
    let mut rig = Rig::simple();
    rig.commit(2, aimed(fifo(), 19.0));
    rig.run_to(9.9);
    rig.commit(1, mailbox());
    rig.run_to(50.0);
    assert_eq!(rig.vblanks(), [Some(2), Some(2)]);
}

#[test]
fn a_lone_fifo_surface_is_latched_at_once_and_a_shared_output_at_the_deadline() {
    let mut rig = Rig::simple();
    rig.commit(1, fifo());
    rig.run_to(12.0);
    rig.commit(2, mailbox());
    rig.run_to(22.0);
    rig.commit(1, fifo());
    rig.run_to(50.0);
    assert_eq!(
        [0, 2].map(|commit| rig.answer(commit).trace.attempt.unwrap().latch - START),
        [ms(0.0), ms(29.0)]
    );
}

#[test]
fn a_late_fence_holds_up_only_its_own_surface() {
    let mut rig = Rig::simple();
    let commit_id = rig.commit(1, Commit { fenced: true, ..fifo() });
    rig.commit(1, fifo());
    rig.commit(2, fifo());
    rig.run_to(25.0);
    rig.scheduler.signal(1, commit_id, rig.now);
    rig.run_to(100.0);
    assert_eq!(rig.vblanks(), [Some(3), Some(4), Some(1)]);
    assert_eq!(rig.answer(0).trace.ready, Some(START + ms(25.0)));
}

#[test]
fn a_hidden_fifo_surface_moves_one_frame_a_refresh_without_flips() {
    let mut rig = Rig::simple();
    rig.hidden = vec![1];
    (0..10).for_each(|_| _ = rig.commit(1, fifo()));
    rig.run_to(45.0);
    assert_eq!(
        rig.answers.iter().map(|answer| answer.outcome).collect::<Vec<_>>(),
        [CommitOutcome::Hidden; 5]
    );
    assert_eq!(rig.flips, 0);
}

#[test]
fn a_destroyed_surface_still_shows_what_was_in_flight() {
    let mut rig = Rig::simple();
    (0..3).for_each(|_| _ = rig.commit(1, fifo()));
    rig.run_to(5.0);
    rig.scheduler.remove_surface(1);
    rig.run_to(50.0);
    assert_eq!((rig.vblanks(), rig.answer(2).outcome), (vec![Some(1), None, None], CommitOutcome::Destroyed));
}

#[test]
fn flushed_frames_do_not_hold_up_their_successor() {
    let mut rig = Rig::simple();
    rig.commit(1, Commit { target: Target::Msc(FIRST_MSC + 1_000), ..fifo() });
    rig.commit(1, fifo());
    rig.run_to(32.0);
    rig.scheduler.flush(1, |&commit| commit == 0, rig.now);
    rig.run_to(50.0);
    assert_eq!(rig.vblanks(), [None, Some(4)]);
    assert_eq!(rig.answer(1).trace.attempt.unwrap().msc, FIRST_MSC + 4, "the compositor did not oversleep");
}

#[test]
fn immediate_tears_at_once_and_relaxed_only_when_late() {
    let mut rig = Rig::simple();
    let relaxed = frame(PresentMode::FifoRelaxed);
    for (millis, commit) in
        [(3.0, frame(PresentMode::Immediate)), (5.0, relaxed), (12.0, relaxed), (34.0, relaxed)]
    {
        rig.run_to(millis);
        rig.commit(1, commit);
    }
    rig.run_to(100.0);
    let flips = [0, 1, 2, 3].map(|commit| (rig.shown(commit).time - START, rig.shown(commit).torn));
    assert_eq!(flips, [(ms(3.3), true), (ms(10.0), false), (ms(20.0), false), (ms(34.3), true)]);
}

#[test]
fn tearing_never_shows_a_frame_early_or_tears_a_neighbour() {
    let mut rig = Rig::simple();
    rig.commit(1, aimed(frame(PresentMode::Immediate), 15.0));
    rig.run_to(22.0);
    rig.commit(2, mailbox());
    rig.commit(1, frame(PresentMode::Immediate));
    rig.run_to(100.0);
    assert!(rig.shown(0).time >= START + ms(15.0));
    assert_eq!([1, 2].map(|commit| rig.shown(commit).torn), [false; 2]);
}

#[test]
fn variable_refresh_follows_time_targets_and_answers_a_lone_frame() {
    let mut rig = variable_rig();
    for target in [23.0, 47.0, 50.0] {
        rig.commit(1, aimed(fifo(), target));
    }
    rig.run_to(58.0);
    assert_eq!([0, 1, 2].map(|commit| rig.shown(commit).time - START), [ms(23.3), ms(47.3), ms(57.3)]);
    assert_eq!(rig.answer(0).trace.target_msc, None);
}

#[test]
fn variable_refresh_reaches_a_vblank_number_through_repeats() {
    let mut rig = variable_rig();
    rig.commit(1, Commit { target: Target::Msc(FIRST_MSC + 4), ..fifo() });
    rig.run_to(1_000.0);
    assert_eq!(rig.vblanks(), [Some(4)]);
}

#[test]
fn the_record_shows_a_latch_that_overslept() {
    let mut rig = Rig::simple();
    rig.late_wakes = vec![ms(3.0)];
    rig.commit(1, mailbox());
    rig.run_to(50.0);
    let attempt = rig.answer(0).trace.attempt.unwrap();
    assert_eq!(
        (attempt.msc, attempt.latch - attempt.due, rig.vblanks()),
        (FIRST_MSC + 1, ms(3.0), vec![Some(2)])
    );
}

#[test]
fn the_adaptive_lead_settles_just_above_the_work() {
    let mut rig = Rig::new(Rig::simple().display, None);
    for frame in 1..=20 {
        rig.commit(1, mailbox());
        rig.run_to(f64::from(frame) * 10.0);
    }
    assert_eq!(rig.vblanks(), (1..=20).map(Some).collect::<Vec<_>>());
    assert!((WORK..WORK + ms(0.1)).contains(&rig.answer(19).trace.lead));
}

#[test]
fn rare_late_wakes_are_covered_in_full_only_while_some_surface_is_paced() {
    let mut rig = Rig::new(Rig::simple().display, None);
    let mut lead_of = |surface, commit, late_wake| {
        rig.late_wakes = vec![ms(late_wake)];
        rig.commit(surface, commit);
        rig.run_until(rig.now + ms(20.0));
        rig.answer(rig.commits - 1).trace.lead
    };
    (0..200).for_each(|frame| _ = lead_of(1, mailbox(), if frame % 60 == 59 { 3.0 } else { 0.0 }));
    let (short, long) = (Span::from_nanos(637_500), Span::from_nanos(3_387_500));
    assert_eq!(lead_of(1, mailbox(), 0.0), short);
    assert_eq!(lead_of(2, aimed(mailbox(), 0.0), 0.0), long);
    assert_eq!(lead_of(1, mailbox(), 0.0), long);
    lead_of(2, mailbox(), 0.0);
    assert_eq!(lead_of(1, mailbox(), 0.0), short);
    assert_eq!(lead_of(1, fifo(), 0.0), long);
}

/// Like a host compositor, it cannot be asked. It idles from 10 ms on, and its vblanks move to 7 ms, 17 ms...
fn rig_that_loses_its_phase() -> Rig {
    let mut rig = Rig { can_be_asked: false, ..Rig::simple() };
    rig.commit(1, fifo());
    rig.run_to(17.0);
    rig.display.set_refresh(Refresh::fixed(Period::from_hz(100.0)), rig.now);
    rig
}

#[test]
fn a_display_that_cannot_be_asked_is_flipped_once_before_a_far_target() {
    let mut rig = rig_that_loses_its_phase();
    rig.commit(1, aimed(fifo(), 10_006.0));
    rig.commit(1, aimed(fifo(), 20_008.0));
    rig.run_to(30_000.0);
    assert_eq!([1, 2].map(|commit| rig.shown(commit).time - START), [ms(10_007.0), ms(20_017.0)]);
    assert_eq!(rig.flips, 5);
    assert!(rig.wakes < 20, "{}", rig.wakes);
}

#[test]
fn a_near_target_after_a_long_idle_is_kept_by_time_alone() {
    let mut rig = rig_that_loses_its_phase();
    rig.run_to(10_001.0);
    rig.commit(1, aimed(fifo(), 10_008.0));
    rig.run_to(11_000.0);
    assert_eq!(rig.shown(1).time - START, ms(10_017.0));
}

#[test]
fn a_timestamp_holds_besides_a_target() {
    let at_vblank = |vblank: i64| Commit { target: Target::Msc(FIRST_MSC + vblank), ..fifo() };
    assert_eq!(vblanks_of([aimed(at_vblank(5), 1.0), aimed(at_vblank(6), 89.0)]), [Some(5), Some(9)]);
}

#[test]
fn a_hidden_surface_that_may_tear_is_throttled_too() {
    let mut rig = Rig::simple();
    rig.commit(1, fifo());
    rig.run_to(25.0);
    rig.hidden = vec![1];
    (0..10).for_each(|_| _ = rig.commit(1, frame(PresentMode::FifoRelaxed)));
    rig.run_to(55.0);
    assert_eq!(rig.answers.len(), 1 + 4);
}

#[test]
fn a_hidden_surface_does_not_stop_a_visible_one_from_tearing() {
    let mut rig = Rig::simple();
    rig.hidden = vec![2];
    rig.run_to(2.0);
    rig.commit(2, mailbox());
    rig.commit(1, frame(PresentMode::Immediate));
    rig.run_to(50.0);
    assert_eq!((rig.shown(1).time - START, rig.shown(1).torn), (ms(2.3), true));
}
