//! Finds what a person would see in a plot of a surface's frames, in memory that does not grow with their number.

mod periodic;
mod shares;
mod slow_spell;

use serde::Serialize;

use self::periodic::Hitches;
use self::shares::{Jitter, Mismatch, Serialization};
use self::slow_spell::SlowSpells;
pub use self::slow_spell::SlowStage;
use super::FrameAnalysis;
use crate::record::Frame;
use crate::timing::{Period, Span, Time};

/// Its fields are keys of the JSON summary.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Pattern {
    /// The CPU and the GPU take turns.
    Serialized {
        cpu_ms: f64,
        gpu_ms: f64,
        overlapped_fps: f64,
    },
    SlowSpell {
        start_s: f64,
        duration_s: f64,
        fps: f64,
        usual_fps: f64,
        stage: SlowStage,
        growth_ms: f64,
    },
    /// The app keeps a steady rate that does not divide the display's.
    RateMismatch {
        app_fps: f64,
        refresh_hz: f64,
        /// Under adaptive refresh, the rate that the app's does not divide.
        #[serde(skip_serializing_if = "Option::is_none")]
        tick_hz: Option<f64>,
        /// The time from one frame that is held for a refresh more or less than the others, or dropped, to the next.
        every_s: f64,
    },
    /// Hitches recur at a steady interval.
    Periodic {
        interval_s: f64,
        hitches: u64,
    },
    /// Frames are shown evenly but begin unevenly.
    AnimationJitter {
        frames: u64,
        error_ms: f64,
    },
}

impl Pattern {
    pub const KINDS: [&str; 5] =
        ["serialized", "slow_spell", "rate_mismatch", "periodic", "animation_jitter"];

    pub fn kind(&self) -> &'static str {
        Self::KINDS[match self {
            Self::Serialized { .. } => 0,
            Self::SlowSpell { .. } => 1,
            Self::RateMismatch { .. } => 2,
            Self::Periodic { .. } => 3,
            Self::AnimationJitter { .. } => 4,
        }]
    }
}

#[derive(Default)]
pub struct PatternFinder {
    period: Span,
    tick: Option<Span>,
    serialization: Serialization,
    slow_spells: SlowSpells,
    mismatch: Mismatch,
    hitches: Hitches,
    jitter: Jitter,
}

impl PatternFinder {
    pub fn push(&mut self, frame: &Frame, analysis: &FrameAnalysis) {
        self.period = frame.period.span();
        self.tick = frame.tick.map(Period::span);
        self.serialization.push(&analysis.load);
        self.mismatch.push(analysis);
        if let Some(flip) = frame.shown() {
            self.slow_spells.push(flip, analysis);
            self.hitches.push(flip, analysis, self.period);
            self.jitter.push(frame, analysis);
        }
    }

    /// `start` is that of the recording. The patterns that explain most come first.
    pub fn patterns(&self, start: Time) -> Vec<Pattern> {
        let serialized = self.serialization.pattern(self.period);
        let mismatch = self.mismatch.pattern(self.period, self.tick);
        // Uneven starts follow from either of those two, and regular hitches from the first.
        let others = [self.hitches.pattern(self.period), self.jitter.pattern()];
        let others = others.into_iter().flatten().filter(|_| serialized.is_none());
        let others = others.filter(|other| mismatch.is_none() || matches!(other, Pattern::Periodic { .. }));
        serialized.into_iter().chain(self.slow_spells.patterns(start)).chain(mismatch).chain(others).collect()
    }
}

fn rounded(value: f64) -> f64 {
    (value * 1e3).round() / 1e3
}

fn rate(interval: Span) -> f64 {
    rounded(1.0 / interval.max(Span::from_nanos(1)).as_secs_f64())
}
