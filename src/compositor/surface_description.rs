//! Writes each surface's app, title and role to the recording, whenever they change.

use smithay::wayland::compositor::with_states;
use smithay::wayland::seat::CURSOR_IMAGE_ROLE;
use smithay::wayland::shell::xdg::XdgToplevelSurfaceData;
use wayland_server::protocol::wl_surface::WlSurface;

use super::Compositor;
use super::clients::ClientState;
use crate::record::{self, Entry, truncate_name};
use crate::scheduler::SurfaceId;

impl Compositor {
    /// Records the surface's description if it has changed. Returns false for a surface whose frames are not
    /// recorded: a cursor, or one of Xwayland's that shows no app's drawing.
    pub(super) fn record_surface_description(&mut self, id: SurfaceId) -> bool {
        let surface = &self.surfaces[id];
        let role = with_states(&surface.resource, |states| states.role);
        let is_cursor = role == Some(CURSOR_IMAGE_ROLE);
        let client = ClientState::of(&surface.client);
        let x11 = surface.x11_window.as_deref();
        if client.is_xwayland && (x11.is_none() || self.is_behind_stand_in(id)) {
            return false;
        }
        let role = role.or(x11.map(|_| record::X11_WINDOW_ROLE));
        let process_name =
            x11.filter(|_| client.is_xwayland).map_or(&client.process_name, |x11| &x11.process_name);
        // A surface can have frames before it becomes a cursor, and then the recording must say what it was.
        if is_cursor && surface.recorded_description.is_none() {
            return false;
        }
        // A subsurface takes its app and title from its toplevel.
        let root = self.surfaces.self_and_ancestors(id).last().unwrap_or(surface);
        let new_description = with_states(&root.resource, |states| {
            let toplevel = states.data_map.get::<XdgToplevelSurfaceData>().and_then(|data| data.lock().ok());
            let app_id = toplevel
                .as_ref()
                .and_then(|toplevel| toplevel.app_id.as_deref())
                .filter(|app| !app.is_empty())
                .or_else(|| x11?.class.as_deref());
            let app = truncate_name(app_id.or(surface.vulkan_app.as_deref()).unwrap_or(process_name));
            let title = toplevel.as_ref().and_then(|toplevel| toplevel.title.as_deref()).map(truncate_name);
            let title = title.or_else(|| x11?.title.as_deref());
            let root_role = states.role.filter(|_| root.id != id);
            // Compared before anything is copied, as this runs for every frame.
            let is_unchanged = surface.recorded_description.as_ref().is_some_and(|old| {
                old.app == app
                    && old.title.as_deref() == title
                    && old.role.as_deref() == role
                    && old.root_role.as_deref() == root_role
                    && old.images == surface.swapchain_images
                    && (old.app_images, old.app_present_mode)
                        == (surface.app_images, surface.app_present_mode)
            });
            (!is_unchanged).then(|| record::Surface {
                id,
                app: app.to_owned(),
                title: title.map(str::to_owned),
                pid: surface.pid(),
                role: role.map(str::to_owned),
                root_role: root_role.map(str::to_owned),
                output: None,
                images: surface.swapchain_images,
                app_images: surface.app_images,
                app_present_mode: surface.app_present_mode,
                missing_layer: surface.recorded_description.as_ref().and_then(|old| old.missing_layer),
            })
        });
        if let Some(description) = new_description {
            self.recorder.record(Entry::Surface(description.clone()));
            self.surfaces[id].recorded_description = Some(description);
        }
        !is_cursor
    }

    /// Updates the description of a surface that has just become a cursor or a drag icon.
    pub(super) fn record_new_role(&mut self, surface: &WlSurface) {
        if let Some(id) = self.surfaces.id_of(surface).filter(|&id| self.surfaces[id].frame_count > 0) {
            self.record_surface_description(id);
        }
    }
}
