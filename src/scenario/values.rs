//! Parses the values of options: times, rates, display modes and present modes.

use crate::timing::{Period, PresentMode, Refresh, Span};

const MIN_HZ: f64 = 1.0;
const MAX_HZ: f64 = 2_000.0;
const DEFAULT_HZ: f64 = 60.0;
/// The most ticks in the shortest refresh period.
const MAX_TICKS: u32 = 16;
const MAX_SIDE_PIXELS: u32 = 16_384;
const MAX_SPAN_SECS: f64 = 1e9;

/// A requested display mode, which gives the size, the rate or both.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ModeRequest {
    pub size: Option<(u32, u32)>,
    pub period: Option<Period>,
}

/// A range of refresh rates, as the periods of its two ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateRange {
    pub shortest: Period,
    pub longest: Period,
}

/// The steps of a display with adaptive refresh.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateSteps {
    /// The time between the ticks on which a frame can start.
    pub tick: Period,
    /// The period of the highest rate, which is a whole number of ticks.
    pub shortest: Period,
}

/// The refresh timing and the tick of a simulated display, from `--mode`, `--vrr` and `--arr`.
pub fn simulated_refresh(
    mode: ModeRequest,
    vrr: Option<RateRange>,
    arr: Option<RateSteps>,
) -> Result<(Refresh, Option<Period>), String> {
    match (vrr, arr) {
        (Some(range), _) => Ok((Refresh { period: range.shortest, longest: Some(range.longest) }, None)),
        (_, Some(steps)) if mode.period.is_some_and(|period| !is_same_rate(period, steps.shortest)) => {
            Err("--arr sets the rate; give --mode only a size".to_owned())
        }
        (_, Some(steps)) => Ok((Refresh::fixed(steps.shortest), Some(steps.tick))),
        (None, None) => Ok((Refresh::fixed(mode.period.unwrap_or(Period::from_hz(DEFAULT_HZ))), None)),
    }
}

/// Whether two rates differ by no more than their rounding, as 119.88 and 119.9 do, but not 119.88 and 120.
fn is_same_rate(one: Period, other: Period) -> bool {
    (one.as_hz() / other.as_hz() - 1.0).abs() < 0.0005
}

fn finite_number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|value: &f64| value.is_finite())
}

/// Parses a time such as `500us`, `500µs`, `0.5 ms`, `1.5s`, `2min` or a bare `0`.
pub fn span(text: &str) -> Result<Span, String> {
    const HINT: &str = "give a number and a unit, such as 500us, 7ms or 1.5s";
    let lower = text.trim().to_lowercase();
    let digits = lower.trim_end_matches(char::is_alphabetic);
    let value = finite_number(digits).ok_or(HINT)?;
    let secs_per_unit = match &lower[digits.len()..] {
        "ns" => 1e-9,
        "us" | "µs" | "μs" => 1e-6,
        "ms" => 1e-3,
        "s" | "sec" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3_600.0,
        "" if value == 0.0 => 0.0,
        _ => return Err(HINT.to_owned()),
    };
    match value * secs_per_unit {
        secs if secs < 0.0 => Err("a time cannot be negative; give 0 or more".to_owned()),
        secs if secs > MAX_SPAN_SECS => Err("that is more than thirty years; give a shorter time".to_owned()),
        secs => Ok(Span::from_secs_f64(secs)),
    }
}

/// Parses a rate such as `60`, `59.94Hz` or `60000/1001`.
pub fn rate(text: &str) -> Result<Period, String> {
    let lower = text.trim().to_lowercase();
    let digits = lower.strip_suffix("hz").or(lower.strip_suffix("fps")).unwrap_or(&lower);
    let hz = match digits.split_once('/') {
        Some((numerator, denominator)) => finite_number(numerator)
            .zip(finite_number(denominator))
            .map(|(numerator, denominator)| numerator / denominator),
        None => finite_number(digits),
    };
    hz.filter(|hz| (MIN_HZ..=MAX_HZ).contains(hz))
        .map(Period::from_hz)
        .ok_or_else(|| format!("give a rate from {MIN_HZ} to {MAX_HZ} Hz, such as 60 or 59.94Hz"))
}

/// Parses a range of rates such as `48-144`.
pub fn rate_range(text: &str) -> Result<RateRange, String> {
    const HINT: &str = "give the lowest rate and then a higher one, such as 48-144";
    let (low, high) = text.split_once(['-', '–']).ok_or(HINT)?;
    let range = RateRange { shortest: rate(high)?, longest: rate(low)? };
    if range.shortest < range.longest { Ok(range) } else { Err(format!("the range is empty; {HINT}")) }
}

