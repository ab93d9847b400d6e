//! Tests windows that are not on flipscope, and drivers that have timing extensions of their own.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::ptr;

use ash::vk;
use tempfile::TempDir;

use crate::checks::assert_records_match;
use crate::client::*;
use crate::fake_driver;
use crate::present_timing::timing_capabilities;
use crate::scenario::{PERIOD, Scenario, app_result, is_app, recorded_frames};
use crate::support::mesa::Mesa;
use crate::support::{Finished, Process, isolate, wait_for};
use crate::test_on_each_mesa;
use crate::validation::{Validation, has_validation_messages};

test_on_each_mesa![
    under_another_compositor_nothing_is_offered,
    an_app_that_starts_on_x11_is_offered_nothing,
    an_x11_window_that_comes_later_gets_no_invented_times,
    a_drivers_own_timing_serves_only_foreign_windows,
    a_present_that_the_driver_fails_is_credited_to_no_frame,
];

/// A display server that is terminated when dropped. It is `None` in the app, which uses the test's.
struct DisplayServer(Option<Process>);

impl Drop for DisplayServer {
    fn drop(&mut self) {
        if let Some(process) = &mut self.0 {
            process.terminate();
        }
    }
}

/// Starts a private X server, and points the scenario's app at it.
fn with_xvfb(scenario: Scenario) -> (DisplayServer, Scenario) {
    if is_app() {
        return (DisplayServer(None), scenario);
    }
    let mut command = Command::new("Xvfb");
    command.args(["-displayfd", "1", "-nolisten", "tcp", "-noreset"]).stdout(Stdio::piped());
    let mut xvfb = Process::spawn(&mut command);
    let display = BufReader::new(xvfb.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    (DisplayServer(Some(xvfb)), scenario.app_env("DISPLAY", &format!(":{display}")))
}

/// Starts a private Weston with its socket in `folder`, and points the scenario's app at it.
fn with_weston(scenario: Scenario, folder: &Path) -> (DisplayServer, Scenario) {
    if is_app() {
        return (DisplayServer(None), scenario);
    }
    let mut command = Command::new("weston");
    command.args(["--backend=headless-backend.so", "--use-pixman", "--socket=weston", "--no-config"]);
    let weston = Process::spawn(isolate(&mut command, folder).stderr(Stdio::null()));
    let socket = folder.join("weston");
    wait_for("Weston's socket", || UnixStream::connect(&socket).ok());
    (DisplayServer(Some(weston)), scenario.app_env("WAYLAND_DISPLAY", socket.to_str().unwrap()))
}

/// Builds the fake driver in `folder`, and has the scenario load it instead of the validation layer.
pub fn with_fake_driver(mut scenario: Scenario, folder: &Path) -> Scenario {
    if !is_app() {
        for (name, value) in fake_driver::build(folder) {
            scenario = scenario.env(name, value);
        }
    }
    scenario.validation(Validation::Off)
}

/// What the fake driver has printed.
pub fn driver_log(finished: &Finished) -> Vec<&str> {
    finished.output.lines().filter_map(|line| Some(line.split_once("driver: ")?.1)).collect()
}

fn x11_app() -> App {
    App::with_extensions(&[vk::KHR_XCB_SURFACE_NAME])
}

/// Presents a few frames with no timing extension, and asserts that the layer adds nothing to the driver.
fn assert_layer_is_inactive(app: &App, window: &Window) {
    let capabilities = app.capabilities2(window.surface, ptr::null_mut());
    assert!(capabilities.min_images > 2 && capabilities.compatible_modes.contains(&vk::PresentModeKHR::FIFO));
    assert!(!app.present_modes(window.surface).contains(&types::MODE_FIFO_LATEST_READY));
    let gpu = Gpu::new(app, &[]);
    let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(4));
    for _ in 0..6 {
        swapchain.draw_and_present(PresentArgs::default());
    }
    assert!(gpu.proc_addr::<api::GetClock>(api::GET_CLOCK).is_none() || swapchain.vblank_clock().is_err());
    for extension in [DISPLAY_TIMING, PRESENT_TIMING, PRESENT_WAIT] {
        assert!(!app.supports_extension(extension), "{extension:?} is offered");
    }
}

fn under_another_compositor_nothing_is_offered(mesa: Mesa) {
    let folder = TempDir::new().unwrap();
    let (_weston, scenario) = with_weston(Scenario::new(mesa), folder.path());
    let app = || {
        let app = App::default();
        assert!(std::fs::read_to_string("/proc/self/maps").unwrap().contains("libVkLayer_flipscope"));
        assert_layer_is_inactive(&app, &app.window());
    };
    scenario.run(app, |(), frames| assert!(frames.is_empty()));
}

