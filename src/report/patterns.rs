//! Describes each pattern in a sentence.

use super::format::{count, fps, millis, seconds};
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
        Pattern::RateMismatch { app_fps, refresh_hz, every_s } => {
            let refreshes = refresh_hz / app_fps;
            let effect = if refreshes < 1.0 {
                "a frame is dropped or has to wait"
            } else if refreshes.round() < refreshes {
                "a frame is held for an extra refresh"
            } else {
                "a frame is held for a refresh less than the others"
            };
            let hertz = fps(refresh_hz).replace("fps", "Hz");
            format!(
                "The app keeps a steady {} on a display at {hertz}, so {effect} every {}.",
                fps(app_fps),
                seconds(every_s)
            )
        }
        Pattern::Periodic { interval_s, hitches } => {
            format!("{} hitches came at a steady interval of {}.", count(hitches), seconds(interval_s))
        }
        Pattern::AnimationJitter { frames, error_ms } => format!(
            "Frames are shown evenly, but {} began out of step, by {} on average, so motion by the wall clock is rough.",
            count(frames),
            millis(error_ms)
        ),
    }
}
