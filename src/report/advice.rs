//! Derives the summary's advice from a surface's figures.
//!
//! A switch is named only where a test follows the advice and finds the result better.

use super::bound::Bound;
use super::format::{fps, millis, percent, plural};
use super::summary::RecordingSummary;
use super::{FrameStage, Stats, SurfaceSummary, verdict};
use crate::analysis::{Cause, Pattern, Reason};
use crate::timing::PresentMode;

const MAX_ADVICE: usize = 3;
/// Fewer frames than this are too few to base advice on.
const MIN_FRAMES: u64 = 10;
/// A limiter this close to a fraction of the refresh rate was meant to match it.
const LIMITER_TOLERANCE: f64 = 0.03;
/// More images than this would add too much latency to be worth a smoother rate.
const MAX_EXTRA_IMAGES: u32 = 2;

pub fn for_surface(surface: &SurfaceSummary, recording: &RecordingSummary) -> Vec<String> {
    if surface.counts.presented < MIN_FRAMES || surface.id.is_none() {
        return Vec::new();
    }
    let for_limiter = uneven_limiter(surface);
    let is_covered =
        |pattern: &&Pattern| for_limiter.is_some() && matches!(pattern, Pattern::RateMismatch { .. });
    let for_patterns = surface.patterns.iter().filter(|pattern| !is_covered(pattern)).filter_map(for_pattern);
    let causes = verdict::ranked_causes(surface).into_iter().take(2);
    let for_causes = causes.filter_map(|(cause, _)| for_cause(cause, surface, recording));
    let general = [
        short_hitches(surface),
        uneven_targets(surface),
        slow_rate(surface),
        generation_at_full_rate(surface),
        deep_queue(surface),
        wasted_frames(surface),
    ];
    let advice = for_limiter.clone().into_iter().chain(for_patterns).chain(for_causes);
    let mut advice: Vec<_> = advice.chain(general.into_iter().flatten()).collect();
    advice.dedup();
    advice.truncate(MAX_ADVICE);
    if recording.is_observed() {
        advice.iter_mut().for_each(|text| *text = text.replace("try --", "try `flipscope run` with --"));
    }
    advice
}

/// Whether `frames` is over 2% of the frames shown.
fn is_common(frames: u64, surface: &SurfaceSummary) -> bool {
    frames * 50 > surface.counts.presented
}

fn median(surface: &SurfaceSummary, stage: FrameStage) -> f64 {
    surface.stage(stage).p50.unwrap_or_default()
}

fn is_serialized(surface: &SurfaceSummary) -> bool {
    surface.patterns.iter().any(|pattern| matches!(pattern, Pattern::Serialized { .. }))
}

/// Whether the what-if switches for a FIFO swapchain would reach the surface, and the app sets no targets of its own.
fn is_plain_fifo(surface: &SurfaceSummary) -> bool {
    surface.images.is_some() && surface.present_mode.keeps_every_frame() && surface.counts.targeted == 0
}

fn for_pattern(pattern: &Pattern) -> Option<String> {
    match *pattern {
        Pattern::Serialized { overlapped_fps, .. } => Some(format!(
            "Do not wait for the queue each frame: keep two frames in flight, and wait for the fence of the older. \
             That would give up to {}.",
            fps(overlapped_fps)
        )),
        Pattern::RateMismatch { app_fps, refresh_hz, .. } if app_fps / refresh_hz > 1.0 - LIMITER_TOLERANCE => {
            Some("Let FIFO pace the app in place of its timer, and follow the display's rate.".to_owned())
        }
        Pattern::RateMismatch { app_fps, tick_hz: Some(tick_hz), .. } => Some(format!(
            "On this display only a rate that divides the tick rate is even, such as {}.",
            fps(tick_hz / (tick_hz / app_fps).round())
        )),
        Pattern::RateMismatch { app_fps, .. } => Some(format!(
            "Only a refresh rate that is a multiple of {}, or variable refresh, shows such frames evenly.",
            fps(app_fps)
        )),
        Pattern::AnimationJitter { .. } => Some(
            "Advance the animation by the time between flips, from present timing, and not by the time between the \
             starts of frames."
                .to_owned(),
        ),
        Pattern::Periodic { .. } | Pattern::SlowSpell { .. } => None,
    }
}

