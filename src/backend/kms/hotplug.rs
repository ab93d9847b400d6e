//! Probes connectors on another thread, and decides when to do so again.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::thread::{self, JoinHandle};

use rustix::event::{EventfdFlags, eventfd};

use super::card::{Card, Connector};
use crate::timing::{Span, Time};

const FIRST_RETRY_DELAY: Span = Span::from_millis(250);
const MAX_RETRY_DELAY: Span = Span::from_millis(8_000);

type Probed = io::Result<Vec<Connector>>;

/// A probe reads each monitor's EDID, which takes tens of milliseconds, and flips go on meanwhile.
pub struct Prober {
    card: Card,
    /// Readable when a probe has ended.
    done: Arc<OwnedFd>,
    running: Option<(JoinHandle<()>, Receiver<Probed>)>,
    /// When to start the next probe.
    due: Option<Time>,
    retry_delay: Span,
}

impl Prober {
    pub fn new(card: &Card) -> io::Result<Self> {
        let done = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        Ok(Self { card: card.clone(), done, running: None, due: None, retry_delay: FIRST_RETRY_DELAY })
    }

    /// Call when the connectors may have changed.
    pub fn request(&mut self, now: Time) {
        self.due = Some(now);
        self.retry_delay = FIRST_RETRY_DELAY;
    }

    /// Call when a connected monitor could not be enabled. A link may need several tries after it wakes.
    pub fn retry(&mut self, now: Time) {
        self.due = self.due.or(Some(now + self.retry_delay));
        self.retry_delay = MAX_RETRY_DELAY.min(self.retry_delay * 2);
    }

    pub fn cancel(&mut self) {
        self.due = None;
    }

    pub fn next_wakeup(&self) -> Option<Time> {
        self.due.filter(|_| self.running.is_none())
    }

    /// Returns the connectors if a probe has ended, and starts one that is due.
    pub fn poll(&mut self, now: Time) -> Option<Probed> {
        // The thread sends its result first, so a wake-up always finds it.
        let has_ended = self.running.is_some() && rustix::io::read(&*self.done, &mut [0; 8]).is_ok();
        let probed = self.running.take_if(|_| has_ended).and_then(|(_, result)| result.try_recv().ok());
        if self.next_wakeup().is_some_and(|due| due <= now) {
            self.due = None;
            let (card, done) = (self.card.clone(), self.done.clone());
            let (sender, result) = channel();
            let spawned = thread::Builder::new().name("probe".to_owned()).spawn(move || {
                let _ = sender.send(card.connectors(true));
                let _ = rustix::io::write(&*done, &1u64.to_ne_bytes());
            });
            match spawned {
                Ok(thread) => self.running = Some((thread, result)),
                Err(error) => return Some(Err(error)),
            }
        }
        probed
    }
}

impl AsFd for Prober {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.done.as_fd()
    }
}

/// The console is restored only when the thread has let go of the device.
impl Drop for Prober {
    fn drop(&mut self) {
        if let Some((thread, _)) = self.running.take() {
            let _ = thread.join();
        }
    }
}
