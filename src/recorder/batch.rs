//! Entries on their way to the file.

use super::context::Context;
use crate::record::{Entry, Loss};
use crate::timing::Time;

/// Encoded lines, and what has to be made up for if they never reach the file.
#[derive(Default)]
pub struct Batch {
    pub lines: Vec<u8>,
    /// When its last frame was answered.
    pub time: Time,
    pub gap: Gap,
}

/// Entries that are missing from the file.
#[derive(Default)]
pub struct Gap {
    pub entries: u64,
    context: Context,
}

impl Batch {
    pub fn push(&mut self, entry: &Entry) {
        entry.write_line(&mut self.lines).expect("writing to memory cannot fail");
        match entry {
            Entry::Frame(frame) => {
                self.time = frame.answered;
                self.gap.entries += 1;
            }
            Entry::Input(_) | Entry::Fault(_) => self.gap.entries += 1,
            Entry::Loss(loss) => self.gap.entries += loss.entries,
            Entry::End(end) => self.time = end.time,
            _ => self.gap.context.note(entry),
        }
    }
}

impl Gap {
    pub fn extend(&mut self, later: Gap) {
        self.entries += later.entries;
        later.context.entries().for_each(|entry| self.context.note(&entry));
    }

    /// A batch that stands in for what is missing. It is empty if nothing is.
    pub fn mend(self) -> Batch {
        let mut batch = Batch::default();
        let loss = (self.entries > 0).then_some(Entry::Loss(Loss { entries: self.entries }));
        loss.into_iter().chain(self.context.entries()).for_each(|entry| batch.push(&entry));
        batch
    }
}
