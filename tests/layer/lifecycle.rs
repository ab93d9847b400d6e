//! Tests recreated and retired swapchains, hidden windows and the loss of the compositor.

use std::fs;
use std::sync::mpsc;
use std::thread::{self, Scope, ScopedJoinHandle};

use ash::vk;
use flipscope::record::Outcome;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::client::*;
use crate::scenario::{self, DEFAULT_MODE, RESULT_PREFIX, Scenario};
use crate::support::mesa::Mesa;
use crate::support::{Process, flipscope_path, isolate, wait_for};
use crate::test_on_each_mesa;
use crate::validation::{Validation, has_validation_messages};

test_on_each_mesa![
    recreation_builds_no_backlog_and_drops_nothing,
    retiring_a_swapchain_drops_far_targets_and_releases_waiters,
    a_hidden_window_keeps_presenting_and_gets_no_flip_times,
    killing_the_compositor_gives_surface_lost,
];

/// Makes a blocking call on a new thread, and returns once the kernel says that the thread is asleep.
fn spawn_blocked<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    blocking_call: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    let (sender, receiver) = mpsc::channel();
    let thread = scope.spawn(move || {
        sender.send(fs::canonicalize("/proc/thread-self/status").unwrap()).unwrap();
        blocking_call()
    });
    let status_path = receiver.recv().unwrap();
    wait_for("a thread to block", || {
        let status = fs::read_to_string(&status_path).expect("the call returned without blocking");
        status.contains("State:\tS").then_some(())
    });
    thread
}

/// Recreates the swapchain after each of 100 frames, then returns how many nanoseconds ten more take to be shown.
pub fn recreate_on_every_frame() -> u64 {
    let app = App::default();
    let window = app.window();
    let gpu = Gpu::new(&app, OLD_EXTENSIONS);
    let mut swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3));
    for id in 1..=100 {
        swapchain.present_ids([id]);
        swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3).replacing(&swapchain));
    }
    let start = now();
    swapchain.present_ids(101..=110);
    swapchain.wait_for_present(110);
    now() - start
}

fn recreation_builds_no_backlog_and_drops_nothing(mesa: Mesa) {
    Scenario::new(mesa).run(recreate_on_every_frame, |_, frames| {
        assert_eq!(frames.len(), 110);
        assert!(frames.iter().all(|frame| frame.shown().is_some() && frame.queued <= 1));
    });
}

fn retiring_a_swapchain_drops_far_targets_and_releases_waiters(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let window = app.window();
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        let old = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3));
        for id in 1..=2 {
            old.draw_and_present(PresentArgs::id(id).desired_time(now() + HOUR));
        }
        let new = thread::scope(|scope| {
            let waits_for_queued_id = spawn_blocked(scope, || old.try_wait_for_present(2, NO_TIMEOUT));
            let waits_for_future_id = spawn_blocked(scope, || old.try_wait_for_present(9, NO_TIMEOUT));
            let new = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3).replacing(&old));
            assert_eq!(waits_for_queued_id.join().unwrap(), Ok(()));
            assert_eq!(waits_for_future_id.join().unwrap(), Err(vk::Result::ERROR_OUT_OF_DATE_KHR));
            new
        });
        new.present_ids([3]);
        new.wait_for_present(3);
        // A swapchain that is destroyed before the next is created drops its far targets too.
        new.draw_and_present(PresentArgs::id(4).desired_time(now() + HOUR));
        drop(old);
        drop(new);
        let last = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2));
        last.present_ids([5]);
        last.wait_for_present(5);
    };
    // Above the layer, validation would report retiring a swapchain during a wait, which is what this tests.
    Scenario::new(mesa)
        .validation(Validation::Below)
        .run(app, |(), frames| assert!(frames.len() == 5 && frames[4].shown().is_some()));
}

fn a_hidden_window_keeps_presenting_and_gets_no_flip_times(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let window = app.hidden_window();
        let gpu = Gpu::new(&app, &[NEW_EXTENSIONS, &[DISPLAY_TIMING]].concat());
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2));
        swapchain.prepare_present_timing(8);
        for id in 1..=4 {
            swapchain.draw_and_present(PresentArgs::id(id).query_stages(FIRST_PIXEL_OUT));
        }
        swapchain.draw_and_present(PresentArgs::id(5).desired_time(0));
        swapchain.wait_for_present(5);
        assert!(swapchain.display_timings().is_empty());
        // A stage's time of 0 means that it is unavailable.
        let stages: Vec<_> = swapchain.present_timings(0).into_iter().map(|record| record.stages).collect();
        assert_eq!(stages, [[(FIRST_PIXEL_OUT, 0)]; 4]);
    };
    Scenario::new(mesa)
        .needs_current_validation()
        .run(app, |(), frames| assert!(frames.iter().all(|frame| frame.outcome == Outcome::Hidden)));
}

fn killing_the_compositor_gives_surface_lost(mesa: Mesa) {
    const SURFACE_LOST: vk::Result = vk::Result::ERROR_SURFACE_LOST_KHR;
    const THREADS_BLOCKED: &str = "both threads are blocked";
    scenario::run_if_app("", || {
        let app = App::default();
        let window = app.window();
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3));
        swapchain.draw_and_present(PresentArgs::id(1).desired_time(now() + HOUR));
        let image = swapchain.draw();
        thread::scope(|scope| {
            let waiting = spawn_blocked(scope, || swapchain.try_wait_for_present(1, NO_TIMEOUT));
            let acquiring = spawn_blocked(scope, || swapchain.acquire2(NO_TIMEOUT));
            println!("{THREADS_BLOCKED}");
            assert_eq!(waiting.join().unwrap(), Err(SURFACE_LOST));
            assert_eq!(acquiring.join().unwrap(), Err(SURFACE_LOST));
        });
        assert_eq!(swapchain.present(image, PresentArgs::id(2)), SURFACE_LOST);
        assert_eq!(swapchain.refresh_duration(), Err(SURFACE_LOST));
        assert_eq!(swapchain.read_display_timings(None).0, SURFACE_LOST);
        assert_eq!(
            Swapchain::try_new(&gpu, window.surface, SwapchainOptions::fifo(3)).err(),
            Some(SURFACE_LOST)
        );
    });

    let folder = TempDir::new().unwrap();
    let mut command = mesa.command(flipscope_path());
    Validation::Below.apply(isolate(&mut command, folder.path()), mesa, folder.path());
    command.args(["run", "--backend", "headless", "--mode", DEFAULT_MODE, "--"]);
    // The shell gets any signal that would end flipscope's child along with it, so the app survives.
    command.args(["sh", "-c", r#""$@" >log 2>&1 & wait"#, "sh"]);
    let flipscope = Process::spawn(command.args(scenario::app_command("")));
    let wait_for_output = |text: &str| {
        wait_for(text, || {
            let log = fs::read_to_string(folder.path().join("log")).ok()?;
            (log.contains(text) || log.contains("panicked")).then_some(log)
        })
    };
    wait_for_output(THREADS_BLOCKED);
    flipscope.signal(Signal::KILL);
    let output = wait_for_output(&format!("{RESULT_PREFIX}null"));
    scenario::app_result::<()>(&output);
    assert!(!has_validation_messages(&output), "{output}");
}
