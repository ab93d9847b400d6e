//! Tests of acquire throttling, present waits and results, without a compositor.

use super::super::display::WhatIfSettings;
use super::super::display::tests::display_at_100_hz;
use super::super::frame::TimingQuery;
use super::super::results::ReadOptions;
use super::*;
use crate::timing::Msc;

const SURFACE: SurfaceKey = 1;

fn millis(millis: u64) -> Time {
    Time::from_nanos(millis * 1_000_000)
}

fn shown(time: Time) -> PresentOutcome {
    PresentOutcome::Presented(Presentation {
        time,
        msc: Msc(1),
        earliest: millis(1),
        margin: Span::ZERO,
        flags: 0,
    })
}

fn tracker_with_swapchain(image_count: u32) -> (PresentTracker, SwapchainKey) {
    let mut tracker = PresentTracker { display: display_at_100_hz(), ..PresentTracker::default() };
    let key = tracker.add_swapchain(SURFACE, image_count, PresentMode::Fifo);
    (tracker, key)
}

fn present(tracker: &mut PresentTracker, key: SwapchainKey, present: PresentRequest) -> FrameDescription {
    tracker.present(key, &present).unwrap().unwrap()
}

fn with_id(id: u64) -> PresentRequest {
    PresentRequest { id, ..PresentRequest::default() }
}

/// The refreshes from acquire to flip once the queue is full, for an app that takes no time to render.
fn steady_latency(tracker: &mut PresentTracker, key: SwapchainKey) -> u64 {
    let mut queue = VecDeque::new();
    let mut latency = 0;
    for vblank in 0..20 {
        while tracker.may_acquire(key) {
            tracker.swapchain(key).unwrap().acquire(0, millis(vblank), millis(vblank));
            queue.push_back((vblank, present(tracker, key, PresentRequest::default()).serial));
        }
        let (acquired, serial) = queue.pop_front().unwrap();
        tracker.record_outcome(serial, shown(millis(vblank + 1)));
        tracker.advance(millis(vblank + 1));
        latency = vblank + 1 - acquired;
    }
    latency
}

#[test]
fn n_images_give_a_latency_of_n_minus_one_refreshes() {
    for images in 2..8 {
        let (mut tracker, key) = tracker_with_swapchain(images);
        assert_eq!(steady_latency(&mut tracker, key), u64::from(images) - 1);
    }
}

#[test]
fn max_frame_latency_limits_the_queue_below_the_image_count() {
    let (mut tracker, key) = tracker_with_swapchain(6);
    tracker.display.settings.max_frame_latency = Some(2);
    assert_eq!(steady_latency(&mut tracker, key), 2);
}

#[test]
fn acquired_images_block_acquire_only_while_a_frame_is_queued() {
    let (mut tracker, key) = tracker_with_swapchain(3);
    (0..2).for_each(|image| tracker.swapchain(key).unwrap().acquire(image, millis(0), millis(0)));
    assert!(tracker.may_acquire(key));
    present(&mut tracker, key, PresentRequest::default());
    assert!(!tracker.may_acquire(key));
    tracker.swapchain(key).unwrap().release(1);
    assert!(tracker.may_acquire(key));
}

#[test]
fn a_destroyed_swapchains_frames_count_against_its_replacement() {
    let (mut tracker, old) = tracker_with_swapchain(2);
    let serial = present(&mut tracker, old, PresentRequest::default()).serial;
    tracker.remove_swapchain(old);
    let new = tracker.add_swapchain(SURFACE, 2, PresentMode::Fifo);
    let on_other_surface = tracker.add_swapchain(2, 2, PresentMode::Fifo);
    assert!(tracker.is_in_use(old) && !tracker.may_acquire(new) && tracker.may_acquire(on_other_surface));
    tracker.record_outcome(serial, PresentOutcome::Discarded);
    tracker.advance(millis(0));
    assert!(!tracker.is_in_use(old) && tracker.may_acquire(new));
}

