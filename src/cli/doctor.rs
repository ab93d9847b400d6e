//! `flipscope doctor`: checks what the machine supports. Only `--self-test` takes a seat or sets a mode.

use std::env;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use rustix::fs::{Access, access};

use super::self_test::SelfTestArgs;
use super::stdio;
use crate::backend::{self, Card};
use crate::layer::install;
use crate::proxy::Desktop;
use crate::render::{Gpu, Renderer, RendererChoice};
use crate::report::format::escape_control;
use crate::x11::INSTALL_XWAYLAND;
use crate::{demo, session};

const EXAMPLES: &str = "\
It exits with 1 if there is no Vulkan driver, or if a check of the self-test fails. Anything else that is missing only \
rules out a backend or reduces accuracy.

Examples:
  flipscope doctor
  flipscope doctor --self-test
  VK_LOADER_DRIVERS_SELECT='lvp*' flipscope doctor";

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES)]
pub struct DoctorArgs {
    #[command(flatten)]
    self_test: SelfTestArgs,
}

/// What is available, or an error of the form "what is missing; how to fix it".
type CheckResult = Result<String, String>;

impl DoctorArgs {
    pub fn execute(&self) -> anyhow::Result<ExitCode> {
        // SAFETY: no thread has been started yet.
        unsafe { env::set_var(demo::NO_DEVICE_SELECT, "1") };
        let mut results = Vec::new();
        // Each result is printed before the next check, because a broken driver may crash the process.
        let mut print_and_keep = |subject, result: &CheckResult| {
            results.push((subject, result.clone().unwrap_or_else(|problem| problem)));
            print_result(subject, result)
        };
        print_and_keep("Desktop", &check_desktop())?;
        print_and_keep("Observe", &check_observe())?;
        print_and_keep("Seat", &check_seat())?;
        let cards = Card::paths();
        if let Some(problem) = backend::missing_nvidia_module(Path::new(backend::MODULES)) {
            print_and_keep("DRM device", &Err(problem.to_owned()))?;
        } else if cards.is_empty() {
            let fix = "load your GPU's kernel driver, or give the container /dev/dri";
            let problem = "none in /dev/dri, so --backend kms is unavailable";
            print_and_keep("DRM device", &Err(format!("{problem}; {fix}")))?;
        }
        for path in &cards {
            print_and_keep("DRM device", &check_card(path))?;
        }
        print_and_keep("Render node", &check_render_node())?;
        let vulkan = demo::drivers().map(|drivers| drivers.join("; ")).map_err(|error| error.to_string());
        print_and_keep("Vulkan", &vulkan)?;
        print_and_keep("Xwayland", &check_xwayland())?;
        if cfg!(target_arch = "x86_64") {
            print_and_keep("32-bit layer", &check_32_bit_layer())?;
        }
        print_and_keep("Real time", &check_real_time())?;
        let has_failed = self.self_test.run_if_asked(&results, vulkan.is_ok())?;
        Ok(ExitCode::from(u8::from(has_failed || vulkan.is_err())))
    }
}

fn print_result(subject: &str, result: &CheckResult) -> anyhow::Result<()> {
    let text = match result {
        Ok(found) => found.clone(),
        Err(message) => match message.split_once("; ") {
            Some((problem, fix)) => format!("{problem}\n{:18}To fix: {fix}", ""),
            None => message.clone(),
        },
    };
    let mark = if result.is_ok() { "yes" } else { "no" };
    stdio::print(format!("{subject:<13}{mark:<5}{text}\n"))
}

fn check_desktop() -> CheckResult {
    let Some(name) = env::var_os("WAYLAND_DISPLAY").filter(|name| !name.is_empty()) else {
        return Err("WAYLAND_DISPLAY is not set, so --backend nested is unavailable; \
             start flipscope in a Wayland session"
            .to_owned());
    };
    match backend::host_has_presentation_time().map_err(|error| error.to_string())? {
        true => Ok(format!("{} supports wp_presentation", name.display())),
        false => Err(format!(
            "{} has no wp_presentation, so nested flip times are estimates; use --backend kms from a text console",
            name.display()
        )),
    }
}

fn check_observe() -> CheckResult {
    let Desktop::Wayland(host) = Desktop::query().map_err(|error| error.to_string())? else {
        return Ok("`flipscope observe` can record Vulkan apps on this X11 desktop".to_owned());
    };
    let notes =
        host.fallbacks.iter().map(|fallback| format!("\n{:18}But {}", "", escape_control(&fallback.detail)));
    Ok(format!("`flipscope observe` can record apps on this desktop{}", notes.collect::<String>()))
}

