use super::super::display::tests::display;
use super::super::frame::Query;
use super::super::results::Reading;
use super::*;
use crate::timing::Msc;

const SURFACE: SurfaceKey = 1;

fn millis(millis: u64) -> Time {
    Time::from_nanos(millis * 1_000_000)
}

fn shown(time: Time) -> Outcome {
    Outcome::Shown(Flip { time, msc: Msc(1), earliest: millis(1), margin: Span::ZERO, flags: 0 })
}

fn ledger(images: u32) -> (Ledger, SwapchainKey) {
    let mut ledger = Ledger { display: display(), ..Ledger::default() };
    let key = ledger.open(SURFACE, images, PresentMode::Fifo);
    (ledger, key)
}

fn present(ledger: &mut Ledger, key: SwapchainKey, present: Present) -> Description {
    ledger.present(key, &present).unwrap().unwrap()
}

fn with_id(id: u64) -> Present {
    Present { id, ..Present::default() }
}

/// Refreshes from acquire to flip, for an app that takes no time and a display that shows a frame a vblank.
fn steady_latency(ledger: &mut Ledger, key: SwapchainKey) -> u64 {
    let mut queue = VecDeque::new();
    let mut latency = 0;
    for vblank in 0..20 {
        while ledger.may_acquire(key) {
            ledger.swapchain(key).unwrap().acquire(0, millis(vblank), millis(vblank));
            queue.push_back((vblank, present(ledger, key, Present::default()).serial));
        }
        let (acquired, serial) = queue.pop_front().unwrap();
        ledger.answer(serial, shown(millis(vblank + 1)));
        ledger.advance(millis(vblank + 1));
        latency = vblank + 1 - acquired;
    }
    latency
}

#[test]
fn n_images_give_n_minus_one_refreshes() {
    for images in 2..8 {
        let (mut ledger, key) = ledger(images);
        assert_eq!(steady_latency(&mut ledger, key), u64::from(images) - 1);
    }
}

#[test]
fn the_latency_limit_binds_before_the_image_count() {
    let (mut ledger, key) = ledger(6);
    ledger.display.settings.max_frame_latency = Some(2);
    assert_eq!(steady_latency(&mut ledger, key), 2);
}

#[test]
fn held_images_count_but_never_block_for_ever() {
    let (mut ledger, key) = ledger(3);
    (0..2).for_each(|image| ledger.swapchain(key).unwrap().acquire(image, millis(0), millis(0)));
    assert!(ledger.may_acquire(key));
    present(&mut ledger, key, Present::default());
    assert!(!ledger.may_acquire(key));
    ledger.swapchain(key).unwrap().release(1);
    assert!(ledger.may_acquire(key));
}

#[test]
fn a_destroyed_swapchains_frames_count_against_its_successor() {
    let (mut ledger, old) = ledger(2);
    let serial = present(&mut ledger, old, Present::default()).serial;
    ledger.close(old);
    let (new, elsewhere) = (ledger.open(SURFACE, 2, PresentMode::Fifo), ledger.open(2, 2, PresentMode::Fifo));
    assert!(ledger.is_in_use(old) && !ledger.may_acquire(new) && ledger.may_acquire(elsewhere));
    ledger.answer(serial, Outcome::Discarded);
    ledger.advance(millis(0));
    assert!(!ledger.is_in_use(old) && ledger.may_acquire(new));
}

#[test]
fn a_flip_announced_early_counts_only_from_its_time() {
    let (mut ledger, key) = ledger(4);
    let [first, second] = [1, 2].map(|id| present(&mut ledger, key, with_id(id)).serial);
    ledger.answer(first, shown(millis(10)));
    ledger.answer(second, Outcome::Discarded);
    ledger.advance(millis(9));
    assert_eq!((ledger.waited(key, 1), ledger.next_change()), (None, Some(millis(10))));
    ledger.advance(millis(10));
    assert_eq!((ledger.waited(key, 2), ledger.waited(key, 3)), (Some(Ok(())), None));
}

