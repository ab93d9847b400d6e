//! What to change, where the figures say so.

use super::format::{millis, percent, plural};
use super::summary::RecordingSummary;
use super::{Stage, SurfaceSummary, verdict};
use crate::analysis::Cause;
use crate::timing::PresentMode;

const MOST_ADVICE: usize = 3;
/// Fewer frames than this show no pattern.
const FEWEST_FRAMES: u64 = 10;

pub fn of(surface: &SurfaceSummary, recording: &RecordingSummary) -> Vec<String> {
    if surface.counts.presented < FEWEST_FRAMES || surface.id.is_none() {
        return Vec::new();
    }
    let causes = verdict::ranked_causes(surface).into_iter().take(2);
    let for_causes = causes.filter_map(|(cause, _)| for_cause(cause, surface, recording));
    let general = [uneven_targets(surface), slow_rate(surface), deep_queue(surface), wasted_frames(surface)];
    let mut advice: Vec<_> = for_causes.chain(general.into_iter().flatten()).collect();
    advice.dedup();
    advice.truncate(MOST_ADVICE);
    advice
}

/// Whether that many frames are more than the odd one.
fn is_common(frames: u64, surface: &SurfaceSummary) -> bool {
    frames * 50 > surface.counts.presented
}

fn median(surface: &SurfaceSummary, stage: Stage) -> f64 {
    surface.stage(stage).p50.unwrap_or_default()
}

/// From a frame's start until its buffer is ready, at the 90th percentile. Known only through the layer.
fn work(surface: &SurfaceSummary) -> Option<f64> {
    Some(surface.stage(Stage::App).p90? + surface.stage(Stage::Gpu).p90?)
}

fn for_cause(cause: Cause, surface: &SurfaceSummary, recording: &RecordingSummary) -> Option<String> {
    let amounts = surface.cause_amounts_ms.get(&cause)?;
    let (usual, most) = (millis(amounts.p50?), millis(amounts.max?));
    let budget = |stage: Stage, whose: &str| {
        let (time, refresh) = (surface.stage(stage), surface.refresh_ms);
        Some(match (time.p50, time.max) {
            (Some(median), _)
                if median > refresh && is_common(amounts.count, surface) && surface.counts.targeted == 0 =>
            {
                format!(
                    "{whose} takes {} a frame and a refresh lasts {}: cut it, or lock to every {} refreshes, \
                 which looks smoother than an uneven rate.",
                    millis(median),
                    millis(refresh),
                    (median / refresh).ceil()
                )
            }
            (Some(median), Some(max)) if max - median >= amounts.p50? => format!(
                "{whose} takes {} at the median but up to {}: look at the worst frames. \
                 Saving {most} there would have caught every one.",
                millis(median),
                millis(max)
            ),
            _ => format!("Beginning frames {most} sooner would have caught every {} frame.", cause.name()),
        })
    };
    let injected = recording.injected_faults > 0 && cause.is_system();
    match cause {
        Cause::AppLate => budget(Stage::App, "The app's CPU work"),
        Cause::GpuLate => budget(Stage::Gpu, "The wait for the GPU"),
        Cause::Queued => Some(format!(
            "Frames queued behind earlier ones for {usual}: give each a vblank of its own, and after a miss \
             set the next targets from the feedback."
        )),
        Cause::TargetPassed => Some(format!(
            "Targets lay {usual} in the past when their frames began: count from the latest feedback, and \
             add a refresh for each frame still queued."
        )),
        _ if injected => Some("Faults were injected, so misses of the compositor and the display are to be expected.".to_owned()),
        Cause::WakeLate | Cause::FeedbackLate => Some(format!(
            "Not the app's doing: the compositor was held up for up to {most}. Quieten the machine or allow \
             real-time priority (see `flipscope doctor`)."
        )),
        Cause::ComposeLate => Some(format!(
            "Not the app's doing: composing ran up to {most} over. Go full screen, or allow for it with \
             --latch-lead."
        )),
        Cause::LatchEarly => Some(format!(
            "Not the app's doing: the compositor latched {usual} early, for another window. A shorter \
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

/// A steady fraction of the refresh rate, which the work forces.
fn slow_rate(surface: &SurfaceSummary) -> Option<String> {
    let hold = verdict::steady_hold(surface).filter(|&hold| hold > 1)?;
    let (app, gpu) = (median(surface, Stage::App), median(surface, Stage::Gpu));
    let room = surface.refresh_ms * f64::from(hold - 1);
    (app + gpu > room && !is_common(surface.counts.late, surface)).then(|| {
        let remedy = match app.max(gpu) < room {
            true => "overlap them, with another image and frame in flight,".to_owned(),
            false => format!("bring the longer under {}", millis(room)),
        };
        format!(
            "Each frame is held for {hold} refreshes. CPU work takes {} and the GPU {}: {remedy} for a \
             higher rate.",
            millis(app),
            millis(gpu)
        )
    })
}

/// Frames that are finished long before they are shown.
fn deep_queue(surface: &SurfaceSummary) -> Option<String> {
    let (work, frame_time) = (work(surface)?, surface.frame_time_ms.p50?);
    let idle = median(surface, Stage::Queue) + median(surface, Stage::Flip) - surface.guard_ms;
    let struggles = is_common(surface.counts.late + surface.counts.uneven, surface);
    if struggles || !surface.present_mode.keeps_every_frame() || idle < surface.refresh_ms / 2.0 {
        return None;
    }
    // Each image fewer takes a frame time off the wait, so long as the work still fits.
    let spare = ((surface.latency_ms.p50? - work * 1.1) / frame_time).floor().max(0.0) as u32;
    match surface.images.map(|images| (images, spare.min(images.saturating_sub(2)))) {
        Some((images, fewer)) if fewer > 0 => Some(format!(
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
