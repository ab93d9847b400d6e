//! Finds stretches in which the frame rate is lower than it was before.

use serde::Serialize;

use super::{Pattern, rate, rounded};
use crate::analysis::FrameAnalysis;
use crate::timing::{Span, Time};

/// The rate is judged over this many frames, so that a cadence such as 3:2 is steady.
const SMOOTHING_FRAMES: usize = 6;
/// Frames count as slow if they take this many times as long as usual.
const SLOW_FACTOR: f64 = 1.15;
/// The usual rate needs this many frames, and follows about the last `USUAL_FRAMES`.
const MIN_USUAL_FRAMES: i64 = 20;
const USUAL_FRAMES: i64 = 120;
/// A spell needs this many slow frames and this much time. Less is a hitch.
const MIN_SLOW_FRAMES: i64 = 8;
const MIN_DURATION: Span = Span::from_millis(500);
/// The longest ones are reported.
const MAX_SPELLS: usize = 3;

/// The stage whose time grew.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SlowStage {
    App,
    Gpu,
    /// The compositor or the display.
    System,
}

/// Mean times of a frame.
#[derive(Clone, Copy, Default)]
struct Means {
    frames: i64,
    frame_time: Span,
    /// Absent without the layer.
    app: Option<Span>,
    gpu: Span,
}

impl Means {
    /// Beyond `memory` frames, the older ones count for less and less.
    fn push(&mut self, frame_time: Span, analysis: &FrameAnalysis, memory: i64) {
        self.frames += 1;
        let follow = |mean: Span, value: Span| mean + (value - mean) / self.frames.min(memory);
        let load = &analysis.load;
        let app = load.cpu.map(|cpu| cpu + load.own_wait.unwrap_or_default());
        self.frame_time = follow(self.frame_time, frame_time);
        self.app = app.map(|app| follow(self.app.unwrap_or(app), app)).or(self.app);
        self.gpu = follow(self.gpu, load.gpu.unwrap_or_default());
    }
}

#[derive(Clone, Copy)]
struct Spell {
    begin: Time,
    /// The flip of its last slow frame.
    end: Time,
    usual: Means,
    /// Up to `end`, and up to now.
    means: Means,
    running_means: Means,
    slow_frames: i64,
    /// The late frames with a cause in the compositor or the display, less those with another.
    system_majority: i64,
}

impl Spell {
    fn is_long_enough(&self) -> bool {
        self.slow_frames >= MIN_SLOW_FRAMES && self.end - self.begin >= MIN_DURATION
    }

    fn pattern(&self, start: Time) -> Pattern {
        let Self { usual, means, .. } = *self;
        let slowdown = means.frame_time - usual.frame_time;
        let gpu = means.gpu - usual.gpu;
        let app = means.app.zip(usual.app).map_or(slowdown - gpu, |(app, usual)| app - usual);
        let (stage, growth) = if self.system_majority > 0 {
            (SlowStage::System, slowdown)
        } else if gpu > app {
            (SlowStage::Gpu, gpu)
        } else {
            (SlowStage::App, app)
        };
        Pattern::SlowSpell {
            start_s: rounded((self.begin - start).as_secs_f64()),
            duration_s: rounded((self.end - self.begin).as_secs_f64()),
            fps: rate(means.frame_time),
            usual_fps: rate(usual.frame_time),
            stage,
            growth_ms: rounded(growth.as_millis_f64()),
        }
    }
}

#[derive(Default)]
pub struct SlowSpells {
    recent: [Span; SMOOTHING_FRAMES],
    usual: Means,
    current: Option<Spell>,
    longest: Vec<Spell>,
}

fn keep_longest(spells: &mut Vec<Spell>, spell: Option<Spell>) {
    if let Some(spell) = spell.filter(Spell::is_long_enough) {
        spells.push(spell);
        spells.sort_by_key(|spell| spell.begin - spell.end);
        spells.truncate(MAX_SPELLS);
    }
}

impl SlowSpells {
    pub fn push(&mut self, flip: Time, analysis: &FrameAnalysis) {
        let Some(frame_time) = analysis.frame_time.filter(|_| analysis.gap.is_none()) else {
            // After a gap the app may be doing something else, at another rate.
            keep_longest(&mut self.longest, self.current.take());
            self.usual = Means::default();
            return;
        };
        self.recent.rotate_left(1);
        self.recent[SMOOTHING_FRAMES - 1] = frame_time;
        let smoothed =
            self.recent.into_iter().fold(Span::ZERO, |sum, time| sum + time) / SMOOTHING_FRAMES as i64;
        // Until a spell is long enough its frames count as usual too, or the slow part of a cadence would never count.
        let usual = self.current.map_or(self.usual, |spell| spell.usual);
        let is_hitch = analysis.miss.is_some() && frame_time >= usual.frame_time * 3;
        if self.current.is_some_and(|spell| spell.is_long_enough()) {
            self.usual = usual;
        } else if !is_hitch {
            self.usual.push(frame_time, analysis, USUAL_FRAMES);
        }
        let limit = usual.frame_time.mul_f64(SLOW_FACTOR);
        if usual.frames < MIN_USUAL_FRAMES || smoothed <= limit {
            keep_longest(&mut self.longest, self.current.take());
            return;
        }
        let means = Means::default();
        let begin = flip - frame_time;
        let new = Spell {
            begin,
            end: flip,
            usual,
            means,
            running_means: means,
            slow_frames: 0,
            system_majority: 0,
        };
        let spell = self.current.get_or_insert(new);
        spell.running_means.push(frame_time, analysis, i64::MAX);
        spell.system_majority += analysis.miss.map_or(0, |miss| if miss.cause.is_system() { 1 } else { -1 });
        // An app that keeps to a clock of its own is not slow.
        if frame_time > limit && analysis.mismatched_clock.is_none() {
            spell.slow_frames += 1;
            (spell.end, spell.means) = (flip, spell.running_means);
        }
    }

    /// In time order.
    pub fn patterns(&self, start: Time) -> impl Iterator<Item = Pattern> {
        let mut spells = self.longest.clone();
        keep_longest(&mut spells, self.current);
        spells.sort_by_key(|spell| spell.begin);
        spells.into_iter().map(move |spell| spell.pattern(start))
    }
}
