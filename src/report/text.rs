//! Formats the summary as one screen of text.

use std::fmt::{self, Formatter};

use super::format::{self, count, escape_control, figure, millis, percent, plural};
use super::summary::RecordingSummary;
use super::totals::MAX_HOLD;
use super::{FrameStage, Stats, Summary, SurfaceSummary, patterns};
use crate::analysis::Reason;
use crate::record::{Source, StartSource};

const WIDTH: usize = 100;
const INDENT: &str = "              ";
const MAX_OTHERS_LISTED: usize = 4;
const MAX_WORST_LISTED: usize = 3;

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.surfaces.split_first() {
            Some((first, others)) => {
                write_surface(f, first)?;
                write_others(f, others)?;
            }
            None if self.recording.auxiliary_surfaces > 0 => {
                writeln!(f, "No window's frames were recorded.")?
            }
            None if self.recording.is_observed() => writeln!(
                f,
                "No frames were recorded: no client committed a buffer. The program may have used X11 without\n  \
                 Vulkan, which needs `flipscope run`. Or it handed its work to a copy that was already running: close that."
            )?,
            None => writeln!(f, "No frames were recorded: no client committed a buffer.")?,
        }
        write_row(f, "Recorded", &self.recording.to_string())?;
        let fallbacks = self.recording.fallbacks.iter().map(|(name, detail)| format!("{name}: {detail}"));
        write_rows(
            f,
            "Fallback",
            fallbacks.map(|text| escape_control(&format::shorten(&text, 400)).to_string()),
        )?;
        write_rows(f, "Warning", self.recording.warnings.iter().cloned())
    }
}

impl fmt::Display for RecordingSummary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let place =
            if self.is_observed() { format!("the desktop's {}", self.output) } else { self.backend.clone() };
        write!(
            f,
            "{:.1} s on {}, {}x{} at ",
            self.duration_s,
            escape_control(&place),
            self.width,
            self.height
        )?;
        match self.lowest_refresh_hz {
            // A host does not give its range.
            Some(_) if self.is_observed() => write!(f, "no fixed rate, up to ")?,
            Some(lowest) => write!(f, "{lowest} to ")?,
            None => {}
        }
        match self.tick_hz {
            Some(tick) => {
                let which = if self.backend == "kms" { "an emulated" } else { "a" };
                write!(f, "up to {} Hz on {which} tick of {tick} Hz", self.refresh_hz)?;
            }
            None => write!(f, "{} Hz", self.refresh_hz)?,
        }
        let source = match self.timestamps {
            Source::Kernel => "the kernel's",
            Source::Host => "the host compositor's",
            Source::Simulated => "simulated",
            Source::Estimated => "estimated",
        };
        write!(f, "; flip times are {source}")?;
        if let Some(gpu) = &self.gpu {
            write!(f, "; {}", escape_control(&format::shorten(gpu, 120)))?;
        }
        for (number, noun) in [(self.clock_changes, "clock change"), (self.injected_faults, "injected fault")]
        {
            if number > 0 {
                write!(f, "; {}", plural(number, noun))?;
            }
        }
        if self.auxiliary_surfaces > 0 {
            write!(f, "; cursors, drag icons and popups left out: {}", count(self.auxiliary_surfaces))?;
        }
        let setting = |(name, value)| format::shorten(&format!("{name}={value}"), 80);
        let settings: Vec<_> = self.settings.iter().map(setting).collect();
        if !settings.is_empty() {
            write!(f, "; {}", escape_control(&format::shorten(&settings.join(" "), 400)))?;
        }
        Ok(())
    }
}

fn write_row(f: &mut Formatter<'_>, label: &str, text: &str) -> fmt::Result {
    writeln!(f, "  {label:<12}{}", format::wrap(text, WIDTH - INDENT.len(), INDENT))
}

/// One row for each of `lines`, the first of them labelled.
fn write_rows(f: &mut Formatter<'_>, label: &str, lines: impl IntoIterator<Item = String>) -> fmt::Result {
    for (index, line) in lines.into_iter().enumerate() {
        write_row(f, if index == 0 { label } else { "" }, &line)?;
    }
    Ok(())
}

