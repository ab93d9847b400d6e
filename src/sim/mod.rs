//! Runs a simulated app, GPU and swapchain against the compositor's real scheduler, in virtual time.

mod app;
mod compositor;
mod framegen;
pub mod sweep;
mod system;
#[cfg(test)]
mod tests;

use anyhow::Result;

use crate::pacer::Strategy;
use crate::record::{Entry, Header, Mode, Source, Surface};
use crate::scenario::inject::Injection;
use crate::scenario::workload::AppSetup;
use crate::timing::{Span, Time};
use system::SimulatedSystem;

/// When a simulation starts. It is not zero, because a time of zero means "none".
const START: Time = Time::from_nanos(1_000_000_000);
const SURFACE: u64 = 1;

/// The parameters of everything below the app: the swapchain, the compositor and the display.
#[derive(Clone, Debug)]
pub struct SystemConfig {
    pub mode: Mode,
    /// Acquire returns at once and the GPU waits for the image, as on Android and DXGI.
    pub async_acquire: bool,
    /// How long composition takes.
    pub compose: Span,
    /// A fixed time between the latch and the vblank, instead of the one that the scheduler learns.
    pub latch_lead: Option<Span>,
    /// The compositor latches a frame, and releases the previous one, this long before the flip.
    pub latch_early: Span,
    /// How long after its flip a timing record reaches the app.
    pub feedback_delay: Span,
    pub injections: Vec<Injection>,
}

/// Receives each entry of the recording after the header.
pub type Sink<'a> = &'a mut dyn FnMut(&Entry) -> Result<()>;

pub fn header(config: &SystemConfig) -> Header {
    Header { output: "simulated".to_owned(), ..Header::new("sim", Source::Simulated, config.mode, START) }
}

/// Runs the app until its last frame is presented or discarded, and returns that time.
pub fn run(setup: &AppSetup, config: &SystemConfig, sink: Sink) -> Result<Time> {
    let app = "flipscope-sim".to_owned();
    sink(&Entry::Surface(Surface { id: SURFACE, app, images: Some(setup.images), ..Surface::default() }))?;
    let mut sim = SimulatedSystem::new(setup, config, sink);
    match setup.strategy {
        Strategy::Framegen => framegen::run(&mut sim, setup)?,
        _ => app::run(&mut sim, setup, config)?,
    }
    sim.finish()
}
