//! `flipscope report`.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::bail;
use clap::{Args, ValueEnum};
use tempfile::NamedTempFile;

use super::reading::Recording;
use super::recording::GateArgs;
use crate::record::{Entry, Header, ReadError, Reader};
use crate::recorder::cannot_write;
use crate::report::{Csv, Export, Html, Perfetto, Plain, Story, Summary};

const EXAMPLES: &str = "\
Examples:
  flipscope report run.jsonl
  flipscope report run.jsonl --frame 412
  flipscope report run.jsonl --format html -o run.html
  flipscope report run.jsonl.zst --fail-on 'late>1%' --fail-on 'latency_ms.p99>20'
  flipscope report - --format csv < run.jsonl > run.csv";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    /// The summary, on one screen
    Text,
    /// The summary's figures
    Json,
    /// A page with a zoomable timeline, which needs no network
    Html,
    /// A row a frame, with PresentMon's column names where they fit
    Csv,
    /// A trace for Perfetto's viewer
    Perfetto,
}

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct ReportArgs {
    /// The recording, plain or compressed with gzip or zstd; - is standard input
    file: PathBuf,
    /// What to write [default: by the ending of OUT, else text]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<Format>,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Overwrite OUT even if it is a recording
    #[arg(long)]
    force: bool,
    /// Tell the story of this frame, as text or JSON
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
        let path = self.output.as_deref().filter(|&path| path != Path::new("-"));
        let format = self.format.or_else(|| format_of(path?)).unwrap_or(Format::Text);
        if self.frame.is_some() && !matches!(format, Format::Text | Format::Json) {
            bail!("--frame gives text or JSON; leave out --frame to export every frame");
        }
        if path.is_none() && matches!(format, Format::Html | Format::Perfetto) && io::stdout().is_terminal() {
            bail!("that format is not for a terminal; name a file with -o");
        }
        let recording = Recording::open(&self.file)?;
        let summary = match path {
            Some(path) => self.write_file(recording, format, path)?,
            None => self
                .write(recording, format, Tolerant(Some(io::stdout().lock())))
                .map_err(|error| name_output(error, Path::new("standard output")))?,
        };
        Ok(if self.gates.check(&summary) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// A file is replaced only once the new one is whole.
    fn write_file(&self, recording: Recording, format: Format, path: &Path) -> anyhow::Result<Summary> {
        let unwritable = |error| cannot_write(path, &error);
        let existing = fs::metadata(path).ok();
        if path.is_file() && !self.force && matches!(Reader::open(path), Ok(_) | Err(ReadError::Newer { .. }))
        {
            bail!(
                "{} is a recording; choose another file with -o, or add --force to overwrite it",
                path.display()
            );
        }
        let real = path.canonicalize().unwrap_or(path.to_owned());
        let draft =
            existing.as_ref().is_none_or(|found| found.is_file()).then(|| draft_for(&real).ok()).flatten();
        let file = draft.as_ref().map_or_else(|| File::create(path), |draft| draft.as_file().try_clone());
        let summary = self
            .write(recording, format, file.map_err(unwritable)?)
            .map_err(|error| name_output(error, path))?;
        if let Some(draft) = draft {
            existing
                .map_or(Ok(()), |old| draft.as_file().set_permissions(old.permissions()))
                .map_err(unwritable)?;
            draft.persist(real).map_err(|failure| unwritable(failure.error))?;
        }
        Ok(summary)
    }

    fn write(&self, recording: Recording, format: Format, output: impl Write) -> anyhow::Result<Summary> {
        let mut output = BufWriter::with_capacity(1 << 16, output);
        let mut export = self.export(format, recording.header(), &mut output)?;
        let wanted = |id: u64| self.surface.is_none_or(|only| only == id);
        let summary = recording.summarise(self.surface, |entry, judgement| {
            Ok(match (entry, judgement) {
                (Entry::Frame(frame), Some(judgement)) if wanted(frame.surface) => {
                    export.frame(frame, &judgement)
                }
                (Entry::Surface(surface), _) if wanted(surface.id) => export.surface(surface),
                (Entry::Input(input), _) if wanted(input.surface) => export.input(input),
                _ => Ok(()),
            }?)
        })?;
        export.finish(&summary)?;
        output.flush()?;
        Ok(summary)
    }

    fn export<'a>(
        &self,
        format: Format,
        header: &Header,
        output: impl Write + 'a,
    ) -> io::Result<Box<dyn Export + 'a>> {
        let json = format == Format::Json;
        Ok(match (format, self.frame) {
            (_, Some(index)) => Box::new(Story::new(output, header, index, json)),
            (Format::Text | Format::Json, _) => Box::new(Plain { output, json }),
            (Format::Html, _) => Box::new(Html::new(output, header)?),
            (Format::Csv, _) => Box::new(Csv::new(output, header)?),
            (Format::Perfetto, _) => Box::new(Perfetto::new(output, header)?),
        })
    }
}

fn format_of(path: &Path) -> Option<Format> {
    match path.extension()?.to_str()?.to_lowercase().as_str() {
        "htm" => Some(Format::Html),
        "pftrace" | "perfetto-trace" => Some(Format::Perfetto),
        ending => Format::from_str(ending, true).ok(),
    }
}

fn draft_for(path: &Path) -> io::Result<NamedTempFile> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::Builder::new()
        .prefix(".flipscope-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder)
}

/// Errors in reading arrive as text, so a bare I/O error is the output's.
fn name_output(error: anyhow::Error, path: &Path) -> anyhow::Error {
    error.downcast::<io::Error>().map_or_else(|other| other, |error| cannot_write(path, &error))
}

/// Standard output. Its reader may leave early, as `head` does, and the gates still have to be checked.
pub struct Tolerant<W>(pub Option<W>);

impl<W: Write> Tolerant<W> {
    fn attempt<T>(&mut self, closed: T, action: impl FnOnce(&mut W) -> io::Result<T>) -> io::Result<T> {
        match self.0.as_mut().map(action) {
            Some(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe => self.0 = None,
            Some(result) => return result,
            None => {}
        }
        Ok(closed)
    }
}

impl<W: Write> Write for Tolerant<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.attempt(bytes.len(), |output| output.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt((), Write::flush)
    }
}
