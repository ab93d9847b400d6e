//! wl_compositor, wl_surface, wl_region and wl_shm: checks their requests and passes them on to Smithay.
//!
//! Smithay is not told of subsurfaces, so it applies every commit at once. The resulting state is then moved into an
//! `ContentUpdate`, which waits in flipscope's own queue.

use smithay::wayland::buffer::BufferHandler;
use smithay::wayland::compositor::{
    CompositorClientState, CompositorHandler, CompositorState, RegionUserData, SurfaceUserData,
};
use smithay::wayland::shm::{ShmBufferUserData, ShmHandler, ShmPoolUserData, ShmState};
use wayland_server::backend::ClientId;
use wayland_server::protocol::wl_buffer::WlBuffer;
use wayland_server::protocol::wl_callback::WlCallback;
use wayland_server::protocol::wl_compositor::WlCompositor;
use wayland_server::protocol::wl_region::{self, WlRegion};
use wayland_server::protocol::wl_shm::{self, WlShm};
use wayland_server::protocol::wl_shm_pool::{self, WlShmPool};
use wayland_server::protocol::wl_surface::{self, WlSurface};
use wayland_server::{Client, Dispatch, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::clients::ClientState;
use crate::compositor::{Compositor, limits};
use crate::render::clamped_rect;

global!(WlCompositor: () => CompositorState);
global!(WlShm => Compositor::bind_shm);
route!(CompositorState => WlCompositor: (), WlCallback: ());
route!(ShmState => WlBuffer: ShmBufferUserData);
route!(own: WlSurface: SurfaceUserData, WlRegion: RegionUserData, WlShm: (), WlShmPool: ShmPoolUserData);

impl RequestHandler<WlSurface, SurfaceUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        surface: &WlSurface,
        request: wl_surface::Request,
        data: &SurfaceUserData,
        init: &mut Init,
    ) {
        match request {
            // Damage is collected here because Smithay would keep every rectangle.
            wl_surface::Request::Damage { x, y, width, height } => {
                if let Some(surface) = self.surfaces.find_mut(surface) {
                    surface.pending.surface_damage.add_damage(clamped_rect(x, y, width, height));
                }
            }
            wl_surface::Request::DamageBuffer { x, y, width, height } => {
                if let Some(surface) = self.surfaces.find_mut(surface) {
                    surface.pending.buffer_damage.add_damage(clamped_rect(x, y, width, height));
                }
            }
            request => {
                if matches!(request, wl_surface::Request::Attach { buffer: Some(_), .. }) {
                    self.refuse_unconfigured_buffer(surface);
                }
                if matches!(request, wl_surface::Request::Frame { .. })
                    && let Some(surface) = self.surfaces.find_mut(surface)
                {
                    surface.pending.frame_callback_count += 1;
                    limits::FEEDBACKS_AND_CALLBACKS.enforce(
                        surface.pending.feedback_and_callback_count(),
                        &self.display,
                        client,
                    );
                }
                CompositorState::request(self, client, surface, request, data, &self.display.clone(), init)
            }
        }
    }

    fn destroyed(&mut self, surface: &WlSurface, data: &SurfaceUserData, client: ClientId) {
        <CompositorState as Dispatch<WlSurface, _, _>>::destroyed(self, client, surface, data);
    }
}

impl RequestHandler<WlRegion, RegionUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        region: &WlRegion,
        request: wl_region::Request,
        data: &RegionUserData,
        init: &mut Init,
    ) {
        // A rectangle with a negative size is empty, but Smithay would panic on it.
        if let wl_region::Request::Add { width, height, .. }
        | wl_region::Request::Subtract { width, height, .. } = request
            && width.min(height) < 0
        {
            return;
        }
        let size = self.protocols.region_sizes.entry(region.id()).or_default();
        *size += usize::from(!matches!(request, wl_region::Request::Destroy));
        let is_within_limit = limits::REGION_RECTS.enforce(*size, &self.display, client);
        if is_within_limit {
            CompositorState::request(self, client, region, request, data, &self.display.clone(), init);
        }
    }

    fn destroyed(&mut self, region: &WlRegion, _: &RegionUserData, _: ClientId) {
        self.protocols.region_sizes.remove(&region.id());
    }
}

impl Compositor {
    /// Offers only the two mandatory formats: pixman takes twenty times as long over any that it must swizzle.
    fn bind_shm(&mut self, shm: WlShm) {
        shm.format(wl_shm::Format::Argb8888);
        shm.format(wl_shm::Format::Xrgb8888);
        if let Some(client) = shm.client() {
            ClientState::of(&client).leaked_objects().shm_bound(&self.display, &shm);
        }
    }
}

impl RequestHandler<WlShm, ()> for Compositor {
    fn request(&mut self, client: &Client, shm: &WlShm, request: wl_shm::Request, (): &(), init: &mut Init) {
        ClientState::of(client).leaked_objects().shm_used(shm);
        ShmState::request(self, client, shm, request, &(), &self.display.clone(), init);
    }
}

impl RequestHandler<WlShmPool, ShmPoolUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        pool: &WlShmPool,
        request: wl_shm_pool::Request,
        data: &ShmPoolUserData,
        init: &mut Init,
    ) {
        match request {
            // A pool may only grow, and Smithay would panic on such a size.
            // <https://wayland.app/protocols/wayland#wl_shm_pool:request:resize>
            wl_shm_pool::Request::Resize { size: ..=0 } => {
                pool.post_error(wl_shm::Error::InvalidFd, "a pool cannot shrink")
            }
            // pixman reads pixels as aligned 32-bit words.
            wl_shm_pool::Request::CreateBuffer { offset, stride, .. } if (offset | stride) % 4 != 0 => {
                pool.post_error(wl_shm::Error::InvalidStride, "offset and stride must be multiples of 4");
            }
            request => ShmState::request(self, client, pool, request, data, &self.display.clone(), init),
        }
    }
}

impl CompositorHandler for Compositor {
    fn compositor_state(&mut self) -> &mut CompositorState {
        &mut self.protocols.compositor
    }

    fn client_compositor_state<'a>(&self, client: &'a Client) -> &'a CompositorClientState {
        &ClientState::of(client).compositor
    }

    fn new_surface(&mut self, surface: &WlSurface) {
        let Some(client) = surface.client() else { return };
        limits::SURFACES.enforce(ClientState::of(&client).usage.surfaces.increment(), &self.display, &client);
        let id = self.surfaces.insert(surface, client);
        self.surfaces[id].send_preferred_scale(self.output.scale);
    }

    fn commit(&mut self, surface: &WlSurface) {
        if let Some(id) = self.surfaces.id_of(surface) {
            self.queue_commit(id);
        }
    }

    fn destroyed(&mut self, surface: &WlSurface) {
        if let Some(id) = self.surfaces.id_of(surface) {
            self.remove_surface(id);
        }
    }
}

impl BufferHandler for Compositor {
    fn buffer_destroyed(&mut self, _: &WlBuffer) {}
}

impl ShmHandler for Compositor {
    fn shm_state(&self) -> &ShmState {
        &self.protocols.shm
    }
}
