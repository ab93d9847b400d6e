//! Appends batches to the recording, and keeps it readable when the disk fills up.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

use super::batch::{Batch, LostEntries};
use super::destination::Destination;
use super::trimmer::Trimmer;
use crate::record::{Entry, Header};
use crate::timing::Span;

pub struct FileSink {
    pub destination: Destination,
    header_line: Vec<u8>,
    file: Option<File>,
    /// The number of bytes in the file's complete lines.
    file_length: u64,
    trimmer: Option<Trimmer>,
    /// Entries whose write failed, and that no `Loss` entry in the file counts yet.
    lost: LostEntries,
    /// A failed write could not be undone, so nothing may be written after what could be part of a line.
    has_partial_line: bool,
}

impl FileSink {
    pub fn new(destination: Destination, header: &Header, keep_last: Option<Span>) -> io::Result<Self> {
        let mut header_line = Vec::new();
        Entry::Header(header.clone()).write_line(&mut header_line)?;
        let trimmer = keep_last.map(|keep| Trimmer::new(&destination.path, keep)).transpose()?;
        Ok(Self {
            destination,
            header_line,
            file: None,
            file_length: 0,
            trimmer,
            lost: LostEntries::default(),
            has_partial_line: false,
        })
    }

    /// Opens the file and writes the header, unless that has been done.
    pub fn ensure_open(&mut self) -> io::Result<()> {
        if self.file.is_none() {
            self.file = Some(self.destination.open()?);
        }
        if self.file_length == 0 { self.append(&self.header_line.clone()) } else { Ok(()) }
    }

    fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        let file = self.file.as_mut().filter(|_| !self.has_partial_line).ok_or(io::ErrorKind::BrokenPipe)?;
        if let Err(error) = file.write_all(lines) {
            self.has_partial_line = if self.destination.is_regular_file() {
                truncate(file, self.file_length).is_err()
            } else {
                true
            };
            return Err(error);
        }
        self.file_length += lines.len() as u64;
        Ok(())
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
        let result = self.append(&batch.lines);
        if result.is_err() {
            self.lost = batch.if_lost;
        }
        result
    }

    fn write_lines(&mut self, batch: &Batch) -> io::Result<()> {
        let offset = self.file_length;
        self.append(&batch.lines)?;
        if let Some(trimmer) = &mut self.trimmer {
            trimmer.add_batch(batch.end_time, offset);
        }
        Ok(())
    }

    /// Drops what is older than `--keep-last`. Unless `is_final`, only if that is worth a rewrite.
    pub fn trim(&mut self, is_final: bool) -> io::Result<()> {
        let Some(trimmer) = &mut self.trimmer else { return Ok(()) };
        if let Some((file, length)) = trimmer.trim(is_final)? {
            self.file = Some(file);
            self.file_length = length;
        }
        Ok(())
    }
}

fn truncate(file: &mut File, length: u64) -> io::Result<()> {
    file.set_len(length)?;
    file.seek(SeekFrom::Start(length))?;
    Ok(())
}
