//! Places windows, subsurfaces, popups and overlays on the output, and builds the scene's stack of elements from them.
//!
//! Windows are placed in logical coordinates. Each position is rounded to a whole output pixel, so that a buffer that
//! follows the output's scale is not resampled.

use super::Compositor;
use super::surface::Surfaces;
use super::windows::Placement;
use crate::render::{LogicalPoint, LogicalSize, Point, Rect, Region, Scale, SceneElement, clamped_rect};
use crate::scheduler::SurfaceId;

/// The space between tiles, through which windows in a lower layer of tiles stay visible.
const TILE_GAP: i32 = 16;

/// Where the window in `slot` goes. Slot 0 is centred and the rest are tiled. When the output is full, a new layer of
/// tiles starts, shifted a little.
fn slot_position(slot: usize, window: LogicalSize, output: LogicalSize) -> LogicalPoint {
    if slot == 0 {
        return centre(window, output);
    }
    let tile = slot as i32 - 1;
    let columns = (output.w / (window.w + TILE_GAP)).max(1);
    let rows = (output.h / (window.h + TILE_GAP)).max(1);
    let shift = tile / (columns * rows) * 2 * TILE_GAP;
    let x = tile % columns * (window.w + TILE_GAP) + shift;
    let y = tile / columns % rows * (window.h + TILE_GAP) + shift;
    (x % (output.w - TILE_GAP).max(1), y % (output.h - TILE_GAP).max(1)).into()
}

fn centre(window: LogicalSize, output: LogicalSize) -> LogicalPoint {
    ((output.w - window.w).max(0) / 2, (output.h - window.h).max(0) / 2).into()
}

impl Surfaces {
    /// Appends the elements of a surface and its subsurfaces, from the bottom up. A surface without a buffer is
    /// unmapped, and hides its subsurfaces too. <https://wayland.app/protocols/wayland#wl_subsurface>
    pub(super) fn lay_out(
        &mut self,
        id: SurfaceId,
        origin: Point,
        scale: Scale,
        elements: &mut Vec<SceneElement>,
    ) {
        let origin = clamped_rect(origin.x, origin.y, 0, 0).loc;
        let Some(surface) = self.get_mut(id) else { return };
        let is_already_laid_out = surface.origin.is_some();
        if surface.picture.is_none() || is_already_laid_out {
            return;
        }
        surface.origin = Some(origin);
        for index in 0..surface.stack.len() {
            let surface = &self[id];
            let entry = surface.stack[index];
            if entry.surface == id {
                if let Some(picture) = &surface.picture {
                    let opaque = surface.layout.opaque_at(picture.borrow().view().size);
                    elements.push(SceneElement::new(Some(id), picture, origin, opaque));
                }
            } else if self
                .get(entry.surface)
                .and_then(|child| child.subsurface_link)
                .is_some_and(|link| link.parent == id)
            {
                self.lay_out(entry.surface, origin + scale.point_to_pixels(entry.offset), scale, elements);
            }
        }
    }
}

impl Compositor {
    /// Notes that something moved, appeared or disappeared, so that the next latch rebuilds the scene.
    pub(super) fn invalidate_layout(&mut self) {
        self.is_layout_valid = false;
        self.scheduler.damage();
    }

    /// Resizes every picture for the output's new scale, and asks the clients for buffers that match it.
    pub(super) fn apply_output_scale(&mut self) {
        let scale = self.output.scale;
        for surface in self.surfaces.iter_mut() {
            if let Some((picture, view)) = surface.picture.as_ref().zip(surface.layout.view) {
                picture.borrow_mut().update(None, surface.shown_view(view, scale), &Region::default());
            }
            surface.send_preferred_scale(scale);
        }
        self.overlays.set_scale(scale);
    }

    /// Rebuilds the scene's stack and updates the focus, if anything has changed since the last call.
    pub(super) fn update_layout(&mut self) {
        if self.is_layout_valid {
            return;
        }
        self.is_layout_valid = true;
        let mut was_mapped = Vec::new();
        for surface in self.surfaces.iter_mut() {
            was_mapped.push(surface.origin.is_some());
            surface.origin = None;
        }
        let mut elements = Vec::new();
        self.place_new_windows();
        self.lay_out_windows(&mut elements);
        self.lay_out_popups(&mut elements);
        self.input_element_count = elements.len();
        self.lay_out_overlays(&mut elements);
        self.scene.arrange(self.output.size, elements);
        self.notify_surfaces(&was_mapped);
        self.update_keyboard_focus();
        self.update_pointer_focus();
    }

