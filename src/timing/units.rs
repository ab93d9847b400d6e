//! Instants, spans, refresh periods and vblank counts. Arithmetic saturates, because clients choose the
//! values.

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub, SubAssign};

macro_rules! unit {
    ($(#[$doc:meta])* $name:ident($($field:tt)*)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[cfg_attr(feature = "record", derive(serde::Serialize, serde::Deserialize))]
        pub struct $name($($field)*);
    };
}

unit! {
    /// An instant, in nanoseconds on `CLOCK_MONOTONIC`.
    Time(u64)
}
unit! {
    /// A signed length of time, in nanoseconds.
    Span(i64)
}
unit! {
    /// A refresh period, in picoseconds, so that an hour of vblanks adds up to within a microsecond.
    Period(u64)
}
unit! {
    /// A vblank sequence number (media stream counter).
    Msc(
        /// The number of vblanks since an arbitrary origin, including those without a flip.
        pub u64
    )
}

/// Narrows to `i64`, saturating.
fn clamp_signed(value: i128) -> i64 {
    value.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

/// `later - earlier`, saturating.
#[inline]
fn difference(later: u64, earlier: u64) -> i64 {
    // Flipping the top bit moves both into the signed range by the same amount.
    ((later ^ (1 << 63)) as i64).saturating_sub((earlier ^ (1 << 63)) as i64)
}

/// Divides, rounding down and saturating. Most values fit 64 bits, where division is many times faster.
#[inline]
pub(super) fn divide_down(value: i128, divisor: i128) -> i64 {
    match (i64::try_from(value), i64::try_from(divisor)) {
        (Ok(value), Ok(divisor)) => value.div_euclid(divisor),
        _ => clamp_signed(value.div_euclid(divisor)),
    }
}

impl Time {
    /// The clock's origin.
    pub const ZERO: Self = Self(0);
    /// Later than any real instant.
    pub const MAX: Self = Self(u64::MAX);

    /// The instant this many nanoseconds after the clock's origin.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the clock's origin.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

impl Span {
    /// A span of zero length.
    pub const ZERO: Self = Self(0);

    /// A span of this many nanoseconds.
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// A span of this many microseconds.
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros.saturating_mul(1_000))
    }

    /// A span of this many milliseconds.
    pub const fn from_millis(millis: i64) -> Self {
        Self(millis.saturating_mul(1_000_000))
    }

    /// A span of seconds, rounded to the nearest nanosecond.
    pub fn from_secs_f64(secs: f64) -> Self {
        Self((secs * 1e9).round() as i64)
    }

    /// The span in nanoseconds.
    pub const fn as_nanos(self) -> i64 {
        self.0
    }

    /// The span in milliseconds.
    pub fn as_millis_f64(self) -> f64 {
        self.0 as f64 / 1e6
    }

    /// The span in seconds.
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }

    /// The span without its sign.
    pub const fn abs(self) -> Self {
        Self(self.0.saturating_abs())
    }

    /// The span scaled by `factor`, rounded to the nearest nanosecond.
    pub fn mul_f64(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor).round() as i64)
    }
}

impl Period {
    /// A period of this many picoseconds.
    pub const fn from_picos(picos: u64) -> Self {
        Self(picos)
    }

    /// The period of a rate in hertz.
    pub fn from_hz(hz: f64) -> Self {
        Self((1e12 / hz).round() as u64)
    }

    /// The period that lasts `span`, or zero if that is negative.
    pub fn from_span(span: Span) -> Self {
        Self((span.0.max(0) as u64).saturating_mul(1_000))
    }

    /// The period in picoseconds.
    pub const fn as_picos(self) -> u64 {
        self.0
    }

    /// The rate in hertz.
    pub fn as_hz(self) -> f64 {
        1e12 / self.0 as f64
    }

    /// How many of `tick` make up this period: the nearest whole number, and at least 1.
    pub(crate) fn in_ticks(self, tick: Option<Self>) -> u32 {
        tick.map_or(1, |tick| (self.0 as f64 / tick.0.max(1) as f64).round().max(1.0) as u32)
    }

    /// `count` of these periods as one.
    #[cfg(feature = "cli")]
    pub(crate) fn repeated(self, count: u32) -> Self {
        Self(self.0.saturating_mul(count.into()))
    }

    /// One period, rounded to the nearest nanosecond.
    pub fn span(self) -> Span {
        self.times(1)
    }

    /// `count` periods, rounded once to the nearest nanosecond.
    pub fn times(self, count: i64) -> Span {
        let picos_in_64_bits =
            i64::try_from(self.0).ok().and_then(|picos| picos.checked_mul(count)?.checked_add(500));
        Span(match picos_in_64_bits {
            Some(picos) => picos.div_euclid(1_000),
            None => divide_down(i128::from(self.0) * i128::from(count) + 500, 1_000),
        })
    }
}

impl Add<Span> for Time {
    type Output = Self;
    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add_signed(span.0))
    }
}

impl AddAssign<Span> for Time {
    fn add_assign(&mut self, span: Span) {
        *self = *self + span;
    }
}

impl Sub<Span> for Time {
    type Output = Self;
    fn sub(self, span: Span) -> Self {
        self + -span
    }
}

impl Sub for Time {
    type Output = Span;
    fn sub(self, earlier: Self) -> Span {
        Span(difference(self.0, earlier.0))
    }
}

impl Neg for Span {
    type Output = Self;
    fn neg(self) -> Self {
        Self(self.0.saturating_neg())
    }
}

impl Add for Span {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Span {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Span {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl SubAssign for Span {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Mul<i64> for Span {
    type Output = Self;
    fn mul(self, factor: i64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Div<i64> for Span {
    type Output = Self;
    fn div(self, divisor: i64) -> Self {
        Self(self.0.saturating_div(divisor))
    }
}

/// A negative span becomes zero.
impl From<Span> for std::time::Duration {
    fn from(span: Span) -> Self {
        Self::from_nanos(span.0.max(0) as u64)
    }
}

impl Add<i64> for Msc {
    type Output = Self;
    fn add(self, count: i64) -> Self {
        Self(self.0.saturating_add_signed(count))
    }
}

impl Sub<i64> for Msc {
    type Output = Self;
    fn sub(self, count: i64) -> Self {
        Self(self.0.saturating_add_signed(count.saturating_neg()))
    }
}

impl Sub for Msc {
    type Output = i64;
    fn sub(self, earlier: Self) -> i64 {
        difference(self.0, earlier.0)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ms", self.as_millis_f64())
    }
}

impl fmt::Display for Msc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_of_periods_keeps_its_length() {
        let hour = Period::from_hz(60.0).times(216_000);
        assert!((hour - Span::from_millis(3_600_000)).abs() < Span::from_micros(1));
    }

    #[test]
    fn arithmetic_saturates() {
        assert_eq!(Time::MAX + Span::from_nanos(1), Time::MAX);
        assert_eq!(Time::ZERO - Span::from_nanos(1), Time::ZERO);
        assert_eq!(Time::MAX - Time::ZERO, Span::from_nanos(i64::MAX));
        assert_eq!(Msc(0) - 1, Msc(0));
        assert_eq!(Period::from_picos(u64::MAX).times(i64::MAX), Span::from_nanos(i64::MAX));
    }
}
