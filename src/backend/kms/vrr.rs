//! Confirms variable refresh from flip times. i915, amdgpu and nvidia-drm all accept `VRR_ENABLED` in modes in which
//! they then keep a fixed rate.
//! <https://docs.kernel.org/gpu/drm-kms.html#variable-refresh-properties>

use super::device::{FlipCommit, FlipDevice};
use crate::timing::{Refresh, Span, Time};

/// How far into the display's range each trial flip is committed. They differ, so that no fixed rate could fit them.
const DELAYS: [f64; 6] = [0.25, 0.45, 0.65, 0.35, 0.55, 0.75];
/// A driver may need some flips before the rate begins to vary.
const MAX_TRIALS: usize = 30;
/// Of the last `DELAYS.len()` flips, this many must lie between the vblanks of the fixed rate.
const MIN_OFF_GRID: u32 = 4;
const EVENT_TIMEOUT: Span = Span::from_millis(250);

/// Flips to `commit` at odd times, and returns whether the display follows. It blocks for at most 60 refreshes.
pub fn is_refresh_variable(
    device: &mut impl FlipDevice,
    commit: &FlipCommit,
    refresh: Refresh,
    now: Time,
) -> bool {
    let period = refresh.period.span();
    let range = refresh.longest.map_or(Span::ZERO, |longest| longest.span() - period).min(period);
    let tolerance = (period / 16).min(range / 4).as_secs_f64() / period.as_secs_f64();
    let mut flip_at = |time| {
        let committed = device.wait(time);
        device.flip(commit, false).ok()?;
        device.wait(committed + EVENT_TIMEOUT);
        device.read_flip_event().ok().flatten().map(|(_, time)| time)
    };
    let Some(mut previous) = flip_at(now) else { return false };
    let mut recent = 0u32;
    for delay in DELAYS.into_iter().cycle().take(MAX_TRIALS) {
        let Some(time) = flip_at(previous + period + range.mul_f64(delay)) else { return false };
        let phase = ((time - previous).as_secs_f64() / period.as_secs_f64()).fract();
        let is_off_grid = phase.min(1.0 - phase) > tolerance;
        recent = (recent << 1 | u32::from(is_off_grid)) % (1 << DELAYS.len());
        if recent.count_ones() >= MIN_OFF_GRID {
            return true;
        }
        previous = time;
    }
    false
}
