//! Many objects, many threads, recreation, and a compositor that does not play along.

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;

use ash::vk;
use flipscope::record::{Frame, Outcome};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::client::types::ERROR_QUEUE_FULL;
use crate::client::*;
use crate::display_timing::assert_true;
use crate::present_timing::{OUT, READY};
use crate::scenario::{self, Mesa, Scenario, Validation, flip};
use crate::support::{Process, flipscope_path, isolate, wait_for};

fn of_window(frames: &[Frame], ids: std::ops::Range<u64>) -> Vec<Frame> {
    frames.iter().filter(|frame| frame.present_id.is_some_and(|id| ids.contains(&id))).copied().collect()
}

/// One window may cover the other, and then has no records.
fn assert_each_true(records: [Vec<[u64; 5]>; 2], frames: &[Frame]) {
    for (records, ids) in records.iter().zip([1..100, 101..200]) {
        let mut frames = of_window(frames, ids);
        assert!(frames.len() == 8 && frames.iter().all(|frame| frame.surface == frames[0].surface));
        frames.retain(|frame| frame.outcome != Outcome::Hidden);
        assert_true(records, &frames);
    }
    assert!(records.iter().any(|records| records.len() == 8));
}

#[test]
fn several_swapchains_in_one_present() {
    let app = || {
        let app = App::default();
        let (windows, gpu) = ([app.window(), app.window()], Gpu::new(&app, CLASSIC));
        let [one, two] =
            windows.each_ref().map(|window| Swapchain::new(&gpu, window.surface, Options::fifo(3)));
        for id in 1..=8 {
            let parts = [(&one, Extras::id(id).at(0)), (&two, Extras::id(100 + id).at(now() + 25 * MS))];
            let parts =
                parts.map(|(swapchain, extras)| (swapchain, swapchain.acquire(FOREVER).unwrap(), extras));
            assert_eq!(present_together(&parts), (vk::Result::SUCCESS, vec![vk::Result::SUCCESS; 2]));
        }
        [(&one, 8), (&two, 108)]
            .map(|(swapchain, id)| swapchain.wait(id, FOREVER).map(|()| swapchain.google()).unwrap())
    };
    Scenario::new("").run(app, assert_each_true);
}

#[test]
fn one_full_queue_does_not_stop_the_other_swapchain() {
    let app = || {
        let app = App::default();
        let (windows, gpu) = ([app.window(), app.window()], Gpu::new(&app, NEWEST));
        let [full, roomy] =
            windows.each_ref().map(|window| Swapchain::new(&gpu, window.surface, Options::fifo(3)));
        full.start_timing(1);
        full.frame(Extras::id(1).timed(0, 0, OUT));
        roomy.start_timing(1);
        let parts = [(&full, 2), (&roomy, 101)].map(|(swapchain, id)| {
            let extras = Extras { fence: gpu.fence(), ..Extras::id(id).timed(0, 0, READY) };
            (swapchain, swapchain.acquire(FOREVER).unwrap(), extras)
        });
        assert_eq!(present_together(&parts), (ERROR_QUEUE_FULL, vec![ERROR_QUEUE_FULL, vk::Result::SUCCESS]));
        parts.iter().for_each(|part| gpu.finish(part.2.fence));
        assert_eq!(full.present(parts[0].1, Extras { again: true, ..Extras::id(3) }), vk::Result::SUCCESS);
        full.wait(3, FOREVER).and(roomy.wait(101, FOREVER)).unwrap();
        assert_eq!(roomy.timings(0)[0].id, 101);
    };
    Scenario::new("").newest().run(app, |(), frames| {
        assert_eq!([1..2, 2..3, 3..4, 101..102].map(|ids| of_window(frames, ids).len()), [1, 0, 1, 1]);
    });
}

#[test]
fn several_devices_on_threads_of_their_own() {
    let app = || {
        let app = App::default();
        let windows = [app.window(), app.window()];
        let draw = |surface, base: u64| {
            let gpu = Gpu::new(&app, CLASSIC);
            let swapchain = Swapchain::new(&gpu, surface, Options::fifo(2));
            (1..=8).for_each(|id| swapchain.frame(Extras::id(base + id).at(now() + 15 * MS)));
            swapchain.wait(base + 8, FOREVER).unwrap();
            swapchain.google()
        };
        thread::scope(|scope| {
            let second = scope.spawn(|| draw(windows[1].surface, 100));
            [draw(windows[0].surface, 0), second.join().unwrap()]
        })
    };
    Scenario::new("").run(app, assert_each_true);
}

