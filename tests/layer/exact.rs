//! Timing, on the kernel's own flips and the counted clock.

use ash::vk::PresentModeKHR;
use flipscope::record::{Frame, Outcome};

use crate::client::types::{AT_RELATIVE_TIME, MODE_FIFO_LATEST_READY};
use crate::client::*;
use crate::display_timing::assert_true;
use crate::scenario::{Scenario, flip, steps};
use crate::support::vm::Vm;
use crate::{cases, hard_cases, loading};

/// Frames in which the window appears and the driver does its one-off work.
const WARM_UP: u64 = 10;

#[test]
fn on_the_counted_clock() {
    Vm::counted().run(cases![
        half_rate_hits_its_first_legal_vblank,
        earliest_and_margin_predict_a_late_start,
        n_images_give_n_minus_one_refreshes,
        relative_and_counted_targets_keep_their_cadence,
        latest_ready_shows_the_newest_frame_that_is_due,
        a_wait_returns_just_after_the_flip,
        recreation_leaves_no_backlog,
        loading::it_loads_from_a_noexec_runtime_folder,
    ]);
}

/// Returns the time of the last flip, if VK_GOOGLE_display_timing is there to tell it.
fn warm_up(swapchain: &Swapchain) -> u64 {
    let google = swapchain.gpu.has(GOOGLE);
    for id in 1..=WARM_UP {
        swapchain.frame(if google { Extras::id(id).at(0) } else { Extras::id(id) });
    }
    swapchain.wait(WARM_UP, FOREVER).unwrap();
    if google { swapchain.google().last().unwrap()[2] } else { 0 }
}

fn measured(frames: &[Frame]) -> &[Frame] {
    &frames[WARM_UP as usize..]
}

fn half_rate_hits_its_first_legal_vblank() {
    const FRAMES: u64 = 1_000;
    let app = |swapchain: &Swapchain| {
        let (mut anchor, period) = ((WARM_UP, warm_up(swapchain)), swapchain.refresh().unwrap());
        let mut records = Vec::new();
        for id in WARM_UP + 1..=WARM_UP + FRAMES {
            // Right on the vblank, as apps aim, where a nanosecond's error would cost a frame.
            swapchain.frame(Extras::id(id).at(anchor.1 + (id - anchor.0) * 2 * period));
            records.extend(swapchain.google());
            anchor = records.last().map_or(anchor, |record| (record[0], record[2]));
        }
        swapchain.wait(WARM_UP + FRAMES, FOREVER).unwrap();
        (period, [records, swapchain.google()].concat())
    };
    Scenario::new("").on_kms(
        || with_swapchain(CLASSIC, Options::fifo(3), app),
        |(period, records), frames| {
            let frames = measured(frames);
            assert_true(&records, frames);
            let hits = records
                .iter()
                .filter(|[_, desired, actual, ..]| actual.abs_diff(*desired) < period / 2)
                .count();
            let on_target = frames.iter().filter(|frame| frame.msc == frame.target_msc).count();
            let mean =
                (records[records.len() - 1][2] - records[0][2]) / steps(frames).iter().sum::<i64>() as u64;
            println!("{hits} of {FRAMES} hit; refreshDuration {period} ns, measured {mean} ns");
            assert!(frames.len() as u64 == FRAMES && hits >= 999 && on_target == hits);
            assert!(
                frames.iter().all(|frame| frame.msc >= frame.target_msc) && mean.abs_diff(period) < 1_000
            );
            // Each frame was queued long before, so only the one ahead of it kept it from an earlier vblank.
            let next_after_previous = |pair: &&[[u64; 5]]| pair[1][3].abs_diff(pair[0][2] + period) < 20_000;
            assert!(records[2..].windows(2).filter(next_after_previous).count() >= 996);
        },
    );
}

/// The fields mean what apps take them for: a frame presented later by less than its margin makes the
/// same vblank, and one presented after that vblank does not.
fn earliest_and_margin_predict_a_late_start() {
    let app = |swapchain: &Swapchain| {
        let (mut last, period) = (warm_up(swapchain), swapchain.refresh().unwrap());
        let mut id = WARM_UP;
        let mut delayed = |delay: u64, held: u64| {
            let image = swapchain.acquire(FOREVER).unwrap();
            std::thread::sleep(std::time::Duration::from_nanos((last + delay).saturating_sub(now())));
            id += 1;
            swapchain.present(image, Extras::id(id).at(last + held * period)).result().unwrap();
            swapchain.wait(id, FOREVER).unwrap();
            let [_, _, actual, earliest, margin] = swapchain.google()[0];
            let [actual, earliest] = [actual, earliest].map(|time| (time - last + period / 2) / period);
            last = swapchain.clock().unwrap().time;
            (actual, earliest, margin)
        };
        let (actual, earliest, margin) = delayed(2 * MS, 3);
        assert_eq!((actual, earliest), (3, 1));
        let (actual, earliest, left) = delayed(2 * MS + margin - MS, 0);
        println!("a margin of {margin} ns, less all but 1 ms of it, left {left} ns");
        assert!((actual, earliest) == (1, 1) && left.abs_diff(MS) < MS / 2);
        let (actual, earliest, _) = delayed(period + MS, 0);
        assert_eq!((actual, earliest), (2, 2));
    };
    // A margin speaks of one deadline, so that must not move between the frames.
    let scenario = Scenario::new("").options("--latch-lead 2ms");
    scenario.on_kms(|| with_swapchain(CLASSIC, Options::fifo(2), app), |(), _| ());
}

