//! Implements `--keep-last`. The file is appended to as usual and periodically replaced by its newer part, so
//! that it is a valid recording at every moment and none of it is held in memory.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use super::batch::Batch;
use super::descriptions::Descriptions;
use super::line_file::{Compression, LineFile};
use crate::record::FRAME_PREFIX;
use crate::timing::{Span, Time};

/// Except at the end, a rewrite drops at least this much, or a short `--keep-last` would rewrite the file for
/// every batch.
const MIN_TRIM: Span = Span::from_millis(1_000);

/// Batches that are dropped together.
struct Segment {
    /// The end times of its first and last batches.
    first_time: Time,
    last_time: Time,
    /// Where it begins in the file.
    offset: u64,
}

pub struct Trimmer {
    path: PathBuf,
    compression: Compression,
    keep: Span,
    /// Oldest first.
    segments: VecDeque<Segment>,
}

impl Trimmer {
    pub fn new(path: &Path, keep: Span) -> io::Result<Self> {
        Ok(Self {
            path: path.canonicalize()?,
            compression: Compression::of(path),
            keep,
            segments: VecDeque::new(),
        })
    }

    pub fn append(&mut self, file: &mut LineFile, batch: &Batch) -> io::Result<()> {
        // Each segment is compressed on its own, and a short one compresses badly.
        let min_duration = if self.compression == Compression::None { Span::ZERO } else { self.keep / 10 };
        let time = batch.end_time;
        // A batch without frames has no time of its own, so it counts as part of the previous one.
        if let Some(last) = self.segments.back_mut().filter(|last| time <= last.first_time + min_duration) {
            file.append(&batch.lines)?;
            last.last_time = last.last_time.max(time);
        } else {
            file.end_frame()?;
            let offset = file.length();
            file.append(&batch.lines)?;
            self.segments.push_back(Segment { first_time: time, last_time: time, offset });
        }
        Ok(())
    }

    /// Unless `is_final`, it rewrites the file only if that drops enough.
    pub fn trim(&mut self, file: &mut LineFile, is_final: bool) -> io::Result<()> {
        let Some((oldest, newest)) = self.segments.front().zip(self.segments.back()) else { return Ok(()) };
        let keep_from = newest.last_time - self.keep;
        let expired = keep_from - oldest.last_time;
        let is_worth_rewriting =
            if is_final { expired > Span::ZERO } else { expired >= self.keep.max(MIN_TRIM) };
        if !is_worth_rewriting {
            return Ok(());
        }
        // The segments are dropped before the rewrite, so that a failed one is not retried at once.
        self.segments.drain(..self.segments.partition_point(|segment| segment.last_time < keep_from));
        let old_offset = self.segments[0].offset;
        let (new_file, new_offset) = self.rewrite(old_offset)?;
        for segment in &mut self.segments {
            segment.offset = segment.offset - old_offset + new_offset;
        }
        file.move_to(new_file)
    }

    /// Replaces the file by its header, the descriptions that apply at `offset`, and everything from `offset`
    /// on. Returns the new file and where that last part begins in it.
    fn rewrite(&self, offset: u64) -> io::Result<(File, u64)> {
        let mut old = File::open(&self.path)?;
        let folder = self.path.parent().unwrap_or(Path::new("/"));
        let mut new = tempfile::Builder::new().prefix(".flipscope-").tempfile_in(folder)?;
        new.as_file().set_permissions(old.metadata()?.permissions())?;

        let mut lines = Vec::new();
        let mut expired = self.compression.reader(BufReader::new((&old).take(offset)))?;
        expired.read_until(b'\n', &mut lines)?;
        read_descriptions(expired)?.entries().try_for_each(|entry| entry.write_line(&mut lines))?;
        let mut beginning = LineFile::new(new.as_file().try_clone()?, self.compression, false);
        beginning.append(&lines)?;
        beginning.end_frame()?;
        io::copy(&mut old, new.as_file_mut())?;
        Ok((new.persist(&self.path)?, beginning.length()))
    }
}

fn read_descriptions(mut input: impl BufRead) -> io::Result<Descriptions> {
    let mut descriptions = Descriptions::default();
    let mut line = Vec::new();
    loop {
        line.clear();
        input.read_until(b'\n', &mut line)?;
        if line.is_empty() {
            return Ok(descriptions);
        }
        if !line.starts_with(FRAME_PREFIX.as_bytes()) {
            descriptions.update(&serde_json::from_slice(&line)?);
        }
    }
}
