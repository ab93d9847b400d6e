//! Rectangles and regions in output pixels, for damage and occlusion.

use smallvec::SmallVec;
use smithay::utils::{self, Physical};

pub type Point = utils::Point<i32, Physical>;
pub type Size = utils::Size<i32, Physical>;
pub type Rect = utils::Rectangle<i32, Physical>;

/// Coordinates are clamped to plus or minus this, so that sums of many of them fit in 32 bits.
const MAX_COORDINATE: i64 = 1 << 20;

/// Makes a rectangle from a client's numbers, which may have any value. A negative size becomes zero.
pub fn clamped_rect(x: i32, y: i32, width: i32, height: i32) -> Rect {
    let clamp_axis = |start: i32, length: i32| {
        let from = i64::from(start).clamp(-MAX_COORDINATE, MAX_COORDINATE);
        let to = (i64::from(start) + i64::from(length.max(0))).clamp(-MAX_COORDINATE, MAX_COORDINATE);
        (from as i32, (to - from) as i32)
    };
    let (x, width) = clamp_axis(x, width);
    let (y, height) = clamp_axis(y, height);
    Rect::new((x, y).into(), (width, height).into())
}

/// A set of pixels, as rectangles that do not overlap. A single rectangle, which is what most commits have, is stored
/// inline. Heap storage is reused, so a long-lived region soon stops allocating.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Region(SmallVec<[Rect; 1]>);

impl Region {
    /// At this many rectangles, `add_damage` merges them into their bounding box to stay fast.
    const MAX_RECTS: usize = 256;

    pub fn of(rect: Rect) -> Self {
        let mut region = Self::default();
        region.add(rect);
        region
    }

    pub fn rects(&self) -> &[Rect] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_at_rect_limit(&self) -> bool {
        self.0.len() >= Self::MAX_RECTS
    }

    pub fn area(&self) -> u64 {
        self.0.iter().map(|rect| rect.size.w as u64 * rect.size.h as u64).sum()
    }

    /// Whether each rectangle of `other` lies within one of this region's.
    pub fn contains(&self, other: &Self) -> bool {
        other.0.iter().all(|&inner| self.0.iter().any(|outer| outer.contains_rect(inner)))
    }

