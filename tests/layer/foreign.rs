//! Windows that are not on flipscope, and drivers that have timing of their own.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::ptr;

use ash::vk;
use tempfile::TempDir;

use crate::client::*;
use crate::display_timing::assert_true;
use crate::native_driver;
use crate::present_timing::timing_capabilities;
use crate::scenario::{Scenario, Validation, is_app, report};
use crate::support::{Process, isolate, wait_for};

/// Keeps a server alive for a test. The app has no need of its own.
struct Server(Option<Process>);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.as_mut().map(Process::terminate);
    }
}

/// A private X server, and a scenario whose app can find it.
fn with_x11(name: &str) -> (Server, Scenario) {
    if is_app() {
        return (Server(None), Scenario::new(name));
    }
    let mut xvfb = Command::new("Xvfb");
    let mut server =
        Process::spawn(xvfb.args(["-displayfd", "1", "-nolisten", "tcp", "-noreset"]).stdout(Stdio::piped()));
    let number = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    (Server(Some(server)), Scenario::new(name).app_env("DISPLAY", &format!(":{number}")))
}

fn x11_app() -> App {
    App::with_extensions(&[vk::KHR_XCB_SURFACE_NAME])
}

/// What an app with no interest in timing does. Returns whether it was offered any.
fn draw_plainly(app: &App, window: &Window) -> bool {
    let capabilities = app.capabilities(window.surface, ptr::null_mut());
    assert!(capabilities.min_images > 2 && capabilities.compatible_modes.contains(&vk::PresentModeKHR::FIFO));
    let modes = call!(app.surfaces.get_physical_device_surface_present_modes(app.physical(), window.surface));
    assert!(!modes.unwrap().contains(&types::MODE_FIFO_LATEST_READY));
    let gpu = Gpu::new(app, &[]);
    let swapchain = Swapchain::new(&gpu, window.surface, Options::fifo(4));
    (0..6).for_each(|_| swapchain.frame(Extras::default()));
    assert!(gpu.function::<api::GetClock>(api::GET_CLOCK).is_none() || swapchain.clock().is_err());
    [GOOGLE, TIMING, WAIT].iter().any(|name| app.offers(name))
}

#[test]
fn under_another_compositor_nothing_is_offered() {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("weston");
    let _weston = Server((!is_app()).then(|| {
        let mut weston = Command::new("weston");
        weston.args(["--backend=headless-backend.so", "--use-pixman", "--socket=weston", "--no-config"]);
        let weston = Process::spawn(isolate(&mut weston, folder.path()).stderr(Stdio::null()));
        wait_for("Weston's socket", || UnixStream::connect(&socket).ok());
        weston
    }));
    let app = || {
        let app = App::default();
        assert!(std::fs::read_to_string("/proc/self/maps").unwrap().contains("libVkLayer_flipscope"));
        draw_plainly(&app, &app.window())
    };
    let scenario = Scenario::new("").app_env("WAYLAND_DISPLAY", socket.to_str().unwrap());
    scenario.run(app, |offered, frames| assert!(!offered && frames.is_empty()));
}

#[test]
fn an_app_that_starts_on_x11_is_offered_nothing() {
    let (_server, scenario) = with_x11("");
    let app = || {
        let app = x11_app();
        draw_plainly(&app, &app.x11_window())
    };
    // Validation above us asks for the extensions before the app has a window.
    scenario.validation(&[Validation::Below]).run(app, |offered, _| assert!(!offered));
}

#[test]
fn an_x11_window_that_comes_later_gets_no_made_up_times() {
    let (_server, scenario) = with_x11("");
    let app = || {
        let app = x11_app();
        let gpu = Gpu::new(&app, CLASSIC);
        let window = app.x11_window();
        assert_eq!(timing_capabilities(&app, window.surface), [0; 6]);
        let swapchain = Swapchain::new(&gpu, window.surface, Options::fifo(4));
        (1..=6).for_each(|id| swapchain.frame(Extras::id(id).at(now())));
        swapchain.wait(6, FOREVER).unwrap();
        assert!(swapchain.google().is_empty() && swapchain.refresh().is_err());
    };
    scenario.newest().each(app, |_, finished| {
        assert!(!crate::scenario::complaints(&finished.output), "{}", finished.output);
        assert_eq!(finished.output.matches("flipscope: no present timing").count(), 1);
    });
}

