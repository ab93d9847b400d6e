//! The table of `flipscope compare`: the figures of two runs and their differences.

use comfy_table::{CellAlignment, Table, presets};

use super::format::{self, escape_control, wrap};
use super::{FrameStage, Stats, Summary, SurfaceSummary};
use crate::analysis::{Cause, Reason};

/// One side of a comparison.
pub struct ComparedRun<'a> {
    pub name: String,
    pub summary: &'a Summary,
    pub surface: &'a SurfaceSummary,
}

/// The surfaces to compare: the busiest of the first run, and the same app's in the second if it is there.
pub fn matching_surfaces<'a>(a: &'a Summary, b: &'a Summary) -> Option<[&'a SurfaceSummary; 2]> {
    let first = a.surfaces.first()?;
    let same_app = b.surfaces.iter().find(|surface| surface.app == first.app);
    Some([first, same_app.or(b.surfaces.first())?])
}

/// A label, the number of decimals to print, and the value if there is one.
type Figure = (String, usize, Option<f64>);

/// Counts are given as percentages, so that runs of different lengths can be compared.
fn figures(surface: &SurfaceSummary, runs: &[ComparedRun; 2]) -> Vec<Figure> {
    let counts = &surface.counts;
    let share = |label: &str, part: u64, total: u64| {
        (format!("{label} %"), 2, (total > 0).then(|| part as f64 * 100.0 / total as f64))
    };
    let percentiles = |label: &str, stats: Stats| {
        [(format!("{label} p50 ms"), 2, stats.p50), (format!("{label} p99 ms"), 2, stats.p99)]
    };
    let has_generated = runs.iter().any(|run| run.surface.counts.generated > 0);
    let mut figures = vec![
        ("frames".to_owned(), 0, Some(counts.frames as f64)),
        ("fps".to_owned(), 2, surface.fps),
        ("real fps".to_owned(), 2, surface.application_fps.filter(|_| has_generated)),
        ("1% low fps".to_owned(), 2, surface.fps_low_1),
        ("0.1% low fps".to_owned(), 2, surface.fps_low_01),
        ("time in stutter %".to_owned(), 2, surface.stutter_share.map(|share| share * 100.0)),
        share("on target", counts.on_target, counts.targeted),
        share("late", counts.late, counts.frames),
        share("early", counts.early, counts.frames),
        share("discarded", counts.discarded, counts.frames),
    ];
    figures.extend(percentiles("latency", surface.latency_ms));
    figures.extend(
        FrameStage::LATENCY.map(|stage| (format!("  {} p50 ms", stage.name()), 2, surface.stage(stage).p50)),
    );
    figures.extend(percentiles("CPU time", surface.cpu_time_ms));
    figures.extend(percentiles("GPU busy", surface.gpu_busy_ms));
    figures.extend(percentiles("input to flip", surface.input_latency_ms));
    figures.extend(percentiles("frame time", surface.frame_time_ms));
    figures.extend(percentiles("animation error", surface.animation_error_ms));
    figures.extend(percentiles("spacing error", surface.generated_spacing_error_ms));
    figures.push(("queue depth".to_owned(), 2, Some(surface.queue_depth.mean)));
    // Each cause and reason that occurs in either run gets a row.
    for cause in
        Cause::ALL.into_iter().filter(|cause| runs.iter().any(|run| run.surface.causes.contains_key(cause)))
    {
        figures.push(share(
            cause.name(),
            surface.causes.get(&cause).copied().unwrap_or_default(),
            counts.frames,
        ));
        let occurs = |reason: &Reason| {
            cause == Cause::AppLate && runs.iter().any(|run| run.surface.reasons.contains_key(reason))
        };
        for reason in Reason::ALL.into_iter().filter(occurs) {
            let frames = surface.reasons.get(&reason).copied().unwrap_or_default();
            figures.push(share(&format!("  {}", reason.name()), frames, counts.frames));
        }
    }
    figures
}

pub fn side_by_side(runs: &[ComparedRun; 2]) -> String {
    let mut text = String::new();
    for (letter, run) in ['A', 'B'].into_iter().zip(runs) {
        let app = format::label(&run.surface.app, run.surface.id);
        let wrap = |line: &str| wrap(line, 97, "   ");
        let verdict = wrap(&format!("{app}: {}", run.surface.verdict));
        let recording = wrap(&run.summary.recording.to_string());
        text += &format!("{letter}  {}\n   {verdict}\n   {recording}\n", escape_control(&run.name));
    }

    let [a, b] = [&runs[0], &runs[1]].map(|run| figures(run.surface, runs));
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(["", "A", "B", "B - A"]);
    for ((label, decimals, a), (_, _, b)) in a.into_iter().zip(b) {
        if a.is_none() && b.is_none() {
            continue;
        }
        let shown = |value: Option<f64>| value.map_or("-".to_owned(), |value| format!("{value:.decimals$}"));
        let change = a.zip(b).filter(|_| shown(a) != shown(b)).map(|(a, b)| format!("{:+.decimals$}", b - a));
        table.add_row([label, shown(a), shown(b), change.unwrap_or_default()]);
    }
    table.column_iter_mut().skip(1).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    format!("{text}\n{}\n", table.trim_fmt())
}
