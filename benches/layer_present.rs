//! Measures the time that the layer adds to a `vkQueuePresentKHR`.
//!
//! The app times each call, and a layer below flipscope's times the driver's part of it. The difference is
//! flipscope's. A run without flipscope's layer shows the cost of the measurement itself.

#[path = "../tests/layer/client/mod.rs"]
pub mod client;
#[path = "../tests/layer/fake_driver.rs"]
mod fake_driver;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::env;
use std::ffi::{CStr, OsString};
use std::process::{Command, ExitCode};
use std::sync::atomic::Ordering;

use ash::vk::PresentModeKHR;
use client::{
    ALL_STAGES, App, CALIBRATED_TIMESTAMPS, DISPLAY_TIMING, Gpu, PRESENT_ID, PRESENT_ID2, PRESENT_TIMING,
    PresentArgs, Swapchain, SwapchainOptions, api, now,
};
use support::{Session, flipscope_path};

const FRAMES: u64 = 2_000;
const MAX_MEDIAN_MICROS: f64 = 20.0;
/// Set in the app, which is this program started again, to the name of its variant.
const VARIANT_VARIABLE: &str = "LAYER_BENCH_CASE";

/// One way to present, and one row of the results.
struct Variant {
    name: &'static str,
    has_layer: bool,
    extensions: &'static [&'static CStr],
}

const VARIANTS: [Variant; 4] = [
    Variant { name: "without the layer", has_layer: false, extensions: &[] },
    Variant { name: "plain", has_layer: true, extensions: &[] },
    Variant { name: "display timing and an id", has_layer: true, extensions: &[DISPLAY_TIMING, PRESENT_ID] },
    Variant {
        name: "present timing and a tag",
        has_layer: true,
        extensions: &[PRESENT_TIMING, PRESENT_ID2, CALIBRATED_TIMESTAMPS],
    },
];

/// The nanoseconds that one present spent in the entire call and in the driver.
type Sample = [u64; 2];

/// Presents every frame, and prints the samples as JSON.
fn run_app(variant: &Variant) {
    let app = App::default();
    let window = app.window();
    let gpu = Gpu::new(&app, variant.extensions);
    // Without the layer, FIFO would make the driver wait inside the call.
    let mode = if variant.has_layer { PresentModeKHR::FIFO } else { PresentModeKHR::MAILBOX };
    let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::new(4, &[mode]));
    let driver_nanos: extern "C" fn() -> u64 = gpu.proc_addr(c"vkGetPresentTimeTEST").unwrap();
    if gpu.is_enabled(PRESENT_TIMING) {
        swapchain.prepare_present_timing(FRAMES as u32);
    }
    let mut samples: Vec<Sample> = Vec::with_capacity(FRAMES as usize);
    for id in 1..=FRAMES {
        let mut args = PresentArgs::id(id);
        if gpu.is_enabled(DISPLAY_TIMING) {
            args = args.desired_time(now());
        } else if gpu.is_enabled(PRESENT_TIMING) {
            swapchain.present_timings(0);
            let description =
                api::FlipscopeFrame { id, input_time: now(), animation_time: now(), ..Default::default() };
            swapchain.describe_frame(description).unwrap();
            args = args.timing_info(0, now(), ALL_STAGES);
        }
        swapchain.draw_and_present(args);
        samples.push([gpu.last_present_nanos.load(Ordering::Relaxed), driver_nanos()]);
    }
    println!("{}", serde_json::to_string(&samples).unwrap());
}

/// Runs the app under flipscope, and returns its samples.
fn measure(variant: &Variant, fake_driver_variables: &[(&str, OsString)]) -> Vec<Sample> {
    let mut command = Command::new(flipscope_path());
    command.envs(fake_driver_variables.iter().cloned()).env(VARIANT_VARIABLE, variant.name);
    if !variant.has_layer {
        command.env("FLIPSCOPE_NO_LAYER", "1");
    }
    let program = env::current_exe().unwrap();
    let arguments = ["--mode", "320x240@500", "--", program.to_str().unwrap()];
    let output = Session::start_with(command, "headless", &arguments).wait().output;
    let line = output.lines().find(|line| line.starts_with("[[")).unwrap_or_else(|| panic!("{output}"));
    serde_json::from_str(line).unwrap()
}

fn percentile_micros(nanos: impl Iterator<Item = u64>, percent: usize) -> f64 {
    let mut nanos: Vec<_> = nanos.collect();
    nanos.sort_unstable();
    nanos[nanos.len() * percent / 100] as f64 / 1e3
}

fn main() -> ExitCode {
    if let Ok(name) = env::var(VARIANT_VARIABLE) {
        run_app(VARIANTS.iter().find(|variant| variant.name == name).unwrap());
        return ExitCode::SUCCESS;
    }
    let folder = tempfile::tempdir().unwrap();
    let fake_driver_variables = fake_driver::build(folder.path());
    println!("Time in vkQueuePresentKHR, in µs, over {FRAMES} frames at 500 Hz\n");
    println!("| Present | Above the driver, median | 99th percentile | In the driver, median | Ratio |");
    println!("|---|---|---|---|---|");
    let mut worst_median = 0.0;
    for variant in &VARIANTS {
        let samples = measure(variant, &fake_driver_variables);
        let added =
            |percent| percentile_micros(samples.iter().map(|[total, driver]| total - driver), percent);
        let median = added(50);
        let driver = percentile_micros(samples.iter().map(|&[_, driver]| driver), 50);
        println!(
            "| {} | {median:.1} | {:.1} | {driver:.1} | {:.2} |",
            variant.name,
            added(99),
            median / driver
        );
        worst_median = median.max(worst_median);
    }
    println!(
        "\nThe layer adds at most {worst_median:.1} µs at the median; the limit is {MAX_MEDIAN_MICROS} µs."
    );
    if worst_median <= MAX_MEDIAN_MICROS { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
