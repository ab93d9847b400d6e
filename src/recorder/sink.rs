//! Appends batches to the file, and keeps it readable when the disk fills up.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

use super::batch::{Batch, Gap};
use super::destination::Destination;
use super::tail::Tail;
use crate::record::{Entry, Header};
use crate::timing::Span;

pub struct Sink {
    pub destination: Destination,
    header: Vec<u8>,
    file: Option<File>,
    /// Of the whole lines in the file.
    length: u64,
    tail: Option<Tail>,
    gap: Gap,
    /// Part of a line went out and could not be taken back, so nothing more may follow it.
    broken: bool,
}

impl Sink {
    pub fn new(destination: Destination, header: &Header, keep_last: Option<Span>) -> io::Result<Self> {
        let mut line = Vec::new();
        Entry::Header(header.clone()).write_line(&mut line)?;
        let tail = keep_last.map(|keep| Tail::new(&destination.path, keep)).transpose()?;
        Ok(Self {
            destination,
            header: line,
            file: None,
            length: 0,
            tail,
            gap: Gap::default(),
            broken: false,
        })
    }

    /// Opens the file and writes the header, unless that has been done.
    pub fn begin(&mut self) -> io::Result<()> {
        if self.file.is_none() {
            self.file = Some(self.destination.open()?);
        }
        if self.length == 0 { self.append(&self.header.clone()) } else { Ok(()) }
    }

    fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        let file = self.file.as_mut().filter(|_| !self.broken).ok_or(io::ErrorKind::BrokenPipe)?;
        if let Err(error) = file.write_all(lines) {
            let mended = self.destination.is_regular()
                && file.set_len(self.length).and_then(|()| file.seek(SeekFrom::Start(self.length))).is_ok();
            self.broken = !mended;
            return Err(error);
        }
        self.length += lines.len() as u64;
        Ok(())
    }

    /// Writes the batch. If that fails, its entries are counted in a `Loss` once there is room again.
    pub fn write(&mut self, batch: Batch) -> io::Result<()> {
        let mend = std::mem::take(&mut self.gap).mend();
        let mended = self.begin().and_then(|()| self.append(&mend.lines));
        if mended.is_err() {
            self.gap = mend.gap;
        }
        let offset = self.length;
        if let Err(error) = mended.and_then(|()| self.append(&batch.lines)) {
            self.gap.extend(batch.gap);
            return Err(error);
        }
        if let Some(tail) = &mut self.tail {
            tail.mark(batch.time, offset);
        }
        Ok(())
    }

    /// Drops what is too old to keep. Until the end, that waits until there is enough to be worth a rewrite.
    pub fn trim(&mut self, at_the_end: bool) -> io::Result<()> {
        if let Some((file, length)) =
            self.tail.as_mut().map(|tail| tail.trim(at_the_end)).transpose()?.flatten()
        {
            (self.file, self.length) = (Some(file), length);
        }
        Ok(())
    }
}
