//! What the checks of the display need from a session, as a trait so that tests can run them on a fake device.

use serde::Serialize;

use crate::probe::client::{Presented, Result};
use crate::record::{Fallback, Header};
use crate::timing::{Msc, Span, Time};

/// How many frames a new window is given to appear, and the latch lead to settle.
const SETTLING_FRAMES: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Window {
    Plain,
    /// Its frames may tear.
    Tearing,
    /// It fills the output with dmabufs of a format that was suggested for scan-out.
    FullScreenDmabuf,
}

/// A session, as its one client and the kernel see it.
pub trait Subject {
    fn header(&self) -> &Header;
    /// The latest vblank of each CRTC that may be showing the output, read from the kernel and not from the session.
    fn read_counters(&mut self) -> Vec<(Msc, Time)>;
    fn now(&self) -> Time;
    fn sleep_until(&mut self, time: Time);
    /// Replaces the client's window.
    fn open(&mut self, window: Window) -> Result<()>;
    /// Commits a frame that is to be shown no sooner than `target`, and waits for its flip.
    fn present(&mut self, target: Option<Time>) -> Result<Presented>;
    /// Ends the session, and returns all its fallbacks.
    fn finish(self) -> Vec<Fallback>
    where
        Self: Sized;
}

/// One frame of a check, as the report lists it.
#[derive(Clone, Serialize)]
pub struct SeenFlip {
    pub commit: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<Time>,
    pub flip: Time,
    received: Time,
    seq: u64,
    refresh: Span,
    flags: u32,
    /// What `Subject::read_counters` gave just after the flip.
    pub counters: Vec<(Msc, Time)>,
}

/// One check's use of a session. It keeps every flip for the report.
pub struct Trial<'a> {
    pub subject: &'a mut dyn Subject,
    pub flips: &'a mut Vec<SeenFlip>,
}

impl Trial<'_> {
    /// Opens a window, lets it settle, and returns its latest flip.
    pub fn open(&mut self, window: Window) -> Result<Presented> {
        self.subject.open(window)?;
        for _ in 1..SETTLING_FRAMES {
            self.subject.present(None)?;
        }
        self.subject.present(None)
    }

    pub fn present(&mut self, target: Option<Time>) -> Result<Presented> {
        let commit = self.subject.now();
        let presented = self.subject.present(target)?;
        let Presented { time: flip, refresh, seq, flags, received } = presented;
        let counters = self.subject.read_counters();
        self.flips.push(SeenFlip {
            commit,
            target,
            flip,
            received,
            seq,
            refresh,
            flags: flags.bits(),
            counters,
        });
        Ok(presented)
    }
}
