//! A mock compositor that draws nothing, and follows every timing rule but the one that its `Fault` breaks.

mod requests;
mod state;

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use wayland_server::{Display, ListeningSocket};

use state::MockState;
pub use state::{LEAD_NANOS, PERIOD_NANOS};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    /// After an idle spell, presents a frame only once another commit follows it.
    HoldsFrameAfterIdle,
    /// Presents one of a commit's feedbacks, and discards the others.
    PresentsOneFeedback,
    /// Sends nothing for a feedback that was not yet committed when its surface was destroyed.
    ForgetsPendingFeedback,
    PresentsReplaced,
    /// Discards a replaced frame only if the newer commit asked for feedback too.
    DiscardsOnlyForFeedback,
    EmptyCommitDiscards,
    /// Sends no feedback and clears no barrier for a commit without damage.
    NeedsDamage,
    /// Reports the time of a vblank two refreshes back.
    CreditsEarlierFlip,
    PresentsHidden,
    /// Reports the time of a vblank that is still to come.
    PredictsFlips,
    SeqCountsFrames,
    /// Reports the period of 120 Hz.
    RoundsRefresh,
    /// Flips at irregular times, but reports a fixed `refresh`.
    GivesRefreshWhileVariable,
    /// Claims `hw_clock` for timestamps with up to a millisecond of jitter.
    ClaimsHardwareClock,
    ClaimsVsyncWhenTorn,
    /// Presents a frame up to 50 µs before its timestamp.
    ToleratesEarly,
    /// Compares a timestamp with the time of the latch, not of the flip.
    ComparesTargetWithNow,
    /// Never presents a commit whose timestamp is more than two refreshes ahead.
    NeverArmsTimer,
    /// Applies a commit that is ready before an earlier one that is not.
    ReordersCommits,
    DestroyingTimerCancelsTarget,
    /// Lets a timestamp overflow 64 bits of nanoseconds.
    WrapsSeconds,
    IgnoresBarrier,
    WaitSetsBarrier,
    /// Sends nothing for the feedback of a commit without a buffer.
    ForgetsEmptyFeedback,
    /// Makes a synchronized subsurface wait for the barrier.
    SubsurfaceWaits,
    /// Never clears the barrier of a hidden surface.
    HiddenStalls,
    RaisesNoErrors,
    /// Posts the error for a second timer or fifo on the surface, not on the manager.
    PostsErrorOnSurface,
    /// Lacks presentation-time, commit-timing, fifo and tearing-control.
    OffersNoTiming,
    /// Stops serving every client at the first fifo object.
    HangsOnFifo,
    DisconnectsOnFifo,
}

/// Serves until it is dropped.
pub struct MockCompositor {
    should_stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl MockCompositor {
    pub fn start(socket: &Path, fault: Fault) -> Self {
        let listener = ListeningSocket::bind_absolute(socket.to_owned()).unwrap();
        let should_stop = Arc::new(AtomicBool::new(false));
        let thread = std::thread::spawn({
            let should_stop = should_stop.clone();
            move || serve(&listener, fault, &should_stop)
        });
        Self { should_stop, thread: Some(thread) }
    }
}

impl Drop for MockCompositor {
    fn drop(&mut self) {
        self.should_stop.store(true, Ordering::Relaxed);
        self.thread.take().unwrap().join().unwrap();
    }
}

fn serve(listener: &ListeningSocket, fault: Fault, should_stop: &AtomicBool) {
    let mut display = Display::<MockState>::new().unwrap();
    let mut state = MockState::new(fault);
    requests::create_globals(&display.handle(), fault);
    while !should_stop.load(Ordering::Relaxed) {
        if state.is_hung {
            std::thread::sleep(Duration::from_millis(10));
            continue;
        }
        let mut sources =
            [listener.as_fd(), display.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        let _ = poll(&mut sources, Some(&state.time_to_next_vblank().try_into().unwrap()));
        while let Some(stream) = listener.accept().unwrap() {
            display.handle().insert_client(stream, Arc::new(())).unwrap();
        }
        display.dispatch_clients(&mut state).unwrap();
        state.stamp_new_commits();
        state.flip_if_due();
        if !state.is_hung {
            let _ = display.flush_clients();
        }
    }
}
