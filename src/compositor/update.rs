//! All the state of one commit, taken out of Smithay so that it can be applied at once on its vblank.

use smithay::backend::renderer::utils::Buffer;
use smithay::backend::renderer::{buffer_dimensions, buffer_has_alpha};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::utils::{Rectangle, Transform};
use smithay::wayland::compositor::{
    BufferAssignment, RectangleKind, RegionAttributes, SurfaceAttributes, SurfaceData,
};
use smithay::wayland::drm_syncobj::{DrmSyncPoint, DrmSyncobjCachedState};
use smithay::wayland::shell::xdg::{SurfaceCachedState, XdgPopupSurfaceData, XdgToplevelSurfaceData};
use smithay::wayland::viewporter::{ViewportCachedState, ensure_viewport_valid};
use wayland_server::protocol::wl_buffer::WlBuffer;
use wayland_server::protocol::wl_callback::WlCallback;

use super::surface::{CachedSubsurfaceCommit, Placed};
use crate::render::{Point, Rect, Region, Size, View, clamped_rect};

/// An opaque region of more rectangles than this is not worth honouring.
const MOST_OPAQUE_RECTS: usize = 32;

/// What the layout depends on.
#[derive(Clone, Default, PartialEq)]
pub struct Shape {
    /// Absent while there is no buffer.
    pub view: Option<View>,
    has_alpha: bool,
    pub opaque: Region,
    geometry: Option<Rect>,
    /// A popup's place in its parent's window.
    pub popup_offset: Point,
    /// Whether it is full-screen or maximized.
    pub is_spread: bool,
}

impl Shape {
    /// The part that counts as the window, without shadows.
    pub fn window(&self) -> Rect {
        self.geometry.or(self.view.map(|view| Rect::from_size(view.size))).unwrap_or_default()
    }
}

#[derive(Default)]
pub struct Update {
    pub buffer: Option<Buffer>,
    /// With explicit sync, the point that says that the buffer is ready.
    pub acquire: Option<DrmSyncPoint>,
    pub shape: Shape,
    pub damage: Region,
    pub input_region: Option<RegionAttributes>,
    pub callbacks: Vec<WlCallback>,
    pub stack: Option<Vec<Placed>>,
    pub riders: Vec<CachedSubsurfaceCommit>,
}

pub fn physical<Kind>(rect: Rectangle<i32, Kind>) -> Rect {
    clamped_rect(rect.loc.x, rect.loc.y, rect.size.w, rect.size.h)
}

impl Update {
    /// `held` gives a buffer that the surface holds already, which must be released once, not once a commit.
    pub fn take(states: &SurfaceData, before: &Shape, held: impl Fn(&WlBuffer) -> Option<Buffer>) -> Self {
        let mut guard = states.cached_state.get::<SurfaceAttributes>();
        let attributes = guard.current();
        let mut update = Self {
            input_region: attributes.input_region.clone(),
            callbacks: std::mem::take(&mut attributes.frame_callbacks),
            ..Self::default()
        };
        let shape = &mut update.shape;
        shape.has_alpha = before.has_alpha;
        let buffer_size = match attributes.buffer.take() {
            None => before.view.map(|view| view.buffer_size),
            Some(BufferAssignment::Removed) => None,
            Some(BufferAssignment::NewBuffer(buffer)) => {
                let size = buffer_dimensions(&buffer).map(|size| Size::from((size.w, size.h)));
                shape.has_alpha = buffer_has_alpha(&buffer).unwrap_or(true);
                let points = std::mem::take(states.cached_state.get::<DrmSyncobjCachedState>().current());
                update.acquire = points.acquire_point.clone();
                update.buffer = size.map(|_| match points.acquire_point.zip(points.release_point) {
                    Some((acquire, release)) => Buffer::with_explicit(buffer, acquire, release),
                    None => held(&buffer).unwrap_or_else(|| Buffer::with_implicit(buffer)),
                });
                size
            }
        };
        shape.view = buffer_size.map(|size| view(states, attributes, size));
        if let Some(view) = shape.view {
            shape.opaque = opaque(attributes.opaque_region.as_ref(), shape.has_alpha, view.size);
        }
        shape.geometry = states.cached_state.get::<SurfaceCachedState>().current().geometry.map(physical);
        if let Some(toplevel) =
            states.data_map.get::<XdgToplevelSurfaceData>().and_then(|data| data.lock().ok())
        {
            shape.is_spread = [State::Fullscreen, State::Maximized]
                .iter()
                .any(|&state| toplevel.current.states.contains(state));
        }
        if let Some(popup) = states.data_map.get::<XdgPopupSurfaceData>().and_then(|data| data.lock().ok()) {
            shape.popup_offset = physical(popup.current.geometry).loc;
        }
        update
    }

    /// How many pixels of the surface must be drawn again.
    pub fn pixels(&self, before: &Shape) -> u64 {
        let Some(view) = self.shape.view else { return 0 };
        let whole = view.size.w as u64 * view.size.h as u64;
        if before.view == Some(view) && view.is_plain() { self.damage.area().min(whole) } else { whole }
    }
}

fn view(states: &SurfaceData, attributes: &SurfaceAttributes, buffer_size: Size) -> View {
    let (scale, transform) = (attributes.buffer_scale, Transform::from(attributes.buffer_transform));
    let in_buffer = smithay::utils::Size::<_, smithay::utils::Buffer>::from((buffer_size.w, buffer_size.h));
    let surface_size = in_buffer.to_logical(scale, transform);
    let viewport = *states.cached_state.get::<ViewportCachedState>().current();
    let cropped = viewport.src.filter(|_| ensure_viewport_valid(states, surface_size));
    let source = cropped.unwrap_or(Rectangle::from_size(surface_size.to_f64()));
    View {
        buffer_size,
        source: source.to_buffer(f64::from(scale), transform, &surface_size.to_f64()),
        transform,
        size: physical(Rectangle::from_size(viewport.size().unwrap_or(surface_size))).size,
    }
}

fn opaque(declared: Option<&RegionAttributes>, has_alpha: bool, size: Size) -> Region {
    let whole = Rect::from_size(size);
    if !has_alpha {
        return Region::of(whole);
    }
    let (mut region, mut within) = (Region::default(), Region::default());
    for &(kind, rect) in declared
        .map(|declared| &declared.rects)
        .filter(|rects| rects.len() <= MOST_OPAQUE_RECTS)
        .into_iter()
        .flatten()
    {
        match kind {
            RectangleKind::Add => region.add(physical(rect)),
            RectangleKind::Subtract => region.subtract(physical(rect)),
        }
    }
    within.set_overlap(&region, &[whole], Point::default());
    within
}
