//! Accumulates one surface's frames and inputs into the figures of its summary.

use std::collections::BTreeMap;

use super::distribution::Distribution;
use super::generated_spacing::GeneratedSpacing;
use super::input_latency::PendingInputs;
use super::stacks::RecentStacks;
use super::stutter_share::StutterShare;
use super::summary::{Counts, QueueDepth, SurfaceSummary};
use super::warnings::WhatIfEvidence;
use super::worst::{WorstFrame, WorstFrames};
use super::{FrameStage, Stats, format};
use crate::analysis::{Cause, FrameAnalysis, Gap, Load, PatternFinder, Reason, Verdict};
use crate::record::{Frame, Header, Mode, Path, Source, StartSource, Surface};
use crate::timing::{Period, PresentMode, Span, Time};

/// Frames that stay on screen for more refresh periods than this are counted as if they had stayed that long.
pub const MAX_HOLD: u32 = 12;
/// Bounds the memory for a recording that claims an absurdly fine tick.
const MAX_HOLD_IN_TICKS: i64 = 1_000;
const MAX_NAME_CHARS: usize = 256;
/// The roles of surfaces that an app shows only in passing, by Smithay's names for them.
const AUXILIARY_ROLES: [&str; 3] = ["cursor_image", "dnd_icon", "xdg_popup"];

#[derive(Default)]
pub struct SurfaceTotals {
    pub counts: Counts,
    pub last_seen: Time,
    pub surface: Surface,
    pub what_if: WhatIfEvidence,
    /// The display's mode at the last frame that was shown at its rate.
    pub last_mode: Option<Mode>,
    mode: PresentMode,
    period: Period,
    tick: Option<Period>,
    guard: Span,
    host_lead: Option<Span>,
    was_hidden: bool,
    /// The first flip and the last.
    flips: Option<(Time, Time)>,
    pub times: FrameTimes,
    start_sources: [u64; StartSource::ALL.len()],
    /// How many of the frame times ended in a real frame.
    real_frame_times: u64,
    generated_spacing: GeneratedSpacing,
    stutter: StutterShare,
    /// The number and the sum of the frame times that are no hitches.
    without_hitches: (u64, Span),
    /// The time in each kind of [`Gap`].
    gaps: [Span; 3],
    stages: [Distribution; FrameStage::ALL.len()],
    causes: [Distribution; Cause::ALL.len()],
    reasons: [Distribution; Reason::ALL.len()],
    holds: BTreeMap<u32, u64>,
    queued_sum: u64,
    queued_max: u32,
    patterns: PatternFinder,
    pub worst: WorstFrames,
    pub pending_inputs: PendingInputs,
}

macro_rules! frame_times {
    ($($name:ident),* $(,)?) => {
        /// The distributions that the summary has one each of.
        #[derive(Default)]
        pub struct FrameTimes { $(pub $name: Distribution,)* }

        impl FrameTimes {
            fn merge(&mut self, other: &Self) {
                $(self.$name.merge(&other.$name);)*
            }
        }
    };
}

frame_times! {
    latency, frame_time, hitches, animation_ahead, animation_behind, input_latency, generated_spacing_error,
    cpu, gpu, gpu_busy, gpu_wait, own_wait,
}

impl FrameTimes {
    fn add_load(&mut self, load: &Load) {
        let times = [
            (&mut self.cpu, load.cpu),
            (&mut self.gpu, load.gpu),
            (&mut self.own_wait, load.own_wait),
            (&mut self.gpu_wait, load.own_wait.and(Some(load.gpu_wait))),
        ];
        for (distribution, time) in times {
            time.into_iter().for_each(|time| distribution.add(time));
        }
    }
}

/// The counts and the amounts of the keys that occurred.
fn tally<K: Ord + Copy>(keys: &[K], amounts: &[Distribution]) -> (BTreeMap<K, u64>, BTreeMap<K, Stats>) {
    let stats = keys.iter().copied().zip(amounts.iter().map(Distribution::stats));
    stats.filter(|(_, stats)| stats.count > 0).map(|(key, stats)| ((key, stats.count), (key, stats))).unzip()
}

