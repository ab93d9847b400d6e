//! A well-behaved client that targets a frame at every vblank while a test does something else.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};

use crate::client::{Client, Presented, ShmSurface};
use crate::connect;
use crate::support::Session;

/// Enough frames to keep the queue from running empty while the neighbour waits for a CPU.
const QUEUE_DEPTH: usize = 12;

#[derive(Debug, Default)]
pub struct FrameCounts {
    pub presented: u64,
    /// Refreshes that should have had a new frame and did not.
    pub missed: u64,
}

/// Runs `work` beside the neighbour, whose frames must all be presented, in order and never early.
pub fn run_during(session: &Session, work: impl FnOnce()) -> FrameCounts {
    let mut client = connect(session);
    let (window, flip) = client.window().unwrap();
    let should_stop = AtomicBool::new(false);
    let (started_sender, started) = mpsc::channel();
    std::thread::scope(|scope| {
        let neighbour = scope.spawn(|| {
            present_at_every_vblank(&mut client, &window.surface, flip, started_sender, &should_stop)
        });
        started.recv().expect("the neighbour's first frame");
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        // Freeing the other client must not cost a frame either, and a new client is served only once that is done.
        connect(session);
        std::thread::sleep((flip.period() * 4).into());
        should_stop.store(true, Relaxed);
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        neighbour.join().unwrap()
    })
}

/// Sends on `started` when the first frame has been presented.
fn present_at_every_vblank(
    client: &mut Client,
    surface: &ShmSurface,
    mut last_flip: Presented,
    started: Sender<()>,
    should_stop: &AtomicBool,
) -> FrameCounts {
    let timer = client.timer(surface).unwrap();
    let fifo = client.fifo(surface).unwrap();
    let mut queued = VecDeque::new();
    let mut counts = FrameCounts::default();
    let mut next_seq = last_flip.seq + 2;
    loop {
        while queued.len() < QUEUE_DEPTH && !should_stop.load(Relaxed) {
            let target = last_flip.vblank((next_seq - last_flip.seq) as i64) - last_flip.period() / 4;
            timer.set_timestamp(target);
            fifo.set_barrier();
            fifo.wait_barrier();
            queued.push_back((client.present(surface).unwrap(), target, next_seq));
            next_seq += 1;
        }
        let Some((feedback, target, target_seq)) = queued.pop_front() else { return counts };
        let flip = client.wait_presented(&feedback).unwrap();
        assert!(
            flip.time >= target && flip.seq > last_flip.seq,
            "{flip:?} for {target:?}, after {last_flip:?}"
        );
        if counts.presented == 0 {
            started.send(()).unwrap();
        }
        counts.presented += 1;
        counts.missed += flip.seq - target_seq.max(last_flip.seq + 1);
        // After a miss, each queued frame still takes a refresh of its own.
        next_seq = next_seq.max(flip.seq + queued.len() as u64 + 1);
        last_flip = flip;
    }
}
