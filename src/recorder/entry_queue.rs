//! Passes entries from the compositor's thread to the recorder's thread without ever blocking the compositor.
//!
//! The queue is double-buffered, and the recorder locks only the buffer that it has just swapped out. The
//! capacity is reserved up front, but costs no memory until it is used.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, PoisonError, TryLockError};

use crate::record::{Entry, Loss};

/// Entries per buffer: over half a second of a hundred clients at 500 Hz.
const CAPACITY: usize = 32_768;
/// Frames, their evidence and input events leave this much capacity to the rarer entries that later frames depend on.
const RESERVED_FOR_DESCRIPTIONS: usize = 1_024;
/// The recorder is woken early once this many entries wait, which keeps the buffers' memory small.
const WAKE_THRESHOLD: usize = 512;

struct Buffer {
    entries: Vec<Entry>,
    /// How many entries did not fit.
    lost: u64,
}

pub struct EntryQueue {
    buffers: [Mutex<Buffer>; 2],
    /// The index of the buffer that `push` fills.
    active: AtomicUsize,
    /// Whether the recorder sleeps with no timeout.
    recorder_idle: AtomicBool,
}

impl EntryQueue {
    pub fn new() -> Self {
        let buffer = || Mutex::new(Buffer { entries: Vec::with_capacity(CAPACITY + 1), lost: 0 });
        Self {
            buffers: [buffer(), buffer()],
            active: AtomicUsize::new(0),
            recorder_idle: AtomicBool::new(true),
        }
    }

    /// Returns whether the recorder has to be woken.
    pub fn push(&self, entry: Entry) -> bool {
        loop {
            let active = self.active.load(SeqCst);
            let mut buffer = match self.buffers[active].try_lock() {
                Ok(buffer) if self.active.load(SeqCst) == active => buffer,
                Err(TryLockError::Poisoned(_)) => return false,
                // The recorder has just swapped the buffers, so the other one is free.
                _ => continue,
            };
            let limit = match entry {
                Entry::Frame(_) | Entry::Input(_) | Entry::Calls(_) | Entry::GpuWork(_) => {
                    CAPACITY - RESERVED_FOR_DESCRIPTIONS
                }
                _ => CAPACITY,
            };
            if buffer.entries.len() < limit {
                buffer.entries.push(entry);
            } else {
                buffer.lost += 1;
            }
            let reached_threshold = buffer.entries.len() == WAKE_THRESHOLD;
            drop(buffer);
            let recorder_was_idle = self.recorder_idle.swap(false, SeqCst);
            return recorder_was_idle || reached_threshold;
        }
    }

    /// Calls `consume` with the entries pushed since the last call, and returns whether there were any. If
    /// there were none, the next `push` asks for a wake-up.
    pub fn drain(&self, mut consume: impl FnMut(&[Entry])) -> bool {
        let had_entries = self.swap_and_consume(&mut consume);
        if had_entries {
            return true;
        }
        self.recorder_idle.store(true, SeqCst);
        // An entry that was pushed just before the flag was set has woken nobody, so look again.
        self.swap_and_consume(&mut consume)
    }

    fn swap_and_consume(&self, consume: &mut impl FnMut(&[Entry])) -> bool {
        let swapped_out = self.active.fetch_xor(1, SeqCst);
        let mut buffer = self.buffers[swapped_out].lock().unwrap_or_else(PoisonError::into_inner);
        let lost = std::mem::take(&mut buffer.lost);
        if lost > 0 {
            buffer.entries.push(Entry::Loss(Loss { entries: lost }));
        }
        if buffer.entries.is_empty() {
            return false;
        }
        consume(&buffer.entries);
        buffer.entries.clear();
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::{Frame, Surface};

    fn frame(index: u64) -> Entry {
        Entry::Frame(Frame { index, ..Frame::default() })
    }

    #[test]
    fn every_entry_arrives_in_order_or_is_counted() {
        const SENT: u64 = 200_000;
        let queue = EntryQueue::new();
        let mut next = 0;
        let mut accounted = 0;
        std::thread::scope(|scope| {
            scope.spawn(|| (0..SENT).for_each(|index| _ = queue.push(frame(index))));
            while accounted < SENT {
                queue.drain(|entries| {
                    for entry in entries {
                        match entry {
                            Entry::Frame(frame) => {
                                assert_eq!(frame.index, next);
                                next += 1;
                            }
                            Entry::Loss(loss) => next += loss.entries,
                            other => panic!("{other:?}"),
                        }
                    }
                    accounted = next;
                });
                std::thread::yield_now();
            }
        });
        assert_eq!(accounted, SENT);
    }

    #[test]
    fn a_full_buffer_drops_frames_but_keeps_descriptions() {
        let queue = EntryQueue::new();
        (0..CAPACITY as u64).for_each(|index| _ = queue.push(frame(index)));
        queue.push(Entry::Surface(Surface::default()));
        let mut last_two = Vec::new();
        queue.drain(|entries| last_two = entries[entries.len() - 2..].to_vec());
        assert_eq!(
            last_two,
            [
                Entry::Surface(Surface::default()),
                Entry::Loss(Loss { entries: RESERVED_FOR_DESCRIPTIONS as u64 })
            ]
        );
    }

    #[test]
    fn only_the_first_entry_after_an_idle_period_wakes_the_recorder() {
        let queue = EntryQueue::new();
        assert!(queue.push(frame(0)));
        assert!(!queue.push(frame(1)));
        assert!(queue.drain(|_| ()));
        assert!(!queue.push(frame(2)));
        assert!(queue.drain(|_| ()));
        assert!(!queue.drain(|_| ()));
        assert!(queue.push(frame(3)));
    }
}
