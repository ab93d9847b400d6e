//! Queues of timing results that the app has not read yet.

use std::collections::{BTreeSet, VecDeque};

use super::frame::{PresentStages, Serial, TimingQuery};
use crate::timing::Time;

/// The limit for result queues whose size the app cannot set.
const MAX_UNREAD_RESULTS: usize = 4096;

/// The number of results that the app was told of, if its latest call only counted them.
///
/// Results arrive at any time, and vkcube aborts if an array of the length that it was just given yields
/// `VK_INCOMPLETE`. So for that one read, the results that arrived after the count are not yet available.
#[derive(Default)]
struct LastCount(Option<usize>);

impl LastCount {
    /// How many of `ready` results are available to a call with an array of `capacity`, or with none.
    fn begin_call(&mut self, capacity: Option<usize>, ready: usize) -> usize {
        match (capacity, self.0.take()) {
            (None, _) => {
                self.0 = Some(ready);
                ready
            }
            (Some(capacity), Some(counted)) if capacity == counted => counted.min(ready),
            _ => ready,
        }
    }
}

/// The newest [`MAX_UNREAD_RESULTS`] results, each of which is read once.
pub struct ResultQueue<T> {
    results: VecDeque<T>,
    last_count: LastCount,
}

impl<T> Default for ResultQueue<T> {
    fn default() -> Self {
        Self { results: VecDeque::new(), last_count: LastCount::default() }
    }
}

impl<T> ResultQueue<T> {
    pub fn push(&mut self, result: T) {
        if self.results.len() == MAX_UNREAD_RESULTS {
            self.results.pop_front();
        }
        self.results.push_back(result);
    }

