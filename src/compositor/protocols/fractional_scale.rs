//! fractional-scale-v1 and `wl_surface.preferred_buffer_scale`: tell each surface the output's scale.
//!
//! <https://wayland.app/protocols/fractional-scale-v1>

use smithay::reexports::wayland_protocols::wp::fractional_scale::v1::server::wp_fractional_scale_manager_v1::{
    self as manager, WpFractionalScaleManagerV1,
};
use smithay::reexports::wayland_protocols::wp::fractional_scale::v1::server::wp_fractional_scale_v1::{
    Request, WpFractionalScaleV1,
};
use smithay::utils::Transform;
use smithay::wayland::compositor::{send_surface_state, with_states};
use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::Compositor;
use crate::compositor::surface::SurfaceState;
use crate::render::Scale;
use crate::scheduler::SurfaceId;

global!(WpFractionalScaleManagerV1);
route!(own: WpFractionalScaleManagerV1: (), WpFractionalScaleV1: SurfaceId);

impl SurfaceState {
    /// There is only one output, so a surface is told even before it is mapped, and its first buffer can be right.
    /// <https://wayland.app/protocols/wayland#wl_surface:event:preferred_buffer_scale>
    pub(in crate::compositor) fn send_preferred_scale(&self, scale: Scale) {
        with_states(&self.resource, |states| {
            send_surface_state(&self.resource, states, scale.rounded_up(), Transform::Normal)
        });
        if let Some(fractional_scale) = &self.fractional_scale {
            fractional_scale.preferred_scale(scale.as_120ths());
        }
    }
}

impl RequestHandler<WpFractionalScaleManagerV1, ()> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpFractionalScaleManagerV1,
        request: manager::Request,
        (): &(),
        init: &mut Init,
    ) {
        let manager::Request::GetFractionalScale { id, surface } = request else { return };
        match self.surfaces.find_mut(&surface).filter(|surface| surface.fractional_scale.is_none()) {
            Some(surface) => {
                surface.fractional_scale = Some(init.init(id, surface.id));
                surface.send_preferred_scale(self.output.scale);
            }
            None => resource.post_error(
                manager::Error::FractionalScaleExists,
                "the surface already has a fractional scale",
            ),
        }
    }
}

impl RequestHandler<WpFractionalScaleV1, SurfaceId> for Compositor {
    /// The only request is `destroy`.
    fn request(&mut self, _: &Client, _: &WpFractionalScaleV1, _: Request, _: &SurfaceId, _: &mut Init) {}

    fn destroyed(&mut self, _: &WpFractionalScaleV1, &id: &SurfaceId, _: ClientId) {
        if let Some(surface) = self.surfaces.get_mut(id) {
            surface.fractional_scale = None;
        }
    }
}
