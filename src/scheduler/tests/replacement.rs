//! Cases in which a newer frame takes the place of a blocked one.

use super::*;

fn aimed_at(commit: Commit, vblank: i64) -> Commit {
    Commit { target: Target::Msc(FIRST_MSC + vblank), ..commit }
}

fn cached() -> Commit {
    Commit { is_cached: true, is_replaceable: true, blockers: 1, ..fifo() }
}

#[test]
fn a_mailbox_frame_replaces_one_that_waits_for_its_target() {
    assert_eq!(vblanks_of([aimed_at(mailbox(), 50), mailbox()]), [None, Some(1)]);
    assert_eq!(vblanks_of([aimed_at(mailbox(), 50), aimed_at(mailbox(), 5)]), [None, Some(5)]);
    assert_eq!(
        vblanks_of([mailbox(), aimed_at(mailbox(), 50), aimed_at(mailbox(), 5)]),
        [Some(1), None, Some(5)]
    );
}

/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
#[test]
fn fifo_frames_and_commits_with_a_timestamp_stay_in_order() {
    assert_eq!(vblanks_of([aimed_at(fifo(), 50), mailbox()]), [Some(50), Some(51)]);
    assert_eq!(vblanks_of([not_before(mailbox(), 495.0), mailbox()]), [None, Some(50)]);
}

#[test]
fn a_frame_that_is_still_being_drawn_replaces_nothing() {
    let mut driver = TestDriver::at_100_hz();
    driver.commit(1, aimed_at(mailbox(), 5));
    let unfinished = driver.commit(1, Commit { fenced: true, ..mailbox() });
    driver.run_to(72.0);
    driver.scheduler.fence_signalled(1, unfinished, driver.now);
    driver.run_to(100.0);
    assert_eq!(driver.vblanks(), [Some(5), Some(8)]);
}

#[test]
fn only_the_newest_cached_frame_waits_for_the_parent() {
    let mut driver = TestDriver::at_100_hz();
    let commits = [(); 3].map(|()| driver.commit(1, cached()));
    driver.run_to(32.0);
    assert_eq!(driver.completions.len(), 2);
    driver.scheduler.clear_blocker(1, commits[2], driver.now);
    driver.run_to(100.0);
    assert_eq!(driver.vblanks(), [None, None, Some(4)]);
}

#[test]
fn a_cached_frame_that_its_parent_has_taken_is_not_replaced() {
    let mut driver = TestDriver::at_100_hz();
    let taken = driver.commit(1, cached());
    driver.scheduler.keep(1, taken);
    driver.commit(1, cached());
    driver.run_to(32.0);
    driver.scheduler.clear_blocker(1, taken, driver.now);
    driver.run_to(100.0);
    assert_eq!(driver.shown(0).msc - FIRST_MSC, 4);
}
