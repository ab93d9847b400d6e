//! Records a live session without disturbing it.
//!
//! The compositor's thread only pushes entries to an [`EntryQueue`]. The recorder's thread drains it a few
//! times a second, updates the summary, draws the status line and the HUD, and passes the entries to a
//! [`Writer`].

mod batch;
mod descriptions;
mod destination;
mod entry_queue;
mod line_file;
mod sink;
#[cfg(test)]
mod tests;
mod trimmer;
mod writer;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::{self, JoinHandle, Thread};

use anyhow::anyhow;
pub use destination::{Destination, RecordingFile, cannot_write};
pub use writer::WriteOutcome;

use self::entry_queue::EntryQueue;
use self::sink::FileSink;
use self::writer::Writer;
use crate::hud::{HudPicture, LiveStats, StatusLine};
use crate::record::{End, Entry, Header};
use crate::report::{Summariser, Summary};
use crate::scheduler::commit_worker::RecorderWakeup;
use crate::sys::now;
use crate::timing::{Span, Time};

/// Limits redrawing when a high rate of entries wakes the recorder often.
const MIN_REDRAW_INTERVAL: Span = Span::from_millis(100);
/// An [`EvidenceSink`] blocks while this many of its entries wait.
const MAX_WAITING_EVIDENCE: usize = 256;

/// Shared between the compositor's thread and the recorder's.
struct Shared {
    queue: EntryQueue,
    stop: AtomicBool,
    hud_enabled: AtomicBool,
    hud_picture: Mutex<Option<HudPicture>>,
    hud_notify: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

pub struct Recorder {
    path: PathBuf,
    shared: Arc<Shared>,
    evidence: SyncSender<Entry>,
    thread: JoinHandle<(Summariser, Writer)>,
}

pub struct FinishedRecording {
    pub path: PathBuf,
    pub summary: Summary,
    pub write_outcome: WriteOutcome,
}

impl Recorder {
    pub fn start(destination: Destination, header: &Header, keep_last: Option<Span>) -> anyhow::Result<Self> {
        let path = destination.path.clone();
        let mut sink =
            FileSink::new(destination, header, keep_last).map_err(|error| cannot_write(&path, &error))?;
        let opened = if sink.destination.should_defer_open() { Ok(()) } else { sink.ensure_open() };
        if let Err(error) = opened {
            sink.destination.remove_if_created();
            return Err(cannot_write(&path, &error));
        }
        let shared = Arc::new(Shared {
            queue: EntryQueue::new(),
            stop: AtomicBool::new(false),
            hud_enabled: AtomicBool::new(false),
            hud_picture: Mutex::new(None),
            hud_notify: OnceLock::new(),
        });
        let thread_shared = shared.clone();
        let summariser = Summariser::new(header);
        let (evidence, waiting_evidence) = sync_channel(MAX_WAITING_EVIDENCE);
        let thread = Writer::spawn(sink)
            .and_then(|writer| {
                spawn_without_signals("flipscope-rec", move || {
                    process_entries(&thread_shared, &waiting_evidence, summariser, writer)
                })
            })
            .map_err(|error| anyhow!("cannot start the recorder's threads: {error}; raise `ulimit -u`"))?;
        Ok(Self { path, shared, evidence, thread })
    }

    /// Never blocks or allocates. It makes a system call only to wake the recorder, after an idle period or
    /// when many entries are waiting.
    pub fn record(&mut self, entry: Entry) {
        let needs_wake = self.shared.queue.push(entry);
        if needs_wake {
            self.thread.thread().unpark();
        }
    }

    pub fn evidence_sink(&self) -> EvidenceSink {
        EvidenceSink { entries: self.evidence.clone(), thread: self.thread.thread().clone() }
    }

    pub fn hud(&self) -> HudFeed {
        HudFeed { shared: self.shared.clone(), thread: self.thread.thread().clone() }
    }

    fn stop(self) -> anyhow::Result<(PathBuf, Summariser, Writer)> {
        self.shared.stop.store(true, SeqCst);
        self.thread.thread().unpark();
        let (summariser, writer) =
            self.thread.join().map_err(|_| anyhow!("the recorder's thread crashed"))?;
        Ok((self.path, summariser, writer))
    }

