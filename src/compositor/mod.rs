//! The Wayland compositor: it turns client requests into commits for the scheduler, and the scheduler's steps into
//! flips.

mod clients;
mod commits;
mod composition_fence;
mod content_update;
mod feedback;
mod fences;
mod frame_callbacks;
mod input;
mod layer_check;
mod layout;
mod leaked_objects;
mod limits;
mod overlays;
mod presenter;
mod protocols;
mod request_flood;
mod server;
mod stalls;
mod surface;
mod surface_description;
mod windows;
mod x11;

use calloop::LoopHandle;
use wayland_server::DisplayHandle;

pub use self::protocols::{WhatIf, explicit_sync_fallback};
pub use self::server::{Server, ServerSettings};
use crate::backend::{Backend, OutputInfo};
use crate::layer::install::LayerCheck;
use crate::recorder::Recorder;
use crate::render::{Renderer, Scene};
use crate::sampler::{OverdueWatch, Sampler};
use crate::scheduler::Scheduler;

/// The state that every handler is given. Each file in this module adds the methods for its own job.
struct Compositor {
    display: DisplayHandle,
    loop_handle: LoopHandle<'static, Self>,
    protocols: protocols::ProtocolStates,
    wl_output: smithay::output::Output,
    what_if: WhatIf,
    /// Each client holds a clone, so the reference count tells how many are connected. wayland-backend's own
    /// `with_all_clients` never returns under libwayland.
    client_count: std::sync::Arc<()>,

    surfaces: surface::Surfaces,
    should_dispatch_clients: bool,
    flood: request_flood::FloodDetector,
    fences: fences::Fences,
    frame_callbacks: frame_callbacks::FrameCallbacks,
    scheduler: Scheduler<feedback::CommitPayload>,
    presenter: presenter::Presenter,
    layer_check: LayerCheck,
    overdue: OverdueWatch,
    sampler: Sampler,

    windows: windows::Windows,
    x11: x11::X11State,
    overlays: overlays::Overlays,
    input: input::InputState,
    scene: Scene,
    /// Whether the scene's elements match the current windows, surfaces and overlays.
    is_layout_valid: bool,
    /// How many of the scene's elements, from the bottom, take input. The rest are overlays.
    input_element_count: usize,

    output: OutputInfo,
    backend: Box<dyn Backend>,
    renderer: Renderer,
    recorder: Recorder,

    is_quit_requested: bool,
    received_signals: Vec<calloop::signals::Signal>,
    /// The first error from an event handler, which ends the session.
    fatal_error: Option<anyhow::Error>,
}

impl Compositor {
    fn flush_clients(&mut self) {
        // Flushing frees any client that cannot take its events, which is unsafe while libwayland is dispatching it.
        if !self.flood.is_in_batch() {
            let _ = self.display.flush_clients();
        }
    }
}
