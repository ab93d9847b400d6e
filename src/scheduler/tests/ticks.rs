//! Adaptive refresh, on a display that ticks every 5 ms and flips at most every 10 ms.

use super::*;

fn driver_with_ticks() -> TestDriver {
    let display = SimulatedDisplay::new(Refresh::fixed(Period::from_hz(100.0)), FIRST_MSC, START);
    TestDriver::new(display.with_tick(Some(Period::from_hz(200.0))), Some(ms(1.0)))
}

fn ticks_of(commits: impl IntoIterator<Item = Commit>) -> Vec<Option<i64>> {
    let mut driver = driver_with_ticks();
    for commit in commits {
        driver.commit(1, commit);
    }
    driver.run_to(1_000.0);
    driver.vblanks()
}

#[test]
fn queued_frames_run_at_the_highest_rate_and_never_tear() {
    assert_eq!(ticks_of([fifo(); 3]), [1, 3, 5].map(Some));
    assert_eq!(ticks_of([fifo(), frame(PresentMode::Immediate)]), [1, 3].map(Some));
}

#[test]
fn a_target_gets_the_first_tick_that_is_neither_before_it_nor_too_soon() {
    let targets = [15.0, 26.0, 31.0, 54.9];
    assert_eq!(ticks_of(targets.map(|millis| not_before(fifo(), millis))), [3, 6, 8, 11].map(Some));
    assert_eq!(
        ticks_of([1, 3, 1].map(|min_interval| Commit { min_interval, ..fifo() })),
        [1, 4, 6].map(Some)
    );
}

#[test]
fn a_miss_costs_one_tick() {
    let mut driver = driver_with_ticks();
    driver.commit(1, fifo());
    driver.run_to(15.5);
    driver.commit(1, fifo());
    driver.commit(1, fifo());
    driver.run_to(100.0);
    assert_eq!(driver.vblanks(), [1, 4, 6].map(Some));
}

#[test]
fn the_earliest_time_leaves_room_for_the_frame_before() {
    let mut driver = driver_with_ticks();
    driver.commit(1, fifo());
    driver.commit(1, not_before(fifo(), 30.0));
    driver.run_to(100.0);
    let shown = driver.shown(1);
    assert_eq!((shown.earliest_time, shown.margin), (START + ms(15.0), ms(14.0)));
}

#[test]
fn a_frame_can_be_replaced_until_the_deadline_of_the_next_free_tick() {
    let mut driver = driver_with_ticks();
    for millis in [0.0, 6.0, 13.5] {
        driver.run_to(millis);
        driver.commit(1, mailbox());
    }
    driver.run_to(100.0);
    assert_eq!(driver.vblanks(), [Some(1), None, Some(3)]);
}

#[test]
fn a_hidden_surface_is_throttled_to_the_highest_rate() {
    let mut driver = TestDriver { hidden: vec![1], ..driver_with_ticks() };
    for _ in 0..50 {
        driver.commit(1, fifo());
    }
    driver.run_to(99.0);
    assert_eq!(driver.completions.len(), 10);
}

#[test]
fn a_redraw_goes_with_an_active_surfaces_next_frame_or_alone_once_that_is_idle() {
    let mut driver = driver_with_ticks();
    driver.commit(1, fifo());
    driver.run_to(11.0);
    driver.redraw();
    driver.run_to(18.0);
    driver.commit(1, fifo());
    driver.run_to(21.0);
    assert_eq!((driver.vblanks(), driver.flips), (vec![Some(1), Some(4)], 2));
    driver.redraw();
    driver.run_to(99.0);
    assert_eq!(driver.flips, 2);
    driver.run_to(105.0);
    assert_eq!(driver.flips, 3);
}

#[test]
fn a_redraw_gives_way_to_a_frame_that_waits_for_the_next_tick() {
    let mut driver = driver_with_ticks();
    driver.commit(1, fifo());
    driver.commit(1, not_before(fifo(), 230.0));
    driver.run_to(221.0);
    driver.redraw();
    driver.run_to(300.0);
    assert_eq!((driver.vblanks(), driver.flips), (vec![Some(1), Some(46)], 2));
}