fn an_app_that_starts_on_x11_is_offered_nothing(mesa: Mesa) {
    let (_xvfb, scenario) = with_xvfb(Scenario::new(mesa));
    let app = || {
        let app = x11_app();
        assert_layer_is_inactive(&app, &app.x11_window());
    };
    // Above the layer, validation would list the device extensions before the app has a window.
    scenario.validation(Validation::Below).run(app, |(), _| ());
}

fn an_x11_window_that_comes_later_gets_no_invented_times(mesa: Mesa) {
    let (_xvfb, scenario) = with_xvfb(Scenario::new(mesa));
    let app = || {
        let app = x11_app();
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        let window = app.x11_window();
        assert_eq!(timing_capabilities(&app, window.surface), [0; 6]);
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(4));
        for id in 1..=6 {
            swapchain.draw_and_present(PresentArgs::id(id).desired_time(now()));
        }
        swapchain.wait_for_present(6);
        assert!(swapchain.display_timings().is_empty() && swapchain.refresh_duration().is_err());
    };
    scenario.needs_current_validation().run_raw(app, |_, finished| {
        assert!(!has_validation_messages(&finished.output), "{}", finished.output);
        assert_eq!(finished.output.matches("flipscope: no present timing").count(), 1);
    });
}

fn a_drivers_own_timing_serves_only_foreign_windows(mesa: Mesa) {
    let folder = TempDir::new().unwrap();
    let (_xvfb, scenario) = with_xvfb(Scenario::new(mesa));
    let app = || {
        let app = x11_app();
        let windows = [app.window(), app.x11_window()];
        let gpu = Gpu::new(&app, &[DISPLAY_TIMING, PRESENT_ID, PRESENT_WAIT, CALIBRATED_TIMESTAMPS]);
        let [wayland, x11] =
            windows.each_ref().map(|window| Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(4)));
        assert_eq!(wayland.refresh_duration(), Ok(PERIOD));
        assert_eq!(x11.refresh_duration(), Ok(12_345_678), "the fake driver's value");
        wayland.draw_and_present(PresentArgs::id(1).desired_time(11));
        x11.draw_and_present(PresentArgs::id(2).desired_time(22));
        let presents = [
            (&wayland, wayland.draw(), PresentArgs::id(3).desired_time(33)),
            (&x11, x11.draw(), PresentArgs::id(4).desired_time(44)),
        ];
        assert_eq!(present_together(&presents).0, vk::Result::SUCCESS);
        assert_eq!(x11.try_wait_for_present(4, 0), Ok(()));
        assert_eq!(x11.try_wait_for_present(5, 0), Err(vk::Result::TIMEOUT));
        wayland.wait_for_present(3);
        wayland.display_timings()
    };
    with_fake_driver(scenario, folder.path()).run_raw(app, |_, finished| {
        let expected = [
            "enabled VK_KHR_swapchain",
            "enabled VK_GOOGLE_display_timing",
            "enabled VK_KHR_present_id",
            "enabled VK_KHR_present_wait",
            "enabled VK_EXT_calibrated_timestamps",
            "enabled presentWait",
            "id 1 at 0",
            "id 2 at 22",
            "id 3 at 0",
            "id 4 at 44",
        ];
        assert_eq!(driver_log(finished), expected);
        assert_records_match(&app_result::<Vec<_>>(&finished.output), &recorded_frames(finished));
    });
}

fn a_present_that_the_driver_fails_is_credited_to_no_frame(mesa: Mesa) {
    const OUT_OF_DATE: vk::Result = vk::Result::ERROR_OUT_OF_DATE_KHR;
    let app = || {
        let app = App::default();
        let window = app.window();
        let gpu = Gpu::new(&app, &[DISPLAY_TIMING, PRESENT_ID, PRESENT_WAIT]);
        let old = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2));
        let fail_next_present: extern "C" fn(vk::Result) = gpu.proc_addr(c"vkFailNextPresentTEST").unwrap();
        fail_next_present(OUT_OF_DATE);
        assert_eq!(old.present(old.draw(), PresentArgs::id(1).desired_time(now() + HOUR)), OUT_OF_DATE);
        assert_eq!(old.try_wait_for_present(1, NO_TIMEOUT), Err(OUT_OF_DATE));
        let new = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2).replacing(&old));
        new.draw_and_present(PresentArgs::id(2).desired_time(0));
        new.wait_for_present(2);
        [old.display_timings(), new.display_timings()].concat()
    };
    let folder = TempDir::new().unwrap();
    with_fake_driver(Scenario::new(mesa), folder.path()).run(app, |records, frames| {
        assert_eq!((records[0].id, records[0].desired), (2, 0));
        assert_records_match(&records, frames);
    });
}
