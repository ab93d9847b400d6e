//! Accumulates one surface's frames and inputs into the figures of its summary.

use std::collections::VecDeque;

use super::distribution::Distribution;
use super::summary::{Counts, QueueDepth, SurfaceSummary, WorstFrame};
use super::warnings::WhatIfEvidence;
use super::{FrameStage, format};
use crate::analysis::{Cause, FrameAnalysis, StageTimes, Verdict};
use crate::record::{Frame, Header, Input, Path, Source, StartSource, Surface};
use crate::timing::{Period, PresentMode, Span, Time};

/// Frames that stay on screen for more refreshes than this are counted under this number.
pub const MAX_HOLD: u32 = 12;
pub const MAX_WORST_FRAMES: usize = 5;
/// Enough for one second of events from an 8 kHz mouse.
const MAX_PENDING_INPUTS: usize = 8_192;
/// An input is left out of the input latency if the app begins no frame this soon after it.
const REACTION_TIMEOUT: Span = Span::from_millis(1_000);
const MAX_NAME_CHARS: usize = 256;
/// The roles of surfaces that an app shows only in passing, by Smithay's names for them.
const AUXILIARY_ROLES: [&str; 3] = ["cursor_image", "dnd_icon", "xdg_popup"];

#[derive(Default)]
pub struct SurfaceTotals {
    pub counts: Counts,
    pub last_seen: Time,
    pub surface: Surface,
    pub what_if: WhatIfEvidence,
    mode: PresentMode,
    period: Period,
    guard: Span,
    latency: Distribution,
    start_sources: [u64; StartSource::ALL.len()],
    frame_time: Distribution,
    animation_error: Distribution,
    input_latency: Distribution,
    cpu_work: Distribution,
    stages: [Distribution; FrameStage::ALL.len()],
    causes: [Distribution; Cause::ALL.len()],
    holds: [u64; MAX_HOLD as usize + 1],
    queued_sum: u64,
    queued_max: u32,
    worst: Vec<WorstFrame>,
    /// The device time and the delivery time of each input that no shown frame has followed yet.
    pending_inputs: VecDeque<(Time, Time)>,
}

impl SurfaceTotals {
    pub fn set_surface(&mut self, surface: &Surface) {
        let shorten = |text: &String| format::shorten(text, MAX_NAME_CHARS);
        self.surface = Surface {
            app: shorten(&surface.app),
            title: surface.title.as_ref().map(shorten),
            role: surface.role.as_ref().map(shorten),
            root_role: surface.root_role.as_ref().map(shorten),
            ..*surface
        };
    }

    /// Whether the surface is no part of a window. A cursor has no role until a pointer enters its client's window.
    pub fn is_auxiliary(&self) -> bool {
        match self.surface.root_role.as_ref().or(self.surface.role.as_ref()) {
            Some(role) => AUXILIARY_ROLES.contains(&role.as_str()),
            None => self.counts.presented == 0 && self.surface.pid.is_some() && self.surface.images.is_none(),
        }
    }

    pub fn add_input(&mut self, input: &Input) {
        while self.pending_inputs.len() >= MAX_PENDING_INPUTS
            || self
                .pending_inputs
                .front()
                .is_some_and(|&(_, delivered)| input.delivered - delivered > REACTION_TIMEOUT * 10)
        {
            self.pending_inputs.pop_front();
        }
        self.pending_inputs.push_back((input.time.min(input.delivered), input.delivered));
    }

    pub fn add_frame(&mut self, frame: &Frame, analysis: &FrameAnalysis, header: &Header) {
        self.mode = frame.mode;
        self.period = frame.period;
        self.last_seen = frame.answered;
        self.count(frame, analysis.verdict, header.timestamps);
        self.what_if.add_frame(frame, &self.surface);
        self.queued_sum += u64::from(frame.queued);
        self.queued_max = self.queued_max.max(frame.queued);
        if let Some(miss) = analysis.miss {
            self.causes[miss.cause as usize].add(miss.amount);
        }
        let Some(flip) = frame.shown() else { return };

        self.counts.uneven += u64::from(analysis.uneven);
        self.guard = frame.guard.unwrap_or_default();
        self.latency.add(flip - frame.start());
        self.start_sources[frame.source_of_start() as usize] += 1;
        if FrameStage::App.span(frame).is_some() {
            self.cpu_work.add(StageTimes::of(frame).app);
        }
        for stage in FrameStage::ALL {
            if let Some(span) = stage.span(frame) {
                self.stages[stage as usize].add(span);
            }
        }
        if let Some(interval) = analysis.interval.filter(|_| analysis.verdict != Verdict::AfterPause) {
            self.frame_time.add(interval);
            if !frame.torn && !header.mode.refresh.is_variable() {
                let refreshes = interval.as_nanos() as f64 * 1e3 / frame.period.as_picos() as f64;
                self.holds[((refreshes + 0.5) as u32).min(MAX_HOLD) as usize] += 1;
            }
        }
        if let Some(error) = analysis.animation_error {
            self.animation_error.add(error.abs());
        }
        while let Some(&(time, delivered)) = self.pending_inputs.front()
            && delivered <= frame.start()
        {
            if frame.start() - delivered <= REACTION_TIMEOUT {
                self.input_latency.add(flip - time);
            }
            self.pending_inputs.pop_front();
        }
        if let Some(miss) = analysis.miss {
            self.add_if_among_worst(WorstFrame {
                surface: frame.surface,
                frame: frame.index,
                time_s: (flip - header.start).as_secs_f64(),
                late_ms: analysis.delay.as_millis_f64(),
                cause: miss.cause,
                amount_ms: miss.amount.as_millis_f64(),
                gap_ms: analysis.interval.map(Span::as_millis_f64),
            });
        }
    }

