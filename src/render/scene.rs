//! The stack of elements on the output, with the visible part of each and the damage since the last composition.

use std::rc::Rc;

use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::renderer::utils::Buffer;

use super::picture::Texture;
use super::region::intersection;
use super::{Point, Rect, Region, SharedPicture, Size, SurfaceView};
use crate::record::PathReason;

/// What an element is, which decides the kind of plane that could show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ElementKind {
    Window,
    /// The HUD or a drag-and-drop icon.
    Overlay,
    /// `hotspot` is relative to the element.
    Cursor {
        hotspot: Point,
    },
}

/// A picture at a position on the output.
pub struct SceneElement {
    /// The id of the surface that it shows. `None` for the HUD and the default cursor.
    pub surface: Option<u64>,
    pub(super) picture: SharedPicture,
    pub rect: Rect,
    pub kind: ElementKind,
    /// Relative to `rect`.
    pub(super) opaque: Region,
    /// The part of the output where no opaque element above hides it.
    pub(super) visible: Region,
}

impl SceneElement {
    /// `opaque` is relative to the picture.
    pub fn new(surface: Option<u64>, picture: &SharedPicture, origin: Point, opaque: Region) -> Self {
        let rect = Rect::new(origin, picture.borrow().view.size);
        Self {
            surface,
            picture: picture.clone(),
            rect,
            kind: ElementKind::Window,
            opaque,
            visible: Region::default(),
        }
    }

    /// Whether any of it is drawn on the output.
    pub fn is_visible(&self) -> bool {
        !self.visible.is_empty() && !matches!(self.picture.borrow().texture, Texture::Unreadable)
    }

    /// The client's buffer if that is a dmabuf, which the GPU reads in place.
    pub fn gpu_buffer(&self) -> Option<Buffer> {
        let picture = self.picture.borrow();
        picture.dmabuf().and(picture.buffer()).cloned()
    }

    /// A number that no other pixels have had.
    pub fn version(&self) -> u64 {
        self.picture.borrow().version
    }

    /// Fills rows of ARGB8888 with the picture, and the rest of them with transparency. Returns false if the picture is
    /// not in memory, or not shown as it is there.
    pub fn copy_pixels(&self, bytes: &mut [u8], stride: usize) -> bool {
        self.picture.borrow().copy_pixels(bytes, stride)
    }

    fn has_same_appearance(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.picture, &other.picture) && self.rect == other.rect && self.opaque == other.opaque
    }
}

#[derive(Default)]
pub struct Scene {
    bounds: Rect,
    /// From the bottom up.
    elements: Vec<SceneElement>,
    /// The part of the output that no opaque element covers.
    pub(super) background: Region,
    damage: Region,
    scratch: Region,
}

impl Scene {
    pub fn elements(&self) -> &[SceneElement] {
        &self.elements
    }

    /// What changed since `clear_damage`.
    pub fn damage(&self) -> &Region {
        &self.damage
    }

    pub fn clear_damage(&mut self) {
        self.damage.clear();
    }

    pub fn damage_all(&mut self) {
        self.damage.add_damage(self.bounds);
    }

    /// Replaces the stack. Occlusion is worked out here, so that a frame that moves nothing does not pay for it.
    pub fn arrange(&mut self, size: Size, mut elements: Vec<SceneElement>) {
        if size != self.bounds.size {
            self.bounds = Rect::from_size(size);
            self.damage = Region::of(self.bounds);
        }
        self.background = Region::of(self.bounds);
        for element in elements.iter_mut().rev() {
            element.visible.set_intersection(&self.background, &[element.rect], Point::default());
            for rect in element.opaque.rects() {
                // Past the limit occluders are ignored, which draws more than is needed but gives the same picture.
                if !self.background.is_at_rect_limit() {
                    self.background.subtract(Rect::new(rect.loc + element.rect.loc, rect.size));
                }
            }
        }
        for index in 0..elements.len().max(self.elements.len()) {
            let pair = [self.elements.get(index), elements.get(index)];
            if !matches!(pair, [Some(old), Some(new)] if old.has_same_appearance(new)) {
                let rects =
                    pair.into_iter().flatten().filter_map(|element| intersection(element.rect, self.bounds));
                rects.for_each(|rect| self.damage.add_damage(rect));
            }
        }
        self.elements = elements;
    }

