//! viewporter: lets a client crop and scale a surface. Smithay's implementation raises the wrong errors.
//!
//! <https://wayland.app/protocols/viewporter>

use smithay::reexports::wayland_protocols::wp::viewporter::server::wp_viewport::{
    Error, Request, WpViewport,
};
use smithay::reexports::wayland_protocols::wp::viewporter::server::wp_viewporter::{self, WpViewporter};
use smithay::utils::{Logical, Rectangle, Size};
use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::Compositor;
use crate::scheduler::SurfaceId;

global!(WpViewporter);
route!(own: WpViewporter: (), WpViewport: SurfaceId);

/// A surface's crop and scale, as its next commit will have them.
pub struct Viewport {
    resource: WpViewport,
    source: Option<Rectangle<f64, Logical>>,
    destination: Option<Size<i32, Logical>>,
}

impl Viewport {
    /// The part of a buffer of `buffer_size` that is shown, and the surface's size. Raises an error, and gives
    /// `None`, if the viewport does not suit the buffer.
    /// <https://wayland.app/protocols/viewporter#wp_viewport>
    pub fn apply(
        &self,
        buffer_size: Size<i32, Logical>,
    ) -> Option<(Rectangle<f64, Logical>, Size<i32, Logical>)> {
        let whole = Rectangle::from_size(buffer_size.to_f64());
        let source = self.source.unwrap_or(whole);
        let has_whole_size = source.size.w.fract() == 0.0 && source.size.h.fract() == 0.0;
        if !whole.contains_rect(source) {
            self.resource.post_error(Error::OutOfBuffer, "the source rectangle extends outside the buffer");
        } else if self.destination.is_none() && !has_whole_size {
            self.resource
                .post_error(Error::BadSize, "without a destination, the source's size must be whole");
        } else {
            return Some((source, self.destination.unwrap_or(source.size.to_i32_round())));
        }
        None
    }
}

impl RequestHandler<WpViewporter, ()> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpViewporter,
        request: wp_viewporter::Request,
        (): &(),
        init: &mut Init,
    ) {
        let wp_viewporter::Request::GetViewport { id, surface } = request else { return };
        match self.surfaces.find_mut(&surface).filter(|surface| surface.viewport.is_none()) {
            Some(surface) => {
                let resource = init.init(id, surface.id);
                surface.viewport = Some(Viewport { resource, source: None, destination: None });
            }
            None => resource
                .post_error(wp_viewporter::Error::ViewportExists, "the surface already has a viewport"),
        }
    }
}

impl RequestHandler<WpViewport, SurfaceId> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpViewport,
        request: Request,
        &id: &SurfaceId,
        _: &mut Init,
    ) {
        let viewport = self.surfaces.get_mut(id).and_then(|surface| surface.viewport.as_mut());
        match (request, viewport) {
            (Request::Destroy, _) => {}
            (_, None) => resource.post_error(Error::NoSurface, "the surface is gone"),
            (Request::SetSource { x: -1.0, y: -1.0, width: -1.0, height: -1.0 }, Some(viewport)) => {
                viewport.source = None;
            }
            (Request::SetSource { x, y, width, height }, Some(viewport))
                if x.min(y) >= 0.0 && width.min(height) > 0.0 =>
            {
                viewport.source = Some(Rectangle::new((x, y).into(), (width, height).into()));
            }
            (Request::SetDestination { width: -1, height: -1 }, Some(viewport)) => {
                viewport.destination = None
            }
            (Request::SetDestination { width, height }, Some(viewport)) if width.min(height) > 0 => {
                viewport.destination = Some((width, height).into());
            }
            _ => resource.post_error(Error::BadValue, "a size must be positive, and a position not negative"),
        }
    }

    fn destroyed(&mut self, _: &WpViewport, &id: &SurfaceId, _: ClientId) {
        if let Some(surface) = self.surfaces.get_mut(id) {
            surface.viewport = None;
        }
    }
}
