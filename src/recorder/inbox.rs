//! Hands entries from the flip path to the recorder's thread without ever making the former wait.
//!
//! There are two trays, and the recorder only locks the one that it has just turned away from. Their room
//! is reserved up front but costs no memory until it is used.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, PoisonError, TryLockError};

use crate::record::{Entry, Loss};

/// Over half a second of a hundred clients at 500 Hz.
const ROOM: usize = 32_768;
/// Frames leave this much of it to the rarer entries, which later frames cannot be understood without.
const RESERVE: usize = 1_024;
/// With this many waiting, the recorder is woken before its time, which keeps the trays' memory small.
const CROWD: usize = 512;

struct Tray {
    entries: Vec<Entry>,
    lost: u64,
}

pub struct Inbox {
    trays: [Mutex<Tray>; 2],
    current: AtomicUsize,
    /// The recorder waits with no timeout.
    dormant: AtomicBool,
}

impl Inbox {
    pub fn new() -> Self {
        let tray = || Mutex::new(Tray { entries: Vec::with_capacity(ROOM + 1), lost: 0 });
        Self { trays: [tray(), tray()], current: AtomicUsize::new(0), dormant: AtomicBool::new(true) }
    }

    /// Returns whether the recorder has to be woken.
    pub fn put(&self, entry: Entry) -> bool {
        loop {
            let current = self.current.load(SeqCst);
            let mut tray = match self.trays[current].try_lock() {
                Ok(tray) if self.current.load(SeqCst) == current => tray,
                Err(TryLockError::Poisoned(_)) => return false,
                // The trays were turned just now, so the other one is free.
                _ => continue,
            };
            let room = if matches!(entry, Entry::Frame(_) | Entry::Input(_)) { ROOM - RESERVE } else { ROOM };
            if tray.entries.len() < room {
                tray.entries.push(entry);
            } else {
                tray.lost += 1;
            }
            let crowded = tray.entries.len() == CROWD;
            drop(tray);
            return self.dormant.swap(false, SeqCst) || crowded;
        }
    }

    /// Lends out all that was put since the last call, and returns whether there was any. If not, the next
    /// `put` asks for a wake-up.
    pub fn take(&self, mut use_entries: impl FnMut(&[Entry])) -> bool {
        let mut turn = || {
            let tray = &self.trays[self.current.fetch_xor(1, SeqCst)];
            let mut tray = tray.lock().unwrap_or_else(PoisonError::into_inner);
            let lost = std::mem::take(&mut tray.lost);
            tray.entries.extend((lost > 0).then_some(Entry::Loss(Loss { entries: lost })));
            let any = !tray.entries.is_empty();
            if any {
                use_entries(&tray.entries);
                tray.entries.clear();
            }
            any
        };
        // An entry may slip in just before the flag is raised, hence the second look.
        turn() || {
            self.dormant.store(true, SeqCst);
            turn()
        }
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
        let inbox = Inbox::new();
        let (mut next, mut accounted) = (0, 0);
        std::thread::scope(|scope| {
            scope.spawn(|| (0..SENT).for_each(|index| _ = inbox.put(frame(index))));
            while accounted < SENT {
                inbox.take(|entries| {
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
    fn a_full_tray_drops_frames_but_keeps_descriptions() {
        let inbox = Inbox::new();
        (0..ROOM as u64).for_each(|index| _ = inbox.put(frame(index)));
        inbox.put(Entry::Surface(Surface::default()));
        let mut tail = Vec::new();
        inbox.take(|entries| tail = entries[entries.len() - 2..].to_vec());
        assert_eq!(tail, [Entry::Surface(Surface::default()), Entry::Loss(Loss { entries: RESERVE as u64 })]);
    }

    #[test]
    fn only_the_first_entry_after_a_lull_wakes_the_recorder() {
        let inbox = Inbox::new();
        assert!(inbox.put(frame(0)));
        assert!(!inbox.put(frame(1)));
        assert!(inbox.take(|_| ()));
        assert!(!inbox.put(frame(2)));
        assert!(inbox.take(|_| ()));
        assert!(!inbox.take(|_| ()));
        assert!(inbox.put(frame(3)));
    }
}
