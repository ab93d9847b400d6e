//! Turns a stream of entries into a [`Summary`], in memory that does not grow with the stream.

use std::collections::BTreeMap;

use super::summary::{RecordingSummary, Summary};
use super::tally::Tally;
use super::{advice, verdict};
use crate::analysis::{Judge, Judgement};
use crate::record::{Entry, Header};
use crate::timing::{Span, Time};

/// Beyond this many surfaces, quiet ones with few frames are summed into one.
const SURFACES_KEPT: usize = 64;
/// Beyond this many, busy ones are too.
const MOST_SURFACES: usize = 512;
const QUIET: Span = Span::from_millis(2_000);

pub struct Summariser {
    /// With the mode that is now in force.
    header: Header,
    recording: RecordingSummary,
    judge: Judge,
    only: Option<u64>,
    tallies: BTreeMap<u64, Box<Tally>>,
    others: Tally,
    others_count: u64,
    first_commit: Option<Time>,
    now: Time,
}

impl Summariser {
    pub fn new(header: &Header) -> Self {
        let refresh = header.mode.refresh;
        let hertz = |period: crate::timing::Period| (period.as_hz() * 1e3).round() / 1e3;
        let recording = RecordingSummary {
            backend: header.backend.clone(),
            renderer: header.renderer.clone(),
            output: header.output.clone(),
            timestamps: header.timestamps,
            date: header.date.clone(),
            command: header.command.clone(),
            settings: header.settings.clone(),
            width: header.mode.width,
            height: header.mode.height,
            refresh_hz: hertz(refresh.period),
            lowest_refresh_hz: refresh.longest.map(hertz),
            ..RecordingSummary::default()
        };
        Self {
            header: header.clone(),
            recording,
            judge: Judge::new(header),
            only: None,
            tallies: BTreeMap::new(),
            others: Tally::default(),
            others_count: 0,
            first_commit: None,
            now: header.start,
        }
    }

    /// Leaves every other surface out of the summary. Their frames still count as evidence.
    pub fn only(self, surface: Option<u64>) -> Self {
        Self { only: surface, ..self }
    }

    /// Takes the next entry. For a frame, returns how it fared.
    pub fn push(&mut self, entry: &Entry) -> Option<Judgement> {
        let judgement = self.judge.push(entry);
        match (entry, &judgement) {
            (Entry::Frame(frame), Some(judgement)) => {
                self.now = self.now.max(frame.answered);
                self.first_commit.get_or_insert(frame.commit);
                self.admit(frame.surface);
                if let Some(tally) = self.tallies.get_mut(&frame.surface) {
                    tally.frame(frame, judgement, &self.header);
                }
            }
            (Entry::Surface(surface), _) => {
                self.admit(surface.id);
                self.tallies.entry(surface.id).and_modify(|tally| tally.describe(surface));
            }
            (Entry::Input(input), _) => {
                self.tallies.entry(input.surface).and_modify(|tally| tally.input(input));
            }
            (Entry::Mode(change), _) => {
                self.header.mode = change.mode;
                self.recording.clock_changes += 1;
            }
            (Entry::Fault(_), _) => self.recording.injected_faults += 1,
            (Entry::Loss(loss), _) => {
                self.recording.lost_entries = self.recording.lost_entries.saturating_add(loss.entries);
            }
            _ => {}
        }
        judgement
    }

    /// Makes sure that the surface has a tally, if it is wanted.
    fn admit(&mut self, id: u64) {
        if self.tallies.contains_key(&id) || self.only.is_some_and(|only| only != id) {
            return;
        }
        while self.tallies.len() >= SURFACES_KEPT {
            let full = self.tallies.len() >= MOST_SURFACES;
            let spare = self.tallies.iter().filter(|(_, tally)| full || self.now - tally.last_seen > QUIET);
            let least = spare.min_by_key(|(_, tally)| tally.counts.frames).map(|(&id, _)| id);
            let Some(tally) = least.and_then(|id| self.tallies.remove(&id)) else { break };
            if tally.counts.frames > 0 {
                self.others.merge(&tally);
                self.others_count += 1;
            }
        }
        let mut tally = Box::<Tally>::default();
        tally.last_seen = self.now;
        self.tallies.insert(id, tally);
    }

    /// The summary of what has been pushed so far.
    pub fn finish(&self) -> Summary {
        let busy = self.tallies.iter().filter(|(_, tally)| tally.counts.frames > 0);
        let mut surfaces: Vec<_> = busy.map(|(&id, tally)| tally.summary(Some(id))).collect();
        surfaces.sort_by_key(|surface| std::cmp::Reverse(surface.counts.frames));
        if self.others_count > 0 {
            let mut others = self.others.summary(None);
            others.app = format!("{} other surfaces", self.others_count);
            surfaces.push(others);
        }
        let duration = self.first_commit.map_or(Span::ZERO, |first| self.now - first);
        let recording = RecordingSummary { duration_s: duration.as_secs_f64(), ..self.recording.clone() };
        for surface in &mut surfaces {
            surface.verdict = verdict::of(surface);
            surface.advice = advice::of(surface, &recording);
        }
        Summary { recording, surfaces }
    }
}
