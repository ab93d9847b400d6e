//! Chooses and opens the file or pipe for a recording. An existing file is overwritten only with `--force`.

use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{anyhow, bail};

use super::line_file::{Compression, LineFile};
use crate::record::{End, Entry, Header};
use crate::timing::Time;

/// How much a [`RecordingFile`] collects before it writes.
const WRITE_SIZE: usize = 1 << 16;

/// A file, pipe or device that is known to be writable, and has not been changed yet.
pub struct Destination {
    pub path: PathBuf,
    /// Absent for a named pipe, because opening one blocks until it has a reader.
    file: Option<File>,
    was_created: bool,
    /// It is a file with contents, which `--force` allows to be replaced.
    has_contents: bool,
}

pub fn cannot_write(path: &Path, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot write {}: {error}; choose another file with -o", path.display())
}

impl Destination {
    /// `-` is standard output.
    pub fn named(path: &Path, force: bool) -> anyhow::Result<Self> {
        let unwritable = |error| cannot_write(path, &error);
        let with_file = |file| Self { path: path.to_owned(), file, was_created: false, has_contents: false };
        if path == Path::new("-") {
            let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(unwritable)?;
            return Ok(with_file(Some(stdout.into())));
        }
        match File::create_new(path) {
            Ok(file) => return Ok(Self { was_created: true, ..with_file(Some(file)) }),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(unwritable(error)),
        }
        let existing = fs::metadata(path).map_err(unwritable)?;
        if existing.file_type().is_fifo() {
            rustix::fs::access(path, rustix::fs::Access::WRITE_OK)
                .map_err(|error| unwritable(error.into()))?;
            return Ok(with_file(None));
        }
        let has_contents = existing.is_file() && existing.len() > 0;
        if (has_contents || existing.file_type().is_block_device()) && !force {
            bail!(
                "{} exists already; choose another file with -o, or add --force to overwrite it",
                path.display()
            );
        }
        let file = OpenOptions::new().write(true).open(path).map_err(unwritable)?;
        Ok(Self { has_contents, ..with_file(Some(file)) })
    }

    /// A new file whose path is `prefix` and then `date`.
    pub fn dated(prefix: impl AsRef<OsStr>, date: SystemTime, extension: &str) -> anyhow::Result<Self> {
        let timestamp = humantime::format_rfc3339_seconds(date).to_string().replace(['-', ':'], "");
        let with_ending =
            |ending: String| PathBuf::from([prefix.as_ref(), ending.as_ref()].join("-".as_ref()));
        let mut path = with_ending(format!("{timestamp}.{extension}"));
        for attempt in 2.. {
            match File::create_new(&path) {
                Ok(file) => {
                    return Ok(Self { path, file: Some(file), was_created: true, has_contents: false });
                }
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(cannot_write(&path, &error)),
            }
            path = with_ending(format!("{timestamp}-{attempt}.{extension}"));
        }
        unreachable!("a folder cannot hold every number")
    }

    /// Whether to leave opening to the writer's thread, because it could block or destroy the old contents.
    pub fn should_defer_open(&self) -> bool {
        let file_type = self.file.as_ref().and_then(|file| Some(file.metadata().ok()?.file_type()));
        let may_block = file_type.is_none_or(|file_type| file_type.is_fifo() || file_type.is_socket());
        self.has_contents || may_block
    }

    pub fn is_regular_file(&self) -> bool {
        self.path != Path::new("-") && self.path.is_file()
    }

    /// Truncates a file that has contents, and blocks until a named pipe has a reader.
    pub fn open(&mut self) -> io::Result<File> {
        let file = match self.file.take() {
            Some(file) => file,
            None => OpenOptions::new().write(true).open(&self.path)?,
        };
        if self.has_contents {
            file.set_len(0)?;
        }
        Ok(file)
    }

    pub(super) fn open_for_lines(&mut self) -> io::Result<LineFile> {
        Ok(LineFile::new(self.open()?, Compression::of(&self.path), self.is_regular_file()))
    }

    pub fn remove_if_created(&self) {
        if self.was_created {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A recording that is written on the caller's thread, for callers that can afford to block.
pub struct RecordingFile {
    path: PathBuf,
    file: LineFile,
    lines: Vec<u8>,
}

impl RecordingFile {
    pub fn create(path: &Path, force: bool, header: &Header) -> anyhow::Result<Self> {
        let file =
            Destination::named(path, force)?.open_for_lines().map_err(|error| cannot_write(path, &error))?;
        let mut recording = Self { path: path.to_owned(), file, lines: Vec::new() };
        recording.write(&Entry::Header(header.clone()))?;
        Ok(recording)
    }

    pub fn write(&mut self, entry: &Entry) -> anyhow::Result<()> {
        entry.write_line(&mut self.lines)?;
        if self.lines.len() >= WRITE_SIZE {
            self.file.append(&self.lines).map_err(|error| cannot_write(&self.path, &error))?;
            self.lines.clear();
        }
        Ok(())
    }

    pub fn finish(mut self, time: Time) -> anyhow::Result<()> {
        self.write(&Entry::End(End { time }))?;
        let finished = self.file.append(&self.lines).and_then(|()| self.file.end_frame());
        finished.map_err(|error| cannot_write(&self.path, &error))
    }
}
