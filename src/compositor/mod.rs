//! The Wayland compositor: it turns requests into commits for the scheduler, and the scheduler's steps into flips.

mod answers;
mod callbacks;
mod clients;
mod commits;
mod fences;
mod flood;
mod input;
mod layout;
mod limits;
mod overlays;
mod presenter;
mod protocols;
mod server;
mod surface;
mod update;
mod windows;

use calloop::LoopHandle;
use wayland_server::DisplayHandle;

pub use self::protocols::WhatIf;
pub use self::server::{Server, Settings};
use crate::backend::{Backend, OutputInfo};
use crate::recorder::Recorder;
use crate::render::{Renderer, Scene};
use crate::scheduler::Scheduler;

/// The state that every handler is given. Each file here adds the methods of its own job.
struct Compositor {
    display: DisplayHandle,
    events: LoopHandle<'static, Self>,
    protocols: protocols::Protocols,
    wl_output: smithay::output::Output,
    what_if: WhatIf,
    /// Each client holds a clone. The backend's own `with_all_clients` never returns under libwayland.
    client_count: std::sync::Arc<()>,

    surfaces: surface::Surfaces,
    flood: flood::Flood,
    fences: fences::Fences,
    callbacks: callbacks::Callbacks,
    scheduler: Scheduler<answers::Reply>,
    presenter: presenter::Presenter,

    windows: windows::Windows,
    overlays: overlays::Overlays,
    input: input::Seat,
    scene: Scene,
    /// Whether the scene's stack is up to date.
    is_arranged: bool,
    /// How many of the scene's layers, from the bottom, take input.
    input_layers: usize,

    output: OutputInfo,
    backend: Box<dyn Backend>,
    renderer: Renderer,
    recorder: Recorder,

    is_asked_to_quit: bool,
    is_interrupted: bool,
    /// An error in an event's handler, which ends the session.
    failure: Option<anyhow::Error>,
}

impl Compositor {
    fn flush_clients(&mut self) {
        // libwayland frees a client that cannot take its events, which must not be the one that it is dispatching.
        if !self.flood.is_in_batch() {
            let _ = self.display.flush_clients();
        }
    }
}
