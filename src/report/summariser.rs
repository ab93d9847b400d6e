//! Turns a stream of entries into a [`Summary`], in memory that does not grow with the stream.

use std::collections::BTreeMap;

use super::bound::Bound;
use super::stacks::RecentStacks;
use super::summary::{FinalFreeze, RecordingSummary, Summary};
use super::totals::SurfaceTotals;
use super::{advice, verdict, warnings};
use crate::analysis::{Analyser, FrameAnalysis};
use crate::record::{Entry, Header, Stack};
use crate::timing::{Span, Time};

/// Beyond this many surfaces, the idle ones with the fewest frames are merged into one entry.
const SOFT_MAX_SURFACES: usize = 64;
/// Beyond this many surfaces, active ones are merged too.
const MAX_SURFACES: usize = 512;
/// A surface counts as idle after this long without a frame.
const IDLE_AFTER: Span = Span::from_millis(2_000);

pub struct Summariser {
    /// The recording's header, with its mode kept up to date.
    header: Header,
    recording: RecordingSummary,
    analyser: Analyser,
    only: Option<u64>,
    totals: BTreeMap<u64, Box<SurfaceTotals>>,
    /// The sum of the surfaces that were evicted from `totals`.
    others: SurfaceTotals,
    others_count: u64,
    stacks: RecentStacks,
    /// Why `--stacks` got no stack, the first time that it did not.
    stack_error: Option<String>,
    first_commit: Option<Time>,
    has_flipped: bool,
    now: Time,
}

impl Summariser {
    pub fn new(header: &Header) -> Self {
        let mut recording = RecordingSummary {
            backend: header.backend.clone(),
            renderer: header.renderer.clone(),
            gpu: header.gpu.clone(),
            driver: header.driver.clone(),
            kernel: header.kernel.clone(),
            output: header.output.clone(),
            timestamps: header.timestamps,
            date: header.date.clone(),
            command: header.command.clone(),
            settings: header.settings.clone(),
            ..RecordingSummary::default()
        };
        recording.set_mode(header.mode);
        header.fallbacks.iter().for_each(|fallback| recording.add_fallback(fallback));
        Self {
            header: header.clone(),
            recording,
            analyser: Analyser::new(header),
            only: None,
            totals: BTreeMap::new(),
            others: SurfaceTotals::default(),
            others_count: 0,
            stacks: RecentStacks::default(),
            stack_error: None,
            first_commit: None,
            has_flipped: false,
            now: header.start,
        }
    }

    /// Leaves every other surface out of the summary. The analysis still uses their frames.
    pub fn only(self, surface: Option<u64>) -> Self {
        Self { only: surface, ..self }
    }

    /// Takes the next entry, and returns its analysis if it is a frame.
    pub fn push(&mut self, entry: &Entry) -> Option<FrameAnalysis> {
        let analysis = self.analyser.push(entry);
        match (entry, &analysis) {
            (Entry::Frame(frame), Some(analysis)) => {
                self.now = self.now.max(frame.answered);
                self.first_commit.get_or_insert(frame.commit);
                self.has_flipped |= frame.shown().is_some();
                self.ensure_totals(frame.surface);
                if let Some(totals) = self.totals.get_mut(&frame.surface) {
                    totals.add_frame(frame, analysis, &self.header, &self.stacks);
                }
            }
            (Entry::Surface(surface), _) => {
                self.ensure_totals(surface.id);
                self.totals.entry(surface.id).and_modify(|totals| totals.set_surface(surface));
            }
            (Entry::Input(input), _) => {
                self.totals.entry(input.surface).and_modify(|totals| totals.pending_inputs.add(input));
            }
            (Entry::GpuWork(work), _) => {
                self.totals.entry(work.surface).and_modify(|totals| totals.times.gpu_busy.add(work.busy));
            }
            (Entry::Sample(_), _) => self.recording.samples += 1,
            (Entry::Stack(Stack { error: Some(error), pid, .. }), _) => {
                self.stack_error.get_or_insert_with(|| warnings::for_stack_error(*pid, error));
            }
            (Entry::Stack(stack), _) => {
                let stack = self.stacks.push(stack);
                self.totals.values_mut().for_each(|totals| totals.worst.offer(&stack));
            }
            (Entry::Mode(change), _) => {
                self.header.mode = change.mode;
                // Which monitor an observed window opens on is known only at its first flip.
                self.recording.clock_changes += u64::from(self.has_flipped || !self.header.is_observed());
            }
            (Entry::Fallback(fallback), _) => self.recording.add_fallback(fallback),
            (Entry::Fault(_), _) => self.recording.injected_faults += 1,
            (Entry::Loss(loss), _) => {
                self.recording.lost_entries = self.recording.lost_entries.saturating_add(loss.entries);
            }
            _ => {}
        }
        analysis
    }

