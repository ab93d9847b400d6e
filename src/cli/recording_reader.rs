//! Reads a recording named on the command line, with a progress bar if that takes a while.

use std::fs::{File, Metadata};
use std::io::{self, IsTerminal, Read};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use super::hints;
use super::stdio::print_to_stderr;
use crate::analysis::FrameAnalysis;
use crate::record::{Ending, Entry, Header, ReadError, Reader};
use crate::report::{Summariser, Summary, format};

/// The progress bar appears only once reading has taken this long.
const PROGRESS_BAR_DELAY: Duration = Duration::from_millis(400);

/// Entries pass between the threads in batches of this many, and this many batches may wait.
const BATCH_LEN: usize = 512;
const MAX_WAITING_BATCHES: usize = 4;

/// How a recording ends, and [`Reader::skipped`].
type Irregularities = (Ending, Option<(u64, u64)>);

/// The file is parsed on a thread of its own, because that takes as long as the analysis.
pub struct RecordingReader {
    /// What to call the recording in messages.
    pub name: String,
    path: PathBuf,
    header: Header,
    batches: Receiver<Vec<Entry>>,
    parser: JoinHandle<Result<Irregularities, ReadError>>,
    progress: ProgressBar,
}

/// The parser's thread. It stops early if nothing receives the entries.
fn parse(
    input: impl Read,
    header: Sender<Header>,
    batches: SyncSender<Vec<Entry>>,
) -> Result<Irregularities, ReadError> {
    let mut reader = Reader::new(input)?;
    let _ = header.send(reader.header().clone());
    loop {
        let mut batch = Vec::with_capacity(BATCH_LEN);
        let parsed =
            reader.by_ref().take(BATCH_LEN).try_for_each(|entry| entry.map(|entry| batch.push(entry)));
        let is_last = batch.len() < BATCH_LEN;
        if batches.send(batch).is_err() || is_last {
            return parsed.map(|()| (reader.ending(), reader.skipped()));
        }
    }
}

fn join(
    parser: JoinHandle<Result<Irregularities, ReadError>>,
    path: &Path,
) -> anyhow::Result<Irregularities> {
    parser.join().unwrap_or_else(|panic| resume_unwind(panic)).map_err(|error| read_error(path, error))
}

/// Escapes control characters, because the error may quote the file and is printed on a terminal.
fn read_error(path: &Path, error: ReadError) -> anyhow::Error {
    let may_suggest_command = matches!(error, ReadError::NotARecording { .. }) && path != Path::new("-");
    let mut text = format::escape_control(&format!("{:#}", anyhow::Error::new(error)));
    if may_suggest_command {
        text = text.replace("FILE", &hints::quote_path(path));
    }
    anyhow!("{}: {text}", name_of(path))
}

fn name_of(path: &Path) -> String {
    if path == Path::new("-") {
        "standard input".to_owned()
    } else {
        format::escape_control(&path.to_string_lossy())
    }
}

impl RecordingReader {
    /// `-` is standard input.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let name = name_of(path);
        let (input, length): (Box<dyn Read + Send>, _) = if path == Path::new("-") {
            if io::stdin().is_terminal() {
                bail!("standard input is a terminal; pipe a recording in, or name its file");
            }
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
        let input = progress.wrap_read(input);
        let (header_sender, header) = mpsc::channel();
        let (batch_sender, batches) = mpsc::sync_channel(MAX_WAITING_BATCHES);
        let parser = thread::Builder::new()
            .spawn(|| parse(input, header_sender, batch_sender))
            .map_err(|error| anyhow!("cannot start a thread: {error}; raise `ulimit -u`"))?;
        match header.recv() {
            Ok(header) => Ok(Self { name, path: path.to_owned(), header, batches, parser, progress }),
            Err(_) => Err(join(parser, path).expect_err("the header is sent unless there is an error")),
        }
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Summarises the recording, or only `surface`, and calls `visit` with each entry and its analysis.
    pub fn summarise(
        self,
        surface: Option<u64>,
        mut visit: impl FnMut(&Entry, Option<FrameAnalysis>) -> anyhow::Result<()>,
    ) -> anyhow::Result<Summary> {
        let mut summariser = Summariser::new(self.header()).only(surface);
        let mut shows_progress = false;
        for batch in &self.batches {
            let visited = batch.iter().try_for_each(|entry| visit(entry, summariser.push(entry)));
            visited.inspect_err(|_| self.progress.finish_and_clear())?;
            if !shows_progress && self.progress.elapsed() > PROGRESS_BAR_DELAY {
                self.progress.set_draw_target(ProgressDrawTarget::stderr());
                shows_progress = true;
            }
        }
        self.progress.finish_and_clear();
        print_warnings(&self.name, join(self.parser, &self.path)?);
        let summary = summariser.finish();
        match surface {
            Some(id) if summary.surfaces.is_empty() => {
                bail!("{} has no frames of surface {id}; --format json lists the ids", self.name)
            }
            _ => Ok(summary),
        }
    }
}

fn print_warnings(name: &str, (ending, skipped): Irregularities) {
    let warning = match ending {
        Ending::Complete => None,
        Ending::Unfinished => Some("has no end, so it was cut off or is still being written".to_owned()),
        Ending::CutOff(line) => Some(format!("is cut off in line {line}")),
    };
    if let Some(warning) = warning {
        print_to_stderr(&format!("flipscope: warning: {name} {warning}; using what there is\n"));
    }
    if let Some((count, line)) = skipped {
        let lines = format::plural(count, "line");
        print_to_stderr(&format!(
            "flipscope: warning: skipped {lines} of unknown type in {name}, from line {line} on\n"
        ));
    }
}