/// Parses a tick rate and a highest rate, such as `240/120`.
///
/// The shortest refresh cycle is a whole number of ticks:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainTimingPropertiesEXT.html>
pub fn rate_steps(text: &str) -> Result<RateSteps, String> {
    const HINT: &str = "give the tick rate and then the highest frame rate, such as 240/120";
    let [tick, highest] = text.split('/').collect::<Vec<_>>()[..] else { return Err(HINT.to_owned()) };
    let (tick, highest) = (rate(tick)?, rate(highest)?);
    let ticks = highest.in_ticks(Some(tick));
    let shortest = tick.repeated(ticks);
    if !(2..=MAX_TICKS).contains(&ticks) || !is_same_rate(shortest, highest) {
        return Err(format!(
            "the first rate must be the second times a whole number from 2 to {MAX_TICKS}; {HINT}"
        ));
    }
    Ok(RateSteps { tick, shortest })
}

fn size(text: &str) -> Result<(u32, u32), String> {
    let side = |text: &str| text.trim().parse().ok().filter(|side| (1..=MAX_SIDE_PIXELS).contains(side));
    text.split_once(['x', 'X', '×'])
        .and_then(|(width, height)| side(width).zip(side(height)))
        .ok_or_else(|| format!("give a size such as 1920x1080, each side from 1 to {MAX_SIDE_PIXELS}"))
}

/// Parses a display mode such as `1920x1080@59.94`, `1920X1080`, `@144` or `60Hz`.
pub fn mode(text: &str) -> Result<ModeRequest, String> {
    let (size_text, rate_text) = match text.trim().split_once('@') {
        Some((size, rate)) => (Some(size).filter(|size| !size.is_empty()), Some(rate)),
        None if text.contains(['x', 'X', '×']) => (Some(text), None),
        None => (None, Some(text)),
    };
    Ok(ModeRequest { size: size_text.map(size).transpose()?, period: rate_text.map(rate).transpose()? })
}

/// The present modes by the names that options use.
pub const PRESENT_MODES: [(&str, PresentMode); 5] = [
    ("fifo", PresentMode::Fifo),
    ("fifo-relaxed", PresentMode::FifoRelaxed),
    ("fifo-latest-ready", PresentMode::FifoLatestReady),
    ("mailbox", PresentMode::Mailbox),
    ("immediate", PresentMode::Immediate),
];

/// Parses `fifo`, `FIFO_RELAXED`, `fifo-latest-ready`, `mailbox` or `immediate`.
pub fn present_mode(text: &str) -> Result<PresentMode, String> {
    let wanted = text.trim().to_lowercase().replace('_', "-");
    let found = PRESENT_MODES.iter().find(|(name, _)| *name == wanted);
    found
        .map(|&(_, mode)| mode)
        .ok_or_else(|| format!("give one of {}", PRESENT_MODES.map(|(name, _)| name).join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_typed() {
        for text in ["500us", "500µs", "500μs", "0.5 ms", " 0.5MS ", "500000ns", "0.0005s"] {
            assert_eq!(span(text), Ok(Span::from_micros(500)), "{text}");
        }
        assert_eq!(span("0"), Ok(Span::ZERO));
        for text in ["", "7", "ms", "-1ms", "nanms", "infs", "1e300s", "7 parsecs"] {
            assert!(span(text).is_err(), "{text}");
        }
    }

    #[test]
    fn modes_are_read_as_typed() {
        let size = Some((1920, 1080));
        let period = Some(Period::from_hz(59.94));
        assert_eq!(mode("1920x1080@59.94"), Ok(ModeRequest { size, period }));
        assert_eq!(mode("1920 X 1080 @ 59.94 Hz"), Ok(ModeRequest { size, period }));
        assert_eq!(mode("1920X1080"), Ok(ModeRequest { size, period: None }));
        assert_eq!(mode("59.94Hz"), Ok(ModeRequest { size: None, period }));
        assert_eq!(mode("@59.94"), Ok(ModeRequest { size: None, period }));
        assert_eq!(rate("60000/1001"), Ok(Period::from_picos(16_683_333_333)));
        for text in ["", "0x0", "1920x", "1920x1080@0", "1920x1080@", "99999x1", "1/0"] {
            assert!(mode(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_highest_rate_is_a_whole_number_of_ticks() {
        for (text, tick, ticks) in
            [("240/120", 240.0, 2), ("360 Hz / 120 Hz", 360.0, 3), ("239.76/119.9", 239.76, 2)]
        {
            let tick = Period::from_hz(tick);
            assert_eq!(rate_steps(text), Ok(RateSteps { tick, shortest: tick.repeated(ticks) }), "{text}");
        }
        for text in ["", "240", "240/", "120/240", "120/120", "240/100", "240/119.88", "2000/1", "240/120/60"]
        {
            assert!(rate_steps(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_rate_range_must_not_be_empty() {
        let range = RateRange { shortest: Period::from_hz(144.0), longest: Period::from_hz(48.0) };
        assert_eq!(rate_range("48-144Hz"), Ok(range));
        assert!(rate_range("60-60").unwrap_err().contains("empty"));
        assert!(rate_range("144-48").unwrap_err().contains("empty"));
    }
}