    /// Whether the surface is a cursor, a drag icon or a popup, as far as is known so far.
    pub fn is_auxiliary(&self, surface: u64) -> bool {
        self.totals.get(&surface).is_some_and(|totals| totals.is_auxiliary())
    }

    /// Starts totals for a surface that has none and is not filtered out, evicting others to make room.
    fn ensure_totals(&mut self, id: u64) {
        if self.totals.contains_key(&id) || self.only.is_some_and(|only| only != id) {
            return;
        }
        while self.totals.len() >= SOFT_MAX_SURFACES {
            let full = self.totals.len() >= MAX_SURFACES;
            let evictable =
                self.totals.iter().filter(|(_, totals)| full || self.now - totals.last_seen > IDLE_AFTER);
            let smallest = evictable.min_by_key(|(_, totals)| totals.counts.frames).map(|(&id, _)| id);
            let Some(totals) = smallest.and_then(|id| self.totals.remove(&id)) else { break };
            if totals.counts.frames > 0 && totals.is_auxiliary() {
                self.recording.auxiliary_surfaces += 1;
            } else if totals.counts.frames > 0 {
                self.others.merge(&totals);
                self.others_count += 1;
            }
        }
        let mut totals = Box::<SurfaceTotals>::default();
        totals.last_seen = self.now;
        self.totals.insert(id, totals);
    }

    /// The summary of what has been pushed so far.
    pub fn finish(&self) -> Summary {
        let with_frames = self.totals.iter().filter(|(_, totals)| {
            totals.counts.frames > 0 && !self.totals.values().any(|other| totals.is_backdrop_of(other))
        });
        let (auxiliary, mut windows): (Vec<_>, Vec<_>) = with_frames
            .map(|(&id, totals)| (id, &**totals))
            .partition(|(_, totals)| self.only.is_none() && totals.is_auxiliary());
        windows.sort_by_key(|(_, totals)| std::cmp::Reverse(totals.counts.frames));
        let mut surfaces: Vec<_> =
            windows.iter().map(|&(id, totals)| totals.summary(Some(id), self.header.start)).collect();
        if self.others_count > 0 {
            let mut others = self.others.summary(None, self.header.start);
            others.app = format!("{} other surfaces", self.others_count);
            surfaces.push(others);
        }
        let duration = self.first_commit.map_or(Span::ZERO, |first| self.now - first);
        let mut warnings = warnings::for_recording(&self.header, self.recording.lost_entries, &windows);
        warnings.extend(self.stack_error.clone());
        let mut recording = RecordingSummary {
            duration_s: duration.as_secs_f64(),
            auxiliary_surfaces: self.recording.auxiliary_surfaces + auxiliary.len() as u64,
            warnings,
            ..self.recording.clone()
        };
        if let Some((_, busiest)) = windows.first().filter(|_| self.header.is_observed()) {
            recording.set_mode(busiest.last_mode.unwrap_or(self.header.mode));
            recording.output = busiest.surface.output.clone().unwrap_or(recording.output);
            if busiest.counts.presented > 0 && busiest.counts.estimated == busiest.counts.presented {
                recording.timestamps = crate::record::Source::Estimated;
            }
        }
        for surface in &mut surfaces {
            surface.final_freeze = surface.id.and_then(|id| self.analyser.final_freeze(id)).map(|freeze| {
                FinalFreeze { duration_s: (freeze.until - freeze.since).as_secs_f64(), reason: freeze.reason }
            });
            surface.bound_by = Bound::of(surface);
            surface.advice = advice::for_surface(surface, &recording);
        }
        let verdicts: Vec<_> =
            surfaces.iter().map(|surface| verdict::for_surface(surface, &surfaces)).collect();
        surfaces.iter_mut().zip(verdicts).for_each(|(surface, verdict)| surface.verdict = verdict);
        Summary { recording, surfaces }
    }
}