    /// Unlike a clone, this reuses the region's storage.
    pub fn set_to(&mut self, other: &Self) {
        self.0.clone_from(&other.0);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn add(&mut self, rect: Rect) {
        if !rect.is_empty() && !self.0.iter().any(|existing| existing.contains_rect(rect)) {
            self.subtract(rect);
            self.0.push(rect);
        }
    }

    /// Adds `rect` and possibly other pixels too, which is harmless for damage.
    pub fn add_damage(&mut self, mut rect: Rect) {
        if self.is_at_rect_limit() {
            rect = self.0.drain(..).fold(rect, Rect::merge);
        }
        self.add(rect);
    }

    pub fn add_damage_region(&mut self, other: &Self) {
        if self.is_empty() {
            self.0.extend_from_slice(&other.0);
        } else {
            other.0.iter().for_each(|&rect| self.add_damage(rect));
        }
    }

    pub fn subtract(&mut self, hole: Rect) {
        for index in (0..self.0.len()).rev() {
            let Some(cut) = intersection(self.0[index], hole) else { continue };
            let rect = self.0.swap_remove(index);
            let end = rect.loc + rect.size;
            let cut_end = cut.loc + cut.size;
            let above = Rect::from_extremities(rect.loc, (end.x, cut.loc.y));
            let below = Rect::from_extremities((rect.loc.x, cut_end.y), end);
            let left = Rect::from_extremities((rect.loc.x, cut.loc.y), (cut.loc.x, cut_end.y));
            let right = Rect::from_extremities((cut_end.x, cut.loc.y), (end.x, cut_end.y));
            self.0.extend([above, below, left, right].into_iter().filter(|piece| !piece.is_empty()));
        }
    }

    /// Scales a region that lies in a picture of size `from`, for that picture at size `to`. Pixels that it would
    /// cover only in part are left out, as an opaque region needs.
    pub fn scaled_inwards(&self, from: Size, to: Size) -> Self {
        if from == to {
            return self.clone();
        }
        // Rounding each of several rectangles would leave gaps between them.
        if self.area() == from.w as u64 * from.h as u64 {
            return Self::of(Rect::from_size(to));
        }
        let scale_axis = |start: i32, length: i32, from: i32, to: i32| {
            let first = (start as u64 * to as u64).div_ceil(from as u64) as i32;
            let end = ((start + length) as u64 * to as u64 / from as u64) as i32;
            (first, (end - first).max(0))
        };
        let scaled = self.0.iter().map(|rect| {
            let (x, width) = scale_axis(rect.loc.x, rect.size.w, from.w, to.w);
            let (y, height) = scale_axis(rect.loc.y, rect.size.h, from.h, to.h);
            Rect::new((x, y).into(), (width, height).into())
        });
        Self(scaled.filter(|rect| !rect.is_empty()).collect())
    }

    /// Replaces this region with the pixels that are in both `one` and `other`, relative to `origin`.
    pub fn set_intersection(&mut self, one: &Self, other: &[Rect], origin: Point) {
        self.0.clear();
        for &rect in other {
            let shared = one.0.iter().filter_map(|&existing| intersection(existing, rect));
            self.0.extend(shared.map(|shared| Rect::new(shared.loc - origin, shared.size)));
        }
    }
}

/// Smithay's own method is not used: it can return an empty rectangle, and its saturating arithmetic is needless
/// within `MAX_COORDINATE`.
pub fn intersection(one: Rect, other: Rect) -> Option<Rect> {
    let left = one.loc.x.max(other.loc.x);
    let right = (one.loc.x + one.size.w).min(other.loc.x + other.size.w);
    let top = one.loc.y.max(other.loc.y);
    let bottom = (one.loc.y + one.size.h).min(other.loc.y + other.size.h);
    (left < right && top < bottom).then(|| Rect::from_extremities((left, top), (right, bottom)))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn pixels(rect: Rect) -> impl Iterator<Item = (i32, i32)> {
        (0..rect.size.w).flat_map(move |x| (0..rect.size.h).map(move |y| (rect.loc.x + x, rect.loc.y + y)))
    }

    #[test]
    fn a_region_holds_each_of_its_pixels_once() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut region = Region::default();
        let mut expected = HashSet::new();
        for _ in 0..500 {
            let rect =
                clamped_rect(random.i32(-8..16), random.i32(-8..16), random.i32(-1..12), random.i32(-1..12));
            let is_added = random.bool();
            if is_added {
                region.add(rect);
                expected.extend(pixels(rect));
            } else {
                region.subtract(rect);
                pixels(rect).for_each(|pixel| _ = expected.remove(&pixel));
            }
            assert_eq!(region.area(), expected.len() as u64);
            assert_eq!(region.rects().iter().copied().flat_map(pixels).collect::<HashSet<_>>(), expected);
        }
    }

    #[test]
    fn a_scaled_opaque_region_claims_no_partly_covered_pixel_and_stays_whole() {
        let (from, to) = ((11, 10).into(), (17, 15).into());
        let mut region = Region::of(clamped_rect(1, 1, 10, 4));
        assert_eq!(region.scaled_inwards(from, to).rects(), [clamped_rect(2, 2, 15, 5)]);
        for rest in [clamped_rect(0, 0, 11, 1), clamped_rect(0, 1, 1, 4), clamped_rect(0, 5, 11, 5)] {
            region.add(rest);
        }
        assert_eq!(region.scaled_inwards(from, to).area(), 17 * 15);
    }

    #[test]
    fn a_lone_rectangle_needs_no_heap() {
        let mut damage = Region::of(clamped_rect(4, 4, 8, 8));
        damage.add_damage(clamped_rect(0, 0, 64, 64));
        assert!(!damage.0.spilled() && !damage.clone().0.spilled());
    }

    #[test]
    fn damage_stays_bounded_and_loses_nothing() {
        let mut region = Region::default();
        (0..10_000).for_each(|step| region.add_damage(clamped_rect(step * 2, 0, 1, 1)));
        assert!(region.rects().len() <= Region::MAX_RECTS);
        assert!((0..10_000).all(|step| region.rects().iter().any(|rect| rect.contains((step * 2, 0)))));
    }

    #[test]
    fn the_largest_damage_still_covers_the_surface() {
        let everything = clamped_rect(i32::MIN / 2, 0, i32::MAX, i32::MAX);
        assert!(everything.contains_rect(clamped_rect(0, 0, 16_384, 16_384)));
    }
}