/// Presents, waits, polls and reads the Wayland connection from a thread each, over four swapchains.
fn on_four_threads<T: Send>(
    extensions: &[&'static CStr],
    extras: impl Fn(u64) -> Extras,
    poll: impl Fn(&Swapchain) -> Vec<T> + Sync,
) -> Vec<T> {
    const EACH: u64 = 20;
    let app = App::default();
    let (window, gpu) = (app.window(), Gpu::new(&app, extensions));
    let mut swapchain = Swapchain::new(&gpu, window.surface, Options::fifo(3));
    let mut records = Vec::new();
    for ids in (0..4).map(|round| round * EACH + 1..=(round + 1) * EACH) {
        if gpu.has(TIMING) {
            swapchain.start_timing(EACH as u32);
        }
        let done = AtomicBool::new(false);
        let (announce, announced) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(|| announced.into_iter().for_each(|id| swapchain.wait(id, FOREVER).unwrap()));
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    app.desktop.roundtrip();
                }
            });
            scope.spawn(|| {
                while records.len() < *ids.end() as usize {
                    records.extend(poll(&swapchain));
                    thread::yield_now();
                }
                done.store(true, Ordering::Relaxed);
            });
            for id in ids.clone() {
                swapchain.frame(extras(id));
                // The first version of present_wait can wait for what has yet to be presented.
                announce.send(if gpu.has(WAIT2) { id } else { (id + 1).min(*ids.end()) }).unwrap();
            }
            drop(announce);
        });
        swapchain =
            Swapchain::new(&gpu, window.surface, Options { old: swapchain.handle, ..Options::fifo(3) });
    }
    records
}

#[test]
fn waiting_presenting_and_polling_at_once() {
    Scenario::new("present timing").newest().run(
        || on_four_threads(NEWEST, |id| Extras::id(id).timed(0, 0, OUT), |swapchain| swapchain.timings(0)),
        |records, frames| {
            assert!(records.iter().map(|record| record.stages[0].1).eq(frames.iter().map(flip)))
        },
    );
    // Vulkan wants this extension's queries kept apart from presents, which apps do not always do.
    Scenario::new("display timing").validation(&[Validation::Below]).run(
        || on_four_threads(CLASSIC, |id| Extras::id(id).at(0), |swapchain| swapchain.google()),
        |records, frames| assert_true(&records, frames),
    );
}

/// Recreates its swapchain for each of 100 frames, then returns how long ten more took to be shown.
pub fn recreate_on_every_frame() -> u64 {
    let app = App::default();
    let (window, gpu) = (app.window(), Gpu::new(&app, CLASSIC));
    let mut swapchain = Swapchain::new(&gpu, window.surface, Options::fifo(3));
    for id in 1..=100 {
        swapchain.frame(Extras::id(id));
        swapchain =
            Swapchain::new(&gpu, window.surface, Options { old: swapchain.handle, ..Options::fifo(3) });
    }
    let begun = now();
    (101..=110).for_each(|id| swapchain.frame(Extras::id(id)));
    swapchain.wait(110, FOREVER).unwrap();
    now() - begun
}

#[test]
fn recreation_builds_no_backlog_and_drops_nothing() {
    Scenario::new("").run(recreate_on_every_frame, |_, frames| {
        assert!(
            frames.len() == 110 && frames.iter().all(|frame| frame.shown().is_some() && frame.queued <= 1)
        );
    });
}