/// Advice for a limiter at about a half or a third of the refresh rate, whose frames are held for uneven times.
fn uneven_limiter(surface: &SurfaceSummary) -> Option<String> {
    let refreshes = surface.typical_frame_time_ms? / surface.hold_unit_ms();
    let hold = refreshes.round() as u32;
    let is_limiter =
        surface.bound_by == Some(Bound::App) && (refreshes / f64::from(hold) - 1.0).abs() < LIMITER_TOLERANCE;
    // The switch lengthens the frames that are held too briefly, which also leaves the next ones time in hand.
    let too_brief: u64 = surface.cadence.range(..hold).map(|(_, frames)| frames).sum();
    (is_limiter && hold > surface.shortest_hold && too_brief > 1 && is_plain_fifo(surface)).then(|| {
        format!(
            "The app limits itself to about every {hold} {} by a timer, and {} were held for less. Pacing by the \
             display is even: try --swap-interval {hold}.",
            surface.hold_units()[1],
            plural(too_brief, "frame")
        )
    })
}

/// Advice for hitches so short that a slightly longer queue would cover them.
fn short_hitches(surface: &SurfaceSummary) -> Option<String> {
    let worst = surface.worst.first()?;
    let extra = ((worst.late_ms / surface.hold_unit_ms()).round() as u32).div_ceil(surface.shortest_hold);
    let is_apps = surface.causes.keys().all(|cause| matches!(cause, Cause::AppLate | Cause::GpuLate));
    // The queue fills again only if the app is usually well ahead of the display.
    let usual_work = surface.cpu_time_ms.p50?
        + median(surface, FrameStage::Gpu)
        + surface.own_wait_ms.p50.unwrap_or_default();
    let has_time_in_hand =
        usual_work < surface.refresh_ms * 0.75 && !is_common(surface.counts.late / 2, surface);
    let is_spell = surface.patterns.iter().any(|pattern| matches!(pattern, Pattern::SlowSpell { .. }));
    let would_help =
        is_apps && has_time_in_hand && !is_spell && surface.counts.late > 1 && surface.counts.pauses == 0;
    (would_help && is_plain_fifo(surface) && (1..=MAX_EXTRA_IMAGES).contains(&extra)).then(|| {
        format!(
            "A longer queue would cover hitches this short, for {} more latency (try --images {}).",
            millis(surface.refresh_ms * f64::from(extra)),
            surface.images.unwrap_or_default().saturating_add(extra)
        )
    })
}

/// Advice for a stage that takes longer than a refresh in most frames, so that the rate is uneven.
fn steady_overload(surface: &SurfaceSummary, late: u64, time: Stats, subject: &str) -> Option<String> {
    let refresh = surface.refresh_ms;
    let median = time
        .p50
        .filter(|&median| median > refresh && is_common(late, surface) && surface.counts.targeted == 0)?;
    let hold = (time.p90? / surface.hold_unit_ms()).ceil();
    let switch =
        if is_plain_fifo(surface) { format!(" (try --swap-interval {hold})") } else { String::new() };
    Some(format!(
        "{subject} takes {} a frame and a refresh lasts {}: cut it, or lock to every {hold} {}, which looks \
         smoother than an uneven rate{switch}.",
        millis(median),
        millis(refresh),
        surface.hold_units()[1],
    ))
}

fn for_reason(surface: &SurfaceSummary, recording: &RecordingSummary) -> Option<String> {
    let (reason, _) = verdict::main_reason(surface)?;
    let remedy = match reason {
        Reason::PipelineCompile => {
            "Create pipelines while loading, or on a thread that no frame waits for, and keep a pipeline cache."
        }
        Reason::Allocation => "Allocate device memory in large blocks while loading, and keep it mapped.",
        Reason::GpuWait => {
            "Read results back a few frames later, and let uploads finish without waiting for them."
        }
        Reason::SwapchainRebuild => {
            "Rebuild the swapchain and its targets once a resize has settled, not at each step."
        }
        Reason::Starved => "Other work took the app's CPU: stop that work, or lower its priority.",
        Reason::Io => "Read and write files on a thread that no frame waits for.",
        Reason::Computing | Reason::Sleeping | Reason::Blocked
            if !recording.settings.contains_key("stacks") =>
        {
            "To see the function in which the time goes, record again with --stacks."
        }
        Reason::Computing => {
            "Spread that work over several frames, or move it to a thread that no frame waits for."
        }
        Reason::Blocked => "Check each frame whether the result is ready, in place of waiting for it.",
        Reason::Sleeping => "Shorten that sleep, or move it to a thread that no frame waits for.",
        Reason::Unknown => return None,
    };
    Some(remedy.to_owned())
}

