//! The HTML export: one self-contained page, with the frames as gzipped rows of integers that `data.js` unpacks.

use std::collections::HashMap;
use std::io::{self, Write};

use base64::engine::GeneralPurpose;
use base64::engine::general_purpose::STANDARD;
use base64::write::EncoderWriter;
use flate2::Compression;
use flate2::write::GzEncoder;
use prost::encoding::encode_varint;
use serde_json::json;

use super::bound::Bound;
use super::stamp::Stamp;
use super::{Export, Summary, SurfaceSummary, format, patterns};
use crate::analysis::{Cause, FrameAnalysis, Reason, Verdict};
use crate::record::{Frame, Header, Input, Surface};
use crate::timing::{Span, Time};

const PAGE: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
/// In dependency order, because they are joined into one module without their `import` lines.
const SCRIPTS: [&str; 7] = [
    include_str!("data.js"),
    include_str!("draw.js"),
    include_str!("view.js"),
    include_str!("timeline.js"),
    include_str!("plots.js"),
    include_str!("panels.js"),
    include_str!("main.js"),
];

/// How many bytes of rows are collected before they are compressed.
const CHUNK_SIZE: usize = 1 << 16;

struct HtmlRow<'a> {
    frame: &'a Frame,
    analysis: &'a FrameAnalysis,
    start: Time,
}

/// Rounds to whole microseconds, the unit of the page's times.
fn micros(span: Span) -> i64 {
    span.as_nanos().saturating_add(500).div_euclid(1_000)
}

impl HtmlRow<'_> {
    fn since_start(&self, time: Time) -> i64 {
        micros(time - self.start)
    }

    fn after_commit(&self, time: Option<Time>) -> Option<i64> {
        time.map(|time| self.since_start(time) - self.since_start(self.frame.commit))
    }

    /// In the order of [`column_names`].
    fn values(&self) -> impl Iterator<Item = Option<i64>> {
        let values = |columns: &'static [Column]| columns.iter().map(|(_, value)| value(self));
        let stamps = Stamp::html_columns().map(|(_, stamp)| self.after_commit(stamp.time(self.frame)));
        values(FIRST_COLUMNS).chain(stamps).chain(values(LAST_COLUMNS))
    }
}

type Column = (&'static str, fn(&HtmlRow) -> Option<i64>);

/// The columns before those of [`Stamp::html_columns`].
const FIRST_COLUMNS: &[Column] = &[
    ("index", |row| Some(row.frame.index as i64)),
    ("commit", |row| Some(row.since_start(row.frame.commit))),
    ("msc", |row| row.frame.msc.map(|msc| msc.0 as i64)),
];

/// The columns after those of [`Stamp::html_columns`].
const LAST_COLUMNS: &[Column] = &[
    ("due", |row| row.after_commit(row.analysis.due)),
    ("deadline", |row| row.after_commit(row.analysis.deadline)),
    // From one MSC to the next in nanoseconds, and negative for a torn frame.
    ("period", |row| Some(row.frame.msc_period().span().as_nanos() * if row.frame.torn { -1 } else { 1 })),
    ("interval", |row| row.analysis.frame_time.map(micros)),
    ("queued", |row| Some(row.frame.queued.into())),
    ("generated", |row| Some(row.frame.is_generated().into())),
    ("verdict", |row| Some(row.analysis.verdict as i64)),
    ("cause", |row| row.analysis.miss.map(|miss| miss.cause as i64)),
    ("amount", |row| row.analysis.miss.map(|miss| micros(miss.amount))),
    ("reason", |row| row.analysis.reason.map(|explanation| explanation.reason as i64)),
    ("stallStart", |row| row.after_commit(row.analysis.reason.map(|explanation| explanation.since))),
    ("reasonAmount", |row| row.analysis.reason.map(|explanation| micros(explanation.amount))),
];

fn column_names() -> Vec<&'static str> {
    let names = |columns: &'static [Column]| columns.iter().map(|&(name, _)| name);
    let stamps = Stamp::html_columns().map(|(name, _)| name);
    names(FIRST_COLUMNS).chain(stamps).chain(names(LAST_COLUMNS)).collect()
}

/// A surface's entry in the page's `tracks` list.
#[derive(serde::Serialize)]
struct SurfaceTrack {
    id: u64,
    app: String,
    frames: u64,
    /// The latest value of each column, against which the surface's next row is delta-encoded.
    #[serde(skip)]
    last: Vec<i64>,
}

pub struct Html<W: Write> {
    rows: GzEncoder<EncoderWriter<'static, GeneralPurpose, W>>,
    pending: Vec<u8>,
    start: Time,
    tracks: Vec<SurfaceTrack>,
    /// The index in `tracks` of each surface id.
    track_indices: HashMap<u64, usize>,
}

