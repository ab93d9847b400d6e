//! Decides what limits a surface's frame rate.

use serde::Serialize;

use super::SurfaceSummary;
use crate::analysis::{Pattern, Reason};

/// A frame time this close to the refresh period is the full rate.
const FULL_RATE_TOLERANCE: f64 = 1.03;
/// An app that waits by itself for this share of each frame could go faster.
const MIN_LIMITER_SHARE: f64 = 0.1;
/// Work that takes less than this share of a frame does not limit the rate. At a fixed refresh rate, work of just over
/// half can.
const MIN_WORK_SHARE: f64 = 0.5;
/// Frames that are late more often than one in this many show a steady overload.
const MAX_FRAMES_PER_OVERLOAD: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    Cpu,
    Gpu,
    Display,
    /// A timer of the app's, or another of its threads.
    App,
}

impl Bound {
    /// For the typical frame. `None` if the evidence does not decide, as without the layer.
    pub fn of(surface: &SurfaceSummary) -> Option<Self> {
        let frame_time = surface.typical_frame_time_ms?;
        let has_own_clock =
            surface.patterns.iter().any(|pattern| matches!(pattern, Pattern::RateMismatch { .. }));
        if has_own_clock {
            return Some(Self::App);
        }
        if frame_time <= surface.refresh_ms * FULL_RATE_TOLERANCE {
            return Some(Self::Display);
        }
        // Timestamps leave out the time in which the GPU waits, for which an app that waits for it waits too.
        let gpu = surface.gpu_busy_ms.p50.or(surface.gpu_time_ms.p50).unwrap_or_default();
        let gpu = gpu.max(
            surface.gpu_wait_ms.p50.unwrap_or_default().min(surface.gpu_time_ms.p50.unwrap_or_default()),
        );
        let cpu = surface.cpu_time_ms.p50;
        let work = cpu.unwrap_or_default() + gpu;
        let is_work_bound = work >= frame_time * MIN_WORK_SHARE;
        if surface.own_wait_ms.p50.is_some_and(|wait| {
            wait >= frame_time * MIN_LIMITER_SHARE && gpu < frame_time * (1.0 - MIN_LIMITER_SHARE)
        }) {
            // The thread that it waits for may be what is slow.
            let computing = surface.reasons.get(&Reason::Computing).copied().unwrap_or_default();
            Some(if computing * MAX_FRAMES_PER_OVERLOAD > surface.counts.presented {
                Self::Cpu
            } else {
                Self::App
            })
        } else if is_work_bound {
            Some(if cpu.is_some_and(|cpu| cpu >= gpu) { Self::Cpu } else { Self::Gpu })
        } else if !surface.has_ready_times() {
            // A slow GPU would look the same as the display.
            None
        } else {
            // It neither works nor waits by itself for most of the frame.
            (cpu.is_some() || surface.counts.targeted * 2 > surface.counts.presented).then_some(Self::Display)
        }
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Cpu => "the CPU",
            Self::Gpu => "the GPU",
            Self::Display => "the display",
            Self::App => "the app's own timer, or a thread that it waits for",
        }
    }
}