impl SurfaceTotals {
    pub fn set_surface(&mut self, surface: &Surface) {
        let shorten = |text: &String| format::shorten(text, MAX_NAME_CHARS);
        self.surface = Surface {
            app: shorten(&surface.app),
            title: surface.title.as_ref().map(shorten),
            role: surface.role.as_ref().map(shorten),
            root_role: surface.root_role.as_ref().map(shorten),
            output: surface.output.as_ref().map(shorten),
            ..*surface
        };
    }

    /// Whether this is an X window that showed only its background, until `other` stood in for it.
    pub fn is_backdrop_of(&self, other: &Self) -> bool {
        let roles = [self, other].map(|totals| totals.surface.role.as_deref());
        self.counts.frames <= 1
            && roles == [Some(crate::record::X11_WINDOW_ROLE), Some(crate::record::STAND_IN_ROLE)]
            && self.surface.pid == other.surface.pid
    }

    /// Whether the surface is no part of a window. A cursor has no role until a pointer enters its client's window.
    pub fn is_auxiliary(&self) -> bool {
        match self.surface.root_role.as_ref().or(self.surface.role.as_ref()) {
            Some(role) => AUXILIARY_ROLES.contains(&role.as_str()),
            None => self.counts.presented == 0 && self.surface.pid.is_some() && self.surface.images.is_none(),
        }
    }

    pub fn add_frame(
        &mut self,
        frame: &Frame,
        analysis: &FrameAnalysis,
        header: &Header,
        stacks: &RecentStacks,
    ) {
        self.mode = frame.mode;
        (self.period, self.tick) = (frame.period, frame.tick);
        self.last_seen = frame.answered;
        self.count(frame, analysis.verdict, header.timestamps);
        self.what_if.add_frame(frame, &self.surface);
        self.patterns.push(frame, analysis);
        self.queued_sum += u64::from(frame.queued);
        self.queued_max = self.queued_max.max(frame.queued);
        if let Some(miss) = analysis.miss {
            self.causes[miss.cause as usize].add(miss.amount);
        }
        let Some(flip) = frame.shown() else { return };

        self.flips.get_or_insert((flip, flip)).1 = flip;
        if header.mode.refresh.period == frame.period {
            self.last_mode = Some(header.mode);
        }
        self.counts.uneven += u64::from(analysis.uneven);
        self.guard = frame.guard.or(analysis.host_lead).unwrap_or_default();
        self.host_lead = self.host_lead.into_iter().chain(analysis.host_lead).min();
        self.was_hidden |= frame.was_hidden && analysis.gap.is_some();
        self.add_latency(frame);
        self.generated_spacing
            .push(frame, flip, analysis, |error| self.times.generated_spacing_error.add(error));
        match analysis.gap {
            Some(gap) => self.add_gap(gap, analysis),
            None => self.times.add_load(&analysis.load),
        }
        if let Some(frame_time) = analysis.frame_time {
            self.add_frame_time(frame_time, analysis);
            self.real_frame_times += u64::from(!frame.is_generated());
            let is_variable =
                if header.is_observed() { frame.variable_refresh } else { header.mode.refresh.is_variable() };
            if !frame.torn && !is_variable {
                let hold = frame_time.as_nanos() as f64 * 1e3 / frame.msc_period().as_picos() as f64;
                let max_hold = (i64::from(MAX_HOLD) * frame.shortest_hold()).min(MAX_HOLD_IN_TICKS);
                *self.holds.entry(((hold + 0.5) as u32).min(max_hold as u32)).or_default() += 1;
            }
        }
        if let Some(error) = analysis.animation_error {
            // Negative values would be slow to count, so each sign has a distribution of its own.
            let times = &mut self.times;
            if error < Span::ZERO { &mut times.animation_behind } else { &mut times.animation_ahead }
                .add(error.abs());
        }
        self.pending_inputs.latencies(frame).for_each(|latency| self.times.input_latency.add(latency));
        if let Some(explanation) = analysis.reason {
            self.reasons[explanation.reason as usize].add(explanation.amount);
        }
        if let Some(miss) = analysis.miss {
            let worst = WorstFrame {
                surface: frame.surface,
                frame: frame.index,
                time_s: (flip - header.start).as_secs_f64(),
                late_ms: analysis.delay.as_millis_f64(),
                cause: miss.cause,
                amount_ms: miss.amount.as_millis_f64(),
                gap_ms: analysis.frame_time.or(analysis.interval).map(Span::as_millis_f64),
                reason: analysis.reason.map(|explanation| explanation.reason),
                reason_ms: analysis.reason.map(|explanation| explanation.amount.as_millis_f64()),
                thread: analysis.reason.and_then(|explanation| explanation.thread),
                stack: None,
                place: None,
            };
            self.worst.add(worst, analysis.reason, stacks);
        }
    }