#[test]
fn google_results_skip_discarded_frames_and_tag_results_do_not() {
    let (mut ledger, key) = ledger(4);
    let [_, second] = [1, 2].map(|id| {
        ledger.swapchain(key).unwrap().next_tag = Some(Tag { id: id.into(), ..Tag::default() });
        let google = Some(GoogleTime { id, desired: Time::ZERO });
        present(
            &mut ledger,
            key,
            Present { google, mode: Some(PresentMode::Immediate), ..Present::default() },
        )
    });
    assert_eq!(second.aim, None);
    ledger.answer(second.serial, shown(millis(10)));
    ledger.advance(millis(10));
    let swapchain = ledger.swapchain(key).unwrap();
    let google: Vec<_> =
        swapchain.google_results.iter().map(|(time, flip)| (time.id, flip.earliest)).collect();
    assert_eq!(google, [(2, millis(10))]);
    let tags: Vec<_> =
        swapchain.tag_results.iter().map(|result| (result.id, result.flip.is_some())).collect();
    assert_eq!(tags, [(1, false), (2, true)]);
}

#[test]
fn a_full_queue_leaves_the_image_and_the_tag_for_the_next_try() {
    let (mut ledger, key) = ledger(3);
    let swapchain = ledger.swapchain(key).unwrap();
    swapchain.acquire(0, millis(1), millis(2));
    swapchain.next_tag = Some(Tag { id: 9, target: Some(Target::Msc(Msc(500))), ..Tag::default() });
    let query = Some(Query { stages: Stages::MEASURED, target: 0, domain_id: 0 });
    assert_eq!(ledger.present(key, &Present { query, ..with_id(1) }).err(), Some(QueueFull));
    let google = Some(GoogleTime { id: 3, desired: millis(2_000) });
    let retried = present(&mut ledger, key, Present { google, ..with_id(1) });
    assert_eq!((retried.label, retried.stamps.acquire), (9, Some(millis(2))));
    assert_eq!(retried.aim.unwrap().target, Target::Msc(Msc(500)));
}

#[test]
fn a_failed_present_leaves_no_trace_and_releases_its_waiters() {
    let (mut ledger, key) = ledger(3);
    ledger.swapchain(key).unwrap().timing_results.resize(1).unwrap();
    present(&mut ledger, key, with_id(1));
    let query = Some(Query { stages: Stages::MEASURED, target: 0, domain_id: 0 });
    let failed = present(&mut ledger, key, Present { query, ..with_id(2) });
    ledger.cancel(key, failed.serial, true);
    assert!(ledger.may_acquire(key));
    assert_eq!((ledger.waited(key, 1), ledger.waited(key, 2)), (None, Some(Err(OutOfDate))));
    let results = &mut ledger.swapchain(key).unwrap().timing_results;
    assert_eq!(results.available(Reading { partial: true, out_of_order: true }).count(), 0);
    assert_eq!(results.resize(0), Ok(()));
}

#[test]
fn retiring_gives_up_only_far_targets() {
    let after = |millis| Some(Target::After { span: Span::from_millis(millis), nearest: false });
    let (mut ledger, key) = ledger(4);
    present(&mut ledger, key, Present { target: after(200), ..Present::default() });
    ledger.retire(key);
    assert!(!ledger.needs_flush(key, millis(0)));
    present(&mut ledger, key, Present { target: after(200), ..Present::default() });
    assert!(ledger.needs_flush(key, millis(0)));
    assert!(!ledger.needs_flush(key, millis(0)));
}

#[test]
fn a_switched_mode_stays_unless_the_user_overrides_it() {
    let (mut ledger, key) = ledger(4);
    present(&mut ledger, key, Present { mode: Some(PresentMode::Mailbox), ..Present::default() });
    assert_eq!(present(&mut ledger, key, Present::default()).mode, PresentMode::Mailbox);
    ledger.display.settings.mode = Some(PresentMode::FifoRelaxed);
    let switched = Present { mode: Some(PresentMode::Immediate), ..Present::default() };
    assert_eq!(present(&mut ledger, key, switched).mode, PresentMode::FifoRelaxed);
}
