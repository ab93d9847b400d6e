//! The state of one commit, taken out of Smithay so that all of it can be applied together at the right vblank.

use smithay::backend::renderer::utils::Buffer;
use smithay::backend::renderer::{buffer_dimensions, buffer_has_alpha};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::utils::{Rectangle, Transform};
use smithay::wayland::compositor::{
    BufferAssignment, RectangleKind, RegionAttributes, SurfaceAttributes, SurfaceData,
};
use smithay::wayland::drm_syncobj::{DrmSyncPoint, DrmSyncobjCachedState};
use smithay::wayland::shell::xdg::{SurfaceCachedState, XdgPopupSurfaceData, XdgToplevelSurfaceData};
use wayland_server::protocol::wl_buffer::WlBuffer;
use wayland_server::protocol::wl_callback::WlCallback;

use super::protocols::Viewport;
use super::surface::{CachedSubsurfaceCommit, StackEntry};
use crate::render::{
    LogicalPoint, LogicalRect, LogicalSize, Point, Rect, Region, Scale, Size, SurfaceView, clamped_rect,
};

/// An opaque region with more rectangles than this is ignored, which is allowed because it is only a hint.
/// <https://wayland.app/protocols/wayland#wl_surface:request:set_opaque_region>
const MAX_OPAQUE_RECTS: usize = 32;

/// The part of a surface's state that the scene's layout depends on. None of it depends on the output's scale.
#[derive(Clone, Default, PartialEq)]
pub struct LayoutState {
    /// How it would be shown at scale 1. `None` while the surface has no buffer.
    pub view: Option<SurfaceView>,
    has_alpha: bool,
    /// In surface coordinates.
    opaque: Region,
    /// The window geometry, if the client has set one.
    geometry: Option<LogicalRect>,
    /// A popup's position relative to its parent's window geometry.
    pub popup_offset: LogicalPoint,
    pub is_fullscreen_or_maximized: bool,
}

impl LayoutState {
    /// The surface's size, which is zero while it has no buffer.
    fn size(&self) -> LogicalSize {
        self.view.map(|view| view.size.to_logical(1)).unwrap_or_default()
    }

    /// The opaque region in output pixels, for a surface that is shown at `size`.
    pub fn opaque_at(&self, size: Size) -> Region {
        self.opaque.scaled_inwards(self.size().to_physical(1), size)
    }

    /// The part that counts as the window, without shadows. It is the whole surface unless the client says otherwise.
    /// <https://wayland.app/protocols/xdg-shell#xdg_surface:request:set_window_geometry>
    pub fn window_geometry(&self) -> LogicalRect {
        self.geometry.unwrap_or(LogicalRect::from_size(self.size()))
    }
}

/// Everything that one commit changes.
#[derive(Default)]
pub struct ContentUpdate {
    pub buffer: Option<Buffer>,
    /// With explicit sync, the point that is signalled when the buffer is ready.
    pub acquire_point: Option<DrmSyncPoint>,
    pub layout: LayoutState,
    /// In buffer coordinates.
    pub damage: Region,
    pub input_region: Option<RegionAttributes>,
    pub frame_callbacks: Vec<WlCallback>,
    /// The new stacking order, if it changed.
    pub stack: Option<Vec<StackEntry>>,
    /// Commits of synchronized subsurfaces, which are unblocked when this update is applied.
    pub cached_commits: Vec<CachedSubsurfaceCommit>,
}

/// Clamps a client's numbers, without scaling them.
fn to_clamped_rect<Kind>(rect: Rectangle<i32, Kind>) -> Rect {
    clamped_rect(rect.loc.x, rect.loc.y, rect.size.w, rect.size.h)
}

impl ContentUpdate {
    /// Takes the state that Smithay has just made current. `find_held` finds a buffer that the surface already
    /// holds, so that a buffer committed twice is released only once.
    /// <https://wayland.app/protocols/wayland#wl_buffer:event:release>
    pub fn take(
        states: &SurfaceData,
        previous: &LayoutState,
        viewport: Option<&Viewport>,
        find_held: impl Fn(&WlBuffer) -> Option<Buffer>,
    ) -> Self {
        let mut cached_attributes = states.cached_state.get::<SurfaceAttributes>();
        let attributes = cached_attributes.current();
        let mut update = Self {
            input_region: attributes.input_region.clone(),
            frame_callbacks: std::mem::take(&mut attributes.frame_callbacks),
            ..Self::default()
        };
        let layout = &mut update.layout;
        layout.has_alpha = previous.has_alpha;
        let buffer_size = match attributes.buffer.take() {
            None => previous.view.map(|view| view.buffer_size),
            Some(BufferAssignment::Removed) => None,
            Some(BufferAssignment::NewBuffer(buffer)) => {
                let size = buffer_dimensions(&buffer).map(|size| Size::from((size.w, size.h)));
                layout.has_alpha = buffer_has_alpha(&buffer).unwrap_or(true);
                let points = std::mem::take(states.cached_state.get::<DrmSyncobjCachedState>().current());
                update.acquire_point = points.acquire_point.clone();
                update.buffer = size.map(|_| match points.acquire_point.zip(points.release_point) {
                    Some((acquire, release)) => Buffer::with_explicit(buffer, acquire, release),
                    None => find_held(&buffer).unwrap_or_else(|| Buffer::with_implicit(buffer)),
                });
                size
            }
        };
        layout.view = buffer_size.map(|size| surface_view(viewport, attributes, size));
        if let Some(view) = layout.view {
            layout.opaque = opaque_region(attributes.opaque_region.as_ref(), layout.has_alpha, view.size);
        }
        layout.geometry = states
            .cached_state
            .get::<SurfaceCachedState>()
            .current()
            .geometry
            .map(|geometry| to_clamped_rect(geometry).to_logical(1));
        if let Some(toplevel) =
            states.data_map.get::<XdgToplevelSurfaceData>().and_then(|data| data.lock().ok())
        {
            layout.is_fullscreen_or_maximized = [State::Fullscreen, State::Maximized]
                .iter()
                .any(|&state| toplevel.current.states.contains(state));
        }
        if let Some(popup) = states.data_map.get::<XdgPopupSurfaceData>().and_then(|data| data.lock().ok()) {
            layout.popup_offset = to_clamped_rect(popup.current.geometry).loc.to_logical(1);
        }
        update
    }

