//! Turns windows, subsurfaces, popups and overlays into the scene's stack.

use super::Compositor;
use super::surface::Surfaces;
use crate::render::{Layer, Point, Rect, Size, clamped_rect};
use crate::scheduler::SurfaceId;

/// Between tiled windows, so that each shows through those that are laid over it.
const GAP: i32 = 16;

/// The first window is centred. Later ones are tiled, and each new layer of tiles is shifted.
fn place(slot: usize, window: Size, output: Size) -> Point {
    let Some(index) = (slot as i32).checked_sub(1).filter(|&index| index >= 0) else {
        return centre(window, output);
    };
    let (columns, rows) = ((output.w / (window.w + GAP)).max(1), (output.h / (window.h + GAP)).max(1));
    let shift = index / (columns * rows) * 2 * GAP;
    let x = index % columns * (window.w + GAP) + shift;
    let y = index / columns % rows * (window.h + GAP) + shift;
    (x % (output.w - GAP).max(1), y % (output.h - GAP).max(1)).into()
}

fn centre(window: Size, output: Size) -> Point {
    ((output.w - window.w).max(0) / 2, (output.h - window.h).max(0) / 2).into()
}

impl Surfaces {
    /// Adds a surface and its subsurfaces, from the bottom up.
    pub(super) fn lay_out(&mut self, id: SurfaceId, origin: Point, layers: &mut Vec<Layer>) {
        let origin = clamped_rect(origin.x, origin.y, 0, 0).loc;
        let Some(surface) =
            self.get_mut(id).filter(|surface| surface.picture.is_some() && surface.origin.is_none())
        else {
            return;
        };
        surface.origin = Some(origin);
        for index in 0..surface.stack.len() {
            let (surface, placed) = (&self[id], self[id].stack[index]);
            if placed.surface == id {
                layers.extend(
                    surface
                        .picture
                        .iter()
                        .map(|picture| Layer::new(Some(id), picture, origin, surface.shape.opaque.clone())),
                );
            } else if self
                .get(placed.surface)
                .and_then(|child| child.link)
                .is_some_and(|link| link.parent == id)
            {
                self.lay_out(placed.surface, origin + placed.offset, layers);
            }
        }
    }
}

impl Compositor {
    /// Something moved, appeared or went.
    pub(super) fn rearrange(&mut self) {
        self.is_arranged = false;
        self.scheduler.damage();
    }

    pub(super) fn arrange(&mut self) {
        if std::mem::replace(&mut self.is_arranged, true) {
            return;
        }
        let was_mapped: Vec<_> =
            self.surfaces.iter_mut().map(|surface| surface.origin.take().is_some()).collect();
        let mut layers = Vec::new();
        self.place_windows();
        for window in &self.windows.stack {
            let (Some((_, corner)), shape) = (window.place, &self.surfaces[window.surface].shape) else {
                continue;
            };
            let corner = if shape.is_spread { centre(shape.window().size, self.output.size) } else { corner };
            self.surfaces.lay_out(window.surface, corner - shape.window().loc, &mut layers);
        }
        for popup in &self.windows.popups {
            let corner = self
                .surfaces
                .get(popup.parent)
                .and_then(|parent| Some(parent.origin? + parent.shape.window().loc));
            let (Some(corner), shape) = (corner, &self.surfaces[popup.surface].shape) else { continue };
            self.surfaces.lay_out(
                popup.surface,
                corner + shape.popup_offset - shape.window().loc,
                &mut layers,
            );
        }
        self.input_layers = layers.len();
        self.lay_out_overlays(&mut layers);
        self.scene.arrange(self.output.size, layers);

        for (surface, was_mapped) in self.surfaces.iter_mut().zip(was_mapped) {
            let rect =
                surface.origin.zip(surface.shape.view).map(|(origin, view)| Rect::new(origin, view.size));
            match (was_mapped, rect.is_some()) {
                (false, true) => self.wl_output.enter(&surface.resource),
                (true, false) => self.wl_output.leave(&surface.resource),
                _ => {}
            }
            surface.is_seen = false;
            let fills_output = rect == Some(Rect::from_size(self.output.size));
            if std::mem::replace(&mut surface.fills_output, fills_output) != fills_output {
                self.protocols.dmabuf.advise(&surface.resource, fills_output);
            }
        }
        self.wl_output.cleanup();
        self.refocus();
        self.refocus_pointer();
    }

    /// Gives each newly mapped window a place, on top.
    fn place_windows(&mut self) {
        let mut fresh = Vec::new();
        for window in &mut self.windows.stack {
            match (self.surfaces[window.surface].picture.is_some(), window.place) {
                (false, _) => window.place = None,
                (true, None) => fresh.push(window.surface),
                (true, Some(_)) => {}
            }
        }
        let mut taken: Vec<_> =
            self.windows.stack.iter().filter_map(|window| window.place).map(|(slot, _)| slot).collect();
        taken.sort_unstable();
        for (surface, slot) in fresh.into_iter().zip((0..).filter(|slot| taken.binary_search(slot).is_err()))
        {
            self.windows.raise(surface);
            let corner = place(slot, self.surfaces[surface].shape.window().size, self.output.size);
            self.windows.stack.last_mut().into_iter().for_each(|window| window.place = Some((slot, corner)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::render::Region;

    #[test]
    fn a_hundred_windows_can_all_be_seen() {
        let (window, output) = (Size::from((128, 128)), Size::from((1920, 1080)));
        let mut uncovered = Region::of(Rect::from_size(output));
        for slot in (0..100).rev() {
            let before = uncovered.area();
            uncovered.subtract(Rect::new(place(slot, window, output), window));
            assert!(uncovered.area() < before, "window {slot} is hidden");
        }
        assert_eq!(place(0, window, output), (896, 476).into());
    }
}