#[test]
fn a_retired_swapchain_gives_up_far_targets_and_its_waiters() {
    let app = || {
        let app = App::default();
        let (window, gpu) = (app.window(), Gpu::new(&app, CLASSIC));
        let old = Swapchain::new(&gpu, window.surface, Options::fifo(3));
        (1..=2).for_each(|id| old.frame(Extras::id(id).at(now() + HOUR)));
        let new = thread::scope(|scope| {
            let old = &old;
            let waiters = [2, 9].map(|id| scope.spawn(move || old.wait(id, FOREVER)));
            thread::sleep(std::time::Duration::from_millis(100));
            let new = Swapchain::new(&gpu, window.surface, Options { old: old.handle, ..Options::fifo(3) });
            assert_eq!(
                waiters.map(|it| it.join().unwrap()),
                [Ok(()), Err(vk::Result::ERROR_OUT_OF_DATE_KHR)]
            );
            new
        });
        new.frame(Extras::id(3));
        new.wait(3, FOREVER).unwrap();
        // The same for one that is destroyed before its successor is made.
        new.frame(Extras::id(4).at(now() + HOUR));
        drop((old, new));
        let last = Swapchain::new(&gpu, window.surface, Options::fifo(2));
        last.frame(Extras::id(5));
        last.wait(5, FOREVER).unwrap();
    };
    // Validation above us sees the waits and the retirement race, which is the point of the test.
    let scenario = Scenario::new("").validation(&[Validation::Below]);
    scenario.run(app, |(), frames| assert!(frames.len() == 5 && frames[4].shown().is_some()));
}

#[test]
fn a_hidden_window_keeps_moving_and_is_told_the_truth() {
    let app = || {
        let app = App::default();
        let (window, gpu) = (app.hidden_window(), Gpu::new(&app, &[NEWEST, &[GOOGLE]].concat()));
        let swapchain = Swapchain::new(&gpu, window.surface, Options::fifo(2));
        swapchain.start_timing(8);
        (1..=4).for_each(|id| swapchain.frame(Extras::id(id).timed(0, 0, OUT)));
        swapchain.frame(Extras::id(5).at(0));
        swapchain.wait(5, FOREVER).unwrap();
        assert!(swapchain.google().is_empty());
        assert_eq!(
            swapchain.timings(0).into_iter().map(|record| record.stages).collect::<Vec<_>>(),
            [[(OUT, 0)]; 4]
        );
    };
    Scenario::new("")
        .newest()
        .run(app, |(), frames| assert!(frames.iter().all(|it| it.outcome == Outcome::Hidden)));
}

#[test]
fn the_compositors_death_is_surface_lost() {
    const LOST: vk::Result = vk::Result::ERROR_SURFACE_LOST_KHR;
    scenario::play("", || {
        let app = App::default();
        let (window, gpu) = (app.window(), Gpu::new(&app, CLASSIC));
        let swapchain = Swapchain::new(&gpu, window.surface, Options::fifo(3));
        swapchain.frame(Extras::id(1).at(now() + HOUR));
        let image = swapchain.acquire(FOREVER).unwrap();
        thread::scope(|scope| {
            let blocked = [
                scope.spawn(|| swapchain.wait(1, FOREVER)),
                scope.spawn(|| swapchain.hold(FOREVER).map(drop)),
            ];
            thread::sleep(std::time::Duration::from_millis(100));
            println!("blocked");
            assert_eq!(blocked.map(|thread| thread.join().unwrap()), [Err(LOST); 2]);
        });
        assert_eq!(swapchain.present(image, Extras::id(2)), LOST);
        assert_eq!((swapchain.refresh(), swapchain.read_google(None).0), (Err(LOST), LOST));
        assert_eq!(Swapchain::try_new(&gpu, window.surface, Options::fifo(3)).err(), Some(LOST));
    });
    for mesa in Mesa::all() {
        let folder = TempDir::new().unwrap();
        let log = folder.path().join("log");
        let mut command = mesa.command(flipscope_path());
        mesa.validate(isolate(&mut command, folder.path()), Validation::Below, folder.path());
        // The shell takes any signal that is meant to end the app along with flipscope.
        command.args(["run", "--backend", "headless", "--", "sh", "-c", r#""$@" >log 2>&1 & wait"#, "sh"]);
        let flipscope = Process::spawn(command.args(scenario::app_command("")));
        let output = |mark| {
            wait_for(mark, || {
                std::fs::read_to_string(&log)
                    .ok()
                    .filter(|text| text.contains(mark) || text.contains("panicked"))
            })
        };
        output("blocked");
        flipscope.signal(Signal::KILL);
        let output = output("reports: null");
        scenario::report::<()>(&output);
        assert!(!scenario::complaints(&output), "{output}");
    }
}