    /// For a session that never started. Removes the file only if it was created for this session.
    pub fn discard(self) {
        if let Ok((_, _, writer)) = self.stop() {
            writer.discard();
        }
    }

    pub fn finish(self, time: Time) -> anyhow::Result<FinishedRecording> {
        let (path, summariser, writer) = self.stop()?;
        Ok(FinishedRecording {
            path,
            summary: summariser.finish(),
            write_outcome: writer.finish(&Entry::End(End { time })),
        })
    }
}

/// Takes entries from threads other than the compositor's, which must never wait for one of them. An entry is
/// recorded ahead of every frame that completes after it.
#[derive(Clone)]
pub struct EvidenceSink {
    entries: SyncSender<Entry>,
    thread: Thread,
}

impl EvidenceSink {
    pub fn record(&self, entry: Entry) {
        if let Err(TrySendError::Full(entry)) = self.entries.try_send(entry) {
            self.thread.unpark();
            let _ = self.entries.send(entry);
        }
    }
}

/// The compositor's handle for receiving HUD pictures. None of its methods blocks.
#[derive(Clone)]
pub struct HudFeed {
    shared: Arc<Shared>,
    thread: Thread,
}

impl HudFeed {
    pub fn set_enabled(&self, enabled: bool) {
        self.shared.hud_enabled.store(enabled, SeqCst);
        self.thread.unpark();
    }

    /// Sets a callback that runs on the recorder's thread after each new picture. It can be set only once.
    pub fn on_picture(&self, notify: impl Fn() + Send + Sync + 'static) {
        let _ = self.shared.hud_notify.set(Box::new(notify));
    }

    /// The newest picture, unless it has been taken already.
    pub fn take(&self) -> Option<HudPicture> {
        let picture = self.shared.hud_picture.try_lock().ok()?.take();
        picture.filter(|_| self.shared.hud_enabled.load(SeqCst))
    }
}

/// Starts a thread with all signals blocked, so that exceeding `ulimit -f` fails the write instead of killing
/// the process with SIGXFSZ.
fn spawn_without_signals<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    thread::Builder::new().name(name.to_owned()).spawn(|| {
        let mut signals = std::mem::MaybeUninit::uninit();
        // SAFETY: `sigfillset` initialises the set before it is read, and the old mask may be null.
        unsafe {
            libc::sigfillset(signals.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_BLOCK, signals.as_ptr(), std::ptr::null_mut());
        }
        work()
    })
}

/// The recorder's thread.
fn process_entries(
    shared: &Shared,
    evidence: &Receiver<Entry>,
    mut summariser: Summariser,
    mut writer: Writer,
) -> (Summariser, Writer) {
    let mut stats = LiveStats::default();
    let mut status_line = StatusLine::on_terminal();
    let mut wakeup = RecorderWakeup::default();
    let mut last_drawn = now();
    loop {
        let stopping = shared.stop.load(SeqCst);
        let mut process = |entries: &[Entry]| {
            writer.write(entries);
            for entry in entries {
                let analysis = summariser.push(entry);
                if let (Entry::Frame(frame), Some(analysis)) = (entry, analysis) {
                    if !summariser.is_auxiliary(frame.surface) {
                        stats.push(frame, &analysis);
                    }
                    wakeup.observe(frame);
                }
            }
        };
        let take_evidence =
            || Some(Vec::from_iter(evidence.try_iter())).filter(|entries| !entries.is_empty());
        let busy = shared.queue.drain(|entries| {
            take_evidence().inspect(|evidence| process(evidence));
            process(entries);
        });
        if stopping || !busy {
            take_evidence().inspect(|evidence| process(evidence));
        }
        if stopping {
            return (summariser, writer);
        }
        if !busy || now() - last_drawn >= MIN_REDRAW_INTERVAL {
            last_drawn = now();
            if let Some(status_line) = &mut status_line {
                status_line.draw(&stats, writer.is_failing());
            }
            if shared.hud_enabled.load(SeqCst) {
                let picture = HudPicture::draw(&stats);
                *shared.hud_picture.lock().unwrap_or_else(PoisonError::into_inner) = Some(picture);
                if let Some(notify) = shared.hud_notify.get() {
                    notify();
                }
            }
        }
        if busy { thread::park_timeout(wakeup.sleep_duration(now()).into()) } else { thread::park() }
    }
}
