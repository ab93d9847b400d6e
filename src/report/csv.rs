//! A row a frame: PresentMon's columns where the meaning is the same, then ours.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::io::{self, Write};

use super::{Export, Stage, Summary, format};
use crate::analysis::Judgement;
use crate::record::{Frame, Header, Surface};
use crate::timing::{Span, Time};

/// As PresentMon writes it.
const ABSENT: &str = "NA";

struct Row<'a> {
    frame: &'a Frame,
    judgement: &'a Judgement,
    app: &'a App,
    header: &'a Header,
}

#[derive(Default)]
struct App {
    name: String,
    title: Option<String>,
    pid: Option<u32>,
}

enum Cell<'a> {
    Text(&'a str),
    Name(String),
    Number(u64),
    Millis(Span),
}

use Cell::{Millis, Name, Number, Text};

fn nanos(time: Option<Time>) -> Option<Cell<'static>> {
    time.map(|time| Number(time.as_nanos()))
}

type Column = (&'static str, for<'a> fn(&Row<'a>) -> Option<Cell<'a>>);

const COLUMNS: &[Column] = &[
    ("Application", |row| Some(Text(&row.app.name))),
    ("ProcessID", |row| row.app.pid.map(|pid| Number(pid.into()))),
    ("TimeInMs", |row| Some(Millis(row.frame.presented() - row.header.start))),
    ("MsBetweenPresents", |row| row.judgement.present_interval.map(Millis)),
    ("MsBetweenDisplayChange", |row| row.judgement.interval.map(Millis)),
    ("MsRenderPresentLatency", |row| Stage::Gpu.span(row.frame).map(Millis)),
    ("MsUntilDisplayed", |row| row.frame.shown().map(|flip| Millis(flip - row.frame.presented()))),
    ("MsAnimationError", |row| row.judgement.animation_error.map(Millis)),
    ("Surface", |row| Some(Number(row.frame.surface))),
    ("Title", |row| row.app.title.as_deref().map(Text)),
    ("Frame", |row| Some(Number(row.frame.index))),
    ("PresentId", |row| row.frame.present_id.map(Number)),
    ("Mode", |row| Some(Name(format::name_of(&row.frame.mode)))),
    ("Outcome", |row| Some(Name(format::name_of(&row.frame.outcome)))),
    ("Verdict", |row| Some(Text(row.judgement.verdict.name()))),
    ("Cause", |row| row.judgement.miss.map(|miss| Text(miss.cause.name()))),
    ("MsCauseAmount", |row| row.judgement.miss.map(|miss| Millis(miss.amount))),
    ("MsLate", |row| row.judgement.due.map(|_| Millis(row.judgement.delay))),
    ("TargetMsc", |row| row.frame.target_msc.map(|msc| Number(msc.0))),
    ("EarliestMsc", |row| row.frame.earliest_msc.map(|msc| Number(msc.0))),
    ("Msc", |row| row.frame.msc.map(|msc| Number(msc.0))),
    ("MsLatency", |row| row.frame.shown().map(|flip| Millis(flip - row.frame.start()))),
    ("MsAcquireWait", |row| Stage::Acquire.span(row.frame).map(Millis)),
    ("MsApp", |row| Stage::App.span(row.frame).map(Millis)),
    ("MsQueue", |row| Stage::Queue.span(row.frame).map(Millis)),
    ("MsCompose", |row| Stage::Compose.span(row.frame).map(Millis)),
    ("MsFlip", |row| Stage::Flip.span(row.frame).map(Millis)),
    ("MsFeedback", |row| Stage::Feedback.span(row.frame).map(Millis)),
    ("MsMargin", |row| row.frame.margin.map(Millis)),
    ("Queued", |row| Some(Number(row.frame.queued.into()))),
    ("Torn", |row| Some(Number(row.frame.torn.into()))),
    ("Path", |row| row.frame.path.map(|path| Name(format::name_of(&path)))),
    ("Timestamps", |row| Some(Name(format::name_of(&row.frame.timestamps.unwrap_or(row.header.timestamps))))),
    ("StartNs", |row| nanos(Some(row.frame.start()))),
    ("TargetNs", |row| nanos(row.frame.target_time)),
    ("FlipNs", |row| nanos(row.frame.shown())),
];

impl fmt::Display for Cell<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Text(text) => f.write_str(text),
            Name(name) => f.write_str(name),
            Number(number) => number.fmt(f),
            Millis(span) => {
                let (sign, nanos) =
                    (if *span < Span::ZERO { "-" } else { "" }, span.as_nanos().unsigned_abs());
                write!(f, "{sign}{}.{:06}", nanos / 1_000_000, nanos % 1_000_000)
            }
        }
    }
}

/// Keeps a spreadsheet from running a name as a formula, also one that splits lines at semicolons.
fn plain_text(text: &str) -> String {
    let mut safe = String::new();
    for piece in format::escape_control(text).split_inclusive(';') {
        if piece.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']) {
            safe.push('\'');
        }
        safe.push_str(piece);
    }
    safe
}

pub struct Csv<W: Write> {
    output: csv::Writer<W>,
    header: Header,
    apps: HashMap<u64, App>,
    cell: String,
}

impl<W: Write> Csv<W> {
    pub fn new(output: W, header: &Header) -> io::Result<Self> {
        let mut output = csv::Writer::from_writer(output);
        output.write_record(COLUMNS.iter().map(|(name, _)| name))?;
        Ok(Self { output, header: header.clone(), apps: HashMap::new(), cell: String::new() })
    }
}

impl<W: Write> Export for Csv<W> {
    fn surface(&mut self, surface: &Surface) -> io::Result<()> {
        let title = surface.title.as_deref().map(plain_text);
        self.apps.insert(surface.id, App { name: plain_text(&surface.app), title, pid: surface.pid });
        Ok(())
    }

    fn frame(&mut self, frame: &Frame, judgement: &Judgement) -> io::Result<()> {
        let row =
            Row { frame, judgement, app: self.apps.entry(frame.surface).or_default(), header: &self.header };
        for (_, value) in COLUMNS {
            self.cell.clear();
            let _ = write!(self.cell, "{}", value(&row).unwrap_or(Text(ABSENT)));
            self.output.write_field(&self.cell)?;
        }
        Ok(self.output.write_record(None::<&[u8]>)?)
    }

    fn finish(mut self: Box<Self>, _: &Summary) -> anyhow::Result<()> {
        Ok(self.output.flush()?)
    }
}
