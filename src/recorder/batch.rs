//! Batches of encoded entries, and the accounting for those that do not reach the file.

use super::descriptions::Descriptions;
use crate::record::{Entry, Loss};
use crate::timing::Time;

/// Encoded lines that are written to the file together.
#[derive(Default)]
pub struct Batch {
    pub lines: Vec<u8>,
    /// When its last frame got its outcome, or when the recording ended.
    pub end_time: Time,
    /// What the file will lack if the lines are not written.
    pub if_lost: LostEntries,
}

/// Entries that are missing from the file.
#[derive(Default)]
pub struct LostEntries {
    /// Does not include the descriptions, which are written later rather than lost.
    pub count: u64,
    descriptions: Descriptions,
}

impl Batch {
    pub fn push(&mut self, entry: &Entry) {
        entry.write_line(&mut self.lines).expect("writing to memory cannot fail");
        match entry {
            Entry::Frame(frame) => {
                self.end_time = frame.answered;
                self.if_lost.count += 1;
            }
            Entry::Input(_)
            | Entry::Fault(_)
            | Entry::Calls(_)
            | Entry::Sample(_)
            | Entry::Stack(_)
            | Entry::GpuWork(_) => self.if_lost.count += 1,
            Entry::Loss(loss) => self.if_lost.count += loss.entries,
            Entry::End(end) => self.end_time = end.time,
            _ => self.if_lost.descriptions.update(entry),
        }
    }
}

impl LostEntries {
    pub fn extend(&mut self, later: LostEntries) {
        self.count += later.count;
        later.descriptions.entries().for_each(|entry| self.descriptions.update(&entry));
    }

    /// A batch with a `Loss` entry and the missing descriptions. It is empty if nothing was lost.
    pub fn into_batch(self) -> Batch {
        let mut batch = Batch::default();
        if self.count > 0 {
            batch.push(&Entry::Loss(Loss { entries: self.count }));
        }
        self.descriptions.entries().for_each(|entry| batch.push(&entry));
        batch
    }
}
