//! Compares an app's frame rate with the layer and without it, on current Mesa.
//!
//! The app asks for the surface's minimum image count or one more, as Zink and SDL do, and spends 1 ms on each frame.

#[path = "../tests/layer/client/mod.rs"]
pub mod client;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::env;
use std::process::ExitCode;

use ash::vk::PresentModeKHR;
use client::{App, Gpu, MS, PresentArgs, Swapchain, SwapchainOptions, now};
use support::mesa::Mesa;
use support::{Session, flipscope_path};

const MODES: [PresentModeKHR; 3] = [PresentModeKHR::FIFO, PresentModeKHR::MAILBOX, PresentModeKHR::IMMEDIATE];
const OUTPUT: [&str; 4] = ["--renderer", "pixman", "--mode", "320x240"];
const WARM_UP: u64 = 300 * MS;
const DURATION: u64 = 1_000 * MS;
/// The host's load drifts, so runs with and without the layer take turns.
const ROUNDS: usize = 3;
const MAX_DIFFERENCE: f64 = 0.1;
/// The first argument of the app, which is this program started again. Its mode and extra images follow.
const APP_ARGUMENT: &str = "--app";
const RESULT_PREFIX: &str = "frames a second: ";

fn run_app(mode: PresentModeKHR, extra_images: u32) {
    let app = App::default();
    let window = app.window();
    let gpu = Gpu::new(&app, &[]);
    let images = app.capabilities(window.surface).unwrap().min_image_count + extra_images;
    let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::new(images, &[mode]));
    let rate_over = |duration| {
        let start = now();
        let mut frames = 0.0;
        while now() < start + duration {
            let work_end = now() + MS;
            while now() < work_end {}
            swapchain.draw_and_present(PresentArgs::default());
            frames += 1.0;
        }
        frames * 1e9 / (now() - start) as f64
    };
    rate_over(WARM_UP);
    println!("{RESULT_PREFIX}{}", rate_over(DURATION));
}

fn measure(host: Option<&Session>, mode: PresentModeKHR, extra_images: u32, has_layer: bool) -> f64 {
    let mut command = Mesa::Current.command(flipscope_path());
    command.envs(host.map(|host| ("WAYLAND_DISPLAY", host.socket())));
    command.envs((!has_layer).then_some(("FLIPSCOPE_NO_LAYER", "1")));
    let program = env::current_exe().unwrap();
    let (mode, extra_images) = (mode.as_raw().to_string(), extra_images.to_string());
    let app = ["--", program.to_str().unwrap(), APP_ARGUMENT, &mode, &extra_images];
    let backend = if host.is_some() { "nested" } else { "headless" };
    let output = Session::start_with(command, backend, &[&OUTPUT[..], &app].concat()).wait().output;
    let rate = output.lines().find_map(|line| line.strip_prefix(RESULT_PREFIX));
    rate.unwrap_or_else(|| panic!("{output}")).parse().unwrap()
}

fn median(rates: impl Iterator<Item = f64>) -> f64 {
    let mut rates: Vec<_> = rates.collect();
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

fn main() -> ExitCode {
    if let [_, first, mode, extra_images] = &env::args().collect::<Vec<_>>()[..]
        && first == APP_ARGUMENT
    {
        run_app(PresentModeKHR::from_raw(mode.parse().unwrap()), extra_images.parse().unwrap());
        return ExitCode::SUCCESS;
    }
    let host = Session::headless(&OUTPUT);
    println!(
        "| Backend | Mode | Images | With the layer, fps | Without | Ratio |\n|---|---|---|---|---|---|"
    );
    let mut worst_difference: f64 = 0.0;
    for (backend, host) in [("headless", None), ("nested", Some(&host))] {
        for (mode, extra_images) in MODES.into_iter().flat_map(|mode| [(mode, 0), (mode, 1)]) {
            let round = |()| [true, false].map(|has_layer| measure(host, mode, extra_images, has_layer));
            let rounds = [(); ROUNDS].map(round);
            let [with, without] = [0, 1].map(|column| median(rounds.iter().map(|round| round[column])));
            let ratio = with / without;
            println!(
                "| {backend} | {mode:?} | minimum + {extra_images} | {with:.0} | {without:.0} | {ratio:.2} |"
            );
            worst_difference = worst_difference.max((ratio - 1.0).abs());
        }
    }
    println!("\nThe rates differ by at most {:.0}%; the limit is 10%.", worst_difference * 100.0);
    if worst_difference <= MAX_DIFFERENCE { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
