//! The bundled Vulkan client: a scrolling bar, paced by any of the strategies, under an adjustable load.

mod ballast;
mod commands;
mod framegen;
mod game;
mod gpu;
mod paced;
mod painter;
mod swapchain;
mod timing;
mod window;

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::layer::install::StagedLayer;
use crate::pacer::Strategy;
use crate::scenario::workload::Setup;
use crate::timing::Refresh;
use game::Game;
use gpu::Gpu;
pub use gpu::{NO_DEVICE_SELECT, check_driver, drivers};
use painter::Painter;
use swapchain::Swapchain;
use window::Window;

/// Runs as a client of the compositor that the environment names.
pub fn run(mut setup: Setup, fullscreen: bool) -> Result<()> {
    let layer = enable_layer()?;
    let mut window = Window::open(fullscreen)?;
    let gpu = Gpu::new(&window)?;
    // The loader has the library open by now, and a signal can no longer leave its files behind.
    drop(layer);
    do_without_what_is_missing(&mut setup, &gpu);
    let swapchain = Swapchain::new(&gpu, window.size, &setup)?;
    let painter = Painter::new(&gpu, swapchain.format, swapchain.size)?;
    let game = Game::new(&gpu, &mut window, &setup)?;
    match setup.strategy {
        Strategy::Framegen => framegen::run(&gpu, game, swapchain, painter),
        _ => paced::run(game, swapchain, painter),
    }
}

/// Brings this binary's layer along, so that the client is the same whoever started it.
fn enable_layer() -> Result<StagedLayer> {
    let folder = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|folder| folder.is_dir());
    let (layer, mut variables) = (StagedLayer::new(&folder.unwrap_or_else(env::temp_dir))?, Command::new(""));
    layer.enable(&mut variables);
    for (name, value) in variables.get_envs() {
        // SAFETY: the client has started no thread yet.
        unsafe { env::set_var(name, value.unwrap_or_default()) };
    }
    Ok(layer)
}

fn do_without_what_is_missing(setup: &mut Setup, gpu: &Gpu) {
    const REMEDY: &str = "flipscope's compositor and layer provide it";
    if !gpu.has_display_timing && setup.pacer(Refresh::default()).uses_targets() {
        eprintln!("flipscope: running unpaced, as there is no VK_GOOGLE_display_timing here; {REMEDY}");
        setup.strategy = Strategy::None;
    }
    if !gpu.has_present_wait && (setup.strategy == Strategy::Waitable || setup.max_frame_latency.is_some()) {
        eprintln!(
            "flipscope: running with no latency limit, as there is no VK_KHR_present_wait here; {REMEDY}"
        );
    }
}
