//! Appends batches to the recording, and keeps it readable when the disk fills up.

use std::io;

use super::batch::{Batch, LostEntries};
use super::destination::Destination;
use super::line_file::LineFile;
use super::trimmer::Trimmer;
use crate::record::{Entry, Header};
use crate::timing::Span;

pub struct FileSink {
    pub destination: Destination,
    header_line: Vec<u8>,
    file: Option<LineFile>,
    trimmer: Option<Trimmer>,
    /// Entries whose write failed, and that no `Loss` entry in the file counts yet.
    lost: LostEntries,
}

impl FileSink {
    pub fn new(destination: Destination, header: &Header, keep_last: Option<Span>) -> io::Result<Self> {
        let mut header_line = Vec::new();
        Entry::Header(header.clone()).write_line(&mut header_line)?;
        let trimmer = keep_last.map(|keep| Trimmer::new(&destination.path, keep)).transpose()?;
        Ok(Self { destination, header_line, file: None, trimmer, lost: LostEntries::default() })
    }

    /// Opens the file and writes the header, unless that has been done.
    pub fn ensure_open(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(self.destination.open_for_lines()?),
        };
        if file.length() == 0 { file.append(&self.header_line) } else { Ok(()) }
    }

    /// Writes the batch. If that fails, its entries are counted in a `Loss` entry once there is space again.
    pub fn write(&mut self, batch: Batch) -> io::Result<()> {
        let result = self.write_loss().and_then(|()| self.write_lines(&batch));
        if result.is_err() {
            self.lost.extend(batch.if_lost);
        }
        result
    }

    /// Accounts in the file for the entries of earlier failed writes.
    fn write_loss(&mut self) -> io::Result<()> {
        self.ensure_open()?;
        let batch = std::mem::take(&mut self.lost).into_batch();
        let result = opened(&mut self.file)?.append(&batch.lines);
        if result.is_err() {
            self.lost = batch.if_lost;
        }
        result
    }

    fn write_lines(&mut self, batch: &Batch) -> io::Result<()> {
        let file = opened(&mut self.file)?;
        match &mut self.trimmer {
            Some(trimmer) => trimmer.append(file, batch),
            None => file.append(&batch.lines),
        }
    }

    /// Drops what is older than `--keep-last`, if that is worth a rewrite.
    pub fn trim(&mut self) -> io::Result<()> {
        let Some((trimmer, file)) = self.trimmer.as_mut().zip(self.file.as_mut()) else { return Ok(()) };
        trimmer.trim(file, false)
    }

    /// Drops all that is older than `--keep-last`, and completes the file.
    pub fn finish(&mut self) -> io::Result<()> {
        let Some(file) = &mut self.file else { return Ok(()) };
        let trimmed = self.trimmer.as_mut().map_or(Ok(()), |trimmer| trimmer.trim(file, true));
        trimmed.and(file.end_frame())
    }
}

fn opened(file: &mut Option<LineFile>) -> io::Result<&mut LineFile> {
    file.as_mut().ok_or(io::ErrorKind::BrokenPipe.into())
}
