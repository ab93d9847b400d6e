//! The client side of xdg-shell: makes a `wl_surface` a toplevel window, and handles ping, configure and close.
//!
//! The integration tests and the benchmarks include this file too, so it imports nothing from the crate.
//! <https://wayland.app/protocols/xdg-shell#xdg_surface>

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, QueueHandle};
use wayland_protocols::xdg::shell::client::xdg_surface::{self, XdgSurface};
use wayland_protocols::xdg::shell::client::xdg_toplevel::{self, State, XdgToplevel};
use wayland_protocols::xdg::shell::client::xdg_wm_base::{self, XdgWmBase};

/// What a client's state does with the events of its toplevels.
pub trait ToplevelHandler {
    /// Whether the client acknowledges each configure itself, with [`Toplevel::ack_configure`], rather than
    /// having it acknowledged on arrival.
    const DEFERS_ACK: bool = false;

    /// The compositor suggests a size, in which 0 leaves that side to the client.
    /// <https://wayland.app/protocols/xdg-shell#xdg_toplevel:event:configure>
    fn toplevel_configure(&mut self, size: (i32, i32), is_maximised_or_fullscreen: bool);

    /// A configure sequence is complete, so the suggested size applies.
    /// <https://wayland.app/protocols/xdg-shell#xdg_surface:event:configure>
    fn surface_configure(&mut self) {}

    /// The user wants the window closed.
    /// <https://wayland.app/protocols/xdg-shell#xdg_toplevel:event:close>
    fn close(&mut self) {}
}

/// The role objects of a toplevel window. Dropping this does not destroy them.
pub struct Toplevel {
    pub xdg_surface: XdgSurface,
    pub xdg_toplevel: XdgToplevel,
    data: XdgSurfaceData,
}

impl Toplevel {
    /// Gives `surface` the toplevel role. The caller then commits it without a buffer, and waits until it
    /// [is configured](Self::is_configured) before attaching one.
    pub fn new<S>(
        wm_base: &XdgWmBase,
        surface: &WlSurface,
        app_id: &str,
        title: &str,
        handle: &QueueHandle<S>,
    ) -> Self
    where
        S: Dispatch<XdgSurface, XdgSurfaceData> + Dispatch<XdgToplevel, ()> + 'static,
    {
        let data = XdgSurfaceData::default();
        let xdg_surface = wm_base.get_xdg_surface(surface, handle, data.clone());
        let xdg_toplevel = xdg_surface.get_toplevel(handle, ());
        xdg_toplevel.set_app_id(app_id.to_owned());
        xdg_toplevel.set_title(title.to_owned());
        Self { xdg_surface, xdg_toplevel, data }
    }

    /// Asks for exactly this size, which also keeps a tiling desktop from rearranging its other windows.
    pub fn set_fixed_size(&self, (width, height): (i32, i32)) {
        self.xdg_toplevel.set_min_size(width, height);
        self.xdg_toplevel.set_max_size(width, height);
    }

    /// Whether the first configure has arrived.
    pub fn is_configured(&self) -> bool {
        self.data.lock().is_configured
    }

    /// Acknowledges the latest configure. Returns false if that has been done already.
    /// <https://wayland.app/protocols/xdg-shell#xdg_surface:request:ack_configure>
    pub fn ack_configure(&self) -> bool {
        let Some(serial) = self.data.lock().unacked_serial.take() else { return false };
        self.xdg_surface.ack_configure(serial);
        true
    }
}

#[derive(Default)]
struct ConfigureState {
    is_configured: bool,
    unacked_serial: Option<u32>,
}

/// The user data of an `xdg_surface`, shared with its [`Toplevel`].
#[derive(Clone, Default)]
pub struct XdgSurfaceData(Arc<Mutex<ConfigureState>>);

impl XdgSurfaceData {
    fn lock(&self) -> MutexGuard<'_, ConfigureState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Handles the xdg-shell events of a client state that uses `delegate_toplevel!`.
pub struct XdgShell;

/// A compositor may treat a client that leaves a ping unanswered as unresponsive.
/// <https://wayland.app/protocols/xdg-shell#xdg_wm_base:event:ping>
impl<S: Dispatch<XdgWmBase, ()>> Dispatch<XdgWmBase, (), S> for XdgShell {
    fn event(
        _: &mut S,
        wm_base: &XdgWmBase,
        event: xdg_wm_base::Event,
        (): &(),
        _: &Connection,
        _: &QueueHandle<S>,
    ) {
        if let xdg_wm_base::Event::Ping { serial } = event {
            wm_base.pong(serial);
        }
    }
}

impl<S: Dispatch<XdgSurface, XdgSurfaceData> + ToplevelHandler> Dispatch<XdgSurface, XdgSurfaceData, S>
    for XdgShell
{
    fn event(
        state: &mut S,
        surface: &XdgSurface,
        event: xdg_surface::Event,
        data: &XdgSurfaceData,
        _: &Connection,
        _: &QueueHandle<S>,
    ) {
        let xdg_surface::Event::Configure { serial } = event else { return };
        if S::DEFERS_ACK {
            data.lock().unacked_serial = Some(serial);
        } else {
            surface.ack_configure(serial);
        }
        data.lock().is_configured = true;
        state.surface_configure();
    }
}

impl<S: Dispatch<XdgToplevel, ()> + ToplevelHandler> Dispatch<XdgToplevel, (), S> for XdgShell {
    fn event(
        state: &mut S,
        _: &XdgToplevel,
        event: xdg_toplevel::Event,
        (): &(),
        _: &Connection,
        _: &QueueHandle<S>,
    ) {
        match event {
            xdg_toplevel::Event::Configure { width, height, states } => {
                let is_maximised_or_fullscreen = states.as_chunks().0.iter().any(|&bytes| {
                    matches!(
                        State::try_from(u32::from_ne_bytes(bytes)),
                        Ok(State::Maximized | State::Fullscreen)
                    )
                });
                state.toplevel_configure((width, height), is_maximised_or_fullscreen);
            }
            xdg_toplevel::Event::Close => state.close(),
            _ => {}
        }
    }
}

/// Routes the xdg-shell events of a [`ToplevelHandler`] to [`XdgShell`]. The caller must have this module in
/// scope as `toplevel`, because its full path differs between the crates that include it.
macro_rules! delegate_toplevel {
    ($state:ty) => {
        const _: () = {
            use toplevel::{XdgShell, XdgSurfaceData};
            use wayland_client::delegate_dispatch;
            use wayland_protocols::xdg::shell::client::{xdg_surface, xdg_toplevel, xdg_wm_base};

    delegate_dispatch!($state: [xdg_wm_base::XdgWmBase: ()] => XdgShell);
    delegate_dispatch!($state: [xdg_surface::XdgSurface: XdgSurfaceData] => XdgShell);
    delegate_dispatch!($state: [xdg_toplevel::XdgToplevel: ()] => XdgShell);
        };
    };
}
pub(crate) use delegate_toplevel;
