//! fifo-v1.

use smithay::reexports::wayland_protocols::wp::fifo::v1::server::wp_fifo_manager_v1::{
    self as manager, WpFifoManagerV1,
};
use smithay::reexports::wayland_protocols::wp::fifo::v1::server::wp_fifo_v1::{Error, Request, WpFifoV1};
use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource};

use super::guard::{Init, Requests, global, route};
use crate::compositor::Compositor;
use crate::compositor::surface::Addon;
use crate::scheduler::SurfaceId;

global!(WpFifoManagerV1);
route!(own: WpFifoManagerV1: (), WpFifoV1: SurfaceId);

impl Requests<WpFifoManagerV1, ()> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpFifoManagerV1,
        request: manager::Request,
        (): &(),
        init: &mut Init,
    ) {
        let manager::Request::GetFifo { id, surface } = request else { return };
        match self.surfaces.attach(&surface, Addon::Fifo) {
            Some(surface) => _ = init.init(id, surface),
            None => {
                resource.post_error(manager::Error::AlreadyExists, "the surface already has a fifo object")
            }
        }
    }
}

impl Requests<WpFifoV1, SurfaceId> for Compositor {
    fn request(&mut self, _: &Client, resource: &WpFifoV1, request: Request, &id: &SurfaceId, _: &mut Init) {
        match (request, self.surfaces.get_mut(id)) {
            (Request::SetBarrier, Some(surface)) => surface.pending.set_barrier = true,
            (Request::WaitBarrier, Some(surface)) => surface.pending.wait_barrier = true,
            (Request::SetBarrier | Request::WaitBarrier, None) => {
                resource.post_error(Error::SurfaceDestroyed, "the surface is gone")
            }
            _ => {}
        }
    }

    fn destroyed(&mut self, _: &WpFifoV1, &id: &SurfaceId, _: ClientId) {
        self.surfaces.detach(id, Addon::Fifo);
    }
}
