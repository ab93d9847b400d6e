//! The CSV export, with one row for each frame: PresentMon's columns where the meaning is the same, then ours.

use std::collections::{HashMap, VecDeque};
use std::fmt::{self, Write as _};
use std::io::{self, Write};
use std::rc::Rc;

use super::early_gpu_work::EarlyGpuWork;
use super::input_latency::PendingInputs;
use super::stamp::Stamp;
use super::{Export, FrameStage, Summary, format};
use crate::analysis::FrameAnalysis;
use crate::record::{Entry, Frame, GpuWork, Header, Input, Path, Surface};
use crate::timing::{PresentMode, Span, Time};

/// What PresentMon writes for a missing value.
const ABSENT: &str = "NA";
/// How many rows are held back for their [`LaterFacts`].
const MAX_HELD_ROWS: usize = 256;

struct CsvRow<'a> {
    frame: &'a Frame,
    analysis: &'a FrameAnalysis,
    app: &'a AppInfo,
    header: &'a Header,
    later: &'a LaterFacts,
}

/// What is known of a frame only from the entries around it.
#[derive(Default)]
struct LaterFacts {
    /// When its present returned, which the next frame says.
    present_end: Option<Time>,
    gpu: Option<GpuWork>,
    /// From the earliest input that it answers.
    input_latency: Option<Span>,
}

impl CsvRow<'_> {
    fn time_in_present(&self) -> Option<CsvCell<'static>> {
        Some(Millis(self.later.present_end? - self.frame.present?))
    }

    fn sync_interval(&self) -> Option<u64> {
        let swap_interval =
            self.header.settings.get("swap-interval").filter(|_| self.frame.present.is_some());
        let waits_for_vblank = !matches!(self.frame.mode, PresentMode::Mailbox | PresentMode::Immediate);
        // Without the layer, a client that paces itself by frame callbacks looks like one that does not wait.
        let is_known = waits_for_vblank || self.frame.present.is_some();
        swap_interval.and_then(|value| value.parse().ok()).or(is_known.then_some(waits_for_vblank.into()))
    }

    /// The moment that the frame depicts, as the animation error takes it.
    fn animation_time(&self) -> Option<Time> {
        let target = self.frame.target_time.filter(|_| !self.analysis.has_driver_stamp);
        let start = Stamp::AppStart.time(self.frame).filter(|_| !self.frame.is_generated());
        self.frame.animation.or(target).or(start)
    }
}

/// The names of a surface, already escaped.
#[derive(Default)]
struct AppInfo {
    name: String,
    title: Option<String>,
    pid: Option<u32>,
}

#[derive(Default)]
struct SurfaceRows {
    /// Shared with the held rows, which keep the names of their own time.
    app: Rc<AppInfo>,
    inputs: PendingInputs,
}

struct HeldRow {
    frame: Frame,
    analysis: FrameAnalysis,
    app: Rc<AppInfo>,
    later: LaterFacts,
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
    ("MsRenderPresentLatency", |row| row.frame.ready.map(|ready| Millis(ready - row.frame.presented()))),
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
    ("MsLatency", |row| row.frame.latency().map(Millis)),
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
/// PresentMon's: <https://github.com/GameTechDev/PresentMon/blob/main/README-ConsoleApplication.md#csv-columns>
const LAST_COLUMNS: &[Column] = &[
    ("StartSource", |row| Some(Name(format::name_of(&row.frame.source_of_start())))),
    ("Reason", |row| row.analysis.reason.map(|explanation| Text(explanation.reason.name()))),
    ("MsReasonAmount", |row| row.analysis.reason.map(|explanation| Millis(explanation.amount))),
    ("SwapChainAddress", |row| row.frame.swapchain.map(|handle| Name(format!("0x{handle:016X}")))),
    ("SyncInterval", |row| row.sync_interval().map(Number)),
    ("AllowsTearing", |row| {
        Some(Number(matches!(row.frame.mode, PresentMode::Immediate | PresentMode::FifoRelaxed).into()))
    }),
    ("PresentMode", |row| {
        row.frame.path.map(|path| {
            Text(if path == Path::Scanout { "Hardware: Independent Flip" } else { "Composed: Flip" })
        })
    }),
    ("FrameType", |row| Some(Text(if row.frame.is_generated() { "Generated" } else { "Application" }))),
    ("CPUStartTimeInMs", |row| Some(Millis(row.frame.cpu_start? - row.header.start))),
    ("MsBetweenSimulationStart", |row| {
        Stamp::AppStart.time(row.frame).and(row.analysis.start_interval).map(Millis)
    }),
    ("MsInPresentAPI", |row| row.time_in_present()),
    ("MsCPUBusy", |row| Some(Millis(row.frame.present? - row.frame.cpu_start?))),
    ("MsCPUWait", |row| row.time_in_present()),
    ("MsGPULatency", |row| Some(Millis(row.later.gpu?.begin? - row.frame.cpu_start?))),
    ("MsGPUTime", |row| row.later.gpu.map(|gpu| Millis(gpu.duration))),
    ("MsGPUBusy", |row| row.later.gpu.map(|gpu| Millis(gpu.busy))),
    ("MsGPUWait", |row| row.later.gpu.map(|gpu| Millis(gpu.duration - gpu.busy))),
    ("AnimationTime", |row| row.animation_time().map(|time| Millis(time - row.header.start))),
    ("MsAllInputToPhotonLatency", |row| row.later.input_latency.map(Millis)),
];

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
    surfaces: HashMap<u64, SurfaceRows>,
    held: VecDeque<HeldRow>,
    early_gpu_work: EarlyGpuWork,
    /// Reused for every cell, to avoid an allocation for each.
    cell_text: String,
}