fn n_images_give_n_minus_one_refreshes() {
    for images in 2..=5 {
        let app = |swapchain: &Swapchain| {
            warm_up(swapchain);
            (WARM_UP + 1..=100).for_each(|id| swapchain.frame(Extras::id(id)));
            swapchain.wait(100, FOREVER).unwrap();
        };
        Scenario::new(images).on_kms(
            || with_swapchain(CLASSIC, Options::fifo(images), app),
            |(), frames| {
                let steady = &measured(frames)[images as usize..];
                assert!(steps(steady).iter().all(|&step| step == 1), "{:?}", steps(steady));
                for frame in steady {
                    let refreshes = (flip(frame) - frame.acquire.unwrap().as_nanos()) as f64
                        / frame.period.span().as_nanos() as f64;
                    assert!(
                        (refreshes - f64::from(images - 1)).abs() < 0.05,
                        "{refreshes} with {images} images"
                    );
                }
            },
        );
    }
}

fn relative_and_counted_targets_keep_their_cadence() {
    let app = |swapchain: &Swapchain| {
        warm_up(swapchain);
        swapchain.start_timing(1);
        let period = swapchain.timing_properties()[0];
        for id in WARM_UP + 1..=WARM_UP + 40 {
            let target = 2 + id % 2;
            if id <= WARM_UP + 20 {
                swapchain.frame(Extras::id(id).timed(AT_RELATIVE_TIME, target * period, 0));
            } else {
                let target_kind = api::TargetKind::AFTER_PREVIOUS;
                swapchain.describe(api::Frame { target, target_kind, ..Default::default() }).unwrap();
                swapchain.frame(Extras::id(id));
            }
        }
        swapchain.wait(WARM_UP + 40, FOREVER).unwrap();
    };
    Scenario::new("").on_kms(
        || with_swapchain(NEWEST, Options::fifo(3), app),
        |(), frames| assert_eq!(steps(measured(frames)), [2, 3].repeat(20)[..39]),
    );
}

fn latest_ready_shows_the_newest_frame_that_is_due() {
    let app = |swapchain: &Swapchain| {
        let (last, period) = (warm_up(swapchain), swapchain.refresh().unwrap());
        for (id, vblanks) in (WARM_UP + 1..).zip([5, 5, 7, 8]) {
            let mode = Some(MODE_FIFO_LATEST_READY);
            swapchain.frame(Extras { mode, ..Extras::id(id).at(last + vblanks * period - MS) });
        }
        swapchain.wait(WARM_UP + 4, FOREVER).unwrap();
    };
    let options = Options { modes: &[PresentModeKHR::FIFO, MODE_FIFO_LATEST_READY], ..Options::fifo(5) };
    Scenario::new("").on_kms(
        || with_swapchain(&[CLASSIC, &[LATEST_READY]].concat(), options, app),
        |(), frames| {
            let anchor = frames[WARM_UP as usize - 1].msc.unwrap();
            let shown: Vec<_> =
                measured(frames).iter().map(|frame| frame.msc.map(|msc| msc - anchor)).collect();
            assert_eq!(
                (shown, measured(frames)[0].outcome),
                (vec![None, Some(5), Some(7), Some(8)], Outcome::Replaced)
            );
        },
    );
}

fn a_wait_returns_just_after_the_flip() {
    let app = |swapchain: &Swapchain| {
        warm_up(swapchain);
        let wait = |id| {
            swapchain.frame(Extras::id(id));
            swapchain.wait(id, FOREVER).map(|()| now()).unwrap()
        };
        (WARM_UP + 1..=WARM_UP + 100).map(wait).collect::<Vec<_>>()
    };
    Scenario::new("").on_kms(
        || with_swapchain(NEWEST, Options::fifo(3), app),
        |ends, frames| {
            let mut delays: Vec<_> =
                ends.iter().zip(measured(frames)).map(|(&end, it)| end as i64 - flip(it) as i64).collect();
            delays.sort_unstable();
            println!("a wait returns {} ns after the flip at the median", delays[50]);
            assert!(delays[0] >= 0 && delays[50] < MS as i64 / 2, "{delays:?}");
        },
    );
}

fn recreation_leaves_no_backlog() {
    Scenario::new("").on_kms(hard_cases::recreate_on_every_frame, |took, frames| {
        println!("ten frames after 100 recreations took {took} ns");
        assert!(took as i64 <= frames[0].period.times(12).as_nanos());
    });
}
