//! `report --frame`: what happened to one frame, in time order.

use std::collections::HashMap;
use std::io::{self, Write};

use anyhow::bail;

use super::format::{self, millis, name_of, plural};
use super::stamp::Stamp;
use super::{Export, Summary};
use crate::analysis::{FrameAnalysis, Verdict};
use crate::record::{Frame, Header};
use crate::timing::{Msc, Span, Time};

pub struct FrameStory<W> {
    output: W,
    index: u64,
    json: bool,
    start: Time,
    /// The wanted frame of every surface, because the busiest surface is known only at the end.
    found: HashMap<u64, (Frame, FrameAnalysis)>,
    /// The lowest and highest frame index seen, for the error message.
    range: Option<(u64, u64)>,
}

impl<W> FrameStory<W> {
    pub fn new(output: W, header: &Header, index: u64, json: bool) -> Self {
        Self { output, index, json, start: header.start, found: HashMap::new(), range: None }
    }
}

impl<W: Write> Export for FrameStory<W> {
    fn frame(&mut self, frame: &Frame, analysis: &FrameAnalysis) -> io::Result<()> {
        let (first, last) = self.range.unwrap_or((frame.index, frame.index));
        self.range = Some((first.min(frame.index), last.max(frame.index)));
        if frame.index == self.index {
            self.found.insert(frame.surface, (*frame, *analysis));
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, summary: &Summary) -> anyhow::Result<()> {
        let found =
            summary.surfaces.iter().find_map(|surface| Some((surface, self.found.get(&surface.id?)?)));
        let Some((surface, (frame, analysis))) = found else {
            match self.range {
                Some((first, last)) => {
                    bail!("there is no frame {}; they run from {first} to {last}", self.index)
                }
                None => bail!("there is no frame {}, as the recording has no frames", self.index),
            }
        };
        let text = if self.json {
            let millis = |span: Span| span.as_millis_f64();
            let story = serde_json::json!({
                "app": surface.app,
                "verdict": analysis.verdict.name(),
                "cause": analysis.miss.map(|miss| miss.cause),
                "amount_ms": analysis.miss.map(|miss| millis(miss.amount)),
                "late_ms": analysis.due.map(|_| millis(analysis.delay)),
                "latency_ms": frame.shown().map(|flip| millis(flip - frame.start())),
                "frame": frame,
            });
            format::escape_control_json(&format!("{story:#}\n"))
        } else {
            let app = format::label(&surface.app, surface.id);
            let when = (frame.shown().unwrap_or(frame.answered) - self.start).as_secs_f64();
            let title = format!("Frame {} of {app} (surface {}), {when:.3} s in", frame.index, frame.surface);
            let outcome = format::wrap(&outcome(frame, analysis), 100, "");
            let details = format::wrap(&details(frame, analysis), 100, "");
            format!("{title}\n{outcome}\n\n{}\n{details}\n", events(frame, analysis))
        };
        Ok(self.output.write_all(text.as_bytes())?)
    }
}

fn duration(span: Span) -> String {
    millis(span.as_millis_f64())
}

fn outcome(frame: &Frame, analysis: &FrameAnalysis) -> String {
    let delay = duration(analysis.delay.abs());
    let what = match analysis.verdict {
        Verdict::OnTarget if analysis.uneven => "It hit its target, which was out of rhythm".to_owned(),
        Verdict::OnTarget => "It hit its target".to_owned(),
        Verdict::Early => format!("It was shown {delay} before its target"),
        Verdict::MissedTarget => format!("It missed its target by {delay}"),
        Verdict::Stuttered => format!("It had no target, and was shown {delay} later than it was due"),
        Verdict::Shown => "It had no target, and was not late".to_owned(),
        Verdict::AfterPause => "It had no target, and came after the app had paused".to_owned(),
        Verdict::Discarded => format!("It was never shown ({})", name_of(&frame.outcome)),
    };
    match analysis.miss {
        Some(miss) => {
            let cause = miss.cause;
            format!(
                "{what}: {} ({}), {} {}.",
                cause.describe(),
                cause.name(),
                duration(miss.amount),
                cause.amount_suffix()
            )
        }
        None => what + ".",
    }
}

/// One line for each event, timed from the frame's start.
fn events(frame: &Frame, analysis: &FrameAnalysis) -> String {
    let at_vblank = |label: &str, msc: Option<Msc>| match msc {
        Some(msc) => format!("{label} (vblank {msc})"),
        None => label.to_owned(),
    };
    let missed_due = analysis.due.filter(|_| analysis.delay != Span::ZERO);
    let target_msc = frame.target_msc.filter(|_| !analysis.has_driver_stamp);
    let mut events = Vec::new();
    let mut add = |time: Option<Time>, label: String| events.extend(time.map(|time| (time, label)));
    for &stamp in Stamp::ALL {
        let Some(mut label) = stamp.label() else { continue };
        if stamp == Stamp::Target && analysis.has_driver_stamp {
            label = "-- the driver's own timestamp, which is no target";
        }
        // The two times from the analysis go before the stamp that they limit, which decides the order of a tie.
        match stamp {
            Stamp::LatchDue => add(analysis.deadline, "-- the deadline to be ready".to_owned()),
            Stamp::Flip => add(missed_due, at_vblank("-- it was due", target_msc)),
            _ => {}
        }
        add(stamp.time(frame), at_vblank(label, frame.msc.filter(|_| stamp == Stamp::Flip)));
    }
    events.sort_by_key(|&(time, _)| time);
    let line = |(time, what): (Time, String)| {
        format!("{:>10.3} ms  {what}\n", (time - frame.start()).as_millis_f64())
    };
    let footnote =
        if frame.present.is_some() { "               * by the client's own account\n" } else { "" };
    events.into_iter().map(line).collect::<String>() + footnote
}

fn details(frame: &Frame, analysis: &FrameAnalysis) -> String {
    let reason = frame.path_reason.map(|reason| format!(" ({})", name_of(&reason))).unwrap_or_default();
    let sentences = [
        Some(format!(
            "Mode {}, behind {}.",
            name_of(&frame.mode),
            plural(frame.queued.into(), "earlier frame")
        )),
        frame.shown().map(|flip| {
            format!(
                "Latency {}, from {}.",
                duration(flip - frame.start()),
                format::start_source(frame.source_of_start())
            )
        }),
        analysis.interval.map(|interval| format!("The frame before was held for {}.", duration(interval))),
        analysis.animation_error.map(|error| format!("Animation error {}.", duration(error))),
        frame.earliest_msc.zip(frame.margin).map(|(msc, margin)| {
            format!("The first vblank that it could have made was {msc}, with {} to spare.", duration(margin))
        }),
        frame.torn.then(|| {
            format!("It tore{}.", frame.scanline.map(|line| format!(" at line {line}")).unwrap_or_default())
        }),
        frame.path.map(|path| format!("Path: {}{reason}.", name_of(&path))),
        frame.timestamps.map(|source| format!("Source of the flip time: {}.", name_of(&source))),
    ];
    sentences.into_iter().flatten().collect::<Vec<_>>().join(" ")
}
