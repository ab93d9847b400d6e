//! The summary as a screen of text.

use std::fmt::{self, Formatter};

use super::format::{self, count, escape_control, figure, millis, percent, plural};
use super::summary::RecordingSummary;
use super::tally::LONGEST_HOLD;
use super::{Stage, Stats, Summary, SurfaceSummary};
use crate::record::Source;

const WIDTH: usize = 100;
const MARGIN: &str = "              ";
const OTHERS_LISTED: usize = 4;
const WORST_LISTED: usize = 3;

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.surfaces.split_first() {
            Some((first, others)) => {
                write_surface(f, first)?;
                write_others(f, others)?;
            }
            None => writeln!(f, "No frames were recorded: no client committed a buffer.")?,
        }
        row(f, "Recorded", &self.recording.to_string())?;
        if self.recording.lost_entries > 0 {
            let lost = count(self.recording.lost_entries);
            row(f, "Warning", &format!("{lost} entries were lost, and these figures leave them out"))?;
        }
        Ok(())
    }
}

impl fmt::Display for RecordingSummary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.1} s on {}, {}x{} at ",
            self.duration_s,
            escape_control(&self.backend),
            self.width,
            self.height
        )?;
        if let Some(lowest) = self.lowest_refresh_hz {
            write!(f, "{lowest} to ")?;
        }
        let source = match self.timestamps {
            Source::Kernel => "the kernel's",
            Source::Host => "the host compositor's",
            Source::Simulated => "simulated",
            Source::Estimated => "estimated",
        };
        write!(f, "{} Hz; flip times are {source}", self.refresh_hz)?;
        for (number, noun) in [(self.clock_changes, "clock change"), (self.injected_faults, "injected fault")]
        {
            if number > 0 {
                write!(f, "; {}", plural(number, noun))?;
            }
        }
        let setting = |(name, value)| format::shorten(&format!("{name}={value}"), 80);
        let settings: Vec<_> = self.settings.iter().map(setting).collect();
        if !settings.is_empty() {
            write!(f, "; {}", escape_control(&format::shorten(&settings.join(" "), 400)))?;
        }
        Ok(())
    }
}

fn row(f: &mut Formatter<'_>, label: &str, text: &str) -> fmt::Result {
    writeln!(f, "  {label:<12}{}", format::wrap(text, WIDTH - MARGIN.len(), MARGIN))
}

/// One row for each of `lines`, the first of them labelled.
fn rows(f: &mut Formatter<'_>, label: &str, lines: impl IntoIterator<Item = String>) -> fmt::Result {
    lines.into_iter().enumerate().try_for_each(|(at, line)| row(f, if at == 0 { label } else { "" }, &line))
}

fn write_surface(f: &mut Formatter<'_>, surface: &SurfaceSummary) -> fmt::Result {
    let headline = format!("{}: {}", format::label(&surface.app, surface.id), surface.verdict);
    writeln!(f, "{}", format::wrap(&headline, WIDTH, "  "))?;
    row(f, "Rate", &rate(surface))?;
    row(f, "Hits", &hits(surface))?;
    if !surface.cadence.is_empty() {
        row(f, "Cadence", &cadence(surface))?;
    }
    let depth = surface.queue_depth;
    row(f, "Queue depth", &format!("{:.1} earlier frames at a commit, at most {}", depth.mean, depth.max))?;

    writeln!(f, "  {:<20}{:>9}{:>9}{:>9}", "Times in ms", "p50", "p99", "max")?;
    let mut times = |label: &str, stats: Stats, note: &str| {
        let [p50, p99, max] = [stats.p50, stats.p99, stats.max].map(figure);
        if stats.count > 0 { writeln!(f, "    {label:<18}{p50:>9}{p99:>9}{max:>9}  {note}") } else { Ok(()) }
    };
    let from = if surface.stage(Stage::App).count > 0 { "start to flip" } else { "commit to flip" };
    times("latency", surface.latency_ms, from)?;
    for stage in Stage::LATENCY.into_iter().filter(|&stage| surface.stage(stage).max > Some(0.0)) {
        times(&format!("  {}", stage.name()), surface.stage(stage), stage.describe())?;
    }
    times("input to flip", surface.input_latency_ms, "an estimate: to the first frame begun after it")?;
    times("frame time", surface.frame_time_ms, "flip to flip")?;
    times("animation error", surface.animation_error_ms, "animation step against display step")?;

    let mut causes: Vec<_> = surface.cause_amounts_ms.iter().collect();
    causes.sort_by_key(|(_, amounts)| std::cmp::Reverse(amounts.count));
    let causes = causes.into_iter().map(|(cause, amounts)| {
        let amount = millis(amounts.p50.unwrap_or_default());
        let (times, name) = (count(amounts.count), cause.name());
        format!("{times} {name}: {}, typically {amount} {}", cause.describe(), cause.measure())
    });
    rows(f, "Causes", causes)?;
    let worst = surface.worst.iter().take(WORST_LISTED).map(|frame| {
        let (off, way) = (millis(frame.late_ms.abs()), if frame.late_ms < 0.0 { "early" } else { "late" });
        let (cause, amount) = (frame.cause.name(), millis(frame.amount_ms));
        format!("frame {} at {:.3} s, {off} {way}: {cause} by {amount}", frame.frame, frame.time_s)
    });
    rows(f, "Worst", worst)?;
    rows(f, "Advice", surface.advice.iter().cloned())
}

