//! wl_drm, only as a way to name the GPU. NVIDIA's egl-wayland 1.1.10 to 1.1.13 does not start without it, and then
//! makes its buffers through linux-dmabuf-v1.
//! <https://github.com/NVIDIA/egl-wayland/blob/1.1.13/src/wayland-egldisplay.c>

use smithay::backend::drm::{DrmNode, NodeType};
use wayland_server::{Client, DisplayHandle, New, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::Compositor;
use crate::protocol::drm::wl_drm::{Error, Request, WlDrm};

global!(@impl WlDrm, String, |_, _, _, resource: New<WlDrm>, path: &String, init: &mut Init| {
    let drm = init.init(resource, ());
    drm.device(path.clone());
    // Without the capability of taking dmabufs, a client that has a choice keeps to linux-dmabuf-v1.
    drm.capabilities(0);
});
route!(own: WlDrm: ());

/// Offers the global if `device` has a render node, which is the kind that needs no authentication.
pub fn offer(display: &DisplayHandle, device: DrmNode) {
    if let Some(path) = device.dev_path_with_type(NodeType::Render) {
        display.create_global::<Compositor, WlDrm, _>(2, path.to_string_lossy().into_owned());
    }
}

impl RequestHandler<WlDrm, ()> for Compositor {
    fn request(&mut self, _: &Client, drm: &WlDrm, request: Request, (): &(), _: &mut Init) {
        match request {
            Request::Authenticate { .. } => drm.authenticated(),
            _ => drm.post_error(
                Error::InvalidFormat,
                "wl_drm offers no formats; make buffers with zwp_linux_dmabuf_v1",
            ),
        }
    }
}
