//! The output's scale, which converts between the logical coordinates of clients and the output's pixels.

use smithay::utils::{self, Logical};

use super::{Point, Size};

pub type LogicalPoint = utils::Point<i32, Logical>;
pub type LogicalSize = utils::Size<i32, Logical>;
pub type LogicalRect = utils::Rectangle<i32, Logical>;

/// <https://wayland.app/protocols/fractional-scale-v1#wp_fractional_scale_v1:event:preferred_scale>
const DENOMINATOR: u32 = 120;
/// Above that of any monitor, and low enough that a client's clamped coordinates cannot overflow.
const MAX_FACTOR: u32 = 8;

/// Output pixels for each logical pixel, in 120ths.
///
/// It is at least 1, so a logical length that is converted to pixels and back is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scale(u32);

impl Default for Scale {
    fn default() -> Self {
        Self::ONE
    }
}

impl Scale {
    pub const ONE: Self = Self(DENOMINATOR);

    pub fn from_120ths(numerator: u32) -> Self {
        Self(numerator.clamp(DENOMINATOR, MAX_FACTOR * DENOMINATOR))
    }

    pub fn from_integer(factor: i32) -> Self {
        Self::from_120ths((factor.max(1) as u32).saturating_mul(DENOMINATOR))
    }

    pub fn as_120ths(self) -> u32 {
        self.0
    }

    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / f64::from(DENOMINATOR)
    }

    /// The scale for protocols that have only integers. Shrinking a buffer looks better than enlarging it.
    pub fn rounded_up(self) -> i32 {
        self.0.div_ceil(DENOMINATOR) as i32
    }

    pub fn point_to_pixels(self, point: LogicalPoint) -> Point {
        (self.to_pixels(point.x), self.to_pixels(point.y)).into()
    }

    pub fn size_to_pixels(self, size: LogicalSize) -> Size {
        (self.to_pixels(size.w), self.to_pixels(size.h)).into()
    }

    pub fn point_to_logical(self, point: Point) -> LogicalPoint {
        (self.to_logical(point.x), self.to_logical(point.y)).into()
    }

    pub fn size_to_logical(self, size: Size) -> LogicalSize {
        (self.to_logical(size.w), self.to_logical(size.h)).into()
    }

    fn to_pixels(self, length: i32) -> i32 {
        multiply_and_round(length, self.0, DENOMINATOR)
    }

    fn to_logical(self, length: i32) -> i32 {
        multiply_and_round(length, DENOMINATOR, self.0)
    }
}

/// Rounds halves away from zero, as a client does for its buffer's size. It divides last, because most scales have
/// no exact `f64`. <https://wayland.app/protocols/fractional-scale-v1>
fn multiply_and_round(length: i32, numerator: u32, denominator: u32) -> i32 {
    (f64::from(length) * f64::from(numerator) / f64::from(denominator)).round() as i32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logical_length_survives_the_round_trip_at_every_scale() {
        for scale in (0..1_000).map(Scale::from_120ths) {
            assert!((-50..2_000).all(|length| scale.to_logical(scale.to_pixels(length)) == length));
        }
    }

    #[test]
    fn halves_are_rounded_away_from_zero() {
        assert_eq!([101, -101].map(|length| Scale::from_120ths(180).to_pixels(length)), [152, -152]);
        assert_eq!(Scale::from_120ths(138).to_pixels(50), 58);
    }
}