    fn add_latency(&mut self, frame: &Frame) {
        let Some(latency) = frame.latency() else { return };
        self.times.latency.add(latency);
        self.start_sources[frame.source_of_start() as usize] += 1;
        for stage in FrameStage::ALL {
            if let Some(span) = stage.span(frame) {
                self.stages[stage as usize].add(span);
            }
        }
    }

    fn add_gap(&mut self, gap: Gap, analysis: &FrameAnalysis) {
        self.counts.pauses += u64::from(gap == Gap::Pause);
        self.counts.unexplained_gaps += u64::from(gap == Gap::Unexplained);
        self.gaps[gap as usize] +=
            analysis.interval.unwrap_or_default() - analysis.frame_time.unwrap_or_default();
    }

    fn add_frame_time(&mut self, frame_time: Span, analysis: &FrameAnalysis) {
        self.times.frame_time.add(frame_time);
        self.stutter.add(frame_time);
        // A frame that is only one refresh late may be part of a steady overload.
        if analysis.miss.is_none() || analysis.delay < self.period.span() * 3 / 2 {
            self.without_hitches = (self.without_hitches.0 + 1, self.without_hitches.1 + frame_time);
        }
        if analysis.reason.is_some() {
            self.times.hitches.add(frame_time);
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
            Verdict::Shown | Verdict::AfterPause | Verdict::AfterGap | Verdict::Loading => {}
        }
        counts.presented += 1;
        counts.targeted = counts.on_target + counts.early + counts.missed_target;
        counts.late = counts.missed_target + counts.stuttered;
        counts.generated += u64::from(frame.is_generated());
        counts.torn += u64::from(frame.torn);
        counts.scanned_out += u64::from(frame.path == Some(Path::Scanout));
        counts.estimated += u64::from(frame.timestamps.unwrap_or(timestamps) == Source::Estimated);
    }

    pub fn merge(&mut self, other: &Self) {
        self.counts.merge(&other.counts);
        self.mode = other.mode;
        (self.period, self.tick) = (other.period, other.tick);
        self.times.merge(&other.times);
        self.real_frame_times += other.real_frame_times;
        self.stutter.merge(&other.stutter);
        self.gaps.iter_mut().zip(other.gaps).for_each(|(ours, theirs)| *ours += theirs);
        self.start_sources.iter_mut().zip(other.start_sources).for_each(|(ours, theirs)| *ours += theirs);
        self.stages.iter_mut().zip(&other.stages).for_each(|(ours, theirs)| ours.merge(theirs));
        self.causes.iter_mut().zip(&other.causes).for_each(|(ours, theirs)| ours.merge(theirs));
        self.reasons.iter_mut().zip(&other.reasons).for_each(|(ours, theirs)| ours.merge(theirs));
        other.holds.iter().for_each(|(&hold, frames)| *self.holds.entry(hold).or_default() += frames);
        self.queued_sum += other.queued_sum;
        self.queued_max = self.queued_max.max(other.queued_max);
        self.worst.merge(&other.worst);
    }

