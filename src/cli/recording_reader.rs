//! Reads a recording named on the command line, with a progress bar if that takes a while.

use std::fs::{File, Metadata};
use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::stdio::print_to_stderr;
use crate::analysis::FrameAnalysis;
use crate::record::{Ending, Entry, Header, ReadError, Reader};
use crate::report::{Summariser, Summary, format};

/// The progress bar appears only once reading has taken this long.
const PROGRESS_BAR_DELAY: Duration = Duration::from_millis(400);

pub struct RecordingReader {
    /// What to call the recording in messages.
    pub name: String,
    reader: Reader<'static>,
    progress: ProgressBar,
}

/// Escapes control characters, because the error may quote the file and is printed on a terminal.
fn read_error(name: &str, error: ReadError) -> anyhow::Error {
    anyhow!("{name}: {}", format::escape_control(&format!("{:#}", anyhow::Error::new(error))))
}

impl RecordingReader {
    /// `-` is standard input.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let mut name = format::escape_control(&path.to_string_lossy());
        let (input, length): (Box<dyn Read>, _) = if path == Path::new("-") {
            if io::stdin().is_terminal() {
                bail!("standard input is a terminal; pipe a recording in, or name its file");
            }
            name = "standard input".to_owned();
            (Box::new(io::stdin()), None)
        } else if path.is_dir() {
            bail!("{name} is a folder; name a recording, such as the .jsonl file that `flipscope run` wrote");
        } else {
            let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
            let length = file.metadata().ok().filter(Metadata::is_file).map(|metadata| metadata.len());
            (Box::new(file), length)
        };
        let style =
            if length.is_some() { "reading {wide_bar} {percent}%, {eta} left" } else { "read {bytes}" };
        let progress = ProgressBar::with_draw_target(length, ProgressDrawTarget::hidden())
            .with_style(ProgressStyle::with_template(style)?)
            .with_finish(ProgressFinish::AndClear);
        let reader = Reader::new(progress.wrap_read(input)).map_err(|error| read_error(&name, error))?;
        Ok(Self { name, reader, progress })
    }

    pub fn header(&self) -> &Header {
        self.reader.header()
    }

    /// Summarises the recording, or only `surface`, and calls `visit` with each entry and its analysis.
    pub fn summarise(
        mut self,
        surface: Option<u64>,
        mut visit: impl FnMut(&Entry, Option<FrameAnalysis>) -> anyhow::Result<()>,
    ) -> anyhow::Result<Summary> {
        let mut summariser = Summariser::new(self.header()).only(surface);
        let mut shows_progress = false;
        for (count, entry) in self.reader.by_ref().enumerate() {
            let entry = entry.map_err(|error| read_error(&self.name, error))?;
            visit(&entry, summariser.push(&entry))?;
            if !shows_progress && count % 1_024 == 0 && self.progress.elapsed() > PROGRESS_BAR_DELAY {
                self.progress.set_draw_target(ProgressDrawTarget::stderr());
                shows_progress = true;
            }
        }
        self.progress.finish_and_clear();
        self.print_warnings();
        let summary = summariser.finish();
        match surface {
            Some(id) if summary.surfaces.is_empty() => {
                bail!("{} has no frames of surface {id}; --format json lists the ids", self.name)
            }
            _ => Ok(summary),
        }
    }

    fn print_warnings(&self) {
        let warning = match self.reader.ending() {
            Ending::Complete => None,
            Ending::Unfinished => Some("has no end, so it was cut off or is still being written".to_owned()),
            Ending::CutOff(line) => Some(format!("is cut off in line {line}")),
        };
        if let Some(warning) = warning {
            print_to_stderr(&format!("flipscope: warning: {} {warning}; using what there is\n", self.name));
        }
        if let Some((count, line)) = self.reader.skipped() {
            let lines = format::plural(count, "line");
            print_to_stderr(&format!(
                "flipscope: warning: skipped {lines} of unknown type in {}, from line {line} on\n",
                self.name
            ));
        }
    }
}
