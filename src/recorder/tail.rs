//! `--keep-last`. The file is appended to as usual and now and then replaced by its newer part, so that
//! at every moment it is a whole recording, and none of it waits in memory.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use super::context::Context;
use crate::record::FRAME_PREFIX;
use crate::timing::{Span, Time};

/// A short `--keep-last` would otherwise rewrite the file with every batch.
const LEAST_GAIN: Span = Span::from_millis(1_000);

pub struct Tail {
    path: PathBuf,
    keep: Span,
    /// For each batch in the file, the time of its end and the offset of its beginning.
    marks: VecDeque<(Time, u64)>,
}

impl Tail {
    pub fn new(path: &Path, keep: Span) -> io::Result<Self> {
        Ok(Self { path: path.canonicalize()?, keep, marks: VecDeque::new() })
    }

    pub fn mark(&mut self, time: Time, offset: u64) {
        // A batch without frames has no time of its own, and stays with the one before.
        if self.marks.back().is_none_or(|&(last, _)| time > last) {
            self.marks.push_back((time, offset));
        }
    }

    /// Returns the new file and its length, if it made one.
    pub fn trim(&mut self, at_the_end: bool) -> io::Result<Option<(File, u64)>> {
        let (Some(&(oldest, _)), Some(&(newest, _))) = (self.marks.front(), self.marks.back()) else {
            return Ok(None);
        };
        let horizon = newest - self.keep;
        if oldest >= horizon || !at_the_end && horizon - oldest < self.keep.max(LEAST_GAIN) {
            return Ok(None);
        }
        // Forgotten first, so that a rewrite that fails is not tried again at once.
        self.marks.drain(..self.marks.partition_point(|&(time, _)| time < horizon));
        let cut = self.marks[0].1;
        let (mut file, head) = self.rewrite(cut)?;
        self.marks.iter_mut().for_each(|(_, offset)| *offset = *offset - cut + head);
        let length = file.stream_position()?;
        Ok(Some((file, length)))
    }

    /// Replaces the file by its header, the descriptions in force at `cut` and all that follows `cut`.
    /// Returns the new file and the offset of that last part.
    fn rewrite(&self, cut: u64) -> io::Result<(File, u64)> {
        let mut old = BufReader::new(File::open(&self.path)?);
        let folder = self.path.parent().unwrap_or(Path::new("/"));
        let new = tempfile::Builder::new().prefix(".flipscope-").tempfile_in(folder)?;
        new.as_file().set_permissions(old.get_ref().metadata()?.permissions())?;
        let mut output = BufWriter::new(new.as_file());

        let (mut dropped, mut line, mut context) = (old.by_ref().take(cut), Vec::new(), Context::default());
        dropped.read_until(b'\n', &mut line)?;
        output.write_all(&line)?;
        line.clear();
        while dropped.read_until(b'\n', &mut line)? > 0 {
            if !line.starts_with(FRAME_PREFIX.as_bytes()) {
                context.note(&serde_json::from_slice(&line)?);
            }
            line.clear();
        }
        context.entries().try_for_each(|entry| entry.write_line(&mut output))?;
        let head = output.stream_position()?;
        io::copy(&mut old, &mut output)?;
        output.flush()?;
        drop(output);
        Ok((new.persist(&self.path)?, head))
    }
}