fn write_surface(f: &mut Formatter<'_>, surface: &SurfaceSummary) -> fmt::Result {
    let headline = format!("{}: {}", format::label(&surface.app, surface.id), surface.verdict);
    writeln!(f, "{}", format::wrap(&headline, WIDTH, "  "))?;
    write_row(f, "Rate", &rate(surface))?;
    if let Some(smoothness) = smoothness(surface) {
        write_row(f, "Lows", &smoothness)?;
    }
    if let Some(bound) = surface.bound_by {
        write_row(f, "Bound by", bound.describe())?;
    }
    write_row(f, "Hits", &hits(surface))?;
    if !surface.cadence.is_empty() {
        write_row(f, "Cadence", &cadence(surface))?;
    }
    let depth = surface.queue_depth;
    write_row(
        f,
        "Queue depth",
        &format!("{:.1} earlier frames at a commit, at most {}", depth.mean, depth.max),
    )?;
    if let Some(lead) = surface.host_lead_ms {
        let text =
            format!("{} was enough: the shortest time from a frame's being ready to its flip", millis(lead));
        write_row(f, "Host's lead", &text)?;
    }

    writeln!(f, "  {:<20}{:>9}{:>9}{:>9}", "Times in ms", "p50", "p99", "max")?;
    let mut times = |label: &str, stats: Stats, note: &str| {
        let [p50, p99, max] = [stats.p50, stats.p99, stats.max].map(figure);
        if stats.count > 0 { writeln!(f, "    {label:<18}{p50:>9}{p99:>9}{max:>9}  {note}") } else { Ok(()) }
    };
    times("latency", surface.latency_ms, &latency_note(surface))?;
    for stage in FrameStage::LATENCY.into_iter().filter(|&stage| surface.stage(stage).max > Some(0.0)) {
        let note = match stage {
            FrameStage::Queue if !surface.has_ready_times() => "present to flip, with the GPU's work",
            FrameStage::Queue if surface.host_lead_ms.is_some() => "ready to flip, in the host",
            _ => stage.describe(),
        };
        times(&format!("  {}", stage.name()), surface.stage(stage), note)?;
    }
    times("CPU time", surface.cpu_time_ms, "the presenting thread's work")?;
    if surface.gpu_busy_ms.count > 0 {
        times("GPU busy", surface.gpu_busy_ms, "from timestamp queries")?;
    } else if surface.gpu_time_ms.count * 2 >= surface.counts.presented {
        times("GPU time", surface.gpu_time_ms, "at most: until a fence showed it done")?;
    }
    times("input to flip", surface.input_latency_ms, "an estimate: to the first frame begun after it")?;
    times("frame time", surface.frame_time_ms, "flip to flip")?;
    times("animation error", surface.animation_error_ms, &animation_note(surface))?;
    times("spacing error", surface.generated_spacing_error_ms, "generated frames, from even steps")?;

    let mut causes: Vec<_> = surface.cause_amounts_ms.iter().collect();
    causes.sort_by_key(|(_, amounts)| std::cmp::Reverse(amounts.count));
    let causes = causes.into_iter().map(|(cause, amounts)| {
        let amount = millis(amounts.p50.unwrap_or_default());
        let frames = count(amounts.count);
        let name = cause.name();
        format!("{frames} {name}: {}, typically {amount} {}", cause.describe(), cause.amount_suffix())
    });
    write_rows(f, "Causes", causes)?;
    let mut reasons: Vec<_> = surface.reason_amounts_ms.iter().collect();
    reasons.sort_by_key(|(_, amounts)| std::cmp::Reverse(amounts.count));
    let reasons = reasons.into_iter().map(|(reason, amounts)| {
        let amount = millis(amounts.p50.unwrap_or_default());
        let what = if reason.name() == reason.describe() {
            String::new()
        } else {
            format!(": {}", reason.describe())
        };
        format!("{} {}{what}, typically for {amount}", count(amounts.count), reason.name())
    });
    write_rows(f, "Reasons", reasons)?;
    // The headline has the first.
    write_rows(f, "Patterns", surface.patterns.iter().skip(1).map(patterns::describe))?;
    let worst = surface.worst.iter().take(MAX_WORST_LISTED).map(|frame| {
        let delay = millis(frame.late_ms.abs());
        let direction = if frame.late_ms < 0.0 { "early" } else { "late" };
        let why = match frame.reason.zip(frame.reason_ms).filter(|&(reason, _)| reason != Reason::Unknown) {
            Some((reason, amount)) => format!("{} for {}", reason.name(), millis(amount)),
            None => format!("{} by {}", frame.cause.name(), millis(frame.amount_ms)),
        };
        let place = frame.place.as_ref().map(|place| format!(" in {place}")).unwrap_or_default();
        format!("frame {} at {:.3} s, {delay} {direction}: {why}{place}", frame.frame, frame.time_s)
    });
    write_rows(f, "Worst", worst)?;
    write_rows(f, "Advice", surface.advice.iter().cloned())
}

