//! Chooses and opens a backend.

use anyhow::bail;

use super::headless::Headless;
use super::{Backend, Options};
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

pub struct Opened {
    pub backend: Box<dyn Backend>,
    pub renderer: Renderer,
    pub name: &'static str,
    /// Why `auto` chose it.
    pub reason: Option<String>,
}

pub fn open(choice: BackendChoice, options: &Options) -> anyhow::Result<Opened> {
    match choice {
        BackendChoice::Kms | BackendChoice::Nested => bail!("this backend is not built yet"),
        _ => {
            let (backend, renderer) = Headless::open(options)?;
            Ok(Opened { backend: Box::new(backend), renderer, name: "headless", reason: None })
        }
    }
}
