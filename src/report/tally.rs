//! The running totals of one surface.

use std::collections::VecDeque;

use super::distribution::Distribution;
use super::summary::{Counts, QueueDepth, SurfaceSummary, WorstFrame};
use super::{Stage, format};
use crate::analysis::{Cause, Judgement, Verdict};
use crate::record::{Frame, Header, Input, Path, Source, Surface};
use crate::timing::{Period, PresentMode, Span, Time};

/// Longer holds are counted with this one.
pub const LONGEST_HOLD: u32 = 12;
pub const WORST_KEPT: usize = 5;
/// A second of an 8 kHz mouse.
const MOST_INPUTS: usize = 8_192;
/// An app that begins no frame this soon after an input did not react to it.
const REACTION: Span = Span::from_millis(1_000);
const LONGEST_NAME: usize = 256;

#[derive(Default)]
pub struct Tally {
    pub counts: Counts,
    pub last_seen: Time,
    surface: Surface,
    mode: PresentMode,
    period: Period,
    guard: Span,
    latency: Distribution,
    frame_time: Distribution,
    animation_error: Distribution,
    input_latency: Distribution,
    stages: [Distribution; Stage::ALL.len()],
    causes: [Distribution; Cause::ALL.len()],
    holds: [u64; LONGEST_HOLD as usize + 1],
    queued_sum: u64,
    queued_max: u32,
    worst: Vec<WorstFrame>,
    /// When each input that no frame has shown yet happened, and when it was delivered.
    inputs: VecDeque<(Time, Time)>,
}

impl Tally {
    pub fn describe(&mut self, surface: &Surface) {
        let shorten = |text: &String| format::shorten(text, LONGEST_NAME);
        self.surface = Surface {
            app: shorten(&surface.app),
            title: surface.title.as_ref().map(shorten),
            role: surface.role.as_ref().map(shorten),
            ..*surface
        };
    }

    pub fn input(&mut self, input: &Input) {
        while self.inputs.len() >= MOST_INPUTS
            || self.inputs.front().is_some_and(|&(_, delivered)| input.delivered - delivered > REACTION * 10)
        {
            self.inputs.pop_front();
        }
        self.inputs.push_back((input.time.min(input.delivered), input.delivered));
    }

    pub fn frame(&mut self, frame: &Frame, judgement: &Judgement, header: &Header) {
        (self.mode, self.period, self.last_seen) = (frame.mode, frame.period, frame.answered);
        self.count(frame, judgement.verdict, header.timestamps);
        self.queued_sum += u64::from(frame.queued);
        self.queued_max = self.queued_max.max(frame.queued);
        if let Some(miss) = judgement.miss {
            self.causes[miss.cause as usize].add(miss.amount);
        }
        let Some(flip) = frame.shown() else { return };

        self.counts.uneven += u64::from(judgement.uneven);
        self.guard = frame.guard.unwrap_or_default();
        self.latency.add(flip - frame.start());
        for stage in Stage::ALL {
            if let Some(span) = stage.span(frame) {
                self.stages[stage as usize].add(span);
            }
        }
        if let Some(interval) = judgement.interval.filter(|_| judgement.verdict != Verdict::AfterPause) {
            self.frame_time.add(interval);
            if !frame.torn && !header.mode.refresh.is_variable() {
                let refreshes = interval.as_nanos() as f64 * 1e3 / frame.period.as_picos() as f64;
                self.holds[((refreshes + 0.5) as u32).min(LONGEST_HOLD) as usize] += 1;
            }
        }
        if let Some(error) = judgement.animation_error {
            self.animation_error.add(error.abs());
        }
        while let Some(&(time, delivered)) = self.inputs.front().filter(|input| input.1 <= frame.start()) {
            if frame.start() - delivered <= REACTION {
                self.input_latency.add(flip - time);
            }
            self.inputs.pop_front();
        }
        if let Some(miss) = judgement.miss {
            self.rank(WorstFrame {
                surface: frame.surface,
                frame: frame.index,
                time_s: (flip - header.start).as_secs_f64(),
                late_ms: judgement.delay.as_millis_f64(),
                cause: miss.cause,
                amount_ms: miss.amount.as_millis_f64(),
                gap_ms: judgement.interval.map(Span::as_millis_f64),
            });
        }
    }

    fn count(&mut self, frame: &Frame, verdict: Verdict, timestamps: Source) {
        let counts = &mut self.counts;
        counts.frames += 1;
        match verdict {
            Verdict::Discarded => return counts.discarded += 1,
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

    fn rank(&mut self, frame: WorstFrame) {
        // Lateness counts as far as it left a gap that shows. It is rounded, so that jitter in the period
        // does not decide between equally late frames.
        let badness = |frame: &WorstFrame| {
            let (late, gap) = (frame.late_ms.abs().round(), frame.gap_ms.unwrap_or_default().round());
            (late.min(gap), gap > late, late)
        };
        let at = self.worst.partition_point(|other| badness(other) >= badness(&frame));
        if at < WORST_KEPT {
            self.worst.insert(at, frame);
            self.worst.truncate(WORST_KEPT);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.counts.merge(&other.counts);
        (self.mode, self.period) = (other.mode, other.period);
        self.latency.merge(&other.latency);
        self.frame_time.merge(&other.frame_time);
        self.animation_error.merge(&other.animation_error);
        self.input_latency.merge(&other.input_latency);
        self.stages.iter_mut().zip(&other.stages).for_each(|(ours, theirs)| ours.merge(theirs));
        self.causes.iter_mut().zip(&other.causes).for_each(|(ours, theirs)| ours.merge(theirs));
        self.holds.iter_mut().zip(other.holds).for_each(|(ours, theirs)| *ours += theirs);
        self.queued_sum += other.queued_sum;
        self.queued_max = self.queued_max.max(other.queued_max);
        other.worst.iter().for_each(|&frame| self.rank(frame));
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
            latency_ms: self.latency.stats(),
            frame_time_ms,
            animation_error_ms: self.animation_error.stats(),
            input_latency_ms: self.input_latency.stats(),
            stages_ms: Stage::ALL.into_iter().zip(self.stages.iter().map(Distribution::stats)).collect(),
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
