//! Chooses and opens a backend.

use std::{env, fs};

use anyhow::bail;

use super::headless::Headless;
use super::kms::Kms;
use super::nested::Nested;
use super::{Backend, BackendOptions};
use crate::record::{Fallback, FallbackKind};
use crate::render::Renderer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum BackendChoice {
    /// Nested in a Wayland session, KMS on a VT, else headless
    #[default]
    Auto,
    /// A real display, from a TTY
    Kms,
    /// A window of the desktop's compositor
    Nested,
    /// A simulated display
    Headless,
}

pub struct OpenedBackend {
    pub backend: Box<dyn Backend>,
    pub renderer: Renderer,
    pub name: &'static str,
    /// Why `--backend auto` chose this backend.
    pub reason: Option<String>,
    pub fallbacks: Vec<Fallback>,
}

fn opened(name: &'static str, (backend, renderer): (impl Backend + 'static, Renderer)) -> OpenedBackend {
    let fallbacks = backend.fallbacks(&renderer).into_iter().chain(renderer.fallback()).collect();
    OpenedBackend { backend: Box::new(backend), renderer, name, reason: None, fallbacks }
}

/// Each given option that only one backend supports, with that backend and its name.
fn required_backends(
    options: &BackendOptions,
) -> impl Iterator<Item = (String, BackendChoice, &'static str)> {
    let faults = options.injections.iter().filter(|injection| injection.needs_simulated_display());
    let kms_flags =
        [options.device.as_ref().map(|_| "--device"), options.connector.as_ref().map(|_| "--connector")];
    let needs_kms = kms_flags.into_iter().flatten().map(|flag| (flag.to_owned(), BackendChoice::Kms, "kms"));
    let needs_headless =
        faults.map(|fault| (format!("--inject {fault}"), BackendChoice::Headless, "headless"));
    needs_kms.chain(needs_headless)
}

pub fn open(choice: BackendChoice, options: &BackendOptions) -> anyhow::Result<OpenedBackend> {
    let conflict =
        required_backends(options).find(|&(_, needed, _)| choice != BackendChoice::Auto && choice != needed);
    if let Some((option, _, name)) = conflict {
        bail!("{option} works only with --backend {name}");
    }
    match choice {
        BackendChoice::Auto => open_auto(options),
        BackendChoice::Kms => Ok(opened("kms", Kms::open(options)?)),
        BackendChoice::Nested if options.arr.is_some() => {
            bail!("the host decides when a window is shown, so --arr needs --backend headless or kms")
        }
        BackendChoice::Nested => Ok(opened("nested", Nested::open(options)?)),
        BackendChoice::Headless => Ok(opened("headless", Headless::open(options)?)),
    }
}

fn open_auto(options: &BackendOptions) -> anyhow::Result<OpenedBackend> {
    let with_reason = |opened, reason: String| OpenedBackend { reason: Some(reason), ..opened };
    if let Some((option, needed, _)) = required_backends(options).next() {
        return Ok(with_reason(open(needed, options)?, format!("{option} was given")));
    }
    let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    let preferred = if is_set("WAYLAND_DISPLAY") || is_set("WAYLAND_SOCKET") {
        Some((BackendChoice::Nested, "this is a Wayland session"))
    } else {
        is_on_vt().then_some((BackendChoice::Kms, "this is a text console"))
    };
    let Some((choice, reason)) = preferred else {
        let reason = "this is neither a Wayland session nor a text console".to_owned();
        return Ok(with_reason(open(BackendChoice::Headless, options)?, reason));
    };
    match open(choice, options) {
        Ok(opened) => Ok(with_reason(opened, reason.to_owned())),
        // The user is at the monitor and asked something of it, so showing nothing would be no answer.
        Err(error) if choice == BackendChoice::Kms && options.arr.is_some() => Err(error),
        Err(error) => {
            let mut headless = open(BackendChoice::Headless, options)?;
            let detail = format!("nothing is shown, and the display is simulated: {reason}, but {error:#}");
            headless.fallbacks.insert(0, FallbackKind::NoDisplay.because(detail));
            Ok(headless)
        }
    }
}

/// Whether the controlling terminal is a virtual terminal, or logind says that the session is a text one on a VT.
fn is_on_vt() -> bool {
    const VT_MAJOR: u64 = 4;
    const TERMINAL_FIELD: usize = 4;
    let stat = fs::read("/proc/self/stat").unwrap_or_default();
    let terminal = crate::sys::process::stat_field(&stat, TERMINAL_FIELD).unwrap_or(0) as u64;
    let is_vt = terminal >> 8 == VT_MAJOR && (1..64).contains(&(terminal & 0xff));
    let is_text_session =
        env::var_os("XDG_VTNR").is_some() && env::var("XDG_SESSION_TYPE").is_ok_and(|kind| kind == "tty");
    (is_vt || is_text_session) && env::var_os("DISPLAY").is_none()
}
