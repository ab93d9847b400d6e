//! Describes each pattern in a sentence.

use super::format::{count, fps, hold_units, millis, seconds};
use crate::analysis::{Pattern, SlowStage};

pub fn describe(pattern: &Pattern) -> String {
    match *pattern {
        Pattern::Serialized { cpu_ms, gpu_ms, overlapped_fps } => format!(
            "The app waits for the GPU each frame, so its {} on the CPU and {} on the GPU take turns; overlapped \
             they would give {}.",
            millis(cpu_ms),
            millis(gpu_ms),
            fps(overlapped_fps)
        ),
        Pattern::SlowSpell { start_s, duration_s, fps: rate, usual_fps, stage, growth_ms } => {
            let stage = match stage {
                SlowStage::App => "the app",
                SlowStage::Gpu => "the GPU",
                SlowStage::System => "the compositor or the display",
            };
            format!(
                "From {}, for {}, the rate fell from {} to {}, as {stage} took {} longer a frame.",
                seconds(start_s),
                seconds(duration_s),
                fps(usual_fps),
                fps(rate),
                millis(growth_ms)
            )
        }
        Pattern::RateMismatch { app_fps, refresh_hz, tick_hz, every_s } => {
            let holds = tick_hz.unwrap_or(refresh_hz) / app_fps;
            let [unit, units] = hold_units(tick_hz.is_some());
            let every = seconds(every_s);
            let effect = match holds - holds.round() {
                _ if holds < 1.0 => format!("a frame is dropped or has to wait every {every}"),
                excess if excess.abs() > 0.3 => {
                    format!("frames are held for {} and {} {units} by turns", holds.floor(), holds.ceil())
                }
                excess if excess > 0.0 => format!("a frame is held for an extra {unit} every {every}"),
                _ => format!("a frame is held for a {unit} less than the others every {every}"),
            };
            let hertz = fps(tick_hz.unwrap_or(refresh_hz)).replace("fps", "Hz");
            let display = if tick_hz.is_some() { "a display that ticks" } else { "a display" };
            format!("The app keeps a steady {} on {display} at {hertz}, so {effect}.", fps(app_fps))
        }
        Pattern::Periodic { interval_s, hitches } => {
            format!("A hitch came every {}, {} times in a row.", seconds(interval_s), count(hitches))
        }
        Pattern::AnimationJitter { frames, error_ms } => format!(
            "Frames are shown evenly, but {} began out of step, by {} on average, so motion by the wall clock is rough.",
            count(frames),
            millis(error_ms)
        ),
    }
}
