//! Makes windows of Xwayland's surfaces, as the window manager reports them.

use std::collections::BTreeMap;

use wayland_server::protocol::wl_surface::WlSurface;

use crate::compositor::Compositor;
use crate::compositor::clients::ClientState;
use crate::compositor::windows::{ToplevelWindow, WindowRole};
use crate::scheduler::SurfaceId;
use crate::x11::Toplevel;

impl Compositor {
    /// Call before a commit is queued. The commit and the window manager's report come over different sockets.
    pub(in crate::compositor) fn find_x11_window_of(&mut self, id: SurfaceId) {
        let surface = &self.surfaces[id];
        if surface.x11_window.is_none() && ClientState::of(&surface.client).is_xwayland {
            self.read_x11_report();
            self.update_x11_windows();
        }
    }

    /// The toplevels whose surfaces exist by now.
    fn x11_toplevels(&self) -> BTreeMap<SurfaceId, Toplevel> {
        let with_surface = |toplevel: &Toplevel| {
            let (_, client) = self.x11.running.as_ref()?;
            let resource =
                client.object_from_protocol_id::<WlSurface>(&self.display, toplevel.surface_id?).ok()?;
            Some((self.surfaces.id_of(&resource)?, toplevel.clone()))
        };
        self.x11.list.toplevels.iter().filter_map(with_surface).collect()
    }

    pub(super) fn update_x11_windows(&mut self) {
        let mut toplevels = self.x11_toplevels();
        let mut has_layout_changed = false;
        let mut raised = Vec::new();
        self.windows.stack.retain_mut(|window| {
            let WindowRole::X11(old) = &mut window.role else { return true };
            let Some(new) = toplevels.remove(&window.surface) else {
                has_layout_changed = true;
                return false;
            };
            has_layout_changed |=
                (old.window, old.rect, old.raise_count) != (new.window, new.rect, new.raise_count);
            raised.extend((old.raise_count != new.raise_count).then_some(window.surface));
            self.surfaces[window.surface].x11_window = Some(new.description.clone());
            *old = new;
            true
        });
        raised.into_iter().for_each(|surface| self.windows.raise(surface));
        for (surface, toplevel) in toplevels {
            self.surfaces[surface].x11_window = Some(toplevel.description.clone());
            self.windows.stack.push(ToplevelWindow {
                surface,
                role: WindowRole::X11(toplevel),
                placement: None,
            });
            has_layout_changed = true;
        }
        if self.update_stand_ins() || has_layout_changed {
            self.invalidate_layout();
        }
    }
}
