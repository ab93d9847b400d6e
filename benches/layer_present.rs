//! What the layer adds to a `vkQueuePresentKHR`.
//!
//! The app times each call, a layer below ours times the driver's part of the same call, and the
//! difference is ours. A run without our layer shows what the measuring itself costs.

#[path = "../tests/layer/client/mod.rs"]
pub mod client;
#[path = "../tests/layer/native_driver.rs"]
mod native_driver;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::env;
use std::process::{Command, ExitCode};
use std::sync::atomic::Ordering;

use ash::vk::PresentModeKHR;
use client::{App, Extras, GOOGLE, Gpu, ID, ID2, Options, Swapchain, TIMING, api, now};
use support::{Session, flipscope_path};

const FRAMES: u64 = 2_000;
const LIMIT_MICROS: f64 = 20.0;
const CASES: [&str; 4] =
    ["without the layer", "plain", "display timing and an id", "present timing and a tag"];

/// Prints, for each frame, the nanoseconds spent in the whole call and in the driver.
fn present_frames(case: &str) {
    let position = CASES.iter().position(|known| *known == case).unwrap();
    let extensions: &[_] = [&[][..], &[], &[GOOGLE, ID], &[TIMING, ID2, client::CALIBRATION]][position];
    let app = App::default();
    let (window, gpu) = (app.window(), Gpu::new(&app, extensions));
    // The driver's FIFO would wait inside the call, which only the layer makes needless.
    let mode = if position == 0 { PresentModeKHR::MAILBOX } else { PresentModeKHR::FIFO };
    let swapchain = Swapchain::new(&gpu, window.surface, Options { modes: &[mode], ..Options::fifo(4) });
    let driver_time: extern "C" fn() -> u64 = gpu.function(c"vkGetPresentTimeTEST").unwrap();
    if gpu.has(TIMING) {
        swapchain.start_timing(FRAMES as u32);
    }
    let frame = |id| {
        let mut extras = Extras::id(id);
        if gpu.has(GOOGLE) {
            extras = extras.at(now());
        } else if gpu.has(TIMING) {
            swapchain.timings(0);
            swapchain
                .describe(api::Frame { id, input_time: now(), animation_time: now(), ..Default::default() })
                .unwrap();
            extras = extras.timed(0, now(), 7);
        }
        swapchain.frame(extras);
        [gpu.last_present.load(Ordering::Relaxed), driver_time()]
    };
    println!("{}", serde_json::to_string(&(1..=FRAMES).map(frame).collect::<Vec<_>>()).unwrap());
}

fn percentile_micros(samples: impl Iterator<Item = u64>, percent: usize) -> f64 {
    let mut samples: Vec<_> = samples.collect();
    samples.sort_unstable();
    samples[samples.len() * percent / 100] as f64 / 1e3
}

fn main() -> ExitCode {
    if let Ok(case) = env::var("LAYER_BENCH_CASE") {
        present_frames(&case);
        return ExitCode::SUCCESS;
    }
    let folder = tempfile::tempdir().unwrap();
    let (timer, program) = (native_driver::build(folder.path()), env::current_exe().unwrap());
    println!("Time in vkQueuePresentKHR, in µs, over {FRAMES} frames at 500 Hz\n");
    println!("| Present | Above the driver, median | 99th percentile | In the driver, median | Ratio |");
    println!("|---|---|---|---|---|");
    let medians = CASES.map(|case| {
        let mut command = Command::new(flipscope_path());
        command.envs(timer.clone()).env("LAYER_BENCH_CASE", case);
        command.envs((case == CASES[0]).then_some(("FLIPSCOPE_NO_LAYER", "1")));
        let arguments = ["--mode", "320x240@500", "--", program.to_str().unwrap()];
        let output = Session::start_with(command, "headless", &arguments).wait().output;
        let line = output.lines().find(|line| line.starts_with("[[")).unwrap_or_else(|| panic!("{output}"));
        let samples: Vec<[u64; 2]> = serde_json::from_str(line).unwrap();
        let added =
            |percent| percentile_micros(samples.iter().map(|[whole, driver]| whole - driver), percent);
        let (median, driver) = (added(50), percentile_micros(samples.iter().map(|sample| sample[1]), 50));
        println!("| {case} | {median:.1} | {:.1} | {driver:.1} | {:.2} |", added(99), median / driver);
        median
    });
    let worst = medians.into_iter().fold(0.0, f64::max);
    println!("\nThe layer adds at most {worst:.1} µs at the median; the limit is {LIMIT_MICROS} µs.");
    if worst <= LIMIT_MICROS { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