fn on_native_driver(scenario: Scenario, folder: &TempDir) -> Scenario {
    let variables = (!is_app()).then(|| native_driver::build(folder.path())).into_iter().flatten();
    variables
        .fold(scenario, |scenario, (name, value)| scenario.env(name, value))
        .validation(&[Validation::Off])
}

#[test]
fn a_drivers_own_timing_serves_only_foreign_windows() {
    let (folder, (_server, scenario)) = (TempDir::new().unwrap(), with_x11(""));
    let app = || {
        let app = x11_app();
        let (windows, gpu) =
            ([app.window(), app.x11_window()], Gpu::new(&app, &[GOOGLE, ID, WAIT, CALIBRATION]));
        let [ours, theirs] =
            windows.each_ref().map(|window| Swapchain::new(&gpu, window.surface, Options::fifo(4)));
        assert_eq!([ours.refresh(), theirs.refresh()], [Ok(10 * MS), Ok(12_345_678)]);
        ours.frame(Extras::id(1).at(11));
        theirs.frame(Extras::id(2).at(22));
        let parts = [(&ours, Extras::id(3).at(33)), (&theirs, Extras::id(4).at(44))];
        let parts = parts.map(|(swapchain, extras)| (swapchain, swapchain.acquire(FOREVER).unwrap(), extras));
        assert_eq!(present_together(&parts).0, vk::Result::SUCCESS);
        assert_eq!([theirs.wait(4, 0), theirs.wait(5, 0)], [Ok(()), Err(vk::Result::TIMEOUT)]);
        ours.wait(3, FOREVER).unwrap();
        ours.google()
    };
    on_native_driver(scenario, &folder).each(app, |_, finished| {
        let seen: Vec<_> =
            finished.output.lines().filter_map(|line| Some(line.split_once("driver: ")?.1)).collect();
        let enabled =
            ["VK_KHR_swapchain", "VK_GOOGLE_display_timing", "VK_KHR_present_id", "VK_KHR_present_wait"];
        let enabled = enabled.iter().chain(&["VK_EXT_calibrated_timestamps", "presentWait"]);
        let expected =
            enabled.map(|name| format!("enabled {name}")).chain(["id 2 at 22".into(), "id 4 at 44".into()]);
        assert_eq!(seen, expected.collect::<Vec<_>>());
        assert_true(
            &report::<Vec<_>>(&finished.output),
            &finished.recording.frames().copied().collect::<Vec<_>>(),
        );
    });
}

#[test]
fn a_present_that_the_driver_fails_is_credited_to_no_frame() {
    const OUT_OF_DATE: vk::Result = vk::Result::ERROR_OUT_OF_DATE_KHR;
    let app = || {
        let app = App::default();
        let (window, gpu) = (app.window(), Gpu::new(&app, &[GOOGLE, ID, WAIT]));
        let old = Swapchain::new(&gpu, window.surface, Options::fifo(2));
        gpu.function::<extern "C" fn(vk::Result)>(c"vkFailNextPresentTEST").unwrap()(OUT_OF_DATE);
        assert_eq!(old.present(old.acquire(FOREVER).unwrap(), Extras::id(1).at(now() + HOUR)), OUT_OF_DATE);
        assert_eq!(old.wait(1, FOREVER), Err(OUT_OF_DATE));
        let new = Swapchain::new(&gpu, window.surface, Options { old: old.handle, ..Options::fifo(2) });
        new.frame(Extras::id(2).at(0));
        new.wait(2, FOREVER).unwrap();
        [old.google(), new.google()].concat()
    };
    let folder = TempDir::new().unwrap();
    on_native_driver(Scenario::new(""), &folder).run(app, |records, frames| {
        assert_eq!(records[0][..2], [2, 0]);
        assert_true(&records, frames);
    });
}
