//! Sets of pixels.

use smallvec::SmallVec;
use smithay::utils::{self, Physical};

pub type Point = utils::Point<i32, Physical>;
pub type Size = utils::Size<i32, Physical>;
pub type Rect = utils::Rectangle<i32, Physical>;

/// Coordinates stay within this of the origin, so that sums of many of them fit in 32 bits.
const REACH: i64 = 1 << 20;

/// A rectangle from a client's numbers, which may be anything.
pub fn clamped_rect(x: i32, y: i32, width: i32, height: i32) -> Rect {
    let span = |start: i32, length: i32| {
        let [from, to] =
            [0, length.max(0)].map(|step| (i64::from(start) + i64::from(step)).clamp(-REACH, REACH));
        (from as i32, (to - from) as i32)
    };
    let ((x, width), (y, height)) = (span(x, width), span(y, height));
    Rect::new((x, y).into(), (width, height).into())
}

/// Rectangles that do not overlap. A lone one, as most commits have, is stored inline. Beyond that the storage is
/// reused, so a region that is kept stops allocating.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Region(SmallVec<[Rect; 1]>);

impl Region {
    /// Past this many rectangles, `cover` gives up precision for speed.
    const MOST_RECTS: usize = 256;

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

    pub fn is_intricate(&self) -> bool {
        self.0.len() >= Self::MOST_RECTS
    }

    pub fn area(&self) -> u64 {
        self.0.iter().map(|rect| rect.size.w as u64 * rect.size.h as u64).sum()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn add(&mut self, rect: Rect) {
        if !rect.is_empty() && !self.0.iter().any(|held| held.contains_rect(rect)) {
            self.subtract(rect);
            self.0.push(rect);
        }
    }

    /// Adds `rect` and possibly more, as is right for damage.
    pub fn cover(&mut self, mut rect: Rect) {
        if self.is_intricate() {
            rect = self.0.drain(..).fold(rect, Rect::merge);
        }
        self.add(rect);
    }

    pub fn cover_all(&mut self, other: &Self) {
        if self.is_empty() {
            self.0.extend_from_slice(&other.0);
        } else {
            other.0.iter().for_each(|&rect| self.cover(rect));
        }
    }

    pub fn subtract(&mut self, hole: Rect) {
        for index in (0..self.0.len()).rev() {
            let Some(cut) = overlap(self.0[index], hole) else { continue };
            let rect = self.0.swap_remove(index);
            let (end, cut_end) = (rect.loc + rect.size, cut.loc + cut.size);
            let rest = [
                Rect::from_extremities(rect.loc, (end.x, cut.loc.y)),
                Rect::from_extremities((rect.loc.x, cut_end.y), end),
                Rect::from_extremities((rect.loc.x, cut.loc.y), (cut.loc.x, cut_end.y)),
                Rect::from_extremities((cut_end.x, cut.loc.y), (end.x, cut_end.y)),
            ];
            self.0.extend(rest.into_iter().filter(|piece| !piece.is_empty()));
        }
    }

    /// Becomes the pixels that are in both `one` and `other`, with `origin` as their origin.
    pub fn set_overlap(&mut self, one: &Self, other: &[Rect], origin: Point) {
        self.0.clear();
        for &rect in other {
            let shared = one.0.iter().filter_map(|&held| overlap(held, rect));
            self.0.extend(shared.map(|shared| Rect::new(shared.loc - origin, shared.size)));
        }
    }
}

/// Smithay's `intersection` can give an empty rectangle, and pays for saturation that `REACH` makes needless.
pub fn overlap(one: Rect, other: Rect) -> Option<Rect> {
    let (left, right) =
        (one.loc.x.max(other.loc.x), (one.loc.x + one.size.w).min(other.loc.x + other.size.w));
    let (top, bottom) =
        (one.loc.y.max(other.loc.y), (one.loc.y + one.size.h).min(other.loc.y + other.size.h));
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
        let (mut region, mut truth) = (Region::default(), HashSet::new());
        for _ in 0..500 {
            let rect =
                clamped_rect(random.i32(-8..16), random.i32(-8..16), random.i32(-1..12), random.i32(-1..12));
            if random.bool() {
                region.add(rect);
                truth.extend(pixels(rect));
            } else {
                region.subtract(rect);
                pixels(rect).for_each(|pixel| _ = truth.remove(&pixel));
            }
            assert_eq!(region.area(), truth.len() as u64);
            assert_eq!(region.rects().iter().copied().flat_map(pixels).collect::<HashSet<_>>(), truth);
        }
    }

    #[test]
    fn a_lone_rectangle_needs_no_heap() {
        let mut damage = Region::of(clamped_rect(4, 4, 8, 8));
        damage.cover(clamped_rect(0, 0, 64, 64));
        assert!(!damage.0.spilled() && !damage.clone().0.spilled());
    }

    #[test]
    fn damage_stays_bounded_and_loses_nothing() {
        let mut region = Region::default();
        (0..10_000).for_each(|step| region.cover(clamped_rect(step * 2, 0, 1, 1)));
        assert!(region.rects().len() <= Region::MOST_RECTS);
        assert!((0..10_000).all(|step| region.rects().iter().any(|rect| rect.contains((step * 2, 0)))));
    }

    #[test]
    fn the_largest_damage_still_covers_the_surface() {
        let everything = clamped_rect(i32::MIN / 2, 0, i32::MAX, i32::MAX);
        assert!(everything.contains_rect(clamped_rect(0, 0, 16_384, 16_384)));
    }
}
