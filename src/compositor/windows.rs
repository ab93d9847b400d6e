//! Minimal window management: the stack of toplevels, their popups, their configure events and the keyboard focus.

use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::{
    EVT_CONFIGURE_BOUNDS_SINCE, State,
};
use smithay::utils::{Rectangle, SERIAL_COUNTER};
use smithay::wayland::shell::xdg::{PopupSurface, ToplevelSurface};
use wayland_server::protocol::wl_surface::WlSurface;
use wayland_server::{Client, Resource};

use super::Compositor;
use crate::render::LogicalPoint;
use crate::scheduler::SurfaceId;
use crate::x11;

/// The states in which a window is given the size of the output.
const OUTPUT_SIZED_STATES: [State; 2] = [State::Fullscreen, State::Maximized];

/// Where a mapped window is.
#[derive(Clone, Copy)]
pub struct Placement {
    /// Unique among the mapped windows. It decides the window's first position.
    pub slot: usize,
    /// Where its window geometry starts on the output.
    pub position: LogicalPoint,
}

pub enum WindowRole {
    Xdg(ToplevelSurface),
    /// Its window manager decides its position and its size.
    X11(x11::Toplevel),
}

pub struct ToplevelWindow {
    pub surface: SurfaceId,
    pub role: WindowRole,
    /// `None` while it is unmapped.
    pub placement: Option<Placement>,
}

impl ToplevelWindow {
    pub fn xdg(&self) -> Option<&ToplevelSurface> {
        if let WindowRole::Xdg(toplevel) = &self.role { Some(toplevel) } else { None }
    }

    pub fn x11(&self) -> Option<&x11::Toplevel> {
        if let WindowRole::X11(toplevel) = &self.role { Some(toplevel) } else { None }
    }
}

pub struct Popup {
    pub surface: SurfaceId,
    pub parent: SurfaceId,
    handle: PopupSurface,
    has_grab: bool,
}

#[derive(Default)]
pub struct Windows {
    /// From the bottom up.
    pub stack: Vec<ToplevelWindow>,
    /// Each comes after its parent.
    pub popups: Vec<Popup>,
}

impl Windows {
    pub fn remove(&mut self, surface: SurfaceId) {
        self.stack.retain(|window| window.surface != surface);
        self.popups.retain(|popup| popup.surface != surface);
    }

    /// <https://wayland.app/protocols/xdg-shell#xdg_popup:request:grab>
    pub fn grab_popup(&mut self, handle: &PopupSurface) {
        self.popups
            .iter_mut()
            .filter(|popup| popup.handle == *handle)
            .for_each(|popup| popup.has_grab = true);
    }

    /// The topmost mapped window. An X11 menu counts only if there is no other.
    pub fn top(&self) -> Option<&ToplevelWindow> {
        let mapped = self.stack.iter().filter(|window| window.placement.is_some());
        mapped.max_by_key(|window| window.x11().is_none_or(|toplevel| toplevel.takes_focus))
    }

    pub fn raise(&mut self, surface: SurfaceId) {
        if let Some(index) = self.stack.iter().position(|window| window.surface == surface) {
            self.stack[index..].rotate_left(1);
        }
    }
}

/// Sends a configure, unless the first is still to come, as that must wait for the client's initial commit.
/// <https://wayland.app/protocols/xdg-shell#xdg_surface>
pub fn reconfigure(toplevel: &ToplevelSurface) {
    if toplevel.is_initial_configure_sent() {
        toplevel.send_configure();
    }
}

impl Compositor {
    pub(super) fn add_window(&mut self, toplevel: ToplevelSurface) {
        let Some(surface) = self.surfaces.id_of(toplevel.wl_surface()) else { return };
        toplevel.with_pending_state(|state| state.states.set(State::Activated));
        toplevel.reset_initial_configure_sent();
        self.fit_to_output(&toplevel);
        self.windows.remove(surface);
        self.windows.stack.push(ToplevelWindow { surface, role: WindowRole::Xdg(toplevel), placement: None });
    }

