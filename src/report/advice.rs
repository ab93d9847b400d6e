//! Derives the summary's advice from a surface's figures.

use super::distribution::Stats;
use super::format::{millis, percent, plural};
use super::summary::RecordingSummary;
use super::{FrameStage, SurfaceSummary, verdict};
use crate::analysis::Cause;
use crate::timing::PresentMode;

const MAX_ADVICE: usize = 3;
/// Fewer frames than this are too few to base advice on.
const MIN_FRAMES: u64 = 10;

pub fn for_surface(surface: &SurfaceSummary, recording: &RecordingSummary) -> Vec<String> {
    if surface.counts.presented < MIN_FRAMES || surface.id.is_none() {
        return Vec::new();
    }
    let causes = verdict::ranked_causes(surface).into_iter().take(2);
    let for_causes = causes.filter_map(|(cause, _)| for_cause(cause, surface, recording));
    let general = [uneven_targets(surface), slow_rate(surface), deep_queue(surface), wasted_frames(surface)];
    let mut advice: Vec<_> = for_causes.chain(general.into_iter().flatten()).collect();
    advice.dedup();
    advice.truncate(MAX_ADVICE);
    advice
}

/// Whether `frames` is over 2% of the frames shown.
fn is_common(frames: u64, surface: &SurfaceSummary) -> bool {
    frames * 50 > surface.counts.presented
}

fn median(surface: &SurfaceSummary, stage: FrameStage) -> f64 {
    surface.stage(stage).p50.unwrap_or_default()
}

/// Milliseconds from a frame's start until its buffer is ready. Only the Vulkan layer reports the start.
fn work_time_p90(surface: &SurfaceSummary) -> Option<f64> {
    Some(surface.cpu_work_ms.p90? + surface.stage(FrameStage::Gpu).p90?)
}

fn for_cause(cause: Cause, surface: &SurfaceSummary, recording: &RecordingSummary) -> Option<String> {
    let amounts = surface.cause_amounts_ms.get(&cause)?;
    let typical = millis(amounts.p50?);
    let worst = millis(amounts.max?);
    let for_slow_stage = |time: Stats, subject: &str| {
        let refresh = surface.refresh_ms;
        Some(match (time.p50, time.max) {
            (Some(median), _)
                if median > refresh && is_common(amounts.count, surface) && surface.counts.targeted == 0 =>
            {
                format!(
                    "{subject} takes {} a frame and a refresh lasts {}: cut it, or lock to every {} refreshes, \
                 which looks smoother than an uneven rate.",
                    millis(median),
                    millis(refresh),
                    (median / refresh).ceil()
                )
            }
            (Some(median), Some(max)) if max - median >= amounts.p50? => format!(
                "{subject} takes {} at the median but up to {}: look at the worst frames. \
                 Saving {worst} there would have caught every one.",
                millis(median),
                millis(max)
            ),
            _ => format!("Beginning frames {worst} sooner would have caught every {} frame.", cause.name()),
        })
    };
    let injected = recording.injected_faults > 0 && cause.is_system();
    match cause {
        Cause::AppLate => for_slow_stage(surface.cpu_work_ms, "The app's CPU work"),
        Cause::GpuLate => for_slow_stage(surface.stage(FrameStage::Gpu), "The wait for the GPU"),
        Cause::Queued => Some(format!(
            "Frames queued behind earlier ones for {typical}: give each a vblank of its own, and after a miss \
             set the next targets from the feedback."
        )),
        Cause::TargetPassed => Some(format!(
            "Targets lay {typical} in the past when their frames began: count from the latest feedback, and \
             add a refresh for each frame still queued."
        )),
        _ if injected => Some("Faults were injected, so misses of the compositor and the display are to be expected.".to_owned()),
        Cause::WakeLate | Cause::FeedbackLate => {
            let remedy = if recording.settings.contains_key("no-realtime") {
                "Quieten the machine or allow real-time priority (see `flipscope doctor`)."
            } else {
                "Its priority was already raised, so suspect interrupts, power saving or a virtual machine's host."
            };
            Some(format!("Not the app's doing: the compositor was held up for up to {worst}. {remedy}"))
        }
        Cause::ComposeLate => Some(format!(
            "Not the app's doing: composing ran up to {worst} over. Go full screen, or allow for it with \
             --latch-lead."
        )),
        Cause::LatchEarly => Some(format!(
            "Not the app's doing: the compositor latched {typical} early, for another window. A shorter \
             --latch-lead, or fewer windows, would let these frames in."
        )),
        Cause::FlipLate => Some(
            "Not the app's doing: flips that were handed over in time still missed. Suspect the driver or the \
             host, or try a longer --latch-lead."
                .to_owned(),
        ),
        Cause::DisplayRepeat => Some(format!(
            "Below {} fps the display repeats frames, and a new one has to wait for that: present each frame \
             twice, or run faster.",
            recording.lowest_refresh_hz?
        )),
        Cause::ClockChanged | Cause::Replaced | Cause::Hidden | Cause::Unknown => None,
    }
}

