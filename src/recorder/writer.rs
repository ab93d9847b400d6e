//! Writes the recording on a thread of its own, so that the summary and the HUD continue if the file stalls.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::batch::{Batch, LostEntries};
use super::sink::FileSink;
use crate::record::Entry;

/// How much may be queued for a stalled file: about two minutes of one surface at 60 Hz.
const MAX_BACKLOG_BYTES: usize = 4 << 20;
/// At the end of a session, writing is abandoned if it makes no progress for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(3);

/// How many entries did not reach the file, and why.
#[derive(Debug, Default)]
pub struct WriteOutcome {
    pub lost_entries: u64,
    pub error: Option<String>,
}

/// Shared with the writer's thread.
#[derive(Default)]
struct WriteProgress {
    backlog_bytes: AtomicUsize,
    written_entries: AtomicU64,
    first_error: OnceLock<String>,
}

pub struct Writer {
    batches: Sender<Batch>,
    /// Receives the sink when the thread ends.
    finished: Receiver<FileSink>,
    progress: Arc<WriteProgress>,
    sent_entries: u64,
    /// Entries that were dropped because the backlog was full.
    dropped_entries: u64,
    /// The dropped entries that no batch has accounted for yet.
    unreported: LostEntries,
    /// Lines are encoded here and then copied, because growing and shrinking a buffer for each batch
    /// fragments the heap without bound.
    scratch: Vec<u8>,
}

impl Writer {
    pub fn spawn(sink: FileSink) -> io::Result<Self> {
        let (batches, batch_receiver) = mpsc::channel();
        let (finished_sender, finished) = mpsc::channel();
        let progress = Arc::<WriteProgress>::default();
        let thread_progress = progress.clone();
        super::spawn_without_signals("flipscope-write", move || {
            let sink = write_batches(sink, &batch_receiver, &thread_progress);
            let _ = finished_sender.send(sink);
        })?;
        Ok(Self {
            batches,
            finished,
            progress,
            sent_entries: 0,
            dropped_entries: 0,
            unreported: LostEntries::default(),
            scratch: Vec::new(),
        })
    }

    pub fn write(&mut self, entries: &[Entry]) {
        let is_stalled = self.progress.backlog_bytes.load(SeqCst) > MAX_BACKLOG_BYTES;
        let mut batch =
            if is_stalled { Batch::default() } else { std::mem::take(&mut self.unreported).into_batch() };
        self.scratch.clone_from(&batch.lines);
        batch.lines = std::mem::take(&mut self.scratch);
        entries.iter().for_each(|entry| batch.push(entry));
        self.scratch = std::mem::take(&mut batch.lines);
        if is_stalled {
            self.dropped_entries += batch.if_lost.count;
            self.unreported.extend(batch.if_lost);
        } else {
            self.send(Batch { lines: self.scratch.clone(), ..batch });
        }
    }

    fn send(&mut self, batch: Batch) {
        self.sent_entries += batch.if_lost.count;
        self.progress.backlog_bytes.fetch_add(batch.lines.len(), SeqCst);
        let _ = self.batches.send(batch);
    }

    /// Whether an entry has been dropped or a write has failed.
    pub fn is_failing(&self) -> bool {
        self.dropped_entries > 0 || self.progress.first_error.get().is_some()
    }

    /// Writes `last` and waits until everything has reached the file, or writing has stalled.
    pub fn finish(mut self, last: &Entry) -> WriteOutcome {
        let mut batch = std::mem::take(&mut self.unreported).into_batch();
        batch.push(last);
        self.send(batch);
        drop(self.batches);
        let thread_ended = wait_for_thread(&self.finished, &self.progress);
        let stall = (!thread_ended || self.dropped_entries > 0).then(|| "writing to it stalled".to_owned());
        let unwritten = self.sent_entries - self.progress.written_entries.load(SeqCst);
        WriteOutcome {
            lost_entries: (unwritten + self.dropped_entries).min(self.sent_entries),
            error: self.progress.first_error.get().cloned().or(stall),
        }
    }

    /// Removes the file if it was created for this session.
    pub fn discard(self) {
        drop(self.batches);
        if let Ok(sink) = self.finished.recv_timeout(STALL_TIMEOUT) {
            sink.destination.remove_if_created();
        }
    }
}

/// Returns false if the thread has stopped making progress instead of ending.
fn wait_for_thread(finished: &Receiver<FileSink>, progress: &WriteProgress) -> bool {
    let mut previous_backlog = usize::MAX;
    while let Err(RecvTimeoutError::Timeout) = finished.recv_timeout(STALL_TIMEOUT) {
        let backlog = progress.backlog_bytes.load(SeqCst);
        // With no backlog the thread is busy with the final trim, which is worth waiting for.
        if backlog > 0 && backlog == previous_backlog {
            return false;
        }
        previous_backlog = backlog;
    }
    true
}

/// The writer's thread.
fn write_batches(mut sink: FileSink, batches: &Receiver<Batch>, progress: &WriteProgress) -> FileSink {
    let record_error = |error: io::Error| _ = progress.first_error.set(error.to_string());
    for batch in batches {
        let bytes = batch.lines.len();
        let entries = batch.if_lost.count;
        match sink.write(batch) {
            Ok(()) => _ = progress.written_entries.fetch_add(entries, SeqCst),
            Err(error) => record_error(error),
        }
        progress.backlog_bytes.fetch_sub(bytes, SeqCst);
        sink.trim().unwrap_or_else(record_error);
    }
    sink.finish().unwrap_or_else(record_error);
    sink
}
