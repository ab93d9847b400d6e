//! Implements `--keep-last`. The file is appended to as usual and periodically replaced by its newer part, so
//! that it is a valid recording at every moment and none of it is held in memory.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use super::descriptions::Descriptions;
use crate::record::FRAME_PREFIX;
use crate::timing::{Span, Time};

/// Except at the end, a rewrite drops at least this much, or a short `--keep-last` would rewrite the file for
/// every batch.
const MIN_TRIM: Span = Span::from_millis(1_000);

struct BatchPosition {
    end_time: Time,
    /// Where the batch begins in the file.
    offset: u64,
}

pub struct Trimmer {
    path: PathBuf,
    keep: Span,
    /// The batches in the file, oldest first.
    batches: VecDeque<BatchPosition>,
}

impl Trimmer {
    pub fn new(path: &Path, keep: Span) -> io::Result<Self> {
        Ok(Self { path: path.canonicalize()?, keep, batches: VecDeque::new() })
    }

    pub fn add_batch(&mut self, end_time: Time, offset: u64) {
        // A batch without frames has no time of its own, so it counts as part of the previous one.
        if self.batches.back().is_none_or(|last| end_time > last.end_time) {
            self.batches.push_back(BatchPosition { end_time, offset });
        }
    }

    /// Returns the new file and its length, if the file was rewritten.
    pub fn trim(&mut self, is_final: bool) -> io::Result<Option<(File, u64)>> {
        let Some((oldest, newest)) = self.batches.front().zip(self.batches.back()) else { return Ok(None) };
        let keep_from = newest.end_time - self.keep;
        let expired = keep_from - oldest.end_time;
        let is_worth_rewriting =
            if is_final { expired > Span::ZERO } else { expired >= self.keep.max(MIN_TRIM) };
        if !is_worth_rewriting {
            return Ok(None);
        }
        // The positions are dropped before the rewrite, so that a failed one is not retried at once.
        self.batches.drain(..self.batches.partition_point(|batch| batch.end_time < keep_from));
        let old_offset = self.batches[0].offset;
        let (mut file, new_offset) = self.rewrite(old_offset)?;
        for batch in &mut self.batches {
            batch.offset = batch.offset - old_offset + new_offset;
        }
        let length = file.stream_position()?;
        Ok(Some((file, length)))
    }

    /// Replaces the file by its header, the descriptions that apply at `offset`, and everything from `offset`
    /// on. Returns the new file and where that last part begins in it.
    fn rewrite(&self, offset: u64) -> io::Result<(File, u64)> {
        let mut old = BufReader::new(File::open(&self.path)?);
        let folder = self.path.parent().unwrap_or(Path::new("/"));
        let new = tempfile::Builder::new().prefix(".flipscope-").tempfile_in(folder)?;
        new.as_file().set_permissions(old.get_ref().metadata()?.permissions())?;
        let mut output = BufWriter::new(new.as_file());

        let mut expired = old.by_ref().take(offset);
        let mut header_line = Vec::new();
        expired.read_until(b'\n', &mut header_line)?;
        output.write_all(&header_line)?;
        read_descriptions(expired)?.entries().try_for_each(|entry| entry.write_line(&mut output))?;
        let new_offset = output.stream_position()?;
        io::copy(&mut old, &mut output)?;
        output.flush()?;
        drop(output);
        Ok((new.persist(&self.path)?, new_offset))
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
