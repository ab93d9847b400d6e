//! `report --frame`: what happened to one frame, in time order.

use std::collections::HashMap;
use std::io::{self, Write};

use anyhow::bail;

use super::early_gpu_work::EarlyGpuWork;
use super::format::{self, millis, name_of, plural};
use super::stacks::{FrameStacks, RecentStacks};
use super::stamp::Stamp;
use super::{Export, Summary};
use crate::analysis::{Explanation, FrameAnalysis, Verdict};
use crate::record::{Entry, Frame, GpuWork, Header};
use crate::timing::{Msc, Span, Time};

struct FoundFrame {
    frame: Frame,
    analysis: FrameAnalysis,
    stacks: FrameStacks,
    gpu: Option<GpuWork>,
}

pub struct FrameStory<W> {
    output: W,
    index: u64,
    json: bool,
    start: Time,
    /// The wanted frame of every surface, because the busiest surface is known only at the end.
    found: HashMap<u64, FoundFrame>,
    stacks: RecentStacks,
    early_gpu_work: EarlyGpuWork,
    /// The lowest and highest frame index seen, for the error message.
    range: Option<(u64, u64)>,
}

impl<W> FrameStory<W> {
    pub fn new(output: W, header: &Header, index: u64, json: bool) -> Self {
        Self {
            output,
            index,
            json,
            start: header.start,
            found: HashMap::new(),
            stacks: RecentStacks::default(),
            early_gpu_work: EarlyGpuWork::default(),
            range: None,
        }
    }
}

impl<W: Write> Export for FrameStory<W> {
    fn evidence(&mut self, entry: &Entry) -> io::Result<()> {
        match entry {
            Entry::Stack(stack) => {
                let stack = self.stacks.push(stack);
                self.found.values_mut().for_each(|found| found.stacks.offer(&stack));
            }
            Entry::GpuWork(work) => {
                match self.found.get_mut(&work.surface).filter(|found| work.is_of(&found.frame)) {
                    Some(found) => found.gpu = Some(*work),
                    None => self.early_gpu_work.push(*work),
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn frame(&mut self, frame: &Frame, analysis: &FrameAnalysis) -> io::Result<()> {
        let (first, last) = self.range.unwrap_or((frame.index, frame.index));
        self.range = Some((first.min(frame.index), last.max(frame.index)));
        if frame.index == self.index {
            let gpu = self.early_gpu_work.take(frame);
            let stacks = self.stacks.of(analysis.reason);
            self.found.insert(frame.surface, FoundFrame { frame: *frame, analysis: *analysis, stacks, gpu });
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, summary: &Summary) -> anyhow::Result<()> {
        let found =
            summary.surfaces.iter().find_map(|surface| Some((surface, self.found.get(&surface.id?)?)));
        let Some((surface, FoundFrame { frame, analysis, stacks, gpu })) = found else {
            match self.range {
                Some((first, last)) => {
                    bail!("there is no frame {}; they run from {first} to {last}", self.index)
                }
                None => bail!("there is no frame {}, as the recording has no frames", self.index),
            }
        };
        let stack = stacks.common_path().map(|path| path.functions);
        let text = if self.json {
            let millis = |span: Span| span.as_millis_f64();
            let story = serde_json::json!({
                "app": surface.app,
                "verdict": analysis.verdict.name(),
                "cause": analysis.miss.map(|miss| miss.cause),
                "amount_ms": analysis.miss.map(|miss| millis(miss.amount)),
                "reason": analysis.reason.map(|explanation| explanation.reason),
                "reason_ms": analysis.reason.map(|explanation| millis(explanation.amount)),
                "stack": stack,
                "gpu_work": gpu,
                "late_ms": analysis.due.map(|_| millis(analysis.delay)),
                "latency_ms": frame.latency().map(millis),
                "frame": frame,
            });
            format::escape_control_json(&format!("{story:#}\n"))
        } else {
            let app = format::label(&surface.app, surface.id);
            let when = (frame.shown().unwrap_or(frame.answered) - self.start).as_secs_f64();
            let title = format!("Frame {} of {app} (surface {}), {when:.3} s in", frame.index, frame.surface);
            let outcome = format::wrap(&outcome(frame, analysis), 100, "");
            let details = format::wrap(&details(frame, analysis, *gpu), 100, "");
            let reason = analysis.reason.map(|explanation| reason(&explanation, stack)).unwrap_or_default();
            format!("{title}\n{outcome}\n{reason}\n{}\n{details}\n", events(frame, analysis, *gpu))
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
        Verdict::AfterPause => "It had no target, and came after the app had had nothing to draw".to_owned(),
        Verdict::AfterGap => {
            "It came after a gap, and the recording does not show whether the app was idle or frozen"
                .to_owned()
        }
        Verdict::Loading => "It came while the app was loading".to_owned(),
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

/// A sentence, and under it a line for each function of the stack.
fn reason(explanation: &Explanation, stack: Option<Vec<String>>) -> String {
    let Explanation { reason, amount, thread, on_other_thread, .. } = *explanation;
    let whose = match thread {
        Some(thread) if on_other_thread => format!("It waited for thread {thread}, which"),
        Some(thread) => format!("Thread {thread}"),
        None => "The app".to_owned(),
    };
    let ending = if stack.is_some() { ", mostly in:" } else { "." };
    let sentence =
        format!("{whose} lost {} while {} ({}){ending}", duration(amount), reason.describe(), reason.name());
    let functions = stack.iter().flatten().map(|name| format!("    {}\n", format::escape_control(name)));
    format::wrap(&sentence, 100, "") + "\n" + &functions.collect::<String>()
}

/// One line for each event, timed from the frame's start.
fn events(frame: &Frame, analysis: &FrameAnalysis, gpu: Option<GpuWork>) -> String {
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
    add(gpu.and_then(|gpu| gpu.begin), "the GPU began it *".to_owned());
    add(gpu.and_then(|gpu| Some(gpu.begin? + gpu.duration)), "the GPU had finished it *".to_owned());
    events.sort_by_key(|&(time, _)| time);
    let line = |(time, what): (Time, String)| {
        format!("{:>10.3} ms  {what}\n", (time - frame.start()).as_millis_f64())
    };
    let footnote =
        if frame.present.is_some() { "               * by the client's own account\n" } else { "" };
    events.into_iter().map(line).collect::<String>() + footnote
}

fn details(frame: &Frame, analysis: &FrameAnalysis, gpu: Option<GpuWork>) -> String {
    let reason = frame.path_reason.map(|reason| format!(" ({})", name_of(&reason))).unwrap_or_default();
    let sentences = [
        Some(format!(
            "Mode {}, behind {}.",
            name_of(&frame.mode),
            plural(frame.queued.into(), "earlier frame")
        )),
        frame.is_generated().then(|| "The app generated it from real frames.".to_owned()),
        frame.latency().map(|latency| {
            format!("Latency {}, from {}.", duration(latency), format::start_source(frame.source_of_start()))
        }),
        frame.cpu_time.map(|time| format!("CPU time {}.", duration(time))),
        gpu.map(|gpu| format!("GPU busy for {}.", duration(gpu.busy))),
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
