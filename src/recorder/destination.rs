//! Where a recording goes, under the rule that an existing one is never overwritten unasked.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, anyhow, bail};

use crate::record::{End, Entry, Header};
use crate::timing::Time;

/// An output that is known to be writable, and has not been changed yet.
pub struct Destination {
    pub path: PathBuf,
    /// Absent for a named pipe, since opening one waits for its reader.
    file: Option<File>,
    created: bool,
    /// It holds something that `--force` gave leave to replace.
    occupied: bool,
}

pub fn cannot_write(path: &Path, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot write {}: {error}; choose another file with -o", path.display())
}

impl Destination {
    /// `-` is standard output.
    pub fn named(path: &Path, force: bool) -> anyhow::Result<Self> {
        let unwritable = |error| cannot_write(path, &error);
        let found = |file, created, occupied| Ok(Self { path: path.to_owned(), file, created, occupied });
        if path == Path::new("-") {
            return found(
                Some(io::stdout().as_fd().try_clone_to_owned().map_err(unwritable)?.into()),
                false,
                false,
            );
        }
        match File::create_new(path) {
            Ok(file) => return found(Some(file), true, false),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(unwritable(error)),
        }
        let existing = fs::metadata(path).map_err(unwritable)?;
        if existing.file_type().is_fifo() {
            rustix::fs::access(path, rustix::fs::Access::WRITE_OK)
                .map_err(|error| unwritable(error.into()))?;
            return found(None, false, false);
        }
        let occupied = existing.is_file() && existing.len() > 0;
        if (occupied || existing.file_type().is_block_device()) && !force {
            bail!(
                "{} exists already; choose another file with -o, or add --force to overwrite it",
                path.display()
            );
        }
        found(Some(OpenOptions::new().write(true).open(path).map_err(unwritable)?), false, occupied)
    }

    /// A new file in the current folder, named after `date`.
    pub fn dated(date: SystemTime) -> anyhow::Result<Self> {
        let stamp = humantime::format_rfc3339_seconds(date).to_string().replace(['-', ':'], "");
        let mut path = PathBuf::from(format!("flipscope-{stamp}.jsonl"));
        for attempt in 2.. {
            match File::create_new(&path) {
                Ok(file) => return Ok(Self { path, file: Some(file), created: true, occupied: false }),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(cannot_write(&path, &error)),
            }
            path = format!("flipscope-{stamp}-{attempt}.jsonl").into();
        }
        unreachable!("a folder cannot hold every number")
    }

    /// Whether writing to it could wait for a reader or destroy something, and so is best put off.
    pub fn is_delicate(&self) -> bool {
        self.occupied
            || self
                .file
                .as_ref()
                .and_then(|file| file.metadata().ok())
                .is_none_or(|found| found.file_type().is_fifo() || found.file_type().is_socket())
    }

    pub fn is_regular(&self) -> bool {
        self.path != Path::new("-") && self.path.is_file()
    }

    /// Empties the file, or waits for the pipe's reader.
    pub fn open(&mut self) -> io::Result<File> {
        let file = self.file.take().map_or_else(|| OpenOptions::new().write(true).open(&self.path), Ok)?;
        if self.occupied {
            file.set_len(0)?;
        }
        Ok(file)
    }

    /// Removes the file if it was made for this.
    pub fn discard(&self) {
        if self.created {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A recording that is written on the caller's thread, for when no flip is waiting.
pub struct RecordingFile {
    path: PathBuf,
    output: BufWriter<File>,
}

impl RecordingFile {
    pub fn create(path: &Path, force: bool, header: &Header) -> anyhow::Result<Self> {
        let file = Destination::named(path, force)?.open().map_err(|error| cannot_write(path, &error))?;
        let mut recording = Self { path: path.to_owned(), output: BufWriter::with_capacity(1 << 16, file) };
        recording.write(&Entry::Header(header.clone()))?;
        Ok(recording)
    }

    pub fn write(&mut self, entry: &Entry) -> anyhow::Result<()> {
        entry.write_line(&mut self.output).map_err(|error| cannot_write(&self.path, &error))
    }

    pub fn finish(mut self, time: Time) -> anyhow::Result<()> {
        self.write(&Entry::End(End { time }))?;
        self.output.flush().with_context(|| format!("cannot finish {}", self.path.display()))
    }
}
