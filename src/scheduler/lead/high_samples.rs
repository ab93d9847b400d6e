//! Tracks the highest values among recent samples.

use crate::timing::Span;

const BLOCK_LEN: usize = 32;
const BLOCK_COUNT: usize = 8;
/// With fewer samples than this there is no estimate.
const MIN_SAMPLES: usize = 4;

/// The eight highest samples of a set, highest first.
type TopEight = [i64; 8];

/// [`HighSamples::rare`] or [`HighSamples::common`].
pub type Level = fn(&HighSamples) -> Option<i64>;

/// The highest of the last 256 or so samples. Old samples are dropped a block at a time.
#[derive(Clone, Debug, Default)]
pub struct HighSamples {
    blocks: [TopEight; BLOCK_COUNT],
    count: usize,
    /// The highest samples of all the blocks.
    overall: TopEight,
    last_was_stall: bool,
}

impl HighSamples {
    /// Adds a delay. No lead could cover a stall of more than a period, so one counts only if it follows
    /// another.
    pub fn add_delay(&mut self, delay: Span, period: Span) {
        let is_stall = delay > period;
        if !is_stall || self.last_was_stall {
            self.add(delay.as_nanos());
        }
        self.last_was_stall = is_stall;
    }

    pub fn add(&mut self, sample: i64) {
        let block = self.count / BLOCK_LEN % BLOCK_COUNT;
        if self.count.is_multiple_of(BLOCK_LEN) {
            self.blocks[block] = TopEight::default();
            self.overall = TopEight::default();
            for &older in self.blocks.as_flattened() {
                insert_sorted(&mut self.overall, older);
            }
        }
        insert_sorted(&mut self.blocks[block], sample);
        insert_sorted(&mut self.overall, sample);
        self.count += 1;
    }

    /// A level that samples rarely exceed: the second highest, so that it takes two outliers to move it.
    pub fn rare(&self) -> Option<i64> {
        (self.count >= MIN_SAMPLES).then_some(self.overall[1])
    }

    /// A level that samples commonly reach: the eighth highest of a full window. With fewer samples the rank
    /// is proportionally smaller.
    pub fn common(&self) -> Option<i64> {
        let rank = (self.count / BLOCK_LEN).clamp(1, self.overall.len() - 1);
        (self.count >= MIN_SAMPLES).then_some(self.overall[rank])
    }
}

/// Inserts `sample` in its place and drops the lowest, unless `sample` is itself the lowest.
fn insert_sorted(top: &mut TopEight, mut sample: i64) {
    if sample > top[top.len() - 1] {
        for place in top {
            if sample > *place {
                std::mem::swap(place, &mut sample);
            }
        }
    }
}
