//! xdg-shell and decoration negotiation.

use smithay::reexports::wayland_protocols::xdg::decoration::zv1::server::{
    zxdg_decoration_manager_v1::ZxdgDecorationManagerV1,
    zxdg_toplevel_decoration_v1::{Mode, ZxdgToplevelDecorationV1},
};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::{
    ResizeEdge, State, XdgToplevel,
};
use smithay::reexports::wayland_protocols::xdg::shell::server::{
    xdg_popup::XdgPopup, xdg_positioner::XdgPositioner, xdg_surface::XdgSurface, xdg_wm_base::XdgWmBase,
};
use smithay::utils::Serial;
use smithay::wayland::shell::xdg::decoration::{
    XdgDecorationHandler, XdgDecorationManagerGlobalData, XdgDecorationState,
};
use smithay::wayland::shell::xdg::{
    PopupSurface, PositionerState, ToplevelSurface, XdgPositionerUserData, XdgShellHandler, XdgShellState,
    XdgShellSurfaceUserData, XdgSurfaceUserData, XdgWmBaseUserData,
};
use wayland_server::protocol::{wl_output::WlOutput, wl_seat::WlSeat};
use wayland_server::{DisplayHandle, delegate_global_dispatch};

use super::guard::route;
use crate::compositor::Compositor;
use crate::compositor::windows::reconfigure;

delegate_global_dispatch!(Compositor: [XdgWmBase: ()] => XdgShellState);
delegate_global_dispatch!(Compositor: [ZxdgDecorationManagerV1: XdgDecorationManagerGlobalData] => XdgDecorationState);
route!(XdgShellState => XdgWmBase: XdgWmBaseUserData, XdgPositioner: XdgPositionerUserData, XdgSurface: XdgSurfaceUserData,
    XdgToplevel: XdgShellSurfaceUserData, XdgPopup: XdgShellSurfaceUserData);
route!(XdgDecorationState => ZxdgDecorationManagerV1: (), ZxdgToplevelDecorationV1: ToplevelSurface);

/// Later versions add only hints, and their events abort Weston 10's demo clients, which bind whatever is offered.
const VERSION: u32 = 3;

pub fn new_state(display: &DisplayHandle) -> XdgShellState {
    let state = XdgShellState::new::<Compositor>(display);
    display.remove_global::<Compositor>(state.global());
    display.create_global::<Compositor, XdgWmBase, ()>(VERSION, ());
    state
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
        self.windows.grab(&popup);
    }

    fn reposition_request(&mut self, popup: PopupSurface, positioner: PositionerState, token: u32) {
        popup.with_pending_state(|state| state.positioner = positioner);
        self.fit_popup(&popup);
        popup.send_repositioned(token);
    }

    fn move_request(&mut self, toplevel: ToplevelSurface, _: WlSeat, serial: Serial) {
        self.begin_drag(&toplevel, serial, None);
    }

    fn resize_request(&mut self, toplevel: ToplevelSurface, _: WlSeat, serial: Serial, edges: ResizeEdge) {
        self.begin_drag(&toplevel, serial, Some(edges));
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

/// Clients are asked to leave decoration to us, and we draw none, so that a window is only its app's frames.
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
