//! `flipscope report`: summarises a recording or exports it in another format.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::bail;
use clap::{Args, ValueEnum};
use tempfile::NamedTempFile;

use super::browser;
use super::recording_args::GateArgs;
use super::recording_reader::RecordingReader;
use super::stdio::IgnoreBrokenPipe;
use crate::record::{Entry, Header, ReadError, Reader};
use crate::recorder::cannot_write;
use crate::report::{Csv, Export, FrameStory, Html, Perfetto, Summary, SummaryExport};

const EXAMPLES: &str = "\
Examples:
  flipscope report run.jsonl
  flipscope report run.jsonl --frame 412
  flipscope report run.jsonl --open
  flipscope report run.jsonl -o run.html
  flipscope report run.jsonl.zst --fail-on 'late>1%' --fail-on 'fps<59'
  flipscope report - --format csv < run.jsonl > run.csv";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum ReportFormat {
    /// The summary, on one screen
    Text,
    /// The summary's figures
    Json,
    /// A page with a zoomable timeline, which needs no network
    Html,
    /// One row per frame, with PresentMon's column names where they fit
    Csv,
    /// A trace for Perfetto's viewer
    Perfetto,
}

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct ReportArgs {
    /// The recording, plain or compressed with gzip or zstd; - is standard input
    file: PathBuf,
    /// What to write [default: by the extension of OUT, else text]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<ReportFormat>,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Write the HTML page, by default beside the recording, and open it in a browser
    #[arg(long, conflicts_with_all = ["format", "frame"])]
    open: bool,
    /// Overwrite OUT even if it is a recording
    #[arg(long)]
    force: bool,
    /// Show this frame in detail, as text or JSON
    #[arg(long, value_name = "N")]
    frame: Option<u64>,
    /// Report on this surface alone
    #[arg(long, value_name = "ID")]
    surface: Option<u64>,
    #[command(flatten)]
    gates: GateArgs,
}

impl ReportArgs {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let named = self.output.as_deref().filter(|&path| path != Path::new("-"));
        let beside = (self.open && named.is_none()).then(|| browser::page_beside(&self.file)).transpose()?;
        let path = named.or(beside.as_deref());
        let implied = || if self.open { Some(ReportFormat::Html) } else { format_from_extension(path?) };
        let format = self.format.or_else(implied).unwrap_or(ReportFormat::Text);
        if self.frame.is_some() && !matches!(format, ReportFormat::Text | ReportFormat::Json) {
            bail!("--frame gives text or JSON; leave out --frame to export every frame");
        }
        if path.is_none()
            && matches!(format, ReportFormat::Html | ReportFormat::Perfetto)
            && io::stdout().is_terminal()
        {
            bail!("that format is not for a terminal; name a file with -o");
        }
        let recording = RecordingReader::open(&self.file)?;
        let summary = match path {
            Some(path) => self.write_file(recording, format, path)?,
            None => self
                .write(recording, format, IgnoreBrokenPipe::new(io::stdout().lock()))
                .map_err(|error| add_output_path(error, Path::new("standard output")))?,
        };
        let passed = self.gates.check(&summary);
        path.filter(|_| self.open).map(browser::open).transpose()?;
        Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// Writes to a temporary file where possible, so that an old file is replaced only by a complete new one.
    fn write_file(
        &self,
        recording: RecordingReader,
        format: ReportFormat,
        path: &Path,
    ) -> anyhow::Result<Summary> {
        let unwritable = |error| cannot_write(path, &error);
        let existing = fs::metadata(path).ok();
        if path.is_file() && !self.force && matches!(Reader::open(path), Ok(_) | Err(ReadError::Newer { .. }))
        {
            bail!(
                "{} is a recording; choose another file with -o, or add --force to overwrite it",
                path.display()
            );
        }
        let real_path = path.canonicalize().unwrap_or(path.to_owned());
        let is_replaceable = existing.as_ref().is_none_or(|metadata| metadata.is_file());
        let temporary = if is_replaceable { temporary_file_beside(&real_path).ok() } else { None };
        let file = match &temporary {
            Some(temporary) => temporary.as_file().try_clone(),
            None => File::create(path),
        };
        let summary = self
            .write(recording, format, file.map_err(unwritable)?)
            .map_err(|error| add_output_path(error, path))?;
        if let Some(temporary) = temporary {
            if let Some(existing) = existing {
                temporary.as_file().set_permissions(existing.permissions()).map_err(unwritable)?;
            }
            temporary.persist(real_path).map_err(|failure| unwritable(failure.error))?;
        }
        Ok(summary)
    }

    fn write(
        &self,
        recording: RecordingReader,
        format: ReportFormat,
        output: impl Write,
    ) -> anyhow::Result<Summary> {
        let mut output = BufWriter::with_capacity(1 << 16, output);
        let mut export = self.export(format, recording.header(), &mut output)?;
        let is_selected = |id: u64| self.surface.is_none_or(|only| only == id);
        let summary = recording.summarise(self.surface, |entry, analysis| {
            match (entry, analysis) {
                (Entry::Frame(frame), Some(analysis)) if is_selected(frame.surface) => {
                    export.frame(frame, &analysis)?
                }
                (Entry::Surface(surface), _) if is_selected(surface.id) => export.surface(surface)?,
                (Entry::Input(input), _) if is_selected(input.surface) => export.input(input)?,
                (Entry::GpuWork(work), _) if is_selected(work.surface) => export.evidence(entry)?,
                (Entry::Calls(_) | Entry::Sample(_) | Entry::Stack(_), _) => export.evidence(entry)?,
                _ => {}
            }
            Ok(())
        })?;
        export.finish(&summary)?;
        output.flush()?;
        Ok(summary)
    }

    fn export<'a>(
        &self,
        format: ReportFormat,
        header: &Header,
        output: impl Write + 'a,
    ) -> io::Result<Box<dyn Export + 'a>> {
        let json = format == ReportFormat::Json;
        Ok(match (format, self.frame) {
            (_, Some(index)) => Box::new(FrameStory::new(output, header, index, json)),
            (ReportFormat::Text | ReportFormat::Json, _) => Box::new(SummaryExport { output, json }),
            (ReportFormat::Html, _) => Box::new(Html::new(output, header)?),
            (ReportFormat::Csv, _) => Box::new(Csv::new(output, header)?),
            (ReportFormat::Perfetto, _) => Box::new(Perfetto::new(output, header)?),
        })
    }
}

fn format_from_extension(path: &Path) -> Option<ReportFormat> {
    match path.extension()?.to_str()?.to_lowercase().as_str() {
        "htm" => Some(ReportFormat::Html),
        "pftrace" | "perfetto-trace" => Some(ReportFormat::Perfetto),
        extension => ReportFormat::from_str(extension, true).ok(),
    }
}

fn temporary_file_beside(path: &Path) -> io::Result<NamedTempFile> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::Builder::new()
        .prefix(".flipscope-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder)
}

/// Names `path` in a write error. Read errors arrive as text, so a bare `io::Error` comes from the output.
fn add_output_path(error: anyhow::Error, path: &Path) -> anyhow::Error {
    match error.downcast::<io::Error>() {
        Ok(error) => cannot_write(path, &error),
        Err(other) => other,
    }
}