    /// Sets the damage from both kinds of request. Only at the commit is it known how their coordinates relate.
    /// <https://wayland.app/protocols/wayland#wl_surface:request:damage_buffer>
    pub fn set_damage(&mut self, buffer_damage: Region, surface_damage: &Region) {
        self.damage = buffer_damage;
        match self.layout.view {
            Some(view) if view.is_identity() => self.damage.add_damage_region(surface_damage),
            Some(view) => surface_damage
                .rects()
                .iter()
                .for_each(|&rect| self.damage.add_damage(view.damage_to_buffer(rect))),
            None => {}
        }
    }

    /// Takes over what `skipped`, the update before this one, changed. Its buffer is released.
    pub fn absorb(&mut self, mut skipped: Self) {
        match self.layout.view {
            Some(view) if skipped.layout.view != Some(view) => {
                self.damage.add_damage(Rect::from_size(view.buffer_size))
            }
            _ => self.damage.add_damage_region(&skipped.damage),
        }
        self.stack = self.stack.take().or(skipped.stack);
        skipped.frame_callbacks.append(&mut self.frame_callbacks);
        self.frame_callbacks = skipped.frame_callbacks;
        self.cached_commits.append(&mut skipped.cached_commits);
    }

    /// How many pixels of the output must be drawn again for this surface.
    pub fn damaged_pixels(&self, previous: &LayoutState, scale: Scale) -> u64 {
        let Some(view) = self.layout.view.map(|view| view.at_scale(scale)) else { return 0 };
        let area = |size: Size| size.w as u64 * size.h as u64;
        if previous.view != self.layout.view {
            return area(view.size);
        }
        let damaged = self.damage.rects().iter().map(|&rect| area(view.damage_from_buffer(rect).size));
        damaged.sum::<u64>().min(area(view.size))
    }
}

/// Applies the buffer's transform and scale, then the viewport's crop and scale, in the order that the protocol gives.
/// <https://wayland.app/protocols/viewporter#wp_viewport>
fn surface_view(
    viewport: Option<&Viewport>,
    attributes: &SurfaceAttributes,
    buffer_size: Size,
) -> SurfaceView {
    let scale = attributes.buffer_scale;
    let transform = Transform::from(attributes.buffer_transform);
    let in_buffer = smithay::utils::Size::<_, smithay::utils::Buffer>::from((buffer_size.w, buffer_size.h));
    let surface_size = in_buffer.to_logical(scale, transform);
    let whole = (Rectangle::from_size(surface_size.to_f64()), surface_size);
    let (source, size) = viewport.and_then(|viewport| viewport.apply(surface_size)).unwrap_or(whole);
    SurfaceView {
        buffer_size,
        source: source.to_buffer(f64::from(scale), transform, &surface_size.to_f64()),
        transform,
        size: to_clamped_rect(Rectangle::from_size(size)).size,
    }
}

/// The part of the surface that hides what is below it. A buffer without alpha is opaque whatever the client declared.
fn opaque_region(declared: Option<&RegionAttributes>, has_alpha: bool, size: Size) -> Region {
    let bounds = Rect::from_size(size);
    if !has_alpha {
        return Region::of(bounds);
    }
    let rects = match declared {
        Some(declared) if declared.rects.len() <= MAX_OPAQUE_RECTS => declared.rects.as_slice(),
        _ => &[],
    };
    let mut region = Region::default();
    for &(kind, rect) in rects {
        match kind {
            RectangleKind::Add => region.add(to_clamped_rect(rect)),
            RectangleKind::Subtract => region.subtract(to_clamped_rect(rect)),
        }
    }
    let mut clipped = Region::default();
    clipped.set_intersection(&region, &[bounds], Point::default());
    clipped
}
