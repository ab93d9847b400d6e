//! tearing-control-v1.

use smithay::reexports::wayland_protocols::wp::tearing_control::v1::server::wp_tearing_control_manager_v1::{
    self as manager, WpTearingControlManagerV1,
};
use smithay::reexports::wayland_protocols::wp::tearing_control::v1::server::wp_tearing_control_v1::{
    PresentationHint, Request, WpTearingControlV1,
};
use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource, WEnum};

use super::guard::{Init, Requests, global, route};
use crate::compositor::Compositor;
use crate::compositor::surface::Addon;
use crate::scheduler::SurfaceId;

global!(WpTearingControlManagerV1);
route!(own: WpTearingControlManagerV1: (), WpTearingControlV1: SurfaceId);

impl Requests<WpTearingControlManagerV1, ()> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpTearingControlManagerV1,
        request: manager::Request,
        (): &(),
        init: &mut Init,
    ) {
        let manager::Request::GetTearingControl { id, surface } = request else { return };
        match self.surfaces.attach(&surface, Addon::TearingControl) {
            Some(surface) => _ = init.init(id, surface),
            None => resource.post_error(
                manager::Error::TearingControlExists,
                "the surface already has a tearing control",
            ),
        }
    }
}

impl Requests<WpTearingControlV1, SurfaceId> for Compositor {
    /// Destroying the object, its only other request, also goes back to vsync.
    fn request(
        &mut self,
        _: &Client,
        _: &WpTearingControlV1,
        request: Request,
        &id: &SurfaceId,
        _: &mut Init,
    ) {
        if let Some(surface) = self.surfaces.get_mut(id) {
            surface.may_tear = matches!(
                request,
                Request::SetPresentationHint { hint: WEnum::Value(PresentationHint::Async) }
            );
        }
    }

    fn destroyed(&mut self, _: &WpTearingControlV1, &id: &SurfaceId, _: ClientId) {
        self.surfaces.detach(id, Addon::TearingControl);
    }
}
