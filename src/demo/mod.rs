//! The bundled Vulkan client: a scrolling bar with an adjustable load, paced by any of the pacing strategies.

mod commands;
mod framegen;
mod game;
mod gpu;
mod gpu_load;
mod hitches;
mod paced;
mod painter;
mod swapchain;
mod timing;
mod window;

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::layer::install::{Purpose, StagedLayer};
use crate::pacer::Strategy;
use crate::scenario::workload::AppSetup;
use crate::timing::Refresh;
use game::Game;
use gpu::Gpu;
pub use gpu::{NO_DEVICE_SELECT, check_driver, drivers};
use painter::Painter;
use swapchain::Swapchain;
use window::DemoWindow;

/// Runs as a client of the compositor that the environment names.
pub fn run(mut setup: AppSetup, fullscreen: bool, has_hitches: bool) -> Result<()> {
    let layer = enable_layer()?;
    let mut window = DemoWindow::open(fullscreen)?;
    let gpu = Gpu::new(&window)?;
    // The loader has opened the library, so its files are removed here, where a later signal cannot leave
    // them behind.
    drop(layer);
    fall_back_for_missing_extensions(&mut setup, &gpu);
    let swapchain = Swapchain::new(&gpu, window.size, &setup)?;
    let painter = Painter::new(&gpu, swapchain.format, swapchain.size)?;
    if has_hitches {
        hitches::announce();
    }
    let game = Game::new(&mut window, &setup, if has_hitches { &hitches::HITCHES } else { &[] });
    match setup.strategy {
        Strategy::Framegen => framegen::run(&gpu, game, swapchain, painter),
        _ => paced::run(&gpu, game, swapchain, painter),
    }
}

/// Enables the layer that is embedded in this binary, so that the demo behaves the same however it was
/// started.
fn enable_layer() -> Result<StagedLayer> {
    let folder = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|folder| folder.is_dir());
    let layer = StagedLayer::new(&folder.unwrap_or_else(env::temp_dir), Purpose::Run)?;
    // The command is never run; it only collects the environment variables that enable the layer.
    let mut command = Command::new("");
    layer.enable(&mut command);
    for (name, value) in command.get_envs() {
        // SAFETY: the client has started no thread yet.
        unsafe { env::set_var(name, value.unwrap_or_default()) };
    }
    Ok(layer)
}

fn fall_back_for_missing_extensions(setup: &mut AppSetup, gpu: &Gpu) {
    const HINT: &str = "flipscope's compositor and layer provide it";
    if !gpu.has_display_timing && setup.pacer(Refresh::default()).uses_targets() {
        eprintln!("flipscope: running unpaced, as there is no VK_GOOGLE_display_timing here; {HINT}");
        setup.strategy = Strategy::None;
    }
    if !gpu.has_present_wait && (setup.strategy == Strategy::Waitable || setup.max_frame_latency.is_some()) {
        eprintln!(
            "flipscope: running with no latency limit, as there is no VK_KHR_present_wait here; {HINT}"
        );
    }
}
