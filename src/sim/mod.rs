//! A modelled app, GPU and swapchain against the compositor's own scheduler, in virtual time.

mod app;
mod compositor;
mod framegen;
pub mod sweep;
#[cfg(test)]
mod tests;
mod world;

use anyhow::Result;

use crate::pacer::Strategy;
use crate::record::{Entry, Header, Mode, Source, Surface};
use crate::scenario::inject::Injection;
use crate::scenario::workload::Setup;
use crate::timing::{Span, Time};
use world::World;

/// Not the clock's origin, where a time of zero would read as "none".
const START: Time = Time::from_nanos(1_000_000_000);
const SURFACE: u64 = 1;

/// Everything beneath the app.
#[derive(Clone, Debug)]
pub struct System {
    pub mode: Mode,
    /// Acquire returns at once and the GPU waits for the image, as on Android and DXGI.
    pub async_acquire: bool,
    /// How long composition takes.
    pub compose: Span,
    pub latch_lead: Option<Span>,
    /// The compositor takes a frame, and frees the one before, this long before the flip.
    pub latch_early: Span,
    /// How long after its flip a timing record reaches the app.
    pub feedback_delay: Span,
    pub injections: Vec<Injection>,
}

/// Receives the recording, after its header.
pub type Sink<'a> = &'a mut dyn FnMut(&Entry) -> Result<()>;

pub fn header(system: &System) -> Header {
    Header { output: "simulated".to_owned(), ..Header::new("sim", Source::Simulated, system.mode, START) }
}

/// Runs the app until its last frame has been answered, and returns when that was.
pub fn run(setup: &Setup, system: &System, sink: Sink) -> Result<Time> {
    let app = "flipscope-sim".to_owned();
    sink(&Entry::Surface(Surface { id: SURFACE, app, images: Some(setup.images), ..Surface::default() }))?;
    let mut world = World::new(setup, system, sink);
    match setup.strategy {
        Strategy::Framegen => framegen::run(&mut world, setup)?,
        _ => app::run(&mut world, setup, system)?,
    }
    world.finish()
}