fn check_seat() -> CheckResult {
    let seatd = PathBuf::from(env::var_os("SEATD_SOCK").unwrap_or_else(|| "/run/seatd.sock".into()));
    let logind = env::var("XDG_SEAT").ok().filter(|seat| !seat.is_empty());
    let logind = logind.filter(|seat| Path::new("/run/systemd/seats").join(seat).exists());
    let socket = seatd.display();
    match (access(&seatd, Access::WRITE_OK), logind) {
        (Ok(()), _) => Ok(format!("seatd, at {socket}")),
        (_, Some(seat)) => Ok(format!("logind's {seat}")),
        _ if seatd.exists() => {
            Err(format!("you may not use {socket}; join the group that owns it, and log in again"))
        }
        _ => Err("none, so --backend kms is unavailable; \
             log in at the machine's own console, or install and start seatd"
            .to_owned()),
    }
}

fn check_card(path: &Path) -> CheckResult {
    let name = path.display();
    let card = Card::open_without_seat(path).map_err(|error| {
        format!("cannot read {name} ({error}); log in at the machine's own console, or join the video group")
    })?;
    let name = format!("{name} ({})", card.driver);
    if !card.is_atomic {
        return Err(format!("{name}: {}", backend::why_not_atomic(&card.driver)));
    }
    if backend::is_firmware_framebuffer(&card.driver) {
        return Err(format!(
            "{name} is the firmware's framebuffer, which has no vblanks; load your GPU's kernel driver, with modesetting on"
        ));
    }
    let connectors = card.connectors(false).unwrap_or_default();
    let connected = connectors.iter().filter(|connector| connector.is_connected());
    let connected: Vec<_> = connected.map(|connector| connector.name.as_str()).collect();
    match connected.is_empty() {
        true => Err(format!("{name} has no monitor; connect one to use it with --backend kms")),
        false => Ok(format!("{name} drives {} (see `flipscope outputs`)", connected.join(", "))),
    }
}

fn check_render_node() -> CheckResult {
    let Some(device) = Gpu::open_render_node(None) else {
        return Err(match Gpu::nodes("renderD").first() {
            Some(path) => format!("you may not open {}; join the render group, and log in again", path.display()),
            None => "none, so apps can only draw on the CPU; load your GPU's kernel driver, or give the container /dev/dri".to_owned(),
        });
    };
    let fix = "install libegl1, libgles2 and your GPU's driver, which for most is in libgl1-mesa-dri";
    let renderer = Renderer::new(RendererChoice::Gles, Some(device));
    let renderer = renderer.map_err(|error| {
        let message = error.to_string();
        let problem = message.split("; ").next().unwrap_or_default();
        format!("{problem}; {fix}")
    })?;
    let name = renderer.gpu().and_then(|gpu| gpu.node.dev_path()).unwrap_or_default();
    match renderer.gpu().is_some_and(|gpu| gpu.is_software()) {
        true => Err(format!("GLES on {} runs on the CPU; {fix}", name.display())),
        false => Ok(format!("GLES runs on {}", name.display())),
    }
}

fn check_xwayland() -> CheckResult {
    let folders = env::var_os("PATH").unwrap_or_default();
    let mut candidates = env::split_paths(&folders).map(|folder| folder.join("Xwayland"));
    match candidates.find(|path| access(path, Access::EXEC_OK).is_ok()) {
        Some(_) => Ok("`flipscope run` can run X11 apps".to_owned()),
        None => Err(format!("not found, so `flipscope run` cannot run X11 apps; {INSTALL_XWAYLAND}")),
    }
}

fn check_32_bit_layer() -> CheckResult {
    match install::has_32_bit_layer() {
        true => Ok("built in, for 32-bit x86 games".to_owned()),
        false => Err("not built in, so a 32-bit game is recorded without the layer; run `rustup target add \
            i686-unknown-linux-gnu`, install gcc-multilib, and build flipscope again"
            .to_owned()),
    }
}

fn check_real_time() -> CheckResult {
    match session::request_real_time() {
        true => Ok("the compositor may use SCHED_FIFO".to_owned()),
        false => Err("SCHED_FIFO is not permitted, so a busy machine wakes the compositor late; \
             add \"YOUR-NAME - rtprio 10\" to /etc/security/limits.conf and log in again, or give the container \
             CAP_SYS_NICE"
            .to_owned()),
    }
}
