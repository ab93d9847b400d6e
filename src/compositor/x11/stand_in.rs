//! flipscope_x11_v1: shows a client's own surface in place of an X window, so that its frames bypass Xwayland.
//! The rules are in `protocols/flipscope-timing-v1.xml`.

use smithay::utils::{self, Rectangle};
use smithay::wayland::compositor::give_role;
use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource};

use crate::compositor::Compositor;
use crate::compositor::protocols::dispatch::{Init, RequestHandler, global, route};
use crate::protocol::server::flipscope_stand_in_v1::{FlipscopeStandInV1, Request};
use crate::protocol::server::flipscope_x11_v1::{self as x11, FlipscopeX11V1};
use crate::record::{FallbackKind, STAND_IN_ROLE};
use crate::render::{LogicalRect, Point, Region, SceneElement, Size, SurfaceView};
use crate::scheduler::SurfaceId;
use crate::x11::{Toplevel, WindowPlace};

pub struct StandIn {
    resource: FlipscopeStandInV1,
    /// `None` once the server that had it has exited.
    window: Option<u32>,
    /// `None` until the window manager has looked.
    place: Option<WindowPlace>,
    /// Until its next frame.
    is_withdrawn: bool,
}

/// The part of a stand-in's buffer that is shown.
#[derive(Clone, Copy, PartialEq)]
pub struct Crop {
    visible: LogicalRect,
    /// How much Xwayland enlarges the toplevel, for a game that has set a mode.
    zoom: utils::Scale<f64>,
}

impl Crop {
    /// The view at scale 1. `None` if nothing of the buffer is left.
    pub fn view(&self, buffer_size: Size) -> Option<SurfaceView> {
        let part = self.visible.intersection(LogicalRect::from_size(buffer_size.to_logical(1)))?.to_f64();
        let source = Rectangle::new((part.loc.x, part.loc.y).into(), (part.size.w, part.size.h).into());
        let size = part.size.to_physical(self.zoom).to_i32_round();
        Some(SurfaceView { source, size, ..SurfaceView::identity(buffer_size) }).filter(|_| !size.is_empty())
    }
}

global!(FlipscopeX11V1 => |state, x11| state.x11.display.iter().for_each(|display| x11.display(display.number)));
route!(own: FlipscopeX11V1: (), FlipscopeStandInV1: SurfaceId);

impl RequestHandler<FlipscopeX11V1, ()> for Compositor {
    fn request(&mut self, _: &Client, x11: &FlipscopeX11V1, request: x11::Request, (): &(), init: &mut Init) {
        let x11::Request::GetStandIn { id, surface, window } = request else { return };
        let free_id = self.surfaces.id_of(&surface).filter(|id| !self.x11.stand_ins.contains_key(id));
        let Some(surface_id) = free_id.filter(|_| give_role(&surface, STAND_IN_ROLE).is_ok()) else {
            return x11.post_error(x11::Error::Role, "the surface has another role, or a stand-in object");
        };
        let window = self.x11.running.as_ref().map(|_| window);
        let stand_in =
            StandIn { resource: init.init(id, surface_id), window, place: None, is_withdrawn: false };
        self.x11.stand_ins.insert(surface_id, stand_in);
        self.x11.wish(|wishes| wishes.followed.extend(window));
        self.update_stand_ins();
    }
}

impl RequestHandler<FlipscopeStandInV1, SurfaceId> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        _: &FlipscopeStandInV1,
        request: Request,
        &id: &SurfaceId,
        _: &mut Init,
    ) {
        let (Request::Withdraw, Some(stand_in)) = (request, self.x11.stand_ins.get_mut(&id)) else { return };
        stand_in.is_withdrawn = true;
        self.overdue.remove(id);
        self.invalidate_layout();
        if !std::mem::replace(&mut self.x11.has_recorded_unjoined, true) {
            let detail = "a Vulkan app presented through Xwayland, as its window was covered by another X window, was drawn \
                off screen or had a format that Wayland lacks; those frames are recorded from Xwayland's commits, without the \
                layer's stages, timing or what-if switches";
            self.record_fallback(FallbackKind::X11Unjoined.because(detail));
        }
    }

    fn destroyed(&mut self, _: &FlipscopeStandInV1, &id: &SurfaceId, _: ClientId) {
        self.remove_stand_in(id);
    }
}

impl Compositor {
    pub(in crate::compositor) fn remove_stand_in(&mut self, id: SurfaceId) {
        if self.x11.stand_ins.remove(&id).is_some() {
            let followed = self.x11.stand_ins.values().filter_map(|stand_in| stand_in.window).collect();
            self.x11.wish(|wishes| wishes.followed = followed);
            self.invalidate_layout();
        }
    }

