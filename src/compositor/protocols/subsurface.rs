//! wl_subcompositor and wl_subsurface: builds each surface's tree of subsurfaces.
//!
//! Smithay's implementation is not used, because it applies stacking and position before the parent's commit, and
//! applies a child's uncommitted state with that commit. <https://wayland.app/protocols/wayland#wl_subsurface>

use smithay::wayland::compositor::{SUBSURFACE_ROLE, give_role};
use wayland_server::backend::ClientId;
use wayland_server::protocol::wl_subcompositor::{self, WlSubcompositor};
use wayland_server::protocol::wl_subsurface::{self, WlSubsurface};
use wayland_server::protocol::wl_surface::WlSurface;
use wayland_server::{Client, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::surface::{StackEntry, SubsurfaceLink};
use crate::compositor::{Compositor, limits};
use crate::render::{LogicalPoint, clamped_rect};
use crate::scheduler::SurfaceId;

global!(WlSubcompositor);
route!(own: WlSubcompositor: (), WlSubsurface: SurfaceId);

impl RequestHandler<WlSubcompositor, ()> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        resource: &WlSubcompositor,
        request: wl_subcompositor::Request,
        (): &(),
        init: &mut Init,
    ) {
        // <https://wayland.app/protocols/wayland#wl_subcompositor:request:get_subsurface>
        let wl_subcompositor::Request::GetSubsurface { id, surface, parent } = request else { return };
        let Some((child, parent)) = self.surfaces.id_of(&surface).zip(self.surfaces.id_of(&parent)) else {
            return resource.post_error(wl_subcompositor::Error::BadSurface, "the surface is gone");
        };
        if self.surfaces.self_and_ancestors(parent).any(|ancestor| ancestor.id == child) {
            return resource
                .post_error(wl_subcompositor::Error::BadParent, "the parent is the surface or a descendant");
        }
        let has_role = match self.surfaces[child].subsurface_link {
            Some(_) => true,
            None => give_role(&surface, SUBSURFACE_ROLE).is_err(),
        };
        if has_role {
            return resource
                .post_error(wl_subcompositor::Error::BadSurface, "the surface already has a role");
        }
        let depth = self.surfaces.self_and_ancestors(parent).count() + self.surfaces.subtree_depth(child);
        let is_within_limit = limits::SUBSURFACE_DEPTH.enforce(depth, &self.display, client);
        if is_within_limit {
            init.init(id, child);
            // A new subsurface starts in synchronized mode, at the top of its parent's stack.
            self.surfaces[child].subsurface_link = Some(SubsurfaceLink { parent, synchronized: true });
            self.surfaces[parent]
                .pending_stack_mut()
                .push(StackEntry { surface: child, offset: LogicalPoint::default() });
        }
    }
}

impl RequestHandler<WlSubsurface, SurfaceId> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WlSubsurface,
        request: wl_subsurface::Request,
        &id: &SurfaceId,
        _: &mut Init,
    ) {
        let Some(link) = self.surfaces.get_mut(id).and_then(|surface| surface.subsurface_link.as_mut())
        else {
            return;
        };
        let parent = link.parent;
        match request {
            wl_subsurface::Request::SetSync => link.synchronized = true,
            wl_subsurface::Request::SetDesync => {
                link.synchronized = false;
                self.unblock_desynchronized(id);
            }
            // The position takes effect with the parent's next commit.
            // <https://wayland.app/protocols/wayland#wl_subsurface:request:set_position>
            wl_subsurface::Request::SetPosition { x, y } => {
                let Some(parent) = self.surfaces.get_mut(parent) else { return };
                for entry in parent.pending_stack_mut().iter_mut().filter(|entry| entry.surface == id) {
                    entry.offset = clamped_rect(x, y, 0, 0).loc.to_logical(1);
                }
            }
            wl_subsurface::Request::PlaceAbove { sibling } => {
                self.place_next_to(resource, id, parent, &sibling, Side::Above)
            }
            wl_subsurface::Request::PlaceBelow { sibling } => {
                self.place_next_to(resource, id, parent, &sibling, Side::Below)
            }
            _ => {}
        }
    }

    fn destroyed(&mut self, _: &WlSubsurface, &id: &SurfaceId, _: ClientId) {
        self.unlink_subsurface(id);
    }
}

#[derive(PartialEq)]
enum Side {
    Above,
    Below,
}

impl Compositor {
    /// Moves a subsurface in its parent's pending stack.
    /// <https://wayland.app/protocols/wayland#wl_subsurface:request:place_above>
    fn place_next_to(
        &mut self,
        resource: &WlSubsurface,
        id: SurfaceId,
        parent: SurfaceId,
        sibling: &WlSurface,
        side: Side,
    ) {
        let sibling = self.surfaces.id_of(sibling).filter(|&sibling| sibling != id);
        let Some(stack) = self.surfaces.get_mut(parent).map(|parent| parent.pending_stack_mut()) else {
            return;
        };
        let index_of = |surface| stack.iter().position(|entry| entry.surface == surface);
        let Some((from, to)) = index_of(id).zip(sibling.and_then(index_of)) else {
            return resource
                .post_error(wl_subsurface::Error::BadSurface, "that is neither a sibling nor the parent");
        };
        let entry = stack.remove(from);
        let sibling_index = if from < to { to - 1 } else { to };
        stack.insert(sibling_index + usize::from(side == Side::Above), entry);
    }
}