    pub(super) fn add_popup(&mut self, handle: PopupSurface) {
        let parent = handle.get_parent_surface().and_then(|parent| self.surfaces.id_of(&parent));
        let Some((surface, parent)) = self.surfaces.id_of(handle.wl_surface()).zip(parent) else { return };
        self.fit_popup(&handle);
        self.windows.remove(surface);
        self.windows.popups.push(Popup { surface, parent, handle, has_grab: false });
    }

    pub(super) fn remove_role(&mut self, surface: &WlSurface) {
        if let Some(id) = self.surfaces.id_of(surface) {
            self.windows.remove(id);
            self.invalidate_layout();
        }
    }

    /// Enforces the sequence for mapping a window or popup: a commit without a buffer, a configure, its
    /// acknowledgement, and only then a buffer. Unmapping starts it again. Returns false if the commit broke it.
    /// <https://wayland.app/protocols/xdg-shell#xdg_surface>
    pub(super) fn configure_role(&mut self, id: SurfaceId, was_mapped: bool) -> bool {
        let is_mapped = self.surfaces[id].committed_layout.view.is_some();
        if was_mapped && is_mapped {
            return true;
        }
        if let Some(toplevel) =
            self.windows.stack.iter().find(|window| window.surface == id).and_then(ToplevelWindow::xdg)
        {
            match (was_mapped, is_mapped) {
                (_, true) => return toplevel.ensure_configured(),
                (true, _) => toplevel.reset_initial_configure_sent(),
                _ if !toplevel.is_initial_configure_sent() => _ = toplevel.send_configure(),
                _ => {}
            }
        } else if let Some(Popup { handle, .. }) =
            self.windows.popups.iter().find(|popup| popup.surface == id)
        {
            match (was_mapped, is_mapped) {
                (_, true) => return handle.ensure_configured(),
                (true, _) => handle.reset_initial_configure_sent(),
                _ if !handle.is_initial_configure_sent() => _ = handle.send_configure(),
                _ => {}
            }
        } else {
            return true;
        }
        self.surfaces[id].unconfigured_xdg_surface = None;
        true
    }

    /// Enters or leaves full screen or the maximized state. A window that enters one is raised.
    /// <https://wayland.app/protocols/xdg-shell#xdg_toplevel:enum:state>
    pub(super) fn set_window_state(&mut self, toplevel: &ToplevelSurface, state: State, is_set: bool) {
        toplevel.with_pending_state(|pending| {
            if is_set {
                pending.states.set(state);
            } else {
                pending.states.unset(state);
            }
            pending.size = None;
        });
        self.fit_to_output(toplevel);
        reconfigure(toplevel);
        if is_set && let Some(id) = self.surfaces.id_of(toplevel.wl_surface()) {
            self.windows.raise(id);
            self.invalidate_layout();
        }
    }

    pub(super) fn toggle_fullscreen(&mut self) {
        match self.windows.top().map(|window| window.xdg().cloned()) {
            Some(Some(toplevel)) => {
                let is_fullscreen =
                    toplevel.with_pending_state(|state| state.states.contains(State::Fullscreen));
                self.set_window_state(&toplevel, State::Fullscreen, !is_fullscreen);
            }
            Some(None) => {
                self.x11.wish(|wishes| wishes.fullscreen_toggles = wishes.fullscreen_toggles.wrapping_add(1))
            }
            None => {}
        }
    }

    /// Gives the output's size to a full-screen or maximized window, and to every window as its bounds.
    /// <https://wayland.app/protocols/xdg-shell#xdg_toplevel:event:configure_bounds>
    fn fit_to_output(&self, toplevel: &ToplevelSurface) {
        let output = self.output.logical_size();
        let takes_bounds = toplevel.xdg_toplevel().version() >= EVT_CONFIGURE_BOUNDS_SINCE;
        toplevel.with_pending_state(|state| {
            state.bounds = takes_bounds.then_some(output);
            if OUTPUT_SIZED_STATES.iter().any(|&output_sized| state.states.contains(output_sized)) {
                state.size = Some(output);
            }
        });
    }

