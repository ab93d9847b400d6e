//! How a buffer is cropped, transformed and scaled for display, and how damage maps between the two.

use smithay::utils::{self, Rectangle, Transform};

use super::region::intersection;
use super::{Rect, Scale, Size};

/// Which part of a buffer is shown, and at what size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SurfaceView {
    pub buffer_size: Size,
    pub source: Rectangle<f64, utils::Buffer>,
    pub transform: Transform,
    pub size: Size,
}

impl SurfaceView {
    /// The whole buffer, neither cropped, scaled nor transformed.
    pub fn identity(size: Size) -> Self {
        let source = Rectangle::from_size((f64::from(size.w), f64::from(size.h)).into());
        Self { buffer_size: size, source, transform: Transform::Normal, size }
    }

    pub fn is_identity(&self) -> bool {
        *self == Self::identity(self.buffer_size)
    }

    /// Whether the buffer is neither cropped nor transformed. It may be scaled.
    pub fn is_whole_buffer(&self) -> bool {
        Self { size: self.buffer_size, ..*self }.is_identity()
    }

    /// Turns the view for scale 1 into the one for `scale`.
    ///
    /// A subsurface may round its size either way, so a source that is less than a pixel from the exact size is
    /// shown as it is. <https://wayland.app/protocols/fractional-scale-v1>
    pub fn at_scale(self, scale: Scale) -> Self {
        if scale == Scale::ONE {
            return self;
        }
        let source = self.transform.transform_size(self.source.size);
        let fits = |source: f64, logical: i32| {
            source.fract() == 0.0 && (source - f64::from(logical) * scale.as_f64()).abs() < 0.999
        };
        let size = if fits(source.w, self.size.w) && fits(source.h, self.size.h) {
            (source.w as i32, source.h as i32).into()
        } else {
            scale.size_to_pixels(self.size.to_logical(1))
        };
        Self { size, ..self }
    }

    /// The part of the buffer behind `damage`, which is relative to the view. It is the whole of a rotated or flipped
    /// buffer.
    pub fn damage_to_buffer(&self, damage: Rect) -> Rect {
        let whole = Rect::from_size(self.buffer_size);
        if self.transform != Transform::Normal {
            return whole;
        }
        let Some(damage) = intersection(damage, Rect::from_size(self.size)) else { return Rect::default() };
        let Rectangle { loc, size } = self.source;
        let to_buffer = |x: i32, y: i32| {
            let x = loc.x + f64::from(x) * size.w / f64::from(self.size.w);
            (x, loc.y + f64::from(y) * size.h / f64::from(self.size.h))
        };
        let end = damage.loc + damage.size;
        covering_rect(to_buffer(damage.loc.x, damage.loc.y), to_buffer(end.x, end.y), whole)
    }

    /// The part of the view that changes with the buffer's `damage`. It is the whole view of a rotated or flipped
    /// buffer.
    pub fn damage_from_buffer(&self, damage: Rect) -> Rect {
        let whole = Rect::from_size(self.size);
        if self.is_identity() {
            return intersection(damage, whole).unwrap_or_default();
        }
        if self.transform != Transform::Normal {
            return whole;
        }
        let Rectangle { loc, size } = self.source;
        let to_view = |x: i32, y: i32| {
            let x = (f64::from(x) - loc.x) * f64::from(self.size.w) / size.w;
            (x, (f64::from(y) - loc.y) * f64::from(self.size.h) / size.h)
        };
        // Resampling blends a pixel with its neighbours.
        let end = damage.loc + damage.size;
        covering_rect(to_view(damage.loc.x - 1, damage.loc.y - 1), to_view(end.x + 1, end.y + 1), whole)
    }
}

/// The pixels of `bounds`, which starts at the origin, that the rectangle between two corners touches.
fn covering_rect(start: (f64, f64), end: (f64, f64), bounds: Rect) -> Rect {
    let clamp = |x: f64, y: f64| ((x as i32).clamp(0, bounds.size.w), (y as i32).clamp(0, bounds.size.h));
    Rect::from_extremities(clamp(start.0.floor(), start.1.floor()), clamp(end.0.ceil(), end.1.ceil()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::render::clamped_rect;

    fn view(buffer: (i32, i32), surface: (i32, i32)) -> SurfaceView {
        SurfaceView { size: surface.into(), ..SurfaceView::identity(buffer.into()) }
    }

    #[test]
    fn a_buffer_that_follows_the_scale_is_not_resampled_however_it_rounds() {
        let scale = Scale::from_120ths(180);
        assert!(view((152, 75), (101, 50)).at_scale(scale).is_identity());
        assert!(view((151, 75), (101, 50)).at_scale(scale).is_identity());
        assert_eq!(view((152, 76), (101, 50)).at_scale(scale).size, (152, 75).into());
        assert_eq!(view((101, 50), (101, 50)).at_scale(scale).size, (152, 75).into());
    }

    #[test]
    fn damage_is_exact_for_a_buffer_that_follows_the_scale() {
        let committed = view((200, 100), (100, 50));
        let in_buffer = committed.damage_to_buffer(clamped_rect(10, 5, 3, 1));
        let on_output = committed.at_scale(Scale::from_integer(2)).damage_from_buffer(in_buffer);
        assert_eq!([in_buffer, on_output], [clamped_rect(20, 10, 6, 2); 2]);
    }

    #[test]
    fn damage_follows_a_crop_and_includes_what_resampling_touches() {
        let source = Rectangle::new((10.0, 20.0).into(), (50.0, 50.0).into());
        let enlarged = SurfaceView { source, ..view((100, 100), (100, 100)) };
        assert_eq!(enlarged.damage_to_buffer(clamped_rect(5, 0, 2, 2)), clamped_rect(12, 20, 2, 1));
        assert_eq!(enlarged.damage_from_buffer(clamped_rect(12, 20, 2, 1)), clamped_rect(2, 0, 8, 4));
        assert!(enlarged.damage_from_buffer(clamped_rect(0, 0, 5, 5)).is_empty());
        let everything = clamped_rect(i32::MIN / 2, 0, i32::MAX, i32::MAX);
        assert_eq!(enlarged.damage_to_buffer(everything), clamped_rect(10, 20, 50, 50));
    }
}
