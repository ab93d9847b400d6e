//! `flipscope doctor`. It only looks: it takes no seat and sets no mode.

use std::env;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use rustix::fs::{Access, access};

use crate::backend::{self, Card};
use crate::render::{Gpu, Renderer, RendererChoice};
use crate::{demo, session};

const EXAMPLES: &str = "\
It exits with 1 if there is no Vulkan driver. Whatever else is missing only rules out a backend or costs accuracy.

Examples:
  flipscope doctor
  VK_DRIVER_FILES=/usr/share/vulkan/icd.d/lvp_icd.json flipscope doctor";

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES)]
pub struct DoctorArgs {}

/// What there is, or what is missing and how to mend it.
type Finding = Result<String, String>;

impl DoctorArgs {
    pub fn execute(&self) -> anyhow::Result<ExitCode> {
        // SAFETY: no thread has been started yet.
        unsafe { env::set_var(demo::NO_DEVICE_SELECT, "1") };
        // Each line is out before the next check, as a broken driver may take the process with it.
        tell("Desktop", desktop());
        tell("Seat", seat());
        let cards = Card::paths();
        if cards.is_empty() {
            let remedy = "load your GPU's kernel driver, or give the container /dev/dri";
            tell("DRM device", Err(format!("none in /dev/dri, so --backend kms is out; {remedy}")));
        }
        cards.iter().for_each(|path| _ = tell("DRM device", card(path)));
        tell("Render node", render_node());
        let has_vulkan =
            tell("Vulkan", demo::drivers().map(|all| all.join("; ")).map_err(|error| error.to_string()));
        tell("Real time", real_time());
        Ok(ExitCode::from(u8::from(!has_vulkan)))
    }
}

/// Returns whether all is well.
fn tell(subject: &str, finding: Finding) -> bool {
    let (Ok(text) | Err(text)) = &finding;
    let (mark, text) = match text.split_once("; ").filter(|_| finding.is_err()) {
        Some((lack, remedy)) => ("no", format!("{lack}\n{:18}To mend: {remedy}", "")),
        None => (if finding.is_ok() { "yes" } else { "no" }, text.clone()),
    };
    // A reader that has had enough is no error.
    let _ = writeln!(std::io::stdout(), "{subject:<13}{mark:<5}{text}");
    finding.is_ok()
}

fn desktop() -> Finding {
    let Some(name) = env::var_os("WAYLAND_DISPLAY").filter(|name| !name.is_empty()) else {
        return Err(
            "WAYLAND_DISPLAY is not set, so --backend nested is out; start flipscope in a Wayland session"
                .to_owned(),
        );
    };
    match backend::host_has_presentation_time().map_err(|error| error.to_string())? {
        true => Ok(format!("{} tells when frames are shown", name.display())),
        false => Err(format!(
            "{} has no wp_presentation, so nested flip times are estimates; use --backend kms from a text console",
            name.display()
        )),
    }
}

fn seat() -> Finding {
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
        _ => Err(
            "none, so --backend kms is out; log in at the machine's own console, or install and start seatd"
                .to_owned(),
        ),
    }
}

fn card(path: &Path) -> Finding {
    let name = path.display();
    let (connectors, card) =
        Card::peek(path).and_then(|card| Ok((card.connectors(false)?, card))).map_err(|error| {
            format!(
                "cannot read {name} ({error}); log in at the machine's own console, or join the video group"
            )
        })?;
    let lit: Vec<_> = connectors.iter().filter(|it| it.is_connected()).map(|it| it.name.as_str()).collect();
    let name = format!("{name} ({})", card.driver);
    match (card.is_atomic, lit.is_empty()) {
        (false, _) => {
            Err(format!("{name} has no atomic modesetting; use a newer kernel, or --backend nested"))
        }
        (true, true) => Err(format!("{name} has no monitor; connect one to use it with --backend kms")),
        (true, false) => Ok(format!("{name} drives {}, as `flipscope outputs` details", lit.join(", "))),
    }
}

fn render_node() -> Finding {
    let Some(device) = Gpu::open_render_node(None) else {
        return Err(match Gpu::nodes("renderD").first() {
            Some(path) => format!("you may not open {}; join the render group, and log in again", path.display()),
            None => "none, so apps can only draw on the CPU; load your GPU's kernel driver, or give the container /dev/dri".to_owned(),
        });
    };
    let mesa = "install libegl1, libgles2 and your GPU's driver, which for most is in libgl1-mesa-dri";
    let renderer = Renderer::new(RendererChoice::Gles, Some(device));
    let renderer = renderer
        .map_err(|error| format!("{}; {mesa}", error.to_string().split("; ").next().unwrap_or_default()))?;
    let name = renderer.gpu().and_then(|gpu| gpu.node.dev_path()).unwrap_or_default();
    match renderer.gpu().is_some_and(|gpu| gpu.is_software) {
        true => Err(format!("GLES on {} runs on the CPU; {mesa}", name.display())),
        false => Ok(format!("GLES runs on {}", name.display())),
    }
}

fn real_time() -> Finding {
    match session::request_real_time() {
        true => Ok("the compositor may use SCHED_FIFO".to_owned()),
        false => Err("SCHED_FIFO is not permitted, so a busy machine wakes the compositor late; \
             add \"YOUR-NAME - rtprio 10\" to /etc/security/limits.conf and log in again, or give the container \
             CAP_SYS_NICE"
            .to_owned()),
    }
}