impl<W: Write> Csv<W> {
    pub fn new(output: W, header: &Header) -> io::Result<Self> {
        let mut output = csv::Writer::from_writer(output);
        let stamp_names = Stamp::csv_columns().map(|(name, _)| name);
        let names = |columns: &'static [Column]| columns.iter().map(|&(name, _)| name);
        output.write_record(names(COLUMNS).chain(stamp_names).chain(names(LAST_COLUMNS)))?;
        Ok(Self {
            output,
            header: header.clone(),
            surfaces: HashMap::new(),
            held: VecDeque::new(),
            early_gpu_work: EarlyGpuWork::default(),
            cell_text: String::new(),
        })
    }

    fn write_held_rows(&mut self, keep: usize) -> io::Result<()> {
        while self.held.len() > keep
            && let Some(HeldRow { frame, analysis, app, later }) = &self.held.pop_front()
        {
            let row = CsvRow { frame, analysis, app, header: &self.header, later };
            let stamps = Stamp::csv_columns().map(|(_, stamp)| Some(Number(stamp.time(frame)?.as_nanos())));
            let cells = |columns: &'static [Column]| columns.iter().map(|(_, value)| value(&row));
            for cell in cells(COLUMNS).chain(stamps).chain(cells(LAST_COLUMNS)) {
                self.cell_text.clear();
                let _ = write!(self.cell_text, "{}", cell.unwrap_or(Text(ABSENT)));
                self.output.write_field(&self.cell_text)?;
            }
            self.output.write_record(None::<&[u8]>)?;
        }
        Ok(())
    }
}

impl<W: Write> Export for Csv<W> {
    fn surface(&mut self, surface: &Surface) -> io::Result<()> {
        let title = surface.title.as_deref().map(escape_formulas);
        let app = AppInfo { name: escape_formulas(&surface.app), title, pid: surface.pid };
        self.surfaces.entry(surface.id).or_default().app = Rc::new(app);
        Ok(())
    }

    fn input(&mut self, input: &Input) -> io::Result<()> {
        self.surfaces.entry(input.surface).or_default().inputs.add(input);
        Ok(())
    }

    fn evidence(&mut self, entry: &Entry) -> io::Result<()> {
        let Entry::GpuWork(work) = entry else { return Ok(()) };
        match self.held.iter_mut().rfind(|row| work.is_of(&row.frame)) {
            Some(row) => row.later.gpu = Some(*work),
            None => self.early_gpu_work.push(*work),
        }
        Ok(())
    }

    fn frame(&mut self, frame: &Frame, analysis: &FrameAnalysis) -> io::Result<()> {
        if let Some(row) = self.held.iter_mut().rfind(|row| row.frame.surface == frame.surface) {
            row.later.present_end =
                frame.cpu_start.filter(|_| row.frame.index.wrapping_add(1) == frame.index);
        }
        let surface = self.surfaces.entry(frame.surface).or_default();
        let later = LaterFacts {
            present_end: None,
            gpu: self.early_gpu_work.take(frame),
            input_latency: surface.inputs.latencies(frame).max(),
        };
        self.held.push_back(HeldRow { frame: *frame, analysis: *analysis, app: surface.app.clone(), later });
        self.write_held_rows(MAX_HELD_ROWS)
    }

    fn finish(mut self: Box<Self>, _: &Summary) -> anyhow::Result<()> {
        self.write_held_rows(0)?;
        Ok(self.output.flush()?)
    }
}
