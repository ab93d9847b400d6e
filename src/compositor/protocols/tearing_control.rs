//! tearing-control-v1: lets a client say that its frames may be shown without waiting for a vblank.
//!
//! <https://wayland.app/protocols/tearing-control-v1>

use smithay::reexports::wayland_protocols::wp::tearing_control::v1::server::wp_tearing_control_manager_v1::{
    self as manager, WpTearingControlManagerV1,
};
use smithay::reexports::wayland_protocols::wp::tearing_control::v1::server::wp_tearing_control_v1::{
    PresentationHint, Request, WpTearingControlV1,
};
use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource, WEnum};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::Compositor;
use crate::compositor::surface::SurfaceExtension;
use crate::scheduler::SurfaceId;

global!(WpTearingControlManagerV1);
route!(own: WpTearingControlManagerV1: (), WpTearingControlV1: SurfaceId);

impl RequestHandler<WpTearingControlManagerV1, ()> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpTearingControlManagerV1,
        request: manager::Request,
        (): &(),
        init: &mut Init,
    ) {
        // <https://wayland.app/protocols/tearing-control-v1#wp_tearing_control_manager_v1:request:get_tearing_control>
        let manager::Request::GetTearingControl { id, surface } = request else { return };
        let added = self.surfaces.add_extension(&surface, SurfaceExtension::TearingControl);
        match added {
            Some(surface) => _ = init.init(id, surface),
            None => resource.post_error(
                manager::Error::TearingControlExists,
                "the surface already has a tearing control",
            ),
        }
    }
}

impl RequestHandler<WpTearingControlV1, SurfaceId> for Compositor {
    /// The only request besides `set_presentation_hint` is `destroy`, which reverts the hint to vsync.
    /// <https://wayland.app/protocols/tearing-control-v1#wp_tearing_control_v1:request:destroy>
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
        self.surfaces.remove_extension(id, SurfaceExtension::TearingControl);
    }
}
