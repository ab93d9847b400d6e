//! fifo-v1: lets a client keep each commit on screen for at least one refresh. The scheduler keeps the barrier itself.
//!
//! <https://wayland.app/protocols/fifo-v1>

use smithay::reexports::wayland_protocols::wp::fifo::v1::server::wp_fifo_manager_v1::{
    self as manager, WpFifoManagerV1,
};
use smithay::reexports::wayland_protocols::wp::fifo::v1::server::wp_fifo_v1::{Error, Request, WpFifoV1};
use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::Compositor;
use crate::compositor::surface::SurfaceExtension;
use crate::scheduler::SurfaceId;

global!(WpFifoManagerV1);
route!(own: WpFifoManagerV1: (), WpFifoV1: SurfaceId);

impl RequestHandler<WpFifoManagerV1, ()> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpFifoManagerV1,
        request: manager::Request,
        (): &(),
        init: &mut Init,
    ) {
        // <https://wayland.app/protocols/fifo-v1#wp_fifo_manager_v1:request:get_fifo>
        let manager::Request::GetFifo { id, surface } = request else { return };
        let added = self.surfaces.add_extension(&surface, SurfaceExtension::Fifo);
        match added {
            Some(surface) => _ = init.init(id, surface),
            None => {
                resource.post_error(manager::Error::AlreadyExists, "the surface already has a fifo object")
            }
        }
    }
}

impl RequestHandler<WpFifoV1, SurfaceId> for Compositor {
    fn request(&mut self, _: &Client, resource: &WpFifoV1, request: Request, &id: &SurfaceId, _: &mut Init) {
        match (request, self.surfaces.get_mut(id)) {
            // <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:set_barrier>
            (Request::SetBarrier, Some(surface)) => surface.pending.set_barrier = true,
            // <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier>
            (Request::WaitBarrier, Some(surface)) => surface.pending.wait_barrier = true,
            (Request::SetBarrier | Request::WaitBarrier, None) => {
                resource.post_error(Error::SurfaceDestroyed, "the surface is gone")
            }
            _ => {}
        }
    }

    /// Requests that were already made stay in force.
    /// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:destroy>
    fn destroyed(&mut self, _: &WpFifoV1, &id: &SurfaceId, _: ClientId) {
        self.surfaces.remove_extension(id, SurfaceExtension::Fifo);
    }
}
