//! The CSV export, with one row for each frame: PresentMon's columns where the meaning is the same, then ours.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::io::{self, Write};

use super::stamp::Stamp;
use super::{Export, FrameStage, Summary, format};
use crate::analysis::FrameAnalysis;
use crate::record::{Frame, Header, Surface};
use crate::timing::Span;

/// What PresentMon writes for a missing value.
const ABSENT: &str = "NA";

struct CsvRow<'a> {
    frame: &'a Frame,
    analysis: &'a FrameAnalysis,
    app: &'a AppInfo,
    header: &'a Header,
}

/// The names of a surface, already escaped.
#[derive(Default)]
struct AppInfo {
    name: String,
    title: Option<String>,
    pid: Option<u32>,
}

enum CsvCell<'a> {
    Text(&'a str),
    Name(String),
    Number(u64),
    Millis(Span),
}

use CsvCell::{Millis, Name, Number, Text};

type Column = (&'static str, for<'a> fn(&CsvRow<'a>) -> Option<CsvCell<'a>>);

/// The columns of [`Stamp::csv_columns`] follow these, and then `LAST_COLUMNS`.
const COLUMNS: &[Column] = &[
    ("Application", |row| Some(Text(&row.app.name))),
    ("ProcessID", |row| row.app.pid.map(|pid| Number(pid.into()))),
    ("TimeInMs", |row| Some(Millis(row.frame.presented() - row.header.start))),
    ("MsBetweenPresents", |row| row.analysis.present_interval.map(Millis)),
    ("MsBetweenDisplayChange", |row| row.analysis.interval.map(Millis)),
    ("MsRenderPresentLatency", |row| FrameStage::Gpu.span(row.frame).map(Millis)),
    ("MsUntilDisplayed", |row| row.frame.shown().map(|flip| Millis(flip - row.frame.presented()))),
    ("MsAnimationError", |row| row.analysis.animation_error.map(Millis)),
    ("Surface", |row| Some(Number(row.frame.surface))),
    ("Title", |row| row.app.title.as_deref().map(Text)),
    ("Frame", |row| Some(Number(row.frame.index))),
    ("PresentId", |row| row.frame.present_id.map(Number)),
    ("Mode", |row| Some(Name(format::name_of(&row.frame.mode)))),
    ("Outcome", |row| Some(Name(format::name_of(&row.frame.outcome)))),
    ("Verdict", |row| Some(Text(row.analysis.verdict.name()))),
    ("Cause", |row| row.analysis.miss.map(|miss| Text(miss.cause.name()))),
    ("MsCauseAmount", |row| row.analysis.miss.map(|miss| Millis(miss.amount))),
    ("MsLate", |row| row.analysis.due.map(|_| Millis(row.analysis.delay))),
    ("TargetMsc", |row| row.frame.target_msc.map(|msc| Number(msc.0))),
    ("EarliestMsc", |row| row.frame.earliest_msc.map(|msc| Number(msc.0))),
    ("Msc", |row| row.frame.msc.map(|msc| Number(msc.0))),
    ("MsLatency", |row| row.frame.shown().map(|flip| Millis(flip - row.frame.start()))),
    ("MsAcquireWait", |row| FrameStage::Acquire.span(row.frame).map(Millis)),
    ("MsApp", |row| FrameStage::App.span(row.frame).map(Millis)),
    ("MsQueue", |row| FrameStage::Queue.span(row.frame).map(Millis)),
    ("MsCompose", |row| FrameStage::Compose.span(row.frame).map(Millis)),
    ("MsFlip", |row| FrameStage::Flip.span(row.frame).map(Millis)),
    ("MsFeedback", |row| FrameStage::Feedback.span(row.frame).map(Millis)),
    ("MsMargin", |row| row.frame.margin.map(Millis)),
    ("Queued", |row| Some(Number(row.frame.queued.into()))),
    ("Torn", |row| Some(Number(row.frame.torn.into()))),
    ("Path", |row| row.frame.path.map(|path| Name(format::name_of(&path)))),
    ("Timestamps", |row| Some(Name(format::name_of(&row.frame.timestamps.unwrap_or(row.header.timestamps))))),
];

/// New columns go last, so that a script which counts columns keeps working.
const LAST_COLUMNS: &[Column] =
    &[("StartSource", |row| Some(Name(format::name_of(&row.frame.source_of_start()))))];

impl fmt::Display for CsvCell<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Text(text) => f.write_str(text),
            Name(name) => f.write_str(name),
            Number(number) => number.fmt(f),
            Millis(span) => {
                let sign = if *span < Span::ZERO { "-" } else { "" };
                let nanos = span.as_nanos().unsigned_abs();
                write!(f, "{sign}{}.{:06}", nanos / 1_000_000, nanos % 1_000_000)
            }
        }
    }
}

/// Stops a spreadsheet from evaluating a name as a formula, even if it splits cells at semicolons.
fn escape_formulas(text: &str) -> String {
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
    apps: HashMap<u64, AppInfo>,
    /// Reused for every cell, to avoid an allocation for each.
    cell_text: String,
}

impl<W: Write> Csv<W> {
    pub fn new(output: W, header: &Header) -> io::Result<Self> {
        let mut output = csv::Writer::from_writer(output);
        let stamp_names = Stamp::csv_columns().map(|(name, _)| name);
        let names = |columns: &'static [Column]| columns.iter().map(|&(name, _)| name);
        output.write_record(names(COLUMNS).chain(stamp_names).chain(names(LAST_COLUMNS)))?;
        Ok(Self { output, header: header.clone(), apps: HashMap::new(), cell_text: String::new() })
    }
}

impl<W: Write> Export for Csv<W> {
    fn surface(&mut self, surface: &Surface) -> io::Result<()> {
        let title = surface.title.as_deref().map(escape_formulas);
        self.apps
            .insert(surface.id, AppInfo { name: escape_formulas(&surface.app), title, pid: surface.pid });
        Ok(())
    }

    fn frame(&mut self, frame: &Frame, analysis: &FrameAnalysis) -> io::Result<()> {
        let app = self.apps.entry(frame.surface).or_default();
        let row = CsvRow { frame, analysis, app, header: &self.header };
        let stamps = Stamp::csv_columns().map(|(_, stamp)| Some(Number(stamp.time(frame)?.as_nanos())));
        let cells = |columns: &'static [Column]| columns.iter().map(|(_, value)| value(&row));
        for cell in cells(COLUMNS).chain(stamps).chain(cells(LAST_COLUMNS)) {
            self.cell_text.clear();
            let _ = write!(self.cell_text, "{}", cell.unwrap_or(Text(ABSENT)));
            self.output.write_field(&self.cell_text)?;
        }
        Ok(self.output.write_record(None::<&[u8]>)?)
    }

    fn finish(mut self: Box<Self>, _: &Summary) -> anyhow::Result<()> {
        Ok(self.output.flush()?)
    }
}
