//! The elements that are drawn above the windows: the HUD, the drag-and-drop icon and the cursor.

use smithay::input::pointer::{CursorImageStatus, CursorImageSurfaceData};
use smithay::wayland::compositor::with_states;

use super::Compositor;
use crate::hud::HudPicture;
use crate::recorder::HudFeed;
use crate::render::{
    ElementKind, Picture, Pixels, Point, Rect, Region, Scale, SceneElement, SharedPicture, Size, SurfaceView,
    clamped_rect,
};
use crate::scheduler::SurfaceId;

/// This and the arrow's size are in logical pixels.
const HUD_POSITION: (i32, i32) = (8, 8);
const ARROW_SIZE: (i32, i32) = (13, 19);

pub struct Overlays {
    pub cursor: CursorImageStatus,
    pub drag_icon: Option<SurfaceId>,
    /// The cursor that is shown unless a client sets its own.
    arrow: SharedPicture,
    hud_feed: HudFeed,
    shows_hud: bool,
    hud: Option<SharedPicture>,
}

impl Overlays {
    pub fn new(hud_feed: HudFeed, shows_hud: bool, scale: Scale) -> Self {
        hud_feed.set_enabled(shows_hud);
        Self {
            cursor: CursorImageStatus::default_named(),
            drag_icon: None,
            arrow: arrow(scale),
            hud_feed,
            shows_hud,
            hud: None,
        }
    }

    pub fn set_scale(&mut self, scale: Scale) {
        self.arrow = arrow(scale);
        if let Some(hud) = &self.hud {
            hud.borrow_mut().update(None, hud_view(scale), &Region::default());
        }
    }
}

/// The HUD's font is a bitmap, which stays legible only when it is enlarged by a whole number.
fn hud_view(scale: Scale) -> SurfaceView {
    let size = Size::from((HudPicture::WIDTH as i32, HudPicture::HEIGHT as i32));
    SurfaceView::identity(size).at_scale(Scale::from_integer(scale.as_f64().round() as i32))
}

/// Draws a white arrowhead with a black outline.
fn arrow(scale: Scale) -> SharedPicture {
    let size = scale.size_to_pixels(ARROW_SIZE.into());
    let (width, height) = (size.w, size.h);
    let is_inside = |x: i32, y: i32| x >= 0 && x <= y && x < width && 2 * y + x < 2 * height - 1;
    let is_off_outline = |x, y| is_inside(x - 1, y) && is_inside(x + 1, y) && is_inside(x, y + 1);
    let pixel = |x, y| match (is_inside(x, y), is_off_outline(x, y)) {
        (false, _) => [0; 4],
        (true, false) => [0, 0, 0, 255],
        (true, true) => [255; 4],
    };
    let bytes = (0..height).flat_map(|y| (0..width).flat_map(move |x| pixel(x, y))).collect();
    Picture::new(Pixels::Memory(bytes), SurfaceView::identity(size))
}

impl Compositor {
    pub(super) fn lay_out_overlays(&mut self, elements: &mut Vec<SceneElement>) {
        let scale = self.output.scale;
        let first_overlay = elements.len();
        if let Some(hud) = &self.overlays.hud {
            let opaque = Region::of(Rect::from_size(hud.borrow().view().size));
            elements.push(SceneElement::new(None, hud, scale.point_to_pixels(HUD_POSITION.into()), opaque));
        }
        let pointer: Point = self.input.position.to_physical(scale.as_f64()).to_i32_floor();
        if let Some(icon) = self.overlays.drag_icon.filter(|_| self.input.shows_pointer) {
            self.surfaces.lay_out(icon, pointer, scale, elements);
        }
        elements[first_overlay..].iter_mut().for_each(|element| element.kind = ElementKind::Overlay);
        if self.input.shows_pointer {
            self.lay_out_cursor(pointer, elements);
        }
    }

    fn lay_out_cursor(&mut self, pointer: Point, elements: &mut Vec<SceneElement>) {
        let scale = self.output.scale;
        let first_cursor_element = elements.len();
        let client_cursor = match &self.overlays.cursor {
            CursorImageStatus::Surface(cursor) => self.surfaces.id_of(cursor),
            _ => None,
        };
        if let Some(id) = client_cursor {
            // <https://wayland.app/protocols/wayland#wl_pointer:request:set_cursor>
            let hotspot = with_states(&self.surfaces[id].resource, |states| {
                Some(states.data_map.get::<CursorImageSurfaceData>()?.lock().ok()?.hotspot)
            });
            let hotspot =
                hotspot.map(|hotspot| clamped_rect(hotspot.x, hotspot.y, 0, 0).loc).unwrap_or_default();
            self.surfaces.lay_out(
                id,
                pointer - scale.point_to_pixels(hotspot.to_logical(1)),
                scale,
                elements,
            );
        } else if self.overlays.cursor != CursorImageStatus::Hidden {
            elements.push(SceneElement::new(None, &self.overlays.arrow, pointer, Region::default()));
        }
        for element in &mut elements[first_cursor_element..] {
            element.kind = ElementKind::Cursor { hotspot: pointer - element.rect.loc };
        }
    }

    pub(super) fn cursor_changed(&mut self) {
        if self.input.shows_pointer {
            self.invalidate_layout();
        }
    }

    pub(super) fn toggle_hud(&mut self) {
        self.overlays.shows_hud = !self.overlays.shows_hud;
        self.overlays.hud_feed.set_enabled(self.overlays.shows_hud);
        if self.overlays.hud.is_some() {
            self.overlays.hud = None;
            self.invalidate_layout();
        }
    }

    /// Shows the latest picture of the HUD that the recorder's thread has drawn.
    pub(super) fn update_hud(&mut self) {
        let Some(HudPicture { pixels }) = self.overlays.hud_feed.take() else { return };
        if !self.overlays.shows_hud {
            return;
        }
        let pixels = Pixels::Memory(pixels);
        let view = hud_view(self.output.scale);
        if let Some(hud) = &self.overlays.hud {
            hud.borrow_mut().update(Some(pixels), view, &Region::of(Rect::from_size(view.buffer_size)));
            self.scheduler.damage();
        } else {
            self.overlays.hud = Some(Picture::new(pixels, view));
            self.invalidate_layout();
        }
    }
}
