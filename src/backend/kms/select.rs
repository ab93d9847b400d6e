//! Chooses the DRM device and the connector to use.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};

use super::card::{Card, Connector};
use super::quirks::NVIDIA;
use super::seat::KmsSeat;
use crate::backend::BackendOptions;
use crate::record::{Fallback, FallbackKind};

/// Has a folder for each loaded kernel module.
pub const MODULES: &str = "/sys/module";

/// The devices to try, starting with the one that showed the boot screen.
pub fn candidate_paths(options: &BackendOptions) -> anyhow::Result<Vec<PathBuf>> {
    let mut paths = match &options.device {
        None => Card::paths(),
        Some(given) => {
            let found =
                given.canonicalize().or_else(|_| PathBuf::from("/dev/dri").join(given).canonicalize());
            vec![found.map_err(|_| {
                anyhow!("there is no DRM device {}; see `flipscope outputs`", given.display())
            })?]
        }
    };
    if paths.is_empty() {
        let remedy =
            missing_nvidia_module(Path::new(MODULES)).unwrap_or("use --backend headless or --backend nested");
        bail!("there is no DRM device in /dev/dri; {remedy}");
    }
    paths.sort_by_key(|path| !Card::is_boot_card(path));
    Ok(paths)
}

/// Opens the first card that has a suitable connector.
pub fn open_card(
    seat: &mut KmsSeat,
    paths: &[PathBuf],
    options: &BackendOptions,
) -> anyhow::Result<((Card, Connector), Option<Fallback>)> {
    let mut open = |path: &Path| {
        let card = Card::new(seat.open_device(path).context("the seat will not open it")?, path)
            .context("it is not a DRM device")?;
        anyhow::ensure!(card.is_atomic, "{}", why_not_atomic(&card.driver));
        let connectors = card.connectors(true).context("it cannot drive a display")?;
        Ok((card.driver.clone(), (card, choose_connector(connectors, options, None)?)))
    };
    let attempts = paths
        .iter()
        .map(|path| open(path).map_err(|error: anyhow::Error| format!("{}: {error:#}", path.display())));
    choose_card(attempts, missing_nvidia_module(Path::new(MODULES)))
}

/// Takes each card's driver and what was opened, or why it cannot be used. The firmware's framebuffer is the last choice,
/// because it is left only if a GPU's own driver does not drive the display.
pub(super) fn choose_card<T>(
    attempts: impl Iterator<Item = Result<(String, T), String>>,
    other_reason: Option<&str>,
) -> anyhow::Result<(T, Option<Fallback>)> {
    let mut reasons = Vec::new();
    let mut firmware = None;
    for attempt in attempts {
        match attempt {
            Ok((driver, card)) if is_firmware_framebuffer(&driver) => {
                firmware = firmware.or(Some((driver, card)))
            }
            Ok((_, card)) => return Ok((card, None)),
            Err(reason) => reasons.push(reason),
        }
    }
    reasons.extend(other_reason.map(str::to_owned));
    let Some((driver, card)) = firmware else { bail!("{}; see `flipscope outputs`", reasons.join("; ")) };
    if reasons.is_empty() {
        reasons.push("load your GPU's kernel driver".to_owned());
    }
    let detail = format!("{driver} only copies frames to the firmware's framebuffer; {}", reasons.join("; "));
    Ok((card, Some(FallbackKind::FirmwareFramebuffer.because(detail))))
}

pub fn is_firmware_framebuffer(driver: &str) -> bool {
    ["simpledrm", "efidrm", "vesadrm", "ofdrm"].contains(&driver)
}

/// The problem and, after a semicolon, its remedy. With `modeset=0`, which is the default before release 595, NVIDIA's
/// driver has a card that can only render.
pub fn why_not_atomic(driver: &str) -> String {
    if driver == NVIDIA {
        "NVIDIA's modesetting is off; add nvidia-drm.modeset=1 to the kernel's command line, with nvidia-drm.fbdev=1 \
         from release 545 on, and restart"
            .to_owned()
    } else {
        format!("its driver, {driver}, has no atomic modesetting; use a newer kernel, or --backend nested")
    }
}

/// The problem and its remedy, if NVIDIA's driver is among the kernel's `modules` without the part that makes DRM devices.
pub fn missing_nvidia_module(modules: &Path) -> Option<&'static str> {
    (modules.join("nvidia").exists() && !modules.join("nvidia_drm").exists())
        .then_some("NVIDIA's driver is loaded without nvidia-drm; run `sudo modprobe nvidia-drm modeset=1`")
}

/// The connector that `--connector` names, else `current` while it is connected, else the one that ranks
/// best.
pub fn choose_connector(
    mut connectors: Vec<Connector>,
    options: &BackendOptions,
    current: Option<&str>,
) -> anyhow::Result<Connector> {
    if let Some(wanted) = &options.connector {
        let names: Vec<_> = connectors.iter().map(|connector| connector.name.clone()).collect();
        connectors.retain(|connector| connector.name.eq_ignore_ascii_case(wanted));
        anyhow::ensure!(!connectors.is_empty(), "it has no connector {wanted}, only {}", names.join(", "));
    }
    let connected = connectors.into_iter().filter(Connector::is_connected);
    connected
        .min_by_key(|connector| (Some(&*connector.name) != current, connector.rank()))
        .context("no monitor is connected")
}