    fn lay_out_windows(&mut self, elements: &mut Vec<SceneElement>) {
        let scale = self.output.scale;
        for index in 0..self.windows.stack.len() {
            let window = &self.windows.stack[index];
            let Some(placement) = window.placement else { continue };
            if let Some(toplevel) = window.x11().cloned() {
                let surface = window.surface;
                self.surfaces.lay_out(surface, scale.point_to_pixels(toplevel.rect.loc), scale, elements);
                self.lay_out_stand_ins(surface, &toplevel, elements);
                continue;
            }
            let layout = &self.surfaces[window.surface].layout;
            let geometry = layout.window_geometry();
            let position = if layout.is_fullscreen_or_maximized {
                centre(geometry.size, self.output.logical_size())
            } else {
                placement.position
            };
            self.surfaces.lay_out(
                window.surface,
                scale.point_to_pixels(position - geometry.loc),
                scale,
                elements,
            );
        }
    }

    /// A popup's position is relative to its parent's window geometry.
    /// <https://wayland.app/protocols/xdg-shell#xdg_popup:event:configure>
    fn lay_out_popups(&mut self, elements: &mut Vec<SceneElement>) {
        let scale = self.output.scale;
        for popup in &self.windows.popups {
            let Some(parent) = self.surfaces.get(popup.parent) else { continue };
            let Some(parent_origin) = parent.origin else { continue };
            let layout = &self.surfaces[popup.surface].layout;
            let offset =
                parent.layout.window_geometry().loc + layout.popup_offset - layout.window_geometry().loc;
            self.surfaces.lay_out(
                popup.surface,
                parent_origin + scale.point_to_pixels(offset),
                scale,
                elements,
            );
        }
    }

    /// Tells each surface if it has entered or left the output, and if other dmabuf formats would suit it better.
    /// `was_mapped` is in the order of `Surfaces::iter_mut`.
    /// <https://wayland.app/protocols/wayland#wl_surface:event:enter>
    fn notify_surfaces(&mut self, was_mapped: &[bool]) {
        for (surface, &was_mapped) in self.surfaces.iter_mut().zip(was_mapped) {
            let rect = surface.output_rect();
            match (was_mapped, rect.is_some()) {
                (false, true) => self.wl_output.enter(&surface.resource),
                (true, false) => self.wl_output.leave(&surface.resource),
                _ => {}
            }
            // The next composition sets this again for the surfaces that it shows.
            surface.is_visible = false;
            let fills_output = rect == Some(Rect::from_size(self.output.size));
            if surface.fills_output != fills_output {
                surface.fills_output = fills_output;
                self.protocols.dmabuf.update_feedback(surface);
            }
        }
        self.wl_output.cleanup();
    }

    /// Gives each newly mapped window the first free slot and raises it. An unmapped window loses its slot.
    fn place_new_windows(&mut self) {
        let mut newly_mapped = Vec::new();
        for window in &mut self.windows.stack {
            if self.surfaces[window.surface].picture.is_none() {
                window.placement = None;
            } else if window.placement.is_none() {
                newly_mapped.push(window.surface);
            }
        }
        let mut used_slots: Vec<_> = self
            .windows
            .stack
            .iter()
            .filter_map(|window| window.placement)
            .map(|placement| placement.slot)
            .collect();
        used_slots.sort_unstable();
        let free_slots = (0..).filter(|slot| used_slots.binary_search(slot).is_err());
        for (surface, slot) in newly_mapped.into_iter().zip(free_slots) {
            self.windows.raise(surface);
            let position = slot_position(
                slot,
                self.surfaces[surface].layout.window_geometry().size,
                self.output.logical_size(),
            );
            if let Some(window) = self.windows.stack.last_mut() {
                window.placement = Some(Placement { slot, position });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_windows_are_all_visible() {
        let window = LogicalSize::from((128, 128));
        let output = LogicalSize::from((1920, 1080));
        let mut uncovered = Region::of(Rect::from_size(output.to_physical(1)));
        for slot in (0..100).rev() {
            let before = uncovered.area();
            uncovered.subtract(Rect::new(
                slot_position(slot, window, output).to_physical(1),
                window.to_physical(1),
            ));
            assert!(uncovered.area() < before, "window {slot} is hidden");
        }
        assert_eq!(slot_position(0, window, output), (896, 476).into());
    }
}
