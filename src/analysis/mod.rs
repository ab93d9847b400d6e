//! Decides for each frame of a recording whether it was on time and, if not, why.
//!
//! A late frame gets a [`Cause`], which is the stage that missed. If that is the app, it also gets a [`Reason`], which
//! is what the app was doing instead. A [`Pattern`] describes many frames.
//!
//! It never reads `Fault` entries, so that injected faults can test its conclusions.

mod app_clock;
mod attribution;
mod cause;
mod driver_stamps;
mod due;
mod frame_context;
mod frame_work;
mod gap;
mod host_lead;
mod load;
mod output_history;
mod patterns;
mod process_history;
mod reason;
mod surface;
mod surface_history;
#[cfg(test)]
pub mod test_app;
#[cfg(test)]
pub mod test_frames;
#[cfg(test)]
mod tests;
mod thread_activity;
mod verdict;

use std::collections::BTreeMap;

pub use cause::{Cause, Miss};
pub use due::longest_usual_hold;
pub use gap::{Gap, MIN_FREEZE};
pub use load::Load;
pub use patterns::{Pattern, PatternFinder, SlowStage};
pub use reason::{Explanation, Reason};
pub use thread_activity::waits_for_events;
pub use verdict::{FrameAnalysis, Verdict};

use self::output_history::OutputHistory;
use self::process_history::ProcessHistory;
use self::surface::{Owner, SurfaceAnalyser};
use crate::record::{Entry, Frame, Header};
use crate::timing::{Span, Time};

/// Delays shorter than this are ordinary scheduling noise, and are never taken as a cause.
const NOISE: Span = Span::from_millis(1);

/// Beyond this many surfaces or processes, the one that has been idle for longest is dropped.
const MAX_SURFACES: usize = 512;
const MAX_PROCESSES: usize = 128;

/// Analyses a recording's entries, which must come in order.
pub struct Analyser {
    output: OutputHistory,
    /// Under `observe` these take the place of `output`, one for each surface.
    host_outputs: Option<BTreeMap<u64, (OutputHistory, Time)>>,
    /// Each with the time of its last entry.
    surfaces: BTreeMap<u64, (Box<SurfaceAnalyser>, Time)>,
    processes: BTreeMap<u32, (ProcessHistory, Time)>,
    /// When the latest frame was answered.
    now: Time,
}

/// Finds or adds the value for `key`, and marks it as used at `now`.
fn recently_used<K: Ord + Copy, V: Default>(
    map: &mut BTreeMap<K, (V, Time)>,
    key: K,
    now: Time,
    max_len: usize,
) -> &mut V {
    if map.len() >= max_len
        && !map.contains_key(&key)
        && let Some((&oldest, _)) = map.iter().min_by_key(|(_, (_, used))| *used)
    {
        map.remove(&oldest);
    }
    let (value, used) = map.entry(key).or_default();
    *used = now;
    value
}

impl Analyser {
    pub fn new(header: &Header) -> Self {
        let output = OutputHistory::new(header);
        let host_outputs = header.is_observed().then(BTreeMap::new);
        Self {
            output,
            host_outputs,
            surfaces: BTreeMap::new(),
            processes: BTreeMap::new(),
            now: header.start,
        }
    }

    /// Takes the next entry, and returns its analysis if it is a frame.
    pub fn push(&mut self, entry: &Entry) -> Option<FrameAnalysis> {
        match entry {
            Entry::Frame(frame) => return Some(self.analyse(frame)),
            Entry::Mode(change) => self.output.change_clock(change.mode.refresh, change.time),
            Entry::Surface(surface) => {
                let owner =
                    Owner { pid: surface.pid, is_subsurface: surface.role.as_deref() == Some("subsurface") };
                recently_used(&mut self.surfaces, surface.id, self.now, MAX_SURFACES).owner = owner;
            }
            Entry::Calls(calls) => self.process(calls.pid).add_calls(*calls),
            Entry::Sample(sample) => self.process(sample.pid).add_sample(sample),
            Entry::Input(input) => {
                let pid = self.surfaces.get(&input.surface)?.0.owner.pid?;
                self.process(pid).add_input(input);
            }
            _ => {}
        }
        None
    }

    fn process(&mut self, pid: u32) -> &mut ProcessHistory {
        recently_used(&mut self.processes, pid, self.now, MAX_PROCESSES)
    }

    fn analyse(&mut self, frame: &Frame) -> FrameAnalysis {
        self.now = self.now.max(frame.answered);
        let surface = recently_used(&mut self.surfaces, frame.surface, self.now, MAX_SURFACES);
        let process =
            surface.owner.pid.map(|pid| recently_used(&mut self.processes, pid, self.now, MAX_PROCESSES));
        let output = match &mut self.host_outputs {
            Some(outputs) => {
                let output = recently_used(outputs, frame.surface, self.now, MAX_SURFACES);
                output.follow_host(frame);
                output
            }
            None => &mut self.output,
        };
        let analysis =
            surface.analyse(frame, output, process.as_deref().unwrap_or(&ProcessHistory::default()));
        if let Some(flip) = frame.shown() {
            process.into_iter().for_each(|process| process.add_shown_frame(frame));
            output.record_flip(frame, flip, analysis.miss);
        }
        analysis
    }

    /// What the app was doing, if the surface's frames so far end in a freeze.
    pub fn final_freeze(&self, surface: u64) -> Option<Explanation> {
        let (surface, _) = self.surfaces.get(&surface)?;
        surface.final_freeze(&self.processes.get(&surface.owner.pid?)?.0)
    }
}