#[test]
fn a_flip_reported_early_completes_only_at_its_timestamp() {
    let (mut tracker, key) = tracker_with_swapchain(4);
    let [first, second] = [1, 2].map(|id| present(&mut tracker, key, with_id(id)).serial);
    tracker.record_outcome(first, shown(millis(10)));
    tracker.record_outcome(second, PresentOutcome::Discarded);
    tracker.advance(millis(9));
    assert_eq!(
        (tracker.present_wait_result(key, 1), tracker.next_completion_time()),
        (None, Some(millis(10)))
    );
    tracker.advance(millis(10));
    assert_eq!(
        (tracker.present_wait_result(key, 2), tracker.present_wait_result(key, 3)),
        (Some(Ok(())), None)
    );
}

#[test]
fn google_results_skip_discarded_frames_and_tag_results_do_not() {
    let (mut tracker, key) = tracker_with_swapchain(4);
    let [_, second] = [1, 2].map(|id| {
        tracker.swapchain(key).unwrap().next_tag = Some(FrameTag { id: id.into(), ..FrameTag::default() });
        let google = Some(GooglePresentTime { id, desired: Time::ZERO });
        present(
            &mut tracker,
            key,
            PresentRequest { google, mode: Some(PresentMode::Immediate), ..PresentRequest::default() },
        )
    });
    assert_eq!(second.target, None);
    tracker.record_outcome(second.serial, shown(millis(10)));
    tracker.advance(millis(10));
    let swapchain = tracker.swapchain(key).unwrap();
    let (google_results, _) = swapchain.google_results.read(Some(8));
    let (tag_results, _) = swapchain.tag_results.read(Some(8));
    let google: Vec<_> =
        google_results.map(|(time, presentation)| (time.id, presentation.earliest)).collect();
    assert_eq!(google, [(2, millis(10))]);
    let tags: Vec<_> = tag_results.map(|result| (result.id, result.presentation.is_some())).collect();
    assert_eq!(tags, [(1, false), (2, true)]);
}

#[test]
fn a_full_queue_leaves_the_image_and_the_tag_for_the_next_try() {
    let (mut tracker, key) = tracker_with_swapchain(3);
    let swapchain = tracker.swapchain(key).unwrap();
    swapchain.acquire(0, millis(1), millis(2));
    swapchain.next_tag =
        Some(FrameTag { id: 9, target: Some(PresentTarget::Msc(Msc(500))), ..FrameTag::default() });
    let query = Some(TimingQuery { stages: PresentStages::MEASURED, target: 0, domain_id: 0 });
    assert_eq!(tracker.present(key, &PresentRequest { query, ..with_id(1) }).err(), Some(QueueFull));
    let google = Some(GooglePresentTime { id: 3, desired: millis(2_000) });
    let retried = present(&mut tracker, key, PresentRequest { google, ..with_id(1) });
    assert_eq!((retried.label, retried.stamps.acquire), (9, Some(millis(2))));
    assert_eq!(retried.target.unwrap().requested, PresentTarget::Msc(Msc(500)));
}

#[test]
fn a_failed_present_is_removed_and_releases_its_waiters() {
    let (mut tracker, key) = tracker_with_swapchain(3);
    tracker.swapchain(key).unwrap().timing_results.resize(1).unwrap();
    present(&mut tracker, key, with_id(1));
    let query = Some(TimingQuery { stages: PresentStages::MEASURED, target: 0, domain_id: 0 });
    let failed = present(&mut tracker, key, PresentRequest { query, ..with_id(2) });
    tracker.cancel(key, failed.serial, true);
    assert!(tracker.may_acquire(key));
    assert_eq!(
        (tracker.present_wait_result(key, 1), tracker.present_wait_result(key, 2)),
        (None, Some(Err(OutOfDate)))
    );
    let results = &mut tracker.swapchain(key).unwrap().timing_results;
    assert_eq!(results.read(ReadOptions { partial: true, out_of_order: true }, None).1, 0);
    assert_eq!(results.resize(0), Ok(()));
}

#[test]
fn retiring_drops_only_distant_targets() {
    let after = |millis| Some(PresentTarget::After { span: Span::from_millis(millis), nearest: false });
    let (mut tracker, key) = tracker_with_swapchain(4);
    present(&mut tracker, key, PresentRequest::default());
    present(&mut tracker, key, PresentRequest { target: after(200), ..PresentRequest::default() });
    tracker.retire(key);
    assert!(!tracker.drop_distant_targets(key, millis(0)));
    present(&mut tracker, key, PresentRequest { target: after(200), ..PresentRequest::default() });
    assert!(tracker.drop_distant_targets(key, millis(0)));
    assert!(!tracker.drop_distant_targets(key, millis(0)));
}

