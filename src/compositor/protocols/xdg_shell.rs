//! xdg-shell and xdg-decoration: checks their requests and connects Smithay's handlers to the window management.

use smithay::reexports::wayland_protocols::xdg::decoration::zv1::server::{
    zxdg_decoration_manager_v1::ZxdgDecorationManagerV1,
    zxdg_toplevel_decoration_v1::{Mode, ZxdgToplevelDecorationV1},
};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::{
    self, ResizeEdge, State, XdgToplevel,
};
use smithay::reexports::wayland_protocols::xdg::shell::server::{
    xdg_popup::XdgPopup,
    xdg_positioner::{self, XdgPositioner},
    xdg_surface::{self, XdgSurface},
    xdg_wm_base::{self, XdgWmBase},
};
use smithay::utils::Serial;
use smithay::wayland::compositor::{BufferAssignment, SurfaceAttributes, with_states};
use smithay::wayland::shell::xdg::decoration::{
    XdgDecorationHandler, XdgDecorationManagerGlobalData, XdgDecorationState,
};
use smithay::wayland::shell::xdg::{
    PopupSurface, PositionerState, ToplevelSurface, XDG_POPUP_ROLE, XDG_TOPLEVEL_ROLE, XdgPositionerUserData,
    XdgShellHandler, XdgShellState, XdgShellSurfaceUserData, XdgSurfaceUserData, XdgWmBaseUserData,
};
use wayland_server::backend::ClientId;
use wayland_server::protocol::{wl_output::WlOutput, wl_seat::WlSeat, wl_surface::WlSurface};
use wayland_server::{Client, Dispatch, New, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::Compositor;
use crate::compositor::windows::reconfigure;

global!(ZxdgDecorationManagerV1: XdgDecorationManagerGlobalData => XdgDecorationState);
route!(XdgShellState => XdgPopup: XdgShellSurfaceUserData);
route!(own: XdgWmBase: XdgWmBaseUserData, XdgSurface: ());
route!(own: XdgPositioner: XdgPositionerUserData, XdgSurface: XdgSurfaceUserData, XdgToplevel: XdgShellSurfaceUserData);
route!(XdgDecorationState => ZxdgDecorationManagerV1: (), ZxdgToplevelDecorationV1: ToplevelSurface);

/// Rejects a surface that has another role or a buffer.
/// <https://wayland.app/protocols/xdg-shell#xdg_wm_base:request:get_xdg_surface>
impl RequestHandler<XdgWmBase, XdgWmBaseUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        wm_base: &XdgWmBase,
        mut request: xdg_wm_base::Request,
        data: &XdgWmBaseUserData,
        init: &mut Init,
    ) {
        if let xdg_wm_base::Request::GetXdgSurface { id, surface } = request {
            let (role, has_pending_buffer) = with_states(&surface, |states| {
                let mut attributes = states.cached_state.get::<SurfaceAttributes>();
                (states.role, matches!(attributes.pending().buffer, Some(BufferAssignment::NewBuffer(_))))
            });
            // Smithay does not hand out the new object, so it is initialised here first and then again by Smithay.
            let xdg_surface = init.init(id, ());
            let Some(state) = self.surfaces.find_mut(&surface) else { return };
            if !matches!(role, None | Some(XDG_TOPLEVEL_ROLE | XDG_POPUP_ROLE)) {
                return wm_base.post_error(xdg_wm_base::Error::Role, "the surface has another role");
            }
            if has_pending_buffer || state.committed_layout.view.is_some() {
                return wm_base
                    .post_error(xdg_wm_base::Error::InvalidSurfaceState, "the surface has a buffer");
            }
            self.protocols.xdg_surfaces.insert(xdg_surface.id(), state.id);
            state.unconfigured_xdg_surface = Some(xdg_surface.clone());
            request = xdg_wm_base::Request::GetXdgSurface { id: New::wrap(xdg_surface), surface };
        }
        XdgShellState::request(self, client, wm_base, request, data, &self.display.clone(), init);
    }

    fn destroyed(&mut self, wm_base: &XdgWmBase, data: &XdgWmBaseUserData, client: ClientId) {
        <XdgShellState as Dispatch<XdgWmBase, _, _>>::destroyed(self, client, wm_base, data);
    }
}

/// An xdg_surface that was refused. Its client has been disconnected.
impl RequestHandler<XdgSurface, ()> for Compositor {
    fn request(&mut self, _: &Client, _: &XdgSurface, _: xdg_surface::Request, (): &(), _: &mut Init) {}
}

impl Compositor {
    /// Call when a buffer is attached to `surface`. <https://wayland.app/protocols/xdg-shell#xdg_surface>
    pub(super) fn refuse_unconfigured_buffer(&mut self, surface: &WlSurface) {
        let surface = self.surfaces.find_mut(surface);
        if let Some(xdg_surface) = surface.and_then(|surface| surface.unconfigured_xdg_surface.as_ref()) {
            let message = "a buffer was attached before the first configure";
            xdg_surface.post_error(xdg_surface::Error::UnconfiguredBuffer, message);
        }
    }
}

/// Clamps a positioner's numbers, because Smithay adds them up without checking for overflow.
impl RequestHandler<XdgPositioner, XdgPositionerUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        positioner: &XdgPositioner,
        mut request: xdg_positioner::Request,
        data: &XdgPositionerUserData,
        init: &mut Init,
    ) {
        use xdg_positioner::Request::{SetAnchorRect, SetOffset, SetParentSize, SetSize};
        const MAX: i32 = 1 << 20;
        let (numbers, min) = match &mut request {
            SetSize { width: x, height: y } | SetOffset { x, y } => (vec![x, y], -MAX),
            SetAnchorRect { x, y, width, height } => (vec![x, y, width, height], -MAX),
            SetParentSize { parent_width, parent_height } => (vec![parent_width, parent_height], 0),
            _ => (Vec::new(), 0),
        };
        for number in numbers {
            *number = (*number).clamp(min, MAX);
        }
        XdgShellState::request(self, client, positioner, request, data, &self.display.clone(), init);
    }
}

