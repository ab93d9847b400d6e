//! Minimal window management: a stack of windows, their popups, and the focus.

use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::utils::{Rectangle, SERIAL_COUNTER};
use smithay::wayland::shell::xdg::{PopupSurface, ToplevelSurface};
use wayland_server::Client;
use wayland_server::protocol::wl_surface::WlSurface;

use super::Compositor;
use crate::render::Point;
use crate::scheduler::SurfaceId;

const SPREAD: [State; 2] = [State::Fullscreen, State::Maximized];

pub struct Window {
    pub surface: SurfaceId,
    pub toplevel: ToplevelSurface,
    /// Its slot among the mapped windows, and where its geometry starts. It gets them when it is mapped.
    pub place: Option<(usize, Point)>,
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
    pub stack: Vec<Window>,
    /// Each comes after its parent.
    pub popups: Vec<Popup>,
}

impl Windows {
    pub fn remove(&mut self, surface: SurfaceId) {
        self.stack.retain(|window| window.surface != surface);
        self.popups.retain(|popup| popup.surface != surface);
    }

    pub fn grab(&mut self, handle: &PopupSurface) {
        self.popups
            .iter_mut()
            .filter(|popup| popup.handle == *handle)
            .for_each(|popup| popup.has_grab = true);
    }

    pub fn top(&self) -> Option<&Window> {
        self.stack.iter().rfind(|window| window.place.is_some())
    }

    pub fn raise(&mut self, surface: SurfaceId) {
        if let Some(index) = self.stack.iter().position(|window| window.surface == surface) {
            self.stack[index..].rotate_left(1);
        }
    }
}

/// The first configure must wait for the first commit.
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
        self.fit(&toplevel);
        self.windows.remove(surface);
        self.windows.stack.push(Window { surface, toplevel, place: None });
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
            self.rearrange();
        }
    }

    /// Answers a first commit with a configure. Returns false if the commit broke the protocol.
    pub(super) fn configure_role(&mut self, id: SurfaceId, was_mapped: bool) -> bool {
        let is_mapped = self.surfaces[id].committed.view.is_some();
        if was_mapped && is_mapped {
            return true;
        }
        if let Some(Window { toplevel, .. }) = self.windows.stack.iter().find(|window| window.surface == id) {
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
        }
        true
    }

    pub(super) fn set_window_state(&mut self, toplevel: &ToplevelSurface, which: State, on: bool) {
        toplevel.with_pending_state(|state| {
            let _ = if on { state.states.set(which) } else { state.states.unset(which) };
            state.size = None;
        });
        self.fit(toplevel);
        reconfigure(toplevel);
        if let Some(id) = self.surfaces.id_of(toplevel.wl_surface()).filter(|_| on) {
            self.windows.raise(id);
            self.rearrange();
        }
    }

    fn fit(&self, toplevel: &ToplevelSurface) {
        let output = self.output.size.to_logical(1);
        toplevel.with_pending_state(|state| {
            if SPREAD.iter().any(|&spread| state.states.contains(spread)) {
                state.size = Some(output);
            }
        });
    }

    /// The output's size may have changed.
    pub(super) fn fit_windows(&self) {
        for Window { toplevel, .. } in &self.windows.stack {
            self.fit(toplevel);
            if toplevel.has_pending_changes() {
                reconfigure(toplevel);
            }
        }
    }

    /// Keeps a popup on the output, as far as its positioner allows.
    pub(super) fn fit_popup(&self, popup: &PopupSurface) {
        let parent =
            popup.get_parent_surface().and_then(|parent| self.surfaces.get(self.surfaces.id_of(&parent)?));
        let corner =
            parent.and_then(|parent| Some(parent.origin? + parent.shape.window().loc)).unwrap_or_default();
        let output = Rectangle::new((-corner.x, -corner.y).into(), self.output.size.to_logical(1));
        popup
            .with_pending_state(|state| state.geometry = state.positioner.get_unconstrained_geometry(output));
    }

    /// Closes the menus of every client but the one that was clicked.
    pub(super) fn dismiss_popups(&mut self, clicked: Option<&Client>) {
        let surfaces = &self.surfaces;
        let is_dismissed = |popup: &mut Popup| {
            popup.has_grab && surfaces.get(popup.surface).map(|surface| &surface.client) != clicked
        };
        let dismissed: Vec<_> = self.windows.popups.extract_if(.., is_dismissed).collect();
        dismissed.iter().rev().for_each(|popup| popup.handle.send_popup_done());
        if !dismissed.is_empty() {
            self.rearrange();
        }
    }

    pub(super) fn cycle_windows(&mut self) {
        if let Some(lowest) = self.windows.stack.iter().find(|window| window.place.is_some()) {
            self.windows.raise(lowest.surface);
            self.dismiss_popups(None);
            self.rearrange();
        }
    }

    /// Gives the keyboard to the newest menu, or else to the top window.
    pub(super) fn refocus(&mut self) {
        let top = self.windows.top().map(|window| window.surface);
        for window in self.windows.stack.iter().filter(|window| window.place.is_some()) {
            let changed = window.toplevel.with_pending_state(|state| match Some(window.surface) == top {
                true => state.states.set(State::Activated),
                false => state.states.unset(State::Activated),
            });
            if changed {
                reconfigure(&window.toplevel);
            }
        }
        let menus = self
            .windows
            .popups
            .iter()
            .filter(|popup| popup.has_grab)
            .filter_map(|popup| self.surfaces.get(popup.surface));
        let focus =
            menus.rev().find(|menu| menu.origin.is_some()).or(top.and_then(|top| self.surfaces.get(top)));
        let (focus, keyboard) = (focus.map(|surface| surface.resource.clone()), self.input.keyboard.clone());
        if keyboard.current_focus() != focus {
            keyboard.set_focus(self, focus, SERIAL_COUNTER.next_serial());
        }
    }
}