#[test]
fn a_switched_mode_stays_unless_the_user_overrides_it() {
    let (mut tracker, key) = tracker_with_swapchain(4);
    present(
        &mut tracker,
        key,
        PresentRequest { mode: Some(PresentMode::Mailbox), ..PresentRequest::default() },
    );
    assert_eq!(present(&mut tracker, key, PresentRequest::default()).mode, PresentMode::Mailbox);
    tracker.display.settings.mode = Some(PresentMode::FifoRelaxed);
    let switched = PresentRequest { mode: Some(PresentMode::Immediate), ..PresentRequest::default() };
    assert_eq!(present(&mut tracker, key, switched).mode, PresentMode::FifoRelaxed);
}

#[test]
fn only_frames_that_keep_their_image_make_acquire_wait() {
    use PresentMode::{Fifo, FifoLatestReady, FifoRelaxed, Immediate, Mailbox};
    let waits_after_three_frames = |mode, target| {
        let (mut tracker, key) = tracker_with_swapchain(2);
        for _ in 0..3 {
            present(
                &mut tracker,
                key,
                PresentRequest { mode: Some(mode), target, ..PresentRequest::default() },
            );
        }
        !tracker.may_acquire(key)
    };
    let modes = [Fifo, FifoRelaxed, FifoLatestReady, Mailbox, Immediate];
    let target = Some(PresentTarget::Msc(Msc(500)));
    assert_eq!(modes.map(|mode| waits_after_three_frames(mode, None)), [true, true, false, false, false]);
    assert_eq!(modes.map(|mode| waits_after_three_frames(mode, target)), [true, true, true, false, false]);
}

#[test]
fn what_if_switches_throttle_mailbox_too() {
    let settings = display_at_100_hz().settings;
    for settings in [
        WhatIfSettings { max_frame_latency: Some(1), ..settings },
        WhatIfSettings { swap_interval: Some(2), ..settings },
    ] {
        let (mut tracker, key) = tracker_with_swapchain(2);
        tracker.display.settings = WhatIfSettings { mode: Some(PresentMode::Mailbox), ..settings };
        present(&mut tracker, key, PresentRequest::default());
        assert!(!tracker.may_acquire(key), "{settings:?}");
    }
}

#[test]
fn a_fifo_app_that_is_switched_to_mailbox_still_waits_for_its_targets() {
    let (mut tracker, key) = tracker_with_swapchain(2);
    tracker.display.settings.mode = Some(PresentMode::Mailbox);
    let target = Some(PresentTarget::At { time: millis(50), nearest: false });
    let frame = present(&mut tracker, key, PresentRequest { target, ..PresentRequest::default() });
    assert_eq!((frame.mode, tracker.may_acquire(key)), (PresentMode::FifoLatestReady, false));
}

#[test]
fn a_cached_frame_blocks_no_acquire_and_no_wait_for_ever() {
    let (mut tracker, key) = tracker_with_swapchain(2);
    let serial = present(&mut tracker, key, with_id(1)).serial;
    tracker.record_cached(serial, millis(10));
    tracker.advance(millis(209));
    assert!(tracker.may_acquire(key));
    assert_eq!(
        (tracker.present_wait_result(key, 1), tracker.next_completion_time()),
        (None, Some(millis(210)))
    );
    tracker.advance(millis(210));
    assert_eq!((tracker.present_wait_result(key, 1), tracker.next_completion_time()), (Some(Ok(())), None));
}

#[test]
fn each_swapchain_ignores_a_relative_time_on_its_first_present() {
    let target = Some(PresentTarget::After { span: Span::from_millis(900), nearest: false });
    let relative = PresentRequest { target, ..PresentRequest::default() };
    let (mut tracker, old) = tracker_with_swapchain(4);
    let new = tracker.add_swapchain(SURFACE, 4, PresentMode::Fifo);
    let has_target = [old, old, new, new].map(|key| present(&mut tracker, key, relative).target.is_some());
    assert_eq!(has_target, [false, true, false, true]);
}