/// Rejects a negative size, which Smithay would accept and later panic on.
/// <https://wayland.app/protocols/xdg-shell#xdg_surface:request:set_window_geometry>
impl RequestHandler<XdgSurface, XdgSurfaceUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        surface: &XdgSurface,
        request: xdg_surface::Request,
        data: &XdgSurfaceUserData,
        init: &mut Init,
    ) {
        match request {
            xdg_surface::Request::SetWindowGeometry { width, height, .. } if width.min(height) < 0 => {
                surface.post_error(xdg_surface::Error::InvalidSize, "a window's size cannot be negative");
            }
            request => {
                XdgShellState::request(self, client, surface, request, data, &self.display.clone(), init)
            }
        }
    }

    fn destroyed(&mut self, xdg_surface: &XdgSurface, _: &XdgSurfaceUserData, _: ClientId) {
        let id = self.protocols.xdg_surfaces.remove(&xdg_surface.id());
        if let Some(surface) = id.and_then(|id| self.surfaces.get_mut(id)) {
            surface.unconfigured_xdg_surface.take_if(|unconfigured| unconfigured == xdg_surface);
        }
    }
}

/// Rejects a negative minimum or maximum size.
/// <https://wayland.app/protocols/xdg-shell#xdg_toplevel:request:set_max_size>
impl RequestHandler<XdgToplevel, XdgShellSurfaceUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        toplevel: &XdgToplevel,
        request: xdg_toplevel::Request,
        data: &XdgShellSurfaceUserData,
        init: &mut Init,
    ) {
        match request {
            xdg_toplevel::Request::SetMinSize { width, height }
            | xdg_toplevel::Request::SetMaxSize { width, height }
                if width.min(height) < 0 =>
            {
                toplevel.post_error(xdg_toplevel::Error::InvalidSize, "a window's size cannot be negative");
            }
            request => {
                XdgShellState::request(self, client, toplevel, request, data, &self.display.clone(), init)
            }
        }
    }

    fn destroyed(&mut self, toplevel: &XdgToplevel, data: &XdgShellSurfaceUserData, client: ClientId) {
        <XdgShellState as Dispatch<XdgToplevel, _, _>>::destroyed(self, client, toplevel, data);
    }
}

impl XdgShellHandler for Compositor {
    fn xdg_shell_state(&mut self) -> &mut XdgShellState {
        &mut self.protocols.xdg_shell
    }

    fn new_toplevel(&mut self, toplevel: ToplevelSurface) {
        self.add_window(toplevel);
    }

    fn toplevel_destroyed(&mut self, toplevel: ToplevelSurface) {
        self.remove_role(toplevel.wl_surface());
    }

    fn new_popup(&mut self, popup: PopupSurface, _: PositionerState) {
        self.add_popup(popup);
    }

    fn popup_destroyed(&mut self, popup: PopupSurface) {
        self.remove_role(popup.wl_surface());
    }

    fn grab(&mut self, popup: PopupSurface, _: WlSeat, _: Serial) {
        self.windows.grab_popup(&popup);
    }

    /// <https://wayland.app/protocols/xdg-shell#xdg_popup:request:reposition>
    fn reposition_request(&mut self, popup: PopupSurface, positioner: PositionerState, token: u32) {
        popup.with_pending_state(|state| state.positioner = positioner);
        self.fit_popup(&popup);
        popup.send_repositioned(token);
    }

    fn move_request(&mut self, toplevel: ToplevelSurface, _: WlSeat, serial: Serial) {
        self.begin_move_resize(&toplevel, serial, None);
    }

    fn resize_request(&mut self, toplevel: ToplevelSurface, _: WlSeat, serial: Serial, edges: ResizeEdge) {
        self.begin_move_resize(&toplevel, serial, Some(edges));
    }

    fn maximize_request(&mut self, toplevel: ToplevelSurface) {
        self.set_window_state(&toplevel, State::Maximized, true);
    }

    fn unmaximize_request(&mut self, toplevel: ToplevelSurface) {
        self.set_window_state(&toplevel, State::Maximized, false);
    }

    fn fullscreen_request(&mut self, toplevel: ToplevelSurface, _: Option<WlOutput>) {
        self.set_window_state(&toplevel, State::Fullscreen, true);
    }

    fn unfullscreen_request(&mut self, toplevel: ToplevelSurface) {
        self.set_window_state(&toplevel, State::Fullscreen, false);
    }
}

/// Server-side decoration is the default and flipscope draws none, so that a window holds only its app's frames.
/// <https://wayland.app/protocols/xdg-decoration-unstable-v1#zxdg_toplevel_decoration_v1:request:set_mode>
impl XdgDecorationHandler for Compositor {
    fn new_decoration(&mut self, toplevel: ToplevelSurface) {
        self.unset_mode(toplevel);
    }

    fn request_mode(&mut self, toplevel: ToplevelSurface, mode: Mode) {
        toplevel.with_pending_state(|state| state.decoration_mode = Some(mode));
        reconfigure(&toplevel);
    }

    fn unset_mode(&mut self, toplevel: ToplevelSurface) {
        self.request_mode(toplevel, Mode::ServerSide);
    }
}
