//! What is on the output: pictures in a stack, which parts of them can be seen, and what changed.

use std::rc::Rc;

use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::renderer::utils::Buffer;

use super::picture::Texture;
use super::region::overlap;
use super::{Point, Rect, Region, SharedPicture, Size};
use crate::record::PathReason;

pub struct Layer {
    /// The surface that it shows, if any.
    pub surface: Option<u64>,
    pub(super) picture: SharedPicture,
    pub rect: Rect,
    /// Relative to `rect`.
    pub(super) opaque: Region,
    pub(super) visible: Region,
}

impl Layer {
    /// `opaque` is relative to the picture.
    pub fn new(surface: Option<u64>, picture: &SharedPicture, origin: Point, opaque: Region) -> Self {
        let rect = Rect::new(origin, picture.borrow().view.size);
        Self { surface, picture: picture.clone(), rect, opaque, visible: Region::default() }
    }

    /// Whether any of it reaches the output.
    pub fn is_seen(&self) -> bool {
        !self.visible.is_empty() && !matches!(self.picture.borrow().texture, Texture::Refused)
    }

    /// Its client's buffer, if a GPU may be reading that.
    pub fn gpu_buffer(&self) -> Option<Buffer> {
        let picture = self.picture.borrow();
        picture.dmabuf().and(picture.buffer()).cloned()
    }

    fn looks_like(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.picture, &other.picture) && self.rect == other.rect && self.opaque == other.opaque
    }
}

#[derive(Default)]
pub struct Scene {
    bounds: Rect,
    /// From the bottom up.
    layers: Vec<Layer>,
    /// What no opaque layer covers.
    pub(super) background: Region,
    damage: Region,
    scratch: Region,
}

impl Scene {
    pub fn layers(&self) -> &[Layer] {
        &self.layers
    }

    /// What changed since `clear_damage`.
    pub fn damage(&self) -> &Region {
        &self.damage
    }

    pub fn clear_damage(&mut self) {
        self.damage.clear();
    }

    pub fn damage_all(&mut self) {
        self.damage.cover(self.bounds);
    }

    /// Replaces the stack. Occlusion is worked out here, so that a frame that moves nothing does not pay for it.
    pub fn arrange(&mut self, size: Size, mut layers: Vec<Layer>) {
        if size != self.bounds.size {
            (self.bounds, self.damage) = (Rect::from_size(size), Region::of(Rect::from_size(size)));
        }
        self.background = Region::of(self.bounds);
        for layer in layers.iter_mut().rev() {
            layer.visible.set_overlap(&self.background, &[layer.rect], Point::default());
            for rect in layer.opaque.rects() {
                // Ignoring an occluder is slower to draw, but right.
                if !self.background.is_intricate() {
                    self.background.subtract(Rect::new(rect.loc + layer.rect.loc, rect.size));
                }
            }
        }
        for index in 0..layers.len().max(self.layers.len()) {
            let pair = [self.layers.get(index), layers.get(index)];
            if !matches!(pair, [Some(old), Some(new)] if old.looks_like(new)) {
                let rects = pair.into_iter().flatten().filter_map(|layer| overlap(layer.rect, self.bounds));
                rects.for_each(|rect| self.damage.cover(rect));
            }
        }
        self.layers = layers;
    }

    /// Adds what changed inside the pictures to the damage.
    pub fn collect_damage(&mut self) {
        for layer in &self.layers {
            let changed = &mut layer.picture.borrow_mut().damage;
            for rect in changed.rects() {
                let on_output = Rect::new(rect.loc + layer.rect.loc, rect.size);
                self.scratch.set_overlap(&layer.visible, &[on_output], Point::default());
                self.damage.cover_all(&self.scratch);
            }
            changed.clear();
        }
    }

    /// The one dmabuf that the whole scene amounts to, or why there is none.
    pub fn sole_dmabuf(&self) -> Result<(Dmabuf, Buffer), PathReason> {
        let seen = || self.layers.iter().filter(|layer| !layer.visible.is_empty());
        let is_dmabuf = |layer: &&Layer| layer.picture.borrow().dmabuf().is_some();
        let layer = seen().find(is_dmabuf).ok_or(PathReason::NotDmabuf)?;
        let picture = layer.picture.borrow();
        let (dmabuf, buffer) = picture.dmabuf().zip(picture.buffer()).ok_or(PathReason::NotDmabuf)?;
        let opaque = layer.opaque.area() == self.bounds.size.w as u64 * self.bounds.size.h as u64;
        if layer.rect != self.bounds || !picture.view.is_plain() || !opaque || dmabuf.y_inverted() {
            return Err(PathReason::NotFullScreen);
        }
        if seen().count() > 1 { Err(PathReason::Overlapped) } else { Ok((dmabuf.clone(), buffer.clone())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::render::{Picture, Pixels, View, clamped_rect};

    fn picture(side: i32) -> SharedPicture {
        Picture::new(Pixels::Own(Vec::new()), View::plain((side, side).into()))
    }

    fn opaque_at(picture: &SharedPicture, x: i32) -> Layer {
        let whole = Region::of(Rect::from_size(picture.borrow().view.size));
        Layer::new(None, picture, (x, 0).into(), whole)
    }

    fn settled(layers: Vec<Layer>) -> Scene {
        let mut scene = Scene::default();
        scene.arrange((100, 100).into(), layers);
        scene.collect_damage();
        scene.clear_damage();
        scene
    }

    #[test]
    fn a_layer_is_unseen_off_the_output_or_under_several_others() {
        let places = [5, 0, 10, 100];
        let scene = settled(places.map(|x| opaque_at(&picture(10), x)).into());
        assert_eq!(scene.layers().iter().map(Layer::is_seen).collect::<Vec<_>>(), [false, true, true, false]);
    }

    #[test]
    fn damage_is_what_changed_and_can_be_seen() {
        let (below, above) = (picture(20), picture(10));
        let mut scene = settled(vec![opaque_at(&below, 0), opaque_at(&above, 0)]);
        let view = below.borrow().view();
        below.borrow_mut().update(None, view, &Region::of(clamped_rect(5, 0, 10, 10)));
        scene.collect_damage();
        assert_eq!(scene.damage().rects(), [clamped_rect(10, 0, 5, 10)]);

        scene.clear_damage();
        scene.arrange((100, 100).into(), vec![opaque_at(&below, 0), opaque_at(&above, 50)]);
        assert_eq!(scene.damage().rects(), [clamped_rect(0, 0, 10, 10), clamped_rect(50, 0, 10, 10)]);
    }
}