    /// Adds what changed inside the pictures to the damage.
    pub fn collect_damage(&mut self) {
        for element in &self.elements {
            let changed = &mut element.picture.borrow_mut().damage;
            for rect in changed.rects() {
                let on_output = Rect::new(rect.loc + element.rect.loc, rect.size);
                self.scratch.set_intersection(&element.visible, &[on_output], Point::default());
                self.damage.add_damage_region(&self.scratch);
            }
            changed.clear();
        }
    }

    /// The dmabuf that could be scanned out with the overlays on other planes, or why there is none.
    pub fn scanout_candidate(&self) -> Result<(Dmabuf, Buffer), PathReason> {
        self.dmabuf_below_overlays(SurfaceView::is_identity)
    }

    /// The visible elements above the windows, from the bottom up.
    pub fn overlays(&self) -> impl Iterator<Item = &SceneElement> {
        self.elements
            .iter()
            .filter(|element| element.kind != ElementKind::Window && !element.visible.is_empty())
    }

    /// The opaque dmabuf that is all there is to see, if the display `can_show` its view.
    pub fn lone_dmabuf(&self, can_show: fn(&SurfaceView) -> bool) -> Result<(Dmabuf, Buffer), PathReason> {
        let candidate = self.dmabuf_below_overlays(can_show)?;
        if self.overlays().next().is_some() { Err(PathReason::Overlapped) } else { Ok(candidate) }
    }

    fn dmabuf_below_overlays(
        &self,
        can_show: fn(&SurfaceView) -> bool,
    ) -> Result<(Dmabuf, Buffer), PathReason> {
        let visible_elements = || {
            self.elements
                .iter()
                .filter(|element| element.kind == ElementKind::Window && !element.visible.is_empty())
        };
        let is_dmabuf = |element: &&SceneElement| element.picture.borrow().dmabuf().is_some();
        let element = visible_elements().find(is_dmabuf).ok_or(PathReason::NotDmabuf)?;
        let picture = element.picture.borrow();
        let (dmabuf, buffer) = picture.dmabuf().zip(picture.buffer()).ok_or(PathReason::NotDmabuf)?;
        let is_opaque = element.opaque.area() == self.bounds.size.w as u64 * self.bounds.size.h as u64;
        if element.rect != self.bounds || !can_show(&picture.view) || !is_opaque || dmabuf.y_inverted() {
            return Err(PathReason::NotFullScreen);
        }
        if visible_elements().count() > 1 {
            Err(PathReason::Overlapped)
        } else {
            Ok((dmabuf.clone(), buffer.clone()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::render::{Picture, Pixels, clamped_rect};

    fn picture(side: i32) -> SharedPicture {
        Picture::new(Pixels::Memory(Vec::new()), SurfaceView::identity((side, side).into()))
    }

    fn opaque_at(picture: &SharedPicture, x: i32) -> SceneElement {
        let bounds = Region::of(Rect::from_size(picture.borrow().view.size));
        SceneElement::new(None, picture, (x, 0).into(), bounds)
    }

    fn scene_without_damage(elements: Vec<SceneElement>) -> Scene {
        let mut scene = Scene::default();
        scene.arrange((100, 100).into(), elements);
        scene.collect_damage();
        scene.clear_damage();
        scene
    }

    #[test]
    fn an_element_is_not_visible_off_the_output_or_under_several_others() {
        let places = [5, 0, 10, 100];
        let scene = scene_without_damage(places.map(|x| opaque_at(&picture(10), x)).into());
        assert_eq!(
            scene.elements().iter().map(SceneElement::is_visible).collect::<Vec<_>>(),
            [false, true, true, false]
        );
    }

    #[test]
    fn damage_is_what_changed_and_is_visible() {
        let below = picture(20);
        let above = picture(10);
        let mut scene = scene_without_damage(vec![opaque_at(&below, 0), opaque_at(&above, 0)]);
        let view = below.borrow().view();
        below.borrow_mut().update(None, view, &Region::of(clamped_rect(5, 0, 10, 10)));
        scene.collect_damage();
        assert_eq!(scene.damage().rects(), [clamped_rect(10, 0, 5, 10)]);

        scene.clear_damage();
        scene.arrange((100, 100).into(), vec![opaque_at(&below, 0), opaque_at(&above, 50)]);
        assert_eq!(scene.damage().rects(), [clamped_rect(0, 0, 10, 10), clamped_rect(50, 0, 10, 10)]);
    }
}
