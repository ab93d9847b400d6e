//! The summary of a recording. Its field names are the keys of `--format json`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::bound::Bound;
use super::worst::{HitchGroup, WorstFrame};
use super::{FrameStage, Stats, format};
use crate::analysis::{Cause, Pattern, Reason};
use crate::record::{Fallback, Header, Mode, Source, StartSource};
use crate::timing::{Period, PresentMode};

/// Far more than there are kinds, so that only a damaged file reaches it.
const MAX_FALLBACKS: usize = 32;

/// Its `Display` is the text summary.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    pub recording: RecordingSummary,
    /// The surface with the most frames comes first.
    pub surfaces: Vec<SurfaceSummary>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct RecordingSummary {
    pub backend: String,
    pub renderer: Option<String>,
    pub gpu: Option<String>,
    pub driver: Option<String>,
    pub kernel: Option<String>,
    /// The detail of each fallback, by its name.
    pub fallbacks: BTreeMap<String, String>,
    pub output: String,
    pub timestamps: Source,
    pub date: Option<String>,
    pub command: Vec<String>,
    pub settings: BTreeMap<String, String>,
    pub width: u32,
    pub height: u32,
    pub refresh_hz: f64,
    /// Only under variable refresh.
    pub lowest_refresh_hz: Option<f64>,
    /// Only under adaptive refresh, where `refresh_hz` is the highest rate.
    pub tick_hz: Option<f64>,
    pub duration_s: f64,
    pub clock_changes: u64,
    pub injected_faults: u64,
    pub lost_entries: u64,
    /// How often a client's threads were looked at, which happens only while a frame is overdue.
    pub samples: u64,
    /// How many cursors, drag icons and popups have frames. They are left out of `surfaces`.
    pub auxiliary_surfaces: u64,
    /// Why the run may not be what the user meant to measure.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct SurfaceSummary {
    /// Absent for the entry that sums up the surfaces beyond the limit on their number.
    pub id: Option<u64>,
    pub app: String,
    pub title: Option<String>,
    pub pid: Option<u32>,
    pub role: Option<String>,
    pub images: Option<u32>,
    pub present_mode: PresentMode,
    pub verdict: String,
    #[serde(flatten)]
    pub counts: Counts,
    pub fps: Option<f64>,
    /// The same rate without the generated frames.
    pub application_fps: Option<f64>,
    /// The mean rate of the slowest 1% and 0.1% of frames.
    pub fps_low_1: Option<f64>,
    pub fps_low_01: Option<f64>,
    /// The share of time, from 0 to 1, in frames that took much longer than those before them.
    pub stutter_share: Option<f64>,
    pub bound_by: Option<Bound>,
    /// From the first flip to the last.
    #[serde(skip)]
    pub duration_s: f64,
    /// The mean frame time without the hitches.
    #[serde(skip)]
    pub typical_frame_time_ms: Option<f64>,
    /// The frame times that ended in a frame with the cause `app_late`.
    #[serde(skip)]
    pub hitch_ms: Stats,
    /// The time in the gaps that the rate leaves out.
    pub paused_s: f64,
    pub unexplained_s: f64,
    pub loading_s: f64,
    pub final_freeze: Option<FinalFreeze>,
    pub refresh_ms: f64,
    /// Only under adaptive refresh.
    pub tick_ms: Option<f64>,
    /// The key of `cadence` for the display's highest rate: 1, or under adaptive refresh a number of ticks.
    #[serde(skip)]
    pub shortest_hold: u32,
    /// How long before a vblank the display needed a flip, as of the last frame shown.
    #[serde(skip)]
    pub guard_ms: f64,
    /// Only under `observe`: the shortest time from a frame's being ready to its flip.
    pub host_lead_ms: Option<f64>,
    /// Whether the window was hidden during one of its pauses.
    #[serde(skip)]
    pub was_hidden: bool,
    /// The presenting thread's work on a frame.
    pub cpu_time_ms: Stats,
    /// Its waits for the GPU, and those for anything else but the display.
    #[serde(skip)]
    pub gpu_wait_ms: Stats,
    #[serde(skip)]
    pub own_wait_ms: Stats,
    /// From when the GPU could begin a frame until a fence showed it to be done.
    pub gpu_time_ms: Stats,
    /// From timestamp queries.
    pub gpu_busy_ms: Stats,
    /// This, `start_sources`, `input_latency_ms` and `stages_ms` leave generated frames out.
    pub latency_ms: Stats,
    /// The number of shown frames by the evidence for their start.
    pub start_sources: BTreeMap<StartSource, u64>,
    pub frame_time_ms: Stats,
    /// Absolute values.
    pub animation_error_ms: Stats,
    pub signed_animation_error_ms: Stats,
    /// How far each generated frame's flip lay from an even division of the time between its two real frames.
    pub generated_spacing_error_ms: Stats,
    pub input_latency_ms: Stats,
    pub stages_ms: BTreeMap<FrameStage, Stats>,
    /// The number of frames by how many refreshes, or ticks, they stayed on screen. The highest possible key
    /// includes anything longer.
    pub cadence: BTreeMap<u32, u64>,
    pub queue_depth: QueueDepth,
    pub causes: BTreeMap<Cause, u64>,
    pub cause_amounts_ms: BTreeMap<Cause, Stats>,
    /// They add up to the count of `app_late`.
    pub reasons: BTreeMap<Reason, u64>,
    pub reason_amounts_ms: BTreeMap<Reason, Stats>,
    pub patterns: Vec<Pattern>,
    pub worst: Vec<WorstFrame>,
    #[serde(skip)]
    pub hitch_groups: Vec<HitchGroup>,
    pub advice: Vec<String>,
}

macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident),* $(,)?) => {
        /// Numbers of frames.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
        pub struct Counts {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counts {
            pub(super) fn merge(&mut self, other: &Self) {
                $(self.$name += other.$name;)*
            }
        }
    };
}

counts! {
    frames,
    presented,
    discarded,
    /// Shown frames that the app said it had generated.
    generated,
    /// Shown frames that had a target.
    targeted,
    on_target,
    early,
    /// `missed_target` plus `stuttered`.
    late,
    missed_target,
    stuttered,
    /// Frames that hit their target, but whose target was unevenly spaced from the earlier ones.
    uneven,
    /// Frames before which the app had nothing to draw.
    pauses,
    /// Frames after a long gap with no evidence of what the app was doing.
    unexplained_gaps,
    torn,
    scanned_out,
    /// Frames whose flip time is only flipscope's estimate.
    estimated,
}

/// How many earlier frames were neither presented nor discarded yet when a frame was committed.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct QueueDepth {
    pub mean: f64,
    pub max: u32,
}

/// The app stopped presenting while it was busy, and never presented again.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct FinalFreeze {
    /// Until the last sample, so the freeze may have been longer.
    pub duration_s: f64,
    pub reason: Reason,
}

impl Summary {
    pub fn to_json(&self) -> String {
        format::escape_control_json(&format!("{:#}", self.to_value()))
    }

    pub(super) fn to_value(&self) -> serde_json::Value {
        serde_json::to_value(self).expect("every key of a summary is a string or a number")
    }
}

impl RecordingSummary {
    pub(super) fn is_observed(&self) -> bool {
        self.backend == Header::OBSERVE
    }

    pub(super) fn set_mode(&mut self, mode: Mode) {
        let hertz = |period: Period| (period.as_hz() * 1e3).round() / 1e3;
        (self.width, self.height) = (mode.width, mode.height);
        self.refresh_hz = hertz(mode.refresh.period);
        self.lowest_refresh_hz = mode.refresh.longest.map(hertz);
        self.tick_hz = mode.tick.map(hertz);
    }

    /// Keeps the first fallback of each name.
    pub(super) fn add_fallback(&mut self, fallback: &Fallback) {
        if self.fallbacks.len() < MAX_FALLBACKS {
            self.fallbacks.entry(fallback.name.clone()).or_insert_with(|| fallback.detail.clone());
        }
    }
}

impl SurfaceSummary {
    /// Whether it is known when its frames' rendering ended. Under `observe` on X11 it is not.
    pub fn has_ready_times(&self) -> bool {
        self.stage(FrameStage::Gpu).count > 0
    }

    /// The length of the unit in which `cadence` counts.
    pub fn hold_unit_ms(&self) -> f64 {
        self.tick_ms.unwrap_or(self.refresh_ms)
    }

    /// The name of that unit, in the singular and the plural.
    pub fn hold_units(&self) -> [&'static str; 2] {
        format::hold_units(self.tick_ms.is_some())
    }

    pub fn stage(&self, stage: FrameStage) -> Stats {
        self.stages_ms.get(&stage).copied().unwrap_or_default()
    }
}