fn uneven_targets(surface: &SurfaceSummary) -> Option<String> {
    is_common(surface.counts.uneven, surface).then(|| {
        format!(
            "{} of the targets skipped a beat: a rate that divides the refresh rate, and that the app can \
             keep, would look smoother.",
            percent(surface.counts.uneven, surface.counts.targeted)
        )
    })
}

/// Advice for an app whose CPU and GPU time keep it at a steady fraction of the refresh rate.
fn slow_rate(surface: &SurfaceSummary) -> Option<String> {
    let hold = verdict::steady_hold(surface).filter(|&hold| hold > 1)?;
    let app = surface.cpu_work_ms.p50.unwrap_or_default();
    let gpu = median(surface, FrameStage::Gpu);
    let budget = surface.refresh_ms * f64::from(hold - 1);
    (app + gpu > budget && !is_common(surface.counts.late, surface)).then(|| {
        let remedy = match app.max(gpu) < budget {
            true => "overlap them, with another image and frame in flight,".to_owned(),
            false => format!("bring the longer under {}", millis(budget)),
        };
        format!(
            "Each frame is held for {hold} refreshes. CPU work takes {} and the GPU {}: {remedy} for a \
             higher rate.",
            millis(app),
            millis(gpu)
        )
    })
}

/// Advice for an app whose frames are ready long before they are shown.
fn deep_queue(surface: &SurfaceSummary) -> Option<String> {
    let work = work_time_p90(surface)?;
    let frame_time = surface.frame_time_ms.p50?;
    let idle = median(surface, FrameStage::Queue) + median(surface, FrameStage::Flip) - surface.guard_ms;
    let misses_often = is_common(surface.counts.late + surface.counts.uneven, surface);
    if misses_often || !surface.present_mode.keeps_every_frame() || idle < surface.refresh_ms / 2.0 {
        return None;
    }
    // Each image fewer takes a frame time off the wait, so long as the work still fits.
    let spare_images = ((surface.latency_ms.p50? - work * 1.1) / frame_time).floor().max(0.0) as u32;
    let fewer = surface.images.map_or(0, |images| spare_images.min(images.saturating_sub(2)));
    match surface.images {
        Some(images) if fewer > 0 => Some(format!(
            "{} wait in the queue: {1} images would save {2} (try --images {1}).",
            plural(u64::from(images - 1), "frame"),
            images - fewer,
            millis(frame_time * f64::from(fewer))
        )),
        _ => Some(format!(
            "A finished frame waits {} for its vblank: beginning it later would save most of that.",
            millis(idle)
        )),
    }
}

fn wasted_frames(surface: &SurfaceSummary) -> Option<String> {
    let replaced = *surface.causes.get(&Cause::Replaced)?;
    (replaced * 10 > surface.counts.frames && surface.present_mode != PresentMode::Immediate).then(|| {
        format!(
            "{} of the frames were drawn and then replaced: pacing to the refresh would save that work.",
            percent(replaced, surface.counts.frames)
        )
    })
}