/// Writes the difference from `last` as a zigzag varint plus one, which leaves zero for an absent value.
/// Differences are clamped to what a JavaScript number holds exactly.
fn encode_delta(value: Option<i64>, last: &mut i64, output: &mut Vec<u8>) {
    let code = value.map_or(0, |value| {
        let delta = value.saturating_sub(*last).clamp(-(1 << 51), 1 << 51);
        *last += delta;
        ((delta << 1) ^ (delta >> 63)) as u64 + 1
    });
    encode_varint(code, output);
}

/// The page's text before and after the rows.
fn page_halves() -> (&'static str, &'static str) {
    PAGE.split_once("{{rows}}").expect("the page has a place for the rows")
}

impl<W: Write> Html<W> {
    pub fn new(mut output: W, header: &Header) -> io::Result<Self> {
        output.write_all(page_halves().0.replace("/* style */", STYLE).as_bytes())?;
        let rows = GzEncoder::new(EncoderWriter::new(output, &STANDARD), Compression::new(3));
        Ok(Self {
            rows,
            pending: Vec::new(),
            start: header.start,
            tracks: Vec::new(),
            track_indices: HashMap::new(),
        })
    }

    fn track_index(&mut self, id: u64) -> usize {
        *self.track_indices.entry(id).or_insert_with(|| {
            self.tracks.push(SurfaceTrack {
                id,
                app: String::new(),
                frames: 0,
                last: vec![0; column_names().len()],
            });
            self.tracks.len() - 1
        })
    }

    fn compress_pending(&mut self, min_bytes: usize) -> io::Result<()> {
        if self.pending.len() >= min_bytes {
            self.rows.write_all(&self.pending)?;
            self.pending.clear();
        }
        Ok(())
    }
}

impl<W: Write> Export for Html<W> {
    fn surface(&mut self, surface: &Surface) -> io::Result<()> {
        let index = self.track_index(surface.id);
        self.tracks[index].app = format::shorten(&surface.app, 80);
        Ok(())
    }

    /// A row begins with twice its track's index, plus one if it is an input rather than a frame.
    fn input(&mut self, input: &Input) -> io::Result<()> {
        let index = self.track_index(input.surface);
        encode_varint(index as u64 * 2 + 1, &mut self.pending);
        encode_delta(Some(micros(input.time - self.start)), &mut 0, &mut self.pending);
        self.compress_pending(CHUNK_SIZE)
    }

    fn frame(&mut self, frame: &Frame, analysis: &FrameAnalysis) -> io::Result<()> {
        let index = self.track_index(frame.surface);
        let track = &mut self.tracks[index];
        let row = HtmlRow { frame, analysis, start: self.start };
        track.frames += 1;
        encode_varint(index as u64 * 2, &mut self.pending);
        for (value, last) in row.values().zip(&mut track.last) {
            encode_delta(value, last, &mut self.pending);
        }
        self.compress_pending(CHUNK_SIZE)
    }

    fn finish(mut self: Box<Self>, summary: &Summary) -> anyhow::Result<()> {
        self.compress_pending(0)?;
        let causes = Cause::ALL.map(
            |cause| json!({ "name": cause.name(), "text": cause.describe(), "measure": cause.amount_suffix() }),
        );
        let reasons = Reason::ALL.map(|reason| json!({ "name": reason.name(), "text": reason.describe() }));
        let findings = |surface: &SurfaceSummary| {
            json!({
                "groups": surface.hitch_groups,
                "patterns": Vec::from_iter(surface.patterns.iter().map(patterns::describe)),
                "bound": surface.bound_by.map(Bound::describe),
            })
        };
        let facts = json!({
            "findings": Vec::from_iter(summary.surfaces.iter().map(findings)),
            "reasons": reasons,
            "summary": summary,
            "recorded": summary.recording.to_string(),
            "tracks": self.tracks,
            "columns": column_names(),
            "verdicts": Verdict::ALL.map(Verdict::name),
            "causes": causes,
        });
        let lines =
            SCRIPTS.iter().flat_map(|script| script.lines()).filter(|line| !line.starts_with("import "));
        let page = page_halves().1.replace("/* script */", &lines.collect::<Vec<_>>().join("\n"));
        // The JSON goes in last, so that a client's name in it cannot be mistaken for a placeholder.
        let page = page.replace("{{facts}}", &format::escape_control_json(&facts.to_string()));
        Ok(self.rows.finish()?.finish()?.write_all(page.as_bytes())?)
    }
}
