//! What is drawn above the windows: the HUD, a drag's icon and the cursor.

use smithay::input::pointer::{CursorImageStatus, CursorImageSurfaceData};
use smithay::wayland::compositor::with_states;

use super::Compositor;
use crate::hud::HudPicture;
use crate::recorder::HudFeed;
use crate::render::{Layer, Picture, Pixels, Point, Rect, Region, SharedPicture, Size, View, clamped_rect};
use crate::scheduler::SurfaceId;

const HUD_CORNER: (i32, i32) = (8, 8);
const ARROW_SIZE: (i32, i32) = (13, 19);

pub struct Overlays {
    pub cursor: CursorImageStatus,
    pub drag_icon: Option<SurfaceId>,
    arrow: SharedPicture,
    hud_feed: HudFeed,
    shows_hud: bool,
    hud: Option<SharedPicture>,
}

impl Overlays {
    pub fn new(hud_feed: HudFeed, shows_hud: bool) -> Self {
        hud_feed.set_enabled(shows_hud);
        Self {
            cursor: CursorImageStatus::default_named(),
            drag_icon: None,
            arrow: arrow(),
            hud_feed,
            shows_hud,
            hud: None,
        }
    }
}

/// A white arrowhead with a black edge.
fn arrow() -> SharedPicture {
    let (width, height) = ARROW_SIZE;
    let inside = |x: i32, y: i32| x >= 0 && x <= y && x < width && 2 * y + x < 2 * height - 1;
    let pixel = |x, y| match (inside(x, y), inside(x - 1, y) && inside(x + 1, y) && inside(x, y + 1)) {
        (false, _) => [0; 4],
        (true, false) => [0, 0, 0, 255],
        (true, true) => [255; 4],
    };
    let bytes = (0..height).flat_map(|y| (0..width).flat_map(move |x| pixel(x, y))).collect();
    Picture::new(Pixels::Own(bytes), View::plain(ARROW_SIZE.into()))
}

impl Compositor {
    pub(super) fn lay_out_overlays(&mut self, layers: &mut Vec<Layer>) {
        if let Some(hud) = &self.overlays.hud {
            let opaque = Region::of(Rect::from_size(hud.borrow().view().size));
            layers.push(Layer::new(None, hud, HUD_CORNER.into(), opaque));
        }
        if !self.input.shows_pointer {
            return;
        }
        let pointer: Point = self.input.position.to_physical(1.0).to_i32_floor();
        if let Some(icon) = self.overlays.drag_icon {
            self.surfaces.lay_out(icon, pointer, layers);
        }
        let own = if let CursorImageStatus::Surface(cursor) = &self.overlays.cursor {
            self.surfaces.id_of(cursor)
        } else {
            None
        };
        if let Some(id) = own {
            let hotspot = with_states(&self.surfaces[id].resource, |states| {
                Some(states.data_map.get::<CursorImageSurfaceData>()?.lock().ok()?.hotspot)
            });
            let hotspot =
                hotspot.map(|hotspot| clamped_rect(hotspot.x, hotspot.y, 0, 0).loc).unwrap_or_default();
            self.surfaces.lay_out(id, pointer - hotspot, layers);
        } else if self.overlays.cursor != CursorImageStatus::Hidden {
            layers.push(Layer::new(None, &self.overlays.arrow, pointer, Region::default()));
        }
    }

    pub(super) fn cursor_changed(&mut self) {
        if self.input.shows_pointer {
            self.rearrange();
        }
    }

    pub(super) fn toggle_hud(&mut self) {
        self.overlays.shows_hud ^= true;
        self.overlays.hud_feed.set_enabled(self.overlays.shows_hud);
        if self.overlays.hud.take().is_some() {
            self.rearrange();
        }
    }

    pub(super) fn update_hud(&mut self) {
        let Some(HudPicture { pixels }) = self.overlays.hud_feed.take().filter(|_| self.overlays.shows_hud)
        else {
            return;
        };
        let size = Size::from((HudPicture::WIDTH as i32, HudPicture::HEIGHT as i32));
        let (pixels, view) = (Pixels::Own(pixels), View::plain(size));
        if let Some(hud) = &self.overlays.hud {
            hud.borrow_mut().update(Some(pixels), view, &Region::of(Rect::from_size(size)));
            self.scheduler.damage();
        } else {
            self.overlays.hud = Some(Picture::new(pixels, view));
            self.rearrange();
        }
    }
}
