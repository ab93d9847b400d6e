//! Statistics on series of flips.

use super::client::Presented;
use crate::timing::Span;

/// The value that `percent` of `spans` do not exceed. `spans` must not be empty.
pub fn percentile(spans: &[Span], percent: usize) -> Span {
    let mut sorted = spans.to_vec();
    sorted.sort();
    sorted[(sorted.len() * percent).div_ceil(100).saturating_sub(1)]
}

/// How far each interval between flips is from a whole number of refreshes.
pub fn grid_errors(flips: &[Presented]) -> Vec<Span> {
    let error = |pair: &[Presented]| pair[1].time - pair[0].vblank(pair[1].refreshes_since(pair[0].time));
    flips.windows(2).map(|pair| error(pair).abs()).collect()
}

pub fn format_millis(span: Span) -> String {
    format!("{:.3} ms", span.as_millis_f64())
}
