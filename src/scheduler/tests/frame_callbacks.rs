//! Cases of when to latch for a client that asks for frame callbacks or presentation feedback.

use super::*;

/// Commits a frame with a callback 2 ms after each of the next `count` vblanks. Returns how long the last one
/// waited for its latch.
fn draw_on_callbacks(driver: &mut TestDriver, count: u32) -> Span {
    for _ in 0..count {
        driver.run_until(driver.now + ms(2.0));
        driver.commit(1, Commit { has_frame_callback: true, ..mailbox() });
        driver.run_until(driver.now + ms(8.0));
    }
    let stamps = driver.completion(driver.commits - 1).stamps;
    stamps.attempt.unwrap().latch - stamps.commit
}

#[test]
fn a_client_that_waits_for_each_callback_is_latched_at_once() {
    let mut driver = TestDriver::at_100_hz();
    assert_eq!(draw_on_callbacks(&mut driver, 2), ms(7.0));
    assert_eq!(draw_on_callbacks(&mut driver, 4), Span::ZERO);
    driver.late_wakes = vec![ms(5.0)];
    draw_on_callbacks(&mut driver, 1);
    assert_eq!(driver.vblanks(), [1, 2, 3, 4, 5, 6, 7].map(Some));
}

#[test]
fn a_client_that_draws_as_soon_as_it_has_feedback_is_latched_at_once() {
    let wait_for_latch = |has_feedback, after_flip| {
        let mut driver = TestDriver::at_100_hz();
        for refresh in 0..8 {
            driver.run_to(f64::from(refresh) * 10.0 + after_flip);
            driver.commit(1, Commit { has_feedback, ..mailbox() });
        }
        driver.run_to(90.0);
        let stamps = driver.completion(driver.commits - 1).stamps;
        stamps.attempt.unwrap().latch - stamps.commit
    };
    assert_eq!(wait_for_latch(true, 0.5), Span::ZERO);
    assert_eq!(wait_for_latch(true, 2.0), ms(7.0));
    assert_eq!(wait_for_latch(false, 0.5), ms(8.5));
}

#[test]
fn a_client_that_ignores_its_callbacks_can_still_replace_its_frames() {
    let mut driver = TestDriver::at_100_hz();
    for commit in 0..20 {
        driver.run_to(f64::from(commit) * 5.0 + 2.0);
        driver.commit(1, Commit { has_frame_callback: true, ..mailbox() });
    }
    driver.run_to(200.0);
    assert!(driver.vblanks().chunks(2).zip(1..).all(|(pair, vblank)| pair == [None, Some(vblank)]));
}

#[test]
fn the_latch_still_waits_while_another_surface_could_gain() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(2, mailbox());
    assert_eq!(draw_on_callbacks(&mut driver, 20), ms(7.0));
}

#[test]
fn an_idle_window_border_does_not_make_the_latch_wait() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(2, Commit { is_cached: true, ..mailbox() });
    assert_eq!(draw_on_callbacks(&mut driver, 20), Span::ZERO);
}