fn for_cause(cause: Cause, surface: &SurfaceSummary, recording: &RecordingSummary) -> Option<String> {
    let amounts = surface.cause_amounts_ms.get(&cause)?;
    let typical = millis(amounts.p50?);
    let worst = millis(amounts.max?);
    let for_spikes = |time: Stats, subject: &str| {
        let (median, max) =
            time.p50.zip(time.max).filter(|&(median, max)| Some(max - median) >= amounts.p50)?;
        Some(format!(
            "{subject} takes {} at the median but up to {}: look at the worst frames. Saving {worst} there would have \
             caught every one.",
            millis(median),
            millis(max)
        ))
    };
    let injected = recording.injected_faults > 0 && cause.is_system();
    match cause {
        Cause::AppLate | Cause::GpuLate if is_serialized(surface) => None,
        Cause::AppLate => steady_overload(surface, amounts.count, surface.cpu_time_ms, "The app's CPU work")
            .or_else(|| for_reason(surface, recording))
            // With no more evidence than the stages, as in a simulation.
            .or_else(|| for_spikes(surface.cpu_time_ms, "The app's work").filter(|_| surface.own_wait_ms.count == 0)),
        Cause::GpuLate => steady_overload(surface, amounts.count, surface.gpu_time_ms, "The GPU")
            .or_else(|| for_spikes(surface.gpu_time_ms, "The GPU")),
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
            "Not the app's doing: composing, or its wait for the GPU, ran up to {worst} over. Go full screen, so that \
             nothing has to be composed."
        )),
        Cause::LatchEarly => Some(format!(
            "Not the app's doing: the compositor latched {typical} early, for another window. Fewer windows \
             would let these frames in."
        )),
        Cause::FlipLate => Some(
            "Not the app's doing: flips that were handed over in time still missed. Suspect the driver or the host."
                .to_owned(),
        ),
        Cause::HostLate => Some(format!(
            "Not the app's doing: the desktop's compositor held frames up for as much as {worst}. Record it with \
             `flipscope run` from a text console to see the app without that."
        )),
        Cause::DisplayRepeat => Some(format!(
            "Below {} fps the display repeats frames, and a new one has to wait for that: present each frame \
             twice, or run faster.",
            recording.lowest_refresh_hz?
        )),
        Cause::RateMismatch | Cause::ClockChanged | Cause::Replaced | Cause::Hidden | Cause::Unknown => None,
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
    let hold = verdict::steady_hold(surface)
        .filter(|&hold| hold > surface.shortest_hold && !is_serialized(surface))?;
    let app = surface.cpu_time_ms.p50.unwrap_or_default();
    let gpu = median(surface, FrameStage::Gpu);
    let budget = surface.hold_unit_ms() * f64::from(hold - 1);
    (app + gpu > budget && !is_common(surface.counts.late, surface)).then(|| {
        let remedy = match app.max(gpu) < budget {
            true => "overlap them, with another image and frame in flight,".to_owned(),
            false => format!("bring the longer under {}", millis(budget)),
        };
        format!(
            "Each frame is held for {hold} {}. CPU work takes {} and the GPU {}: {remedy} for a \
             higher rate.",
            surface.hold_units()[1],
            millis(app),
            millis(gpu)
        )
    })
}

/// Advice for frame generation that fills the display, so that the game has to wait for it.
fn generation_at_full_rate(surface: &SurfaceSummary) -> Option<String> {
    let is_full = surface.bound_by == Some(Bound::Display) && surface.present_mode.keeps_every_frame();
    let is_waiting = median(surface, FrameStage::Acquire) > surface.refresh_ms / 2.0;
    let real_fps =
        surface.application_fps.filter(|_| surface.counts.generated > 0 && is_full && is_waiting)?;
    Some(format!(
        "Generated frames fill the display, which holds real frames to {} and makes them queue: generate fewer, or \
         limit the game to just under that rate.",
        fps(real_fps)
    ))
}

/// Advice for an app whose frames are ready long before they are shown.
fn deep_queue(surface: &SurfaceSummary) -> Option<String> {
    // A queue also covers hitches, so it is only too long if it would cover the longest frame without its spare images.
    let work = surface.cpu_time_ms.max?
        + surface.stage(FrameStage::Gpu).p99?
        + surface.own_wait_ms.p99.unwrap_or_default();
    let frame_time = surface.frame_time_ms.p50?;
    let idle = median(surface, FrameStage::Queue) + median(surface, FrameStage::Flip) - surface.guard_ms;
    let has_hitches = [Cause::AppLate, Cause::GpuLate].iter().any(|cause| surface.causes.contains_key(cause));
    let misses_often = is_common(surface.counts.late + surface.counts.uneven, surface);
    let has_trouble =
        has_hitches || misses_often || !surface.patterns.is_empty() || surface.final_freeze.is_some();
    if has_trouble || !surface.present_mode.keeps_every_frame() || idle < surface.refresh_ms / 2.0 {
        return None;
    }
    // Each image fewer takes a frame time off the wait, so long as the work still fits. Under frame generation only the
    // wait after the present can be saved, as a real frame spends the rest with the pacing thread.
    let spare_time = if surface.counts.generated > 0 { idle } else { surface.latency_ms.p50? - work * 1.1 };
    let spare_images = (spare_time / frame_time).floor().max(0.0) as u32;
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
