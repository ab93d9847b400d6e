//! The thread that may block on the file, so that the summary and the HUD go on when it stalls.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::batch::{Batch, Gap};
use super::sink::Sink;
use crate::record::Entry;

/// How much may wait for a stalled file: about two minutes of one surface at 60 Hz.
const MOST_BACKLOG: usize = 4 << 20;
/// At the end, a file that takes nothing for this long is given up.
const PATIENCE: Duration = Duration::from_secs(3);

/// What did not reach the file, and why.
#[derive(Debug, Default)]
pub struct Shortfall {
    pub entries: u64,
    pub reason: Option<String>,
}

#[derive(Default)]
struct Progress {
    backlog: AtomicUsize,
    written: AtomicU64,
    error: OnceLock<String>,
}

pub struct Writer {
    batches: Sender<Batch>,
    /// Gives the sink back when the thread ends.
    done: Receiver<Sink>,
    progress: Arc<Progress>,
    sent: u64,
    gap: Gap,
    dropped: u64,
    /// Lines are encoded here and copied out: growing and shrinking each batch fragments the heap without end.
    scratch: Vec<u8>,
}

impl Writer {
    pub fn spawn(sink: Sink) -> io::Result<Self> {
        let ((batches, waiting), (finished, done)) = (mpsc::channel(), mpsc::channel());
        let progress = Arc::<Progress>::default();
        let shared = progress.clone();
        super::spawn("flipscope-write", move || _ = finished.send(drain(sink, &waiting, &shared)))?;
        Ok(Self { batches, done, progress, sent: 0, gap: Gap::default(), dropped: 0, scratch: Vec::new() })
    }

    pub fn write(&mut self, entries: &[Entry]) {
        let stalled = self.progress.backlog.load(SeqCst) > MOST_BACKLOG;
        let mut batch = if stalled { Batch::default() } else { std::mem::take(&mut self.gap).mend() };
        self.scratch.clone_from(&batch.lines);
        batch.lines = std::mem::take(&mut self.scratch);
        entries.iter().for_each(|entry| batch.push(entry));
        let exact = if stalled { Vec::new() } else { batch.lines.clone() };
        self.scratch = std::mem::replace(&mut batch.lines, exact);
        if stalled {
            self.dropped += batch.gap.entries;
            self.gap.extend(batch.gap);
        } else {
            self.send(batch);
        }
    }

    fn send(&mut self, batch: Batch) {
        self.sent += batch.gap.entries;
        self.progress.backlog.fetch_add(batch.lines.len(), SeqCst);
        let _ = self.batches.send(batch);
    }

    /// Whether anything has gone missing so far.
    pub fn is_failing(&self) -> bool {
        self.dropped > 0 || self.progress.error.get().is_some()
    }

    /// Writes `last` and waits for the file to take it all.
    pub fn finish(mut self, last: &Entry) -> Shortfall {
        let mut batch = std::mem::take(&mut self.gap).mend();
        batch.push(last);
        self.send(batch);
        drop(self.batches);
        let mut backlog = usize::MAX;
        let stalled = loop {
            match self.done.recv_timeout(PATIENCE) {
                Err(RecvTimeoutError::Timeout) => {}
                _ => break false,
            }
            // With no backlog, the thread is busy with the last trim, which is worth the wait.
            let now = self.progress.backlog.load(SeqCst);
            if now > 0 && now == std::mem::replace(&mut backlog, now) {
                break true;
            }
        };
        let stall = (stalled || self.dropped > 0).then(|| "writing to it stalled".to_owned());
        let unwritten = self.sent - self.progress.written.load(SeqCst);
        Shortfall {
            entries: (unwritten + self.dropped).min(self.sent),
            reason: self.progress.error.get().cloned().or(stall),
        }
    }

    /// Removes the file if it was made for this session.
    pub fn discard(self) {
        drop(self.batches);
        if let Ok(sink) = self.done.recv_timeout(PATIENCE) {
            sink.destination.discard();
        }
    }
}

fn drain(mut sink: Sink, batches: &Receiver<Batch>, progress: &Progress) -> Sink {
    let note = |result: io::Result<()>| result.map_err(|error| progress.error.set(error.to_string())).is_ok();
    for batch in batches {
        let (bytes, entries) = (batch.lines.len(), batch.gap.entries);
        if note(sink.write(batch)) {
            progress.written.fetch_add(entries, SeqCst);
        }
        progress.backlog.fetch_sub(bytes, SeqCst);
        note(sink.trim(false));
    }
    note(sink.trim(true));
    sink
}
