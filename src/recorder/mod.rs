//! Records a live session without disturbing it.
//!
//! The flip path only drops entries into an [`Inbox`]. The recorder's thread empties it a few times a
//! second, summarises, draws the status line and the HUD, and passes encoded lines on to a [`Writer`].

mod batch;
mod context;
mod destination;
mod inbox;
mod rest;
mod sink;
mod tail;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::{self, JoinHandle, Thread};

use anyhow::anyhow;
pub use destination::{Destination, RecordingFile, cannot_write};
pub use writer::Shortfall;

use self::inbox::Inbox;
use self::rest::Rest;
use self::sink::Sink;
use self::writer::Writer;
use crate::hud::{HudPicture, Live, StatusLine};
use crate::record::{End, Entry, Header};
use crate::report::{Summariser, Summary};
use crate::sys::now;
use crate::timing::{Span, Time};

/// Under a flood the recorder wakes more often than is worth drawing.
const LEAST_REDRAW: Span = Span::from_millis(100);

struct Shared {
    inbox: Inbox,
    stop: AtomicBool,
    hud_on: AtomicBool,
    hud_picture: Mutex<Option<HudPicture>>,
    hud_notify: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

pub struct Recorder {
    path: PathBuf,
    shared: Arc<Shared>,
    thread: JoinHandle<(Summariser, Writer)>,
}

/// How a recording ended.
pub struct Recorded {
    pub path: PathBuf,
    pub summary: Summary,
    pub shortfall: Shortfall,
}

impl Recorder {
    pub fn start(destination: Destination, header: &Header, keep_last: Option<Span>) -> anyhow::Result<Self> {
        let path = destination.path.clone();
        let mut sink =
            Sink::new(destination, header, keep_last).map_err(|error| cannot_write(&path, &error))?;
        if !sink.destination.is_delicate()
            && let Err(error) = sink.begin()
        {
            sink.destination.discard();
            return Err(cannot_write(&path, &error));
        }
        let shared = Arc::new(Shared {
            inbox: Inbox::new(),
            stop: AtomicBool::new(false),
            hud_on: AtomicBool::new(false),
            hud_picture: Mutex::new(None),
            hud_notify: OnceLock::new(),
        });
        let (theirs, summariser) = (shared.clone(), Summariser::new(header));
        let thread = Writer::spawn(sink)
            .and_then(|writer| spawn("flipscope-rec", move || follow(&theirs, summariser, writer)))
            .map_err(|error| anyhow!("cannot start the recorder's threads: {error}; raise `ulimit -u`"))?;
        Ok(Self { path, shared, thread })
    }

    /// Never blocks or allocates. Only the first entry after a lull, or a flood, costs a system call.
    pub fn record(&mut self, entry: Entry) {
        if self.shared.inbox.put(entry) {
            self.thread.thread().unpark();
        }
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

    /// For a session that never began. A file that was made for it is removed, and one that was there is kept.
    pub fn discard(self) {
        if let Ok((_, _, writer)) = self.stop() {
            writer.discard();
        }
    }

    pub fn finish(self, time: Time) -> anyhow::Result<Recorded> {
        let (path, summariser, writer) = self.stop()?;
        Ok(Recorded {
            path,
            summary: summariser.finish(),
            shortfall: writer.finish(&Entry::End(End { time })),
        })
    }
}

/// The compositor's end of the HUD. Nothing here blocks.
#[derive(Clone)]
pub struct HudFeed {
    shared: Arc<Shared>,
    thread: Thread,
}

impl HudFeed {
    pub fn set_enabled(&self, on: bool) {
        self.shared.hud_on.store(on, SeqCst);
        self.thread.unpark();
    }

    /// Has `notify` called, on the recorder's thread, after each new picture. Only the first call counts.
    pub fn on_picture(&self, notify: impl Fn() + Send + Sync + 'static) {
        let _ = self.shared.hud_notify.set(Box::new(notify));
    }

    /// The newest picture, unless it has been taken already.
    pub fn take(&self) -> Option<HudPicture> {
        self.shared.hud_picture.try_lock().ok()?.take().filter(|_| self.shared.hud_on.load(SeqCst))
    }
}

/// Starts a thread that takes no signals. Going past `ulimit -f` is then a failed write, not a death.
fn spawn<T: Send + 'static>(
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
fn follow(shared: &Shared, mut summariser: Summariser, mut writer: Writer) -> (Summariser, Writer) {
    let (mut live, mut status) = (Live::default(), StatusLine::on_terminal());
    let (mut rest, mut drawn) = (Rest::default(), now());
    loop {
        let stopping = shared.stop.load(SeqCst);
        let busy = shared.inbox.take(|entries| {
            writer.write(entries);
            for entry in entries {
                if let (Some(judgement), Entry::Frame(frame)) = (summariser.push(entry), entry) {
                    live.push(frame, &judgement);
                    rest.follow(frame);
                }
            }
        });
        if stopping {
            return (summariser, writer);
        }
        if !busy || now() - drawn >= LEAST_REDRAW {
            drawn = now();
            status.iter_mut().for_each(|status| status.draw(&live, writer.is_failing()));
            if shared.hud_on.load(SeqCst) {
                let picture = HudPicture::draw(&live);
                *shared.hud_picture.lock().unwrap_or_else(PoisonError::into_inner) = Some(picture);
                shared.hud_notify.get().into_iter().for_each(|notify| notify());
            }
        }
        if busy { thread::park_timeout(rest.length(now()).into()) } else { thread::park() }
    }
}