    /// Removes up to `capacity` results. Returns them, and how many were available. `None` only counts.
    pub fn read(&mut self, capacity: Option<usize>) -> (impl Iterator<Item = T>, usize) {
        let available = self.last_count.begin_call(capacity, self.results.len());
        (self.results.drain(..available.min(capacity.unwrap_or(0))), available)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueFull;

/// Whether the reader of a [`TimingQueue`] accepts incomplete records, and records out of order.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingFlagBitsEXT.html>
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadOptions {
    pub partial: bool,
    pub out_of_order: bool,
}

/// One frame's slot in a [`TimingQueue`].
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingEXT.html>
#[derive(Clone, Copy, Debug)]
pub struct TimingRecord {
    serial: Serial,
    pub id: u64,
    pub query: TimingQuery,
    /// The stages whose times are final, including those that the frame will never reach.
    known: PresentStages,
    /// Indexed by the stage's bit number. Zero means that the time is unavailable.
    times: [Time; 4],
}

impl TimingRecord {
    pub fn is_complete(&self) -> bool {
        self.known.contains(self.query.stages)
    }

    /// The stages that were requested and are known, in order, with their times.
    pub fn stages(&self) -> impl Iterator<Item = (PresentStages, Time)> + use<> {
        let available = self.query.stages & self.known;
        PresentStages::all().iter().zip(self.times).filter(move |(stage, _)| available.contains(*stage))
    }
}

/// The result queue of VK_EXT_present_timing, which has no slots until the app sets its size.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkSetSwapchainPresentTimingQueueSizeEXT.html>
#[derive(Default)]
pub struct TimingQueue {
    slots: usize,
    records: Vec<TimingRecord>,
    last_count: LastCount,
}

impl TimingQueue {
    /// Fails if more than `slots` records are outstanding.
    pub fn resize(&mut self, slots: usize) -> Result<(), QueueFull> {
        if slots < self.records.len() {
            return Err(QueueFull);
        }
        self.slots = slots;
        Ok(())
    }

    pub fn reserve(&mut self, serial: Serial, id: u64, query: TimingQuery) -> Result<(), QueueFull> {
        if self.records.len() >= self.slots {
            return Err(QueueFull);
        }
        self.records.push(TimingRecord {
            serial,
            id,
            query,
            known: PresentStages::empty(),
            times: [Time::ZERO; 4],
        });
        Ok(())
    }

    pub fn cancel(&mut self, serial: Serial) {
        self.records.retain(|record| record.serial != serial);
    }

    pub fn record_stage(&mut self, serial: Serial, stage: PresentStages, time: Time) {
        if let Some(record) = self.find_record(serial) {
            record.known |= stage;
            record.times[stage.bits().trailing_zeros() as usize] = time;
        }
    }

    /// Completes a record. The stages that the frame did not reach keep a time of zero.
    pub fn finish(&mut self, serial: Serial) {
        if let Some(record) = self.find_record(serial) {
            record.known = PresentStages::all();
        }
    }

    fn find_record(&mut self, serial: Serial) -> Option<&mut TimingRecord> {
        self.records.iter_mut().rev().find(|record| record.serial == serial)
    }

    /// The records that a read with these options may return.
    fn ready(&self, options: ReadOptions) -> impl Iterator<Item = &TimingRecord> {
        let readable = move |record: &&TimingRecord| {
            record.is_complete() || (options.partial && record.stages().next().is_some())
        };
        self.records
            .iter()
            .take_while(move |record| options.out_of_order || readable(record))
            .filter(readable)
    }

    /// As [`ResultQueue::read`], but only the complete records free their slots:
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPastPresentationTimingEXT.html>
    pub fn read(&mut self, options: ReadOptions, capacity: Option<usize>) -> (Vec<TimingRecord>, usize) {
        let ready = self.ready(options).count();
        let available = self.last_count.begin_call(capacity, ready);
        let returned: Vec<_> = self.ready(options).take(capacity.unwrap_or(0)).copied().collect();
        let complete = returned.iter().filter(|record| record.is_complete());
        let to_free: BTreeSet<_> = complete.map(|record| record.serial).collect();
        self.records.retain(|record| !to_free.contains(&record.serial));
        (returned, available)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READY: PresentStages = PresentStages::QUEUE_OPERATIONS_END;
    const PIXEL_OUT: PresentStages = PresentStages::FIRST_PIXEL_OUT;
    const STRICT: ReadOptions = ReadOptions { partial: false, out_of_order: false };

    fn query(stages: PresentStages) -> TimingQuery {
        TimingQuery { stages, target: 0, domain_id: 0 }
    }

    /// A full queue whose records have the ids and serials 1, 2, ...
    fn full_queue(queries: &[PresentStages]) -> TimingQueue {
        let mut queue = TimingQueue::default();
        queue.resize(queries.len()).unwrap();
        for (serial, &stages) in (1..).zip(queries) {
            queue.reserve(serial, serial.into(), query(stages)).unwrap();
        }
        queue
    }

    fn read_ids(queue: &mut TimingQueue, options: ReadOptions) -> Vec<u64> {
        queue.read(options, Some(usize::MAX)).0.iter().map(|record| record.id).collect()
    }

    #[test]
    fn only_reading_a_complete_record_frees_a_slot() {
        assert_eq!(TimingQueue::default().reserve(1, 1, query(PIXEL_OUT)), Err(QueueFull));
        let mut queue = full_queue(&[READY | PIXEL_OUT]);
        queue.record_stage(1, READY, Time::from_nanos(5));
        assert_eq!(read_ids(&mut queue, STRICT), [0; 0]);
        assert_eq!(read_ids(&mut queue, ReadOptions { partial: true, ..STRICT }), [1]);
        queue.record_stage(1, PIXEL_OUT, Time::from_nanos(9));
        assert_eq!(queue.reserve(2, 2, query(PIXEL_OUT)), Err(QueueFull));
        assert_eq!(queue.resize(0), Err(QueueFull));
        assert_eq!(read_ids(&mut queue, STRICT), [1]);
        assert_eq!(queue.reserve(2, 2, query(PIXEL_OUT)), Ok(()));
    }

    #[test]
    fn a_later_record_is_read_first_only_when_out_of_order_is_allowed() {
        let mut queue = full_queue(&[PIXEL_OUT, READY]);
        queue.record_stage(1, READY, Time::from_nanos(5));
        queue.record_stage(2, READY, Time::from_nanos(6));
        assert_eq!(read_ids(&mut queue, ReadOptions { partial: true, ..STRICT }), [0; 0]);
        assert_eq!(read_ids(&mut queue, ReadOptions { out_of_order: true, ..STRICT }), [2]);
        queue.finish(1);
        assert_eq!(read_ids(&mut queue, STRICT), [1]);
    }

    #[test]
    fn a_stage_never_reached_reads_zero() {
        let mut queue = full_queue(&[READY | PIXEL_OUT, PIXEL_OUT]);
        queue.record_stage(1, READY, Time::from_nanos(5));
        queue.finish(1);
        queue.finish(2);
        let stages: Vec<_> = queue.read(STRICT, Some(1)).0[0].stages().collect();
        assert_eq!(stages, [(READY, Time::from_nanos(5)), (PIXEL_OUT, Time::ZERO)]);
        assert_eq!(read_ids(&mut queue, STRICT), [2]);
    }

    #[test]
    fn only_the_newest_unread_results_are_kept() {
        let mut results = ResultQueue::default();
        (0..MAX_UNREAD_RESULTS + 3).for_each(|result| results.push(result));
        let (oldest, available) = results.read(Some(1));
        assert_eq!((oldest.collect(), available), (vec![3], MAX_UNREAD_RESULTS));
    }
}