fn write_others(f: &mut Formatter<'_>, others: &[SurfaceSummary]) -> fmt::Result {
    let listed = others.iter().take(MAX_OTHERS_LISTED).map(|surface| {
        let id = surface.id.map(|id| format!(" (--surface {id})")).unwrap_or_default();
        format!("{}{id}: {}", format::label(&surface.app, surface.id), surface.verdict)
    });
    let rest = others.get(MAX_OTHERS_LISTED..).filter(|rest| !rest.is_empty()).map(|rest| {
        let sum = |of: fn(&SurfaceSummary) -> u64| count(rest.iter().map(of).sum());
        let frames = sum(|surface| surface.counts.frames);
        let late = sum(|surface| surface.counts.late);
        format!("{} more, with {frames} frames of which {late} late: see --format json", rest.len())
    });
    write_rows(f, "Others", listed.chain(rest))
}

/// Names the commonest evidence for the frames' starts.
fn latency_note(surface: &SurfaceSummary) -> String {
    let commonest = surface.start_sources.iter().max_by_key(|&(_, frames)| frames);
    let source = commonest.map_or(StartSource::Commit, |(&source, _)| source);
    let mostly = if surface.start_sources.len() > 1 { "mostly " } else { "" };
    let which = if surface.counts.generated > 0 { "real frames, " } else { "" };
    format!("{which}{mostly}from {} to flip", format::start_source(source))
}

fn rate(surface: &SurfaceSummary) -> String {
    let counts = &surface.counts;
    let real = if counts.generated > 0 {
        format!(", {} fps real", figure(surface.application_fps))
    } else {
        String::new()
    };
    let mut text = format!("{} fps{real}; {} shown", figure(surface.fps), plural(counts.presented, "frame"));
    let extras = [
        (counts.generated, "generated"),
        (counts.discarded, "discarded"),
        (counts.torn, "torn"),
        (counts.scanned_out, "scanned out"),
        (counts.estimated, "with estimated times"),
        (counts.pauses + counts.unexplained_gaps, "after a gap that the rate leaves out"),
    ];
    for (number, what) in extras.into_iter().filter(|&(number, _)| number > 0) {
        text += &format!(", {} {what}", count(number));
    }
    text += &format!("; {}", format::name_of(&surface.present_mode));
    text + &surface.images.map(|images| format!(", {images} images")).unwrap_or_default()
}

fn smoothness(surface: &SurfaceSummary) -> Option<String> {
    Some(format!(
        "slowest 1% of frames {:.1} fps, slowest 0.1% {:.1} fps; {:.1}% of the time in stutter",
        surface.fps_low_1?,
        surface.fps_low_01?,
        surface.stutter_share? * 100.0
    ))
}

fn animation_note(surface: &SurfaceSummary) -> String {
    let [min, max] = [surface.signed_animation_error_ms.min, surface.signed_animation_error_ms.max]
        .map(Option::unwrap_or_default);
    format!("animation less display step: {min:+.1} to {max:+.1}")
}

fn hits(surface: &SurfaceSummary) -> String {
    let counts = &surface.counts;
    let untargeted = counts.presented - counts.targeted;
    let with_target = (counts.targeted > 0).then(|| {
        let [hit, targeted, late, early] =
            [counts.on_target, counts.targeted, counts.missed_target, counts.early].map(count);
        let share = percent(counts.on_target, counts.targeted);
        let uneven = (counts.uneven > 0).then(|| format!(", {} aimed out of rhythm", count(counts.uneven)));
        format!(
            "{hit} of {targeted} on target ({share}), {late} late, {early} early{}",
            uneven.unwrap_or_default()
        )
    });
    let without_target = (untargeted > 0 || with_target.is_none())
        .then(|| format!("{} without a target, {} of them late", count(untargeted), count(counts.stuttered)));
    with_target.into_iter().chain(without_target).collect::<Vec<_>>().join("; ")
}

fn cadence(surface: &SurfaceSummary) -> String {
    let total = surface.cadence.values().sum();
    let holds = surface.cadence.iter().enumerate().map(|(index, (&hold, &frames))| {
        let more = if hold == MAX_HOLD.saturating_mul(surface.shortest_hold) { "+" } else { "" };
        let unit = if index == 0 {
            format!(" {}", surface.hold_units()[usize::from(hold != 1)])
        } else {
            String::new()
        };
        format!("{hold}{more}{unit}: {}", percent(frames, total))
    });
    format!("held for {}", holds.collect::<Vec<_>>().join(", "))
}
