//! Compares the results of several simulated set-ups, and marks those that no other one beats.

use std::collections::BTreeMap;

use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;

use crate::report::{Stats, SurfaceSummary};

/// Frame rates that differ by less than this fraction count as equal.
const FPS_TOLERANCE: f64 = 0.01;
/// Latencies and animation errors that differ by less than this count as equal.
const TIME_TOLERANCE_MS: f64 = 0.25;
/// Two set-ups are compared only if these settings are the same in both.
const LOAD_SETTINGS: [&str; 3] = ["cpu", "gpu", "ui-gpu"];
/// The same, but only where both have the setting, so that every cost of generating is compared with not generating.
const GENERATION_COST: &str = "generate-gpu";
/// The order of the settings' columns. A setting that is the same in every row gets no column.
const COLUMNS: [&str; 11] = [
    "cpu",
    "gpu",
    "ui-gpu",
    "pacer",
    "interval",
    "generate",
    GENERATION_COST,
    "present-mode",
    "images",
    "in-flight",
    "max-frame-latency",
];

/// The settings and results of one set-up.
#[derive(Debug, Serialize)]
pub struct SweepRow {
    settings: BTreeMap<String, String>,
    fps: Option<f64>,
    application_fps: Option<f64>,
    latency_ms: Stats,
    animation_error_ms: Stats,
    frames: u64,
    late: u64,
    discarded: u64,
    /// Whether no other set-up with this load is as good in rate, latency and smoothness all at once.
    pub best: bool,
}

impl SweepRow {
    pub fn new(settings: BTreeMap<String, String>, summary: &SurfaceSummary) -> Self {
        Self {
            settings,
            fps: summary.fps,
            application_fps: summary.application_fps,
            latency_ms: summary.latency_ms,
            animation_error_ms: summary.animation_error_ms,
            frames: summary.counts.frames,
            late: summary.counts.late,
            discarded: summary.counts.discarded,
            best: false,
        }
    }

    fn is_as_good_as(&self, other: &Self) -> bool {
        let no_higher =
            |ours: Option<f64>, theirs: Option<f64>| ours <= theirs.map(|millis| millis + TIME_TOLERANCE_MS);
        let generation_costs = self.settings.get(GENERATION_COST).zip(other.settings.get(GENERATION_COST));
        LOAD_SETTINGS.iter().all(|&name| self.settings.get(name) == other.settings.get(name))
            && generation_costs.is_none_or(|(ours, theirs)| ours == theirs)
            && self.fps >= other.fps.map(|fps| fps * (1.0 - FPS_TOLERANCE))
            && no_higher(self.latency_ms.p50, other.latency_ms.p50)
            && no_higher(self.animation_error_ms.mean, other.animation_error_ms.mean)
    }
}

/// Marks the rows that no other beats. Of those that tie, only the first is marked.
pub fn mark_best(rows: &mut [SweepRow]) {
    for index in 0..rows.len() {
        let row = &rows[index];
        let is_beaten =
            rows.iter().any(|other| other.is_as_good_as(row) && (other.best || !row.is_as_good_as(other)));
        rows[index].best = !is_beaten;
    }
}

pub fn table(rows: &[SweepRow]) -> String {
    let varies = |name: &&str| rows.iter().any(|row| row.settings.get(*name) != rows[0].settings.get(*name));
    let names: Vec<_> = COLUMNS.into_iter().filter(varies).collect();
    let rate_count = if rows.iter().any(|row| row.application_fps != row.fps) { 2 } else { 1 };
    let rates = &["fps", "real fps"][..rate_count];
    let figures = ["latency ms", "p99", "anim. error ms", "p99", "late", "dropped", "best"];
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(names.iter().chain(rates).chain(&figures));
    for row in rows {
        let settings =
            names.iter().map(|&name| row.settings.get(name).map_or("-", String::as_str).to_owned());
        let latency = row.latency_ms;
        let error = row.animation_error_ms;
        let numbers = ([row.fps, row.application_fps].into_iter().take(rate_count))
            .chain([latency.p50, latency.p99, error.mean, error.p99])
            .map(|value| value.map_or_else(|| "-".to_owned(), |value| format!("{value:.1}")));
        let shares = [row.late, row.discarded]
            .map(|count| format!("{:.1}%", 100.0 * count as f64 / row.frames as f64));
        let mark = if row.best { "*" } else { "" };
        table.add_row(settings.chain(numbers).chain(shares).chain([mark.to_owned()]));
    }
    for column in table.column_iter_mut() {
        column.set_cell_alignment(CellAlignment::Right);
    }
    format!(
        "{}\n\nSimulated. Latency is the median from input to flip; animation error is the mean.\n\
         * Nothing else is as good in rate, latency and animation error at once. Of equals, the first is marked.\n",
        table.trim_fmt()
    )
}