    /// Reconfigures the windows after the output's size may have changed.
    pub(super) fn fit_windows(&self) {
        for toplevel in self.windows.stack.iter().filter_map(ToplevelWindow::xdg) {
            self.fit_to_output(toplevel);
            if toplevel.has_pending_changes() {
                reconfigure(toplevel);
            }
        }
    }

    /// Keeps a popup on the output, as far as its positioner allows.
    /// <https://wayland.app/protocols/xdg-shell#xdg_positioner:enum:constraint_adjustment>
    pub(super) fn fit_popup(&self, popup: &PopupSurface) {
        let parent =
            popup.get_parent_surface().and_then(|parent| self.surfaces.get(self.surfaces.id_of(&parent)?));
        let parent_position = parent
            .and_then(|parent| {
                Some(self.output.scale.point_to_logical(parent.origin?) + parent.layout.window_geometry().loc)
            })
            .unwrap_or_default();
        // The positioner works in coordinates relative to the parent.
        let output =
            Rectangle::new((-parent_position.x, -parent_position.y).into(), self.output.logical_size());
        popup
            .with_pending_state(|state| state.geometry = state.positioner.get_unconstrained_geometry(output));
    }

    /// Dismisses the grabbing popups of every client but the one that was clicked, topmost first.
    /// <https://wayland.app/protocols/xdg-shell#xdg_popup:event:popup_done>
    pub(super) fn dismiss_popups(&mut self, clicked: Option<&Client>) {
        let surfaces = &self.surfaces;
        let is_dismissed = |popup: &mut Popup| {
            popup.has_grab && surfaces.get(popup.surface).map(|surface| &surface.client) != clicked
        };
        let dismissed: Vec<_> = self.windows.popups.extract_if(.., is_dismissed).collect();
        dismissed.iter().rev().for_each(|popup| popup.handle.send_popup_done());
        if !dismissed.is_empty() {
            self.invalidate_layout();
        }
    }

    pub(super) fn cycle_windows(&mut self) {
        if let Some(lowest) = self.windows.stack.iter().find(|window| window.placement.is_some()) {
            self.windows.raise(lowest.surface);
            self.dismiss_popups(None);
            self.invalidate_layout();
        }
    }

    /// Activates the top window, and gives the keyboard focus to the topmost grabbing popup or else to that window.
    /// <https://wayland.app/protocols/xdg-shell#xdg_popup:request:grab>
    pub(super) fn update_keyboard_focus(&mut self) {
        let top = self.windows.top().map(|window| window.surface);
        for window in self.windows.stack.iter().filter(|window| window.placement.is_some()) {
            let Some(toplevel) = window.xdg() else { continue };
            let has_changed = toplevel.with_pending_state(|state| {
                if Some(window.surface) == top {
                    state.states.set(State::Activated)
                } else {
                    state.states.unset(State::Activated)
                }
            });
            if has_changed {
                reconfigure(toplevel);
            }
        }
        let x11_focus = self.windows.top().and_then(ToplevelWindow::x11).map(|toplevel| toplevel.window);
        self.x11.wish(|wishes| wishes.focus = x11_focus);
        let grabbing_popups = self.windows.popups.iter().filter(|popup| popup.has_grab);
        let top_popup = grabbing_popups
            .filter_map(|popup| self.surfaces.get(popup.surface))
            .rfind(|surface| surface.origin.is_some());
        let top_window = top.and_then(|top| self.surfaces.get(top));
        let focus = top_popup.or(top_window).map(|surface| surface.resource.clone());
        let keyboard = self.input.keyboard.clone();
        if keyboard.current_focus() != focus {
            keyboard.set_focus(self, focus, SERIAL_COUNTER.next_serial());
        }
    }
}