    fn count(&mut self, frame: &Frame, verdict: Verdict, timestamps: Source) {
        let counts = &mut self.counts;
        counts.frames += 1;
        match verdict {
            Verdict::Discarded => {
                counts.discarded += 1;
                return;
            }
            Verdict::OnTarget => counts.on_target += 1,
            Verdict::Early => counts.early += 1,
            Verdict::MissedTarget => counts.missed_target += 1,
            Verdict::Stuttered => counts.stuttered += 1,
            Verdict::AfterPause => counts.pauses += 1,
            Verdict::Shown => {}
        }
        counts.presented += 1;
        counts.targeted = counts.on_target + counts.early + counts.missed_target;
        counts.late = counts.missed_target + counts.stuttered;
        counts.torn += u64::from(frame.torn);
        counts.scanned_out += u64::from(frame.path == Some(Path::Scanout));
        counts.estimated += u64::from(frame.timestamps.unwrap_or(timestamps) == Source::Estimated);
    }

    fn add_if_among_worst(&mut self, frame: WorstFrame) {
        // Lateness counts only up to the visible gap that it caused. Both are rounded to milliseconds, so that
        // jitter in the period does not decide between equally late frames.
        let severity = |frame: &WorstFrame| {
            let late = frame.late_ms.abs().round();
            let gap = frame.gap_ms.unwrap_or_default().round();
            (late.min(gap), gap > late, late)
        };
        let rank = self.worst.partition_point(|other| severity(other) >= severity(&frame));
        if rank < MAX_WORST_FRAMES {
            self.worst.insert(rank, frame);
            self.worst.truncate(MAX_WORST_FRAMES);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.counts.merge(&other.counts);
        self.mode = other.mode;
        self.period = other.period;
        self.latency.merge(&other.latency);
        self.start_sources.iter_mut().zip(other.start_sources).for_each(|(ours, theirs)| *ours += theirs);
        self.frame_time.merge(&other.frame_time);
        self.animation_error.merge(&other.animation_error);
        self.cpu_work.merge(&other.cpu_work);
        self.input_latency.merge(&other.input_latency);
        self.stages.iter_mut().zip(&other.stages).for_each(|(ours, theirs)| ours.merge(theirs));
        self.causes.iter_mut().zip(&other.causes).for_each(|(ours, theirs)| ours.merge(theirs));
        self.holds.iter_mut().zip(other.holds).for_each(|(ours, theirs)| *ours += theirs);
        self.queued_sum += other.queued_sum;
        self.queued_max = self.queued_max.max(other.queued_max);
        other.worst.iter().for_each(|&frame| self.add_if_among_worst(frame));
    }

    /// The figures, still without a verdict or advice.
    pub fn summary(&self, id: Option<u64>) -> SurfaceSummary {
        let frame_time_ms = self.frame_time.stats();
        let amounts = Cause::ALL.into_iter().zip(self.causes.iter().map(Distribution::stats));
        let amounts = amounts.filter(|(_, stats)| stats.count > 0);
        SurfaceSummary {
            id,
            app: self.surface.app.clone(),
            title: self.surface.title.clone(),
            pid: self.surface.pid,
            role: self.surface.role.clone(),
            images: self.surface.images,
            present_mode: self.mode,
            counts: self.counts,
            fps: frame_time_ms.mean.filter(|&mean| mean > 0.0).map(|mean| (1e6 / mean).round() / 1e3),
            refresh_ms: self.period.span().as_millis_f64(),
            guard_ms: self.guard.as_millis_f64(),
            cpu_work_ms: self.cpu_work.stats(),
            latency_ms: self.latency.stats(),
            start_sources: StartSource::ALL
                .into_iter()
                .zip(self.start_sources)
                .filter(|&(_, count)| count > 0)
                .collect(),
            frame_time_ms,
            animation_error_ms: self.animation_error.stats(),
            input_latency_ms: self.input_latency.stats(),
            stages_ms: FrameStage::ALL.into_iter().zip(self.stages.iter().map(Distribution::stats)).collect(),
            cadence: (0..).zip(self.holds).filter(|&(_, count)| count > 0).collect(),
            queue_depth: QueueDepth {
                mean: self.queued_sum as f64 / self.counts.frames.max(1) as f64,
                max: self.queued_max,
            },
            causes: amounts.clone().map(|(cause, stats)| (cause, stats.count)).collect(),
            cause_amounts_ms: amounts.collect(),
            worst: self.worst.clone(),
            ..SurfaceSummary::default()
        }
    }
}
