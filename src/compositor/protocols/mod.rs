//! Creates the Wayland globals. Each protocol's handlers are in a file of their own.

mod client_work;
mod commit_timing;
mod data_device;
pub mod dispatch;
mod dmabuf;
mod fifo;
mod flipscope_timing;
mod fractional_scale;
mod output;
mod presentation;
mod registry;
mod seat;
mod subsurface;
mod tearing_control;
mod viewporter;
mod wl_drm;
mod wl_surface;
mod xdg_shell;
mod xdg_wm_base_global;

use std::collections::{HashMap, HashSet};

use smithay::input::SeatState;
use smithay::reexports::wayland_protocols::wp::{
    commit_timing::v1::server::wp_commit_timing_manager_v1::WpCommitTimingManagerV1,
    fifo::v1::server::wp_fifo_manager_v1::WpFifoManagerV1,
    fractional_scale::v1::server::wp_fractional_scale_manager_v1::WpFractionalScaleManagerV1,
    presentation_time::server::wp_presentation::WpPresentation,
    tearing_control::v1::server::wp_tearing_control_manager_v1::WpTearingControlManagerV1,
    viewporter::server::wp_viewporter::WpViewporter,
};
use smithay::wayland::compositor::CompositorState;
use smithay::wayland::output::OutputManagerState;
use smithay::wayland::pointer_constraints::PointerConstraintsState;
use smithay::wayland::relative_pointer::RelativePointerManagerState;
use smithay::wayland::selection::data_device::DataDeviceState;
use smithay::wayland::shell::xdg::XdgShellState;
use smithay::wayland::shell::xdg::decoration::XdgDecorationState;
use smithay::wayland::shm::ShmState;
use wayland_server::DisplayHandle;
use wayland_server::backend::ObjectId;
use wayland_server::protocol::wl_data_source::WlDataSource;

pub use self::dmabuf::{DmabufGlobals, explicit_sync_fallback};
pub use self::flipscope_timing::{SwapchainFrame, WhatIf};
pub use self::output::{advertise_mode, new_output};
pub use self::registry::count_registries;
pub use self::viewporter::Viewport;
use super::Compositor;
use crate::backend::Backend;
use crate::protocol::server::flipscope_timing_manager_v1::FlipscopeTimingManagerV1;
use crate::render::Renderer;
use crate::scheduler::SurfaceId;

/// The state behind the globals.
pub struct ProtocolStates {
    compositor: CompositorState,
    shm: ShmState,
    xdg_shell: XdgShellState,
    pub seats: SeatState<Compositor>,
    data_device: DataDeviceState,
    clipboard_source: Option<WlDataSource>,
    pub dmabuf: DmabufGlobals,
    timing_managers: HashSet<FlipscopeTimingManagerV1>,
    /// How many rectangles each wl_region has been given.
    region_sizes: HashMap<ObjectId, usize>,
    /// The surface of each xdg_surface.
    xdg_surfaces: HashMap<ObjectId, SurfaceId>,
}

impl ProtocolStates {
    pub fn new(display: &DisplayHandle, renderer: &Renderer, backend: &dyn Backend) -> Self {
        display.create_global::<Compositor, WpPresentation, _>(2, ());
        display.create_global::<Compositor, WpCommitTimingManagerV1, _>(1, ());
        display.create_global::<Compositor, WpFifoManagerV1, _>(1, ());
        display.create_global::<Compositor, WpTearingControlManagerV1, _>(1, ());
        display.create_global::<Compositor, FlipscopeTimingManagerV1, _>(4, ());
        OutputManagerState::new_with_xdg_output::<Compositor>(display);
        display.create_global::<Compositor, WpViewporter, _>(1, ());
        display.create_global::<Compositor, WpFractionalScaleManagerV1, _>(1, ());
        XdgDecorationState::new::<Compositor>(display);
        RelativePointerManagerState::new::<Compositor>(display);
        PointerConstraintsState::new::<Compositor>(display);
        Self {
            compositor: CompositorState::new_v6::<Compositor>(display),
            shm: ShmState::new::<Compositor>(display, []),
            xdg_shell: xdg_wm_base_global::new_state(display),
            seats: SeatState::new(),
            data_device: DataDeviceState::new::<Compositor>(display),
            clipboard_source: None,
            dmabuf: DmabufGlobals::new(display, renderer, backend),
            timing_managers: HashSet::new(),
            region_sizes: HashMap::new(),
            xdg_surfaces: HashMap::new(),
        }
    }
}
