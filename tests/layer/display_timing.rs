//! VK_GOOGLE_display_timing, and both versions of present_id and present_wait.

use ash::vk;
use flipscope::record::{Frame, Outcome};

use crate::client::*;
use crate::scenario::{Scenario, flip};

pub const SNAP: u64 = 50_000;

/// Holds the five fields of each record against the recording of the same frames.
pub fn assert_true(records: &[[u64; 5]], frames: &[Frame]) {
    assert_eq!(records.len(), frames.len());
    for (&[id, desired, actual, earliest, margin], frame) in records.iter().zip(frames) {
        assert_eq!(id, frame.present_id.unwrap_or(0));
        assert_eq!(desired, frame.target_time.map_or(0, |time| time.as_nanos()));
        assert_eq!(actual, flip(frame));
        assert!(actual + SNAP >= desired, "early: {frame:?}");
        let held = frame.period.times(frame.msc.unwrap() - frame.earliest_msc.unwrap()).as_nanos() as u64;
        assert!(
            earliest <= actual && (actual - earliest).abs_diff(held) < 20_000,
            "{earliest} for {frame:?}"
        );
        assert_eq!(margin, frame.margin.unwrap().as_nanos() as u64);
        assert!(frame.ready.unwrap().as_nanos() + margin <= earliest, "{earliest} for {frame:?}");
    }
}

#[test]
fn every_frame_gets_one_true_record() {
    let app = |swapchain: &Swapchain| {
        let refresh = swapchain.refresh().unwrap();
        // Labels repeat and fall; targets are absent, long past and ahead.
        let labels = [7, 7, 3, 0, 9, 2, 2, 1, 5, 4, 8, 6];
        for (index, label) in labels.into_iter().enumerate() {
            let desired = [0, 1, now() + 3 * refresh][index % 3];
            swapchain.frame(Extras { id: 0, ..Extras::id(label).at(desired) });
        }
        swapchain.frame(Extras::id(99));
        swapchain.wait(99, FOREVER).unwrap();

        assert_eq!([(); 2].map(|()| swapchain.read_google(None).1.len()), [labels.len(); 2]);
        let (result, first) = swapchain.read_google(Some(2));
        assert_eq!((result, first.len(), first[1].desired_present_time), (vk::Result::INCOMPLETE, 2, 1));
        let rest = swapchain.google();
        assert!(swapchain.google().is_empty());
        (refresh, rest)
    };
    Scenario::new("").options("--mode 320x240@59.94").run(
        || with_swapchain(CLASSIC, Options::fifo(3), app),
        |(refresh, records), frames| {
            assert!(refresh.abs_diff(16_683_350) <= 1, "{refresh}");
            assert_true(&records, &frames[2..12]);
            for frame in frames {
                let stamps =
                    [frame.acquire_begin, frame.acquire, frame.present, Some(frame.commit), frame.flip];
                assert!(stamps[0].is_some() && stamps.is_sorted(), "{frame:?}");
            }
        },
    );
}

#[test]
fn the_snap_decides_which_vblank_a_time_means() {
    for (options, snap) in [("", SNAP), ("--snap 0", 0), ("--snap 2ms", 2 * MS)] {
        let app = |swapchain: &Swapchain| {
            swapchain.frame(Extras::id(1).at(0));
            swapchain.wait(1, FOREVER).unwrap();
            let (anchor, period) = (swapchain.google()[0][2], swapchain.refresh().unwrap());
            let vblanks = (now() - anchor) / period + 8;
            swapchain.frame(Extras::id(2).at(anchor + vblanks * period + snap - 1_000));
            swapchain.frame(Extras::id(3).at(anchor + (vblanks + 2) * period + snap + 1_000));
            swapchain.wait(3, FOREVER).unwrap();
            vblanks as i64
        };
        Scenario::new(options).options(options).run(
            || with_swapchain(CLASSIC, Options::fifo(3), app),
            |vblanks, frames| {
                let aimed = [1, 2].map(|index| frames[index].target_msc.unwrap() - frames[0].msc.unwrap());
                assert_eq!(aimed, [vblanks, vblanks + 3]);
                assert!(frames.iter().all(|frame| frame.msc >= frame.target_msc));
            },
        );
    }
}

#[test]
fn a_wait_ends_on_the_flip() {
    let app = |swapchain: &Swapchain| {
        let second_version = swapchain.gpu.has(WAIT2);
        let ends = [10, 20, 30, 40].map(|id| {
            swapchain.frame(Extras::id(id));
            // The first version may wait for an id that was skipped.
            swapchain.wait(if second_version { id } else { id - 1 }, FOREVER).unwrap();
            now()
        });
        assert_eq!(swapchain.wait(20, 0), Ok(()));
        let never = if second_version {
            swapchain.start_timing(1);
            swapchain.frame(Extras::id(50).timed(0, now() + HOUR, 0));
            50
        } else {
            41
        };
        let begun = now();
        assert_eq!([0, 20 * MS].map(|timeout| swapchain.wait(never, timeout)), [Err(vk::Result::TIMEOUT); 2]);
        assert!(now() - begun >= 20 * MS);
        ends
    };
    let check = |ends: [u64; 4], frames: &[Frame]| {
        assert!(frames.len() >= 4 && ends.iter().zip(frames).all(|(&end, frame)| end >= flip(frame)));
    };
    Scenario::new("1").run(|| with_swapchain(CLASSIC, Options::fifo(3), app), check);
    Scenario::new("2").newest().run(|| with_swapchain(NEWEST, Options::fifo(3), app), check);
}

#[test]
fn a_replaced_frame_gets_no_record_and_releases_its_waiter() {
    let app = |swapchain: &Swapchain| {
        (1..=12).for_each(|id| swapchain.frame(Extras::id(id).at(0)));
        (1..=12).for_each(|id| swapchain.wait(id, FOREVER).unwrap());
        swapchain.google()
    };
    let mailbox = Options { modes: &[vk::PresentModeKHR::MAILBOX], ..Options::fifo(4) };
    // So slow a display that even a loaded machine replaces some frames.
    Scenario::new("").options("--mode 320x240@2").run(
        || with_swapchain(CLASSIC, mailbox, app),
        |records, frames| {
            let (shown, replaced): (Vec<Frame>, Vec<_>) =
                frames.iter().partition(|frame| frame.shown().is_some());
            assert!(!replaced.is_empty() && replaced.iter().all(|frame| frame.outcome == Outcome::Replaced));
            assert_eq!(shown.last().unwrap().present_id, Some(12));
            assert_true(&records, &shown);
        },
    );
}
