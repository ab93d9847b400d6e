//! The client's side of flipscope_x11_v1: a Wayland surface that the compositor shows in place of an X window.

use std::ffi::c_void;
use std::sync::{Arc, Mutex};

use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_registry::WlRegistry;
use wayland_client::protocol::wl_surface::{self, WlSurface};
use wayland_client::{Connection, Dispatch, Proxy, QueueHandle, delegate_noop};

use super::{CompositorConnection, HANDSHAKE_TIMEOUT, ProtocolState};
use crate::layer::lock;
use crate::protocol::client::flipscope_stand_in_v1::{self as stand_in, FlipscopeStandInV1};
use crate::protocol::client::flipscope_x11_v1::{self as x11, FlipscopeX11V1};
use crate::sys::now;

/// The globals that a stand-in needs. They are bound only on the layer's own connection, and only when needed.
#[derive(Default)]
pub struct X11Globals {
    compositor_name: Option<u32>,
    x11_name: Option<(WlRegistry, u32)>,
    bound: Option<(WlCompositor, FlipscopeX11V1)>,
    display: Option<u32>,
}

impl X11Globals {
    pub(super) fn note_global(&mut self, registry: &WlRegistry, name: u32, interface: &str) {
        if interface == WlCompositor::interface().name {
            self.compositor_name = Some(name);
        } else if interface == FlipscopeX11V1::interface().name {
            self.x11_name = Some((registry.clone(), name));
        }
    }

    pub(super) fn is_offered(&self) -> bool {
        self.x11_name.is_some()
    }
}

/// What the compositor last said of the window.
#[derive(Clone, Copy, Default)]
pub struct WindowState {
    pub size: (u32, u32),
    pub is_usable: bool,
}

type SharedWindowState = Arc<Mutex<Option<WindowState>>>;

pub struct StandIn {
    pub surface: WlSurface,
    pub role: FlipscopeStandInV1,
    window_state: SharedWindowState,
}

impl StandIn {
    pub fn window_state(&self) -> WindowState {
        lock(&self.window_state).unwrap_or_default()
    }
}

impl CompositorConnection {
    /// The number of the compositor's X display, if it has one.
    pub fn x11_display(&self) -> Option<u32> {
        let is_new = self.with_state(|ProtocolState { x11, queue, .. }| {
            let ((registry, name), compositor) = x11.x11_name.as_ref().zip(x11.compositor_name)?;
            let version = wl_surface::REQ_DAMAGE_BUFFER_SINCE;
            let bind = || (registry.bind(compositor, version, queue, ()), registry.bind(*name, 1, queue, ()));
            x11.bound.get_or_insert_with(bind);
            Some(x11.display.is_none())
        })?;
        if is_new {
            self.round_trip();
        }
        self.with_state(|state| state.x11.display)
    }

    /// Waits for the window's state. If a server grab holds that up, the stand-in is not usable until it comes.
    pub fn create_stand_in(&self, window: u32) -> Option<StandIn> {
        let window_state = SharedWindowState::default();
        let (surface, role) = self.with_state(|ProtocolState { x11, queue, .. }| {
            let (compositor, x11) = x11.bound.as_ref()?;
            let surface = compositor.create_surface(queue, ());
            let role = x11.get_stand_in(&surface, window, queue, window_state.clone());
            Some((surface, role))
        })?;
        let _ = self.wait(now() + HANDSHAKE_TIMEOUT, |_| *lock(&window_state));
        Some(StandIn { surface, role, window_state })
    }

    pub fn wl_display(&self) -> *mut c_void {
        self.connection.backend().display_ptr().cast()
    }
}

delegate_noop!(ProtocolState: WlCompositor);
delegate_noop!(ProtocolState: ignore WlSurface);

impl Dispatch<FlipscopeX11V1, ()> for ProtocolState {
    fn event(
        state: &mut Self,
        _: &FlipscopeX11V1,
        event: x11::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let x11::Event::Display { number } = event;
        state.x11.display = Some(number);
    }
}

impl Dispatch<FlipscopeStandInV1, SharedWindowState> for ProtocolState {
    fn event(
        _: &mut Self,
        _: &FlipscopeStandInV1,
        event: stand_in::Event,
        window_state: &SharedWindowState,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let stand_in::Event::Configure { width, height, usable } = event;
        *lock(window_state) = Some(WindowState { size: (width, height), is_usable: usable != 0 });
    }
}