    /// The next server may give the same ids to other windows.
    pub(super) fn orphan_stand_ins(&mut self) {
        self.x11.stand_ins.values_mut().for_each(|stand_in| stand_in.window = None);
    }

    /// Takes over the window manager's latest report. Returns whether a stand-in has moved.
    pub(super) fn update_stand_ins(&mut self) -> bool {
        let list = &self.x11.list;
        let mut has_moved = false;
        for (&id, stand_in) in &mut self.x11.stand_ins {
            let reported = stand_in.window.map(|window| list.places.get(&window).copied());
            let Some(place) = reported.unwrap_or(Some(WindowPlace::default())) else { continue };
            if stand_in.place.replace(place) != Some(place) {
                stand_in.resource.configure(
                    place.size.w as u32,
                    place.size.h as u32,
                    place.can_have_stand_in.into(),
                );
                has_moved = true;
            }
            if let Some(toplevel) =
                list.toplevels.iter().find(|toplevel| Some(toplevel.window) == place.toplevel)
            {
                self.surfaces[id].x11_window = Some(toplevel.description.clone());
            }
        }
        has_moved
    }

    /// The stand-ins that are shown within an X toplevel.
    fn stand_ins_of(&self, toplevel: u32) -> impl Iterator<Item = (SurfaceId, WindowPlace)> {
        self.x11.stand_ins.iter().filter_map(move |(&id, stand_in)| {
            Some((
                id,
                stand_in.place.filter(|place| place.toplevel == Some(toplevel) && !stand_in.is_withdrawn)?,
            ))
        })
    }

    /// Call when a surface has committed a frame.
    pub(in crate::compositor) fn end_withdrawal(&mut self, id: SurfaceId) {
        if self.x11.stand_ins.get_mut(&id).is_some_and(|stand_in| std::mem::take(&mut stand_in.is_withdrawn))
        {
            self.invalidate_layout();
        }
    }

    /// For one of Xwayland's surfaces, the stand-in that is shown above it.
    fn top_stand_in(&self, id: SurfaceId) -> Option<(SurfaceId, WindowPlace, &Toplevel)> {
        let toplevel = self.windows.stack.iter().find(|window| window.surface == id)?.x11()?;
        self.stand_ins_of(toplevel.window).last().map(|(stand_in, place)| (stand_in, place, toplevel))
    }

    /// Whether the surface is only the backdrop of a stand-in.
    pub(in crate::compositor) fn is_behind_stand_in(&self, id: SurfaceId) -> bool {
        let fills = |place: WindowPlace, toplevel: &Toplevel| place.visible.size == toplevel.rect.size;
        self.top_stand_in(id)
            .is_some_and(|(_, place, toplevel)| place.can_have_stand_in && fills(place, toplevel))
    }

    /// Input goes to Xwayland, but the app answers it with frames on its stand-in, if it has one.
    pub(in crate::compositor) fn surface_answering_input_to(&self, id: SurfaceId) -> SurfaceId {
        self.top_stand_in(id).map_or(id, |(stand_in, ..)| stand_in)
    }

    pub(in crate::compositor) fn is_stand_in(&self, id: SurfaceId) -> bool {
        self.x11.stand_ins.contains_key(&id)
    }

    /// Appends the stand-ins within `toplevel`, whose own surface has just been laid out.
    pub(in crate::compositor) fn lay_out_stand_ins(
        &mut self,
        surface: SurfaceId,
        toplevel: &Toplevel,
        elements: &mut Vec<SceneElement>,
    ) {
        let scale = self.output.scale;
        let Some(origin) = self.surfaces[surface].origin else { return };
        let shown_size = self.surfaces[surface].layout.window_geometry().size;
        let is_enlarged = self.surfaces[surface].layout.view.is_some_and(|view| !view.is_identity());
        let zoom = if is_enlarged { shown_size.to_f64() / toplevel.rect.size.to_f64() } else { 1.0.into() };
        for (id, place) in self.stand_ins_of(toplevel.window).collect::<Vec<_>>() {
            let stand_in = &mut self.surfaces[id];
            let crop = *stand_in.crop.insert(Crop { visible: place.visible, zoom });
            let view = stand_in.layout.view.and_then(|view| crop.view(view.buffer_size));
            let Some((picture, view)) = stand_in.picture.as_ref().zip(view) else { continue };
            picture.borrow_mut().update(None, view.at_scale(scale), &Region::default());
            let corner = (place.offset + place.visible.loc).to_f64().upscale(zoom).to_i32_round();
            let corner: Point = origin + scale.point_to_pixels(corner);
            self.surfaces.lay_out(id, corner, scale, elements);
        }
    }
}
