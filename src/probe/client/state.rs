//! The client's state, and the event handlers that update it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use wayland_client::protocol::{
    wl_buffer, wl_callback, wl_compositor, wl_registry, wl_shm, wl_shm_pool, wl_subcompositor, wl_subsurface,
    wl_surface,
};
use wayland_client::{Connection, Dispatch, QueueHandle, delegate_noop};
use wayland_protocols::wp::commit_timing::v1::client::{wp_commit_timer_v1, wp_commit_timing_manager_v1};
use wayland_protocols::wp::fifo::v1::client::{wp_fifo_manager_v1, wp_fifo_v1};
use wayland_protocols::wp::presentation_time::client::wp_presentation;
use wayland_protocols::wp::tearing_control::v1::client::{
    wp_tearing_control_manager_v1, wp_tearing_control_v1,
};

use super::ShmSurface;
use super::toplevel::{self, ToplevelHandler, delegate_toplevel};
use crate::timing::Time;

/// Set to the time at which a `wl_callback` was done.
pub type CallbackTime = Arc<OnceLock<Time>>;

/// What the compositor's events have reported so far.
#[derive(Default)]
pub struct ClientState {
    /// The name and version of each global, by interface.
    pub globals: HashMap<String, (u32, u32)>,
    clock: Option<libc::clockid_t>,
    /// The size that the latest configure suggested, in which 0 leaves that side to the client.
    pub suggested_size: (i32, i32),
    /// How many times animated surfaces have redrawn in response to a frame callback.
    pub redraws: u64,
}

impl ClientState {
    /// The time on the compositor's presentation clock.
    /// <https://wayland.app/protocols/presentation-time#wp_presentation:event:clock_id>
    pub(super) fn now(&self) -> Time {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointer is to a live timespec. An unknown clock only fails, and reads as 0.
        unsafe { libc::clock_gettime(self.clock.unwrap_or(libc::CLOCK_MONOTONIC), &mut time) };
        Time::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    }
}

/// Implements `Dispatch` for one interface and user data, with a short signature.
macro_rules! on_event {
    ($interface:ty, $data:ty, |$state:pat_param, $proxy:pat_param, $event:ident, $value:pat_param, $handle:pat_param| $body:expr) => {
        impl Dispatch<$interface, $data> for ClientState {
            fn event(
                $state: &mut Self,
                $proxy: &$interface,
                $event: <$interface as wayland_client::Proxy>::Event,
                $value: &$data,
                _: &Connection,
                $handle: &QueueHandle<Self>,
            ) {
                $body
            }
        }
    };
}
pub(super) use on_event;

on_event!(wl_registry::WlRegistry, (), |state, _, event, _, _| {
    if let wl_registry::Event::Global { name, interface, version } = event {
        state.globals.insert(interface, (name, version));
    }
});

on_event!(wl_callback::WlCallback, CallbackTime, |state, _, _done, done_at, _| {
    let _ = done_at.set(state.now());
});

on_event!(wl_callback::WlCallback, ShmSurface, |state, _, _done, surface, _| {
    state.redraws += 1;
    surface.animate();
});

on_event!(wp_presentation::WpPresentation, (), |state, _, event, _, _| {
    if let wp_presentation::Event::ClockId { clk_id } = event {
        state.clock = Some(clk_id as libc::clockid_t);
    }
});

impl ToplevelHandler for ClientState {
    fn toplevel_configure(&mut self, size: (i32, i32), _: bool) {
        self.suggested_size = size;
    }
}

delegate_toplevel!(ClientState);

delegate_noop!(ClientState: ignore wl_buffer::WlBuffer);
delegate_noop!(ClientState: ignore wl_shm::WlShm);
delegate_noop!(ClientState: ignore wl_surface::WlSurface);
delegate_noop!(ClientState: wl_compositor::WlCompositor);
delegate_noop!(ClientState: wl_shm_pool::WlShmPool);
delegate_noop!(ClientState: wl_subcompositor::WlSubcompositor);
delegate_noop!(ClientState: wl_subsurface::WlSubsurface);
delegate_noop!(ClientState: wp_commit_timer_v1::WpCommitTimerV1);
delegate_noop!(ClientState: wp_commit_timing_manager_v1::WpCommitTimingManagerV1);
delegate_noop!(ClientState: wp_fifo_manager_v1::WpFifoManagerV1);
delegate_noop!(ClientState: wp_fifo_v1::WpFifoV1);
delegate_noop!(ClientState: wp_tearing_control_manager_v1::WpTearingControlManagerV1);
delegate_noop!(ClientState: wp_tearing_control_v1::WpTearingControlV1);
