//! A well-behaved client, which keeps aiming a frame at every vblank while something else goes on.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::client::{Client, Presented, Surface};
use crate::connect;
use crate::support::Session;

/// Enough queued frames to ride out the client's own wait for a CPU.
const QUEUED: usize = 12;

#[derive(Debug)]
pub struct Score {
    pub frames: usize,
    /// Refreshes that should have had a new frame and did not.
    pub missed: u64,
}

/// Runs `work` beside the neighbour, whose frames must all be shown, in order and never early.
pub fn beside(session: &Session, work: impl FnOnce()) -> Score {
    let mut client = connect(session);
    let (window, flip) = client.window().unwrap();
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let neighbour = scope.spawn(|| keep_aiming(&mut client, &window.surface, flip, &stop));
        std::thread::sleep((flip.period() * 2).into());
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        // Cleaning up after the other client must not cost a frame either. Nobody is let in until that is done.
        connect(session);
        std::thread::sleep((flip.period() * 4).into());
        stop.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        neighbour.join().unwrap()
    })
}

fn keep_aiming(client: &mut Client, surface: &Surface, mut latest: Presented, stop: &AtomicBool) -> Score {
    let (timer, fifo) = (client.timer(surface).unwrap(), client.fifo(surface).unwrap());
    let (mut queued, mut score) = (VecDeque::new(), Score { frames: 0, missed: 0 });
    let mut next = latest.seq + 2;
    loop {
        while queued.len() < QUEUED && !stop.load(Relaxed) {
            let target = latest.vblank((next - latest.seq) as i64) - latest.period() / 4;
            timer.aim(target);
            fifo.set_barrier();
            fifo.wait_barrier();
            queued.push_back((client.present(surface).unwrap(), target, next));
            next += 1;
        }
        let Some((feedback, target, seq)) = queued.pop_front() else { return score };
        let flip = client.flip(&feedback).unwrap();
        assert!(flip.time >= target && flip.seq > latest.seq, "{flip:?} for {target:?}, after {latest:?}");
        score.frames += 1;
        score.missed += flip.seq - seq.max(latest.seq + 1);
        (latest, next) = (flip, next.max(flip.seq + queued.len() as u64 + 1));
    }
}
