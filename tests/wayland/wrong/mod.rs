//! A toy compositor that draws nothing, and keeps every timing rule but the one that it is told to break.

mod output;
mod requests;

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use wayland_server::{Display, ListeningSocket};

use output::Output;
pub use output::{LEAD, PERIOD};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    AnswersLateAfterIdle,
    PresentsOneFeedback,
    ForgetsPendingFeedback,
    PresentsReplaced,
    DiscardsOnlyForFeedback,
    EmptyCommitDiscards,
    NeedsDamage,
    CreditsEarlierFlip,
    PresentsHidden,
    PredictsFlips,
    CountsFrames,
    RoundsRefresh,
    GivesRefreshWhileVariable,
    ClaimsHardwareClock,
    ClaimsVsyncWhenTorn,
    ToleratesEarly,
    ComparesTargetWithNow,
    NeverArmsTimer,
    Overtakes,
    CancelsWithTimer,
    WrapsSeconds,
    IgnoresBarrier,
    WaitSetsBarrier,
    ForgetsEmptyFeedback,
    SubsurfaceWaits,
    HiddenStalls,
    RaisesNoErrors,
    BlamesSurface,
    OffersNoTiming,
    /// Stops serving everybody at the first fifo object.
    HangsOnFifo,
    DisconnectsOnFifo,
}

/// Serves until it is dropped.
pub struct WrongCompositor {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl WrongCompositor {
    pub fn start(socket: &Path, fault: Fault) -> Self {
        let listener = ListeningSocket::bind_absolute(socket.to_owned()).unwrap();
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        Self { stop, thread: Some(std::thread::spawn(move || serve(&listener, fault, &stopped))) }
    }
}

impl Drop for WrongCompositor {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().unwrap().join().unwrap();
    }
}

fn serve(listener: &ListeningSocket, fault: Fault, stop: &AtomicBool) {
    let mut display = Display::<Output>::new().unwrap();
    let mut output = Output::new(fault);
    requests::offer(&display.handle(), fault);
    while !stop.load(Ordering::Relaxed) {
        if output.hung {
            std::thread::sleep(Duration::from_millis(10));
            continue;
        }
        let mut sources =
            [listener.as_fd(), display.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        let _ = poll(&mut sources, Some(&output.until_vblank().try_into().unwrap()));
        while let Some(stream) = listener.accept().unwrap() {
            display.handle().insert_client(stream, Arc::new(())).unwrap();
        }
        display.dispatch_clients(&mut output).unwrap();
        output.refresh();
        if !output.hung {
            let _ = display.flush_clients();
        }
    }
}