    /// The figures, still without conclusions. `start` is that of the recording.
    pub fn summary(&self, id: Option<u64>, start: Time) -> SurfaceSummary {
        let times = &self.times;
        let frame_time_ms = times.frame_time.stats();
        let rate = |millis: Option<f64>| {
            millis.filter(|&millis| millis > 0.0).map(|millis| (1e6 / millis).round() / 1e3)
        };
        let (causes, cause_amounts_ms) = tally(&Cause::ALL, &self.causes);
        let (reasons, reason_amounts_ms) = tally(&Reason::ALL, &self.reasons);
        let (typical_frames, typical_time) = self.without_hitches;
        let [mut animation_error, mut signed_animation_error] =
            [(); 2].map(|()| times.animation_ahead.clone());
        animation_error.merge(&times.animation_behind);
        signed_animation_error.merge_negated(&times.animation_behind);
        let (worst, hitch_groups) = self.worst.finish();
        SurfaceSummary {
            id,
            app: self.surface.app.clone(),
            title: self.surface.title.clone(),
            pid: self.surface.pid,
            role: self.surface.role.clone(),
            images: self.surface.images,
            present_mode: self.mode,
            counts: self.counts,
            fps: rate(frame_time_ms.mean),
            application_fps: rate(
                frame_time_ms
                    .mean
                    .map(|mean| mean * (frame_time_ms.count as f64 / self.real_frame_times as f64)),
            ),
            fps_low_1: rate(times.frame_time.mean_of_highest(100)),
            fps_low_01: rate(times.frame_time.mean_of_highest(1_000)),
            stutter_share: self.stutter.share(),
            duration_s: self.flips.map_or(0.0, |(first, last)| (last - first).as_secs_f64()),
            typical_frame_time_ms: (typical_frames > 0)
                .then(|| typical_time.as_millis_f64() / typical_frames as f64),
            hitch_ms: times.hitches.stats(),
            paused_s: self.gaps[Gap::Pause as usize].as_secs_f64(),
            unexplained_s: self.gaps[Gap::Unexplained as usize].as_secs_f64(),
            loading_s: self.gaps[Gap::Loading as usize].as_secs_f64(),
            refresh_ms: self.period.span().as_millis_f64(),
            tick_ms: self.tick.map(|tick| tick.span().as_millis_f64()),
            shortest_hold: self.period.in_ticks(self.tick),
            guard_ms: self.guard.as_millis_f64(),
            host_lead_ms: self.host_lead.map(Span::as_millis_f64),
            was_hidden: self.was_hidden,
            cpu_time_ms: times.cpu.stats(),
            gpu_wait_ms: times.gpu_wait.stats(),
            own_wait_ms: times.own_wait.stats(),
            gpu_time_ms: times.gpu.stats(),
            gpu_busy_ms: times.gpu_busy.stats(),
            latency_ms: times.latency.stats(),
            start_sources: StartSource::ALL
                .into_iter()
                .zip(self.start_sources)
                .filter(|&(_, count)| count > 0)
                .collect(),
            frame_time_ms,
            animation_error_ms: animation_error.stats(),
            signed_animation_error_ms: signed_animation_error.stats(),
            generated_spacing_error_ms: times.generated_spacing_error.stats(),
            input_latency_ms: times.input_latency.stats(),
            stages_ms: FrameStage::ALL.into_iter().zip(self.stages.iter().map(Distribution::stats)).collect(),
            cadence: self.holds.clone(),
            queue_depth: QueueDepth {
                mean: self.queued_sum as f64 / self.counts.frames.max(1) as f64,
                max: self.queued_max,
            },
            causes,
            cause_amounts_ms,
            reasons,
            reason_amounts_ms,
            patterns: self.patterns.patterns(start),
            worst,
            hitch_groups,
            ..SurfaceSummary::default()
        }
    }
}
