//! wl_subcompositor. Smithay's applies stacking and position too early, and a child's uncommitted state with its
//! parent's commit, so this is our own.

use smithay::wayland::compositor::{SUBSURFACE_ROLE, give_role};
use wayland_server::backend::ClientId;
use wayland_server::protocol::wl_subcompositor::{self, WlSubcompositor};
use wayland_server::protocol::wl_subsurface::{self, WlSubsurface};
use wayland_server::protocol::wl_surface::WlSurface;
use wayland_server::{Client, Resource};

use super::guard::{Init, Requests, global, route};
use crate::compositor::surface::{Link, Placed};
use crate::compositor::{Compositor, limits};
use crate::render::{Point, clamped_rect};
use crate::scheduler::SurfaceId;

global!(WlSubcompositor);
route!(own: WlSubcompositor: (), WlSubsurface: SurfaceId);

impl Requests<WlSubcompositor, ()> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        resource: &WlSubcompositor,
        request: wl_subcompositor::Request,
        (): &(),
        init: &mut Init,
    ) {
        let wl_subcompositor::Request::GetSubsurface { id, surface, parent } = request else { return };
        let Some((child, parent)) = self.surfaces.id_of(&surface).zip(self.surfaces.id_of(&parent)) else {
            return resource.post_error(wl_subcompositor::Error::BadSurface, "the surface is gone");
        };
        if self.surfaces.lineage(parent).any(|ancestor| ancestor.id == child) {
            return resource
                .post_error(wl_subcompositor::Error::BadParent, "the parent is the surface or a descendant");
        }
        if self.surfaces[child].link.is_some() || give_role(&surface, SUBSURFACE_ROLE).is_err() {
            return resource
                .post_error(wl_subcompositor::Error::BadSurface, "the surface already has a role");
        }
        let depth = self.surfaces.lineage(parent).count() + self.surfaces.height(child);
        if limits::SUBSURFACE_DEPTH.admits(depth, &self.display, client) {
            init.init(id, child);
            self.surfaces[child].link = Some(Link { parent, synchronized: true });
            self.surfaces[parent].restack().push(Placed { surface: child, offset: Point::default() });
        }
    }
}

impl Requests<WlSubsurface, SurfaceId> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WlSubsurface,
        request: wl_subsurface::Request,
        &id: &SurfaceId,
        _: &mut Init,
    ) {
        let Some(link) = self.surfaces.get_mut(id).and_then(|surface| surface.link.as_mut()) else { return };
        let parent = link.parent;
        match request {
            wl_subsurface::Request::SetSync => link.synchronized = true,
            wl_subsurface::Request::SetDesync => {
                link.synchronized = false;
                self.release_desynchronized(id);
            }
            wl_subsurface::Request::SetPosition { x, y } => {
                let stack = self.surfaces.get_mut(parent).into_iter().flat_map(|parent| parent.restack());
                stack
                    .filter(|placed| placed.surface == id)
                    .for_each(|placed| placed.offset = clamped_rect(x, y, 0, 0).loc);
            }
            wl_subsurface::Request::PlaceAbove { sibling } => self.place(resource, id, parent, &sibling, 1),
            wl_subsurface::Request::PlaceBelow { sibling } => self.place(resource, id, parent, &sibling, 0),
            _ => {}
        }
    }

    fn destroyed(&mut self, _: &WlSubsurface, &id: &SurfaceId, _: ClientId) {
        self.unlink_subsurface(id);
    }
}

impl Compositor {
    fn place(
        &mut self,
        resource: &WlSubsurface,
        id: SurfaceId,
        parent: SurfaceId,
        sibling: &WlSurface,
        step: usize,
    ) {
        let sibling = self.surfaces.id_of(sibling).filter(|&sibling| sibling != id);
        let Some(stack) = self.surfaces.get_mut(parent).map(|parent| parent.restack()) else { return };
        let index_of = |surface| stack.iter().position(|placed| placed.surface == surface);
        let Some((from, to)) = index_of(id).zip(sibling.and_then(index_of)) else {
            return resource
                .post_error(wl_subsurface::Error::BadSurface, "that is neither a sibling nor the parent");
        };
        let placed = stack.remove(from);
        stack.insert(to + step - usize::from(from < to), placed);
    }
}