fn write_others(f: &mut Formatter<'_>, others: &[SurfaceSummary]) -> fmt::Result {
    let listed = others.iter().take(OTHERS_LISTED).map(|surface| {
        let id = surface.id.map(|id| format!(" (--surface {id})")).unwrap_or_default();
        format!("{}{id}: {}", format::label(&surface.app, surface.id), surface.verdict)
    });
    let rest = others.get(OTHERS_LISTED..).filter(|rest| !rest.is_empty()).map(|rest| {
        let sum = |of: fn(&SurfaceSummary) -> u64| count(rest.iter().map(of).sum());
        let (frames, late) = (sum(|surface| surface.counts.frames), sum(|surface| surface.counts.late));
        format!("{} more, with {frames} frames of which {late} late: see --format json", rest.len())
    });
    rows(f, "Others", listed.chain(rest))
}

fn rate(surface: &SurfaceSummary) -> String {
    let counts = &surface.counts;
    let mut text = format!("{} fps; {} shown", figure(surface.fps), plural(counts.presented, "frame"));
    let extras = [
        (counts.discarded, "discarded"),
        (counts.torn, "torn"),
        (counts.scanned_out, "scanned out"),
        (counts.estimated, "with estimated times"),
        (counts.pauses, "after a pause that the rate leaves out"),
    ];
    for (number, what) in extras.into_iter().filter(|&(number, _)| number > 0) {
        text += &format!(", {} {what}", count(number));
    }
    text += &format!("; {}", format::name_of(&surface.present_mode));
    text + &surface.images.map(|images| format!(", {images} images")).unwrap_or_default()
}

fn hits(surface: &SurfaceSummary) -> String {
    let counts = &surface.counts;
    let untargeted = counts.presented - counts.targeted;
    let aimed = (counts.targeted > 0).then(|| {
        let [hit, aimed, late, early] =
            [counts.on_target, counts.targeted, counts.missed_target, counts.early].map(count);
        let share = percent(counts.on_target, counts.targeted);
        let uneven = (counts.uneven > 0).then(|| format!(", {} aimed out of rhythm", count(counts.uneven)));
        format!(
            "{hit} of {aimed} on target ({share}), {late} late, {early} early{}",
            uneven.unwrap_or_default()
        )
    });
    let free = (untargeted > 0 || aimed.is_none())
        .then(|| format!("{} without a target, {} of them late", count(untargeted), count(counts.stuttered)));
    aimed.into_iter().chain(free).collect::<Vec<_>>().join("; ")
}

fn cadence(surface: &SurfaceSummary) -> String {
    let total = surface.cadence.values().sum();
    let holds = surface.cadence.iter().enumerate().map(|(at, (&hold, &frames))| {
        let more = if hold == LONGEST_HOLD { "+" } else { "" };
        let unit = match (at, hold) {
            (0, 1) => " refresh",
            (0, _) => " refreshes",
            _ => "",
        };
        format!("{hold}{more}{unit}: {}", percent(frames, total))
    });
    format!("held for {}", holds.collect::<Vec<_>>().join(", "))
}
