//! Queues of timing results that the app has not read yet.

use std::collections::{BTreeSet, VecDeque};

use super::frame::{PresentStages, Serial, TimingQuery};
use crate::timing::Time;

/// The limit for result queues whose size the app cannot set.
const MAX_UNREAD_RESULTS: usize = 4096;

/// Appends a result, dropping the oldest one if [`MAX_UNREAD_RESULTS`] are unread.
pub fn push_bounded<T>(results: &mut VecDeque<T>, result: T) {
    if results.len() == MAX_UNREAD_RESULTS {
        results.pop_front();
    }
    results.push_back(result);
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

    /// The records that a read with these options would return.
    pub fn available(&self, options: ReadOptions) -> impl Iterator<Item = &TimingRecord> {
        let readable = move |record: &&TimingRecord| {
            record.is_complete() || (options.partial && record.stages().next().is_some())
        };
        self.records
            .iter()
            .take_while(move |record| options.out_of_order || readable(record))
            .filter(readable)
    }

    /// Reads up to `limit` records. Only the complete ones free their slots:
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPastPresentationTimingEXT.html>
    pub fn read(&mut self, options: ReadOptions, limit: usize) -> Vec<TimingRecord> {
        let returned: Vec<_> = self.available(options).take(limit).copied().collect();
        let complete = returned.iter().filter(|record| record.is_complete());
        let to_free: BTreeSet<_> = complete.map(|record| record.serial).collect();
        self.records.retain(|record| !to_free.contains(&record.serial));
        returned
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
        queue.read(options, usize::MAX).iter().map(|record| record.id).collect()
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
        let stages: Vec<_> = queue.read(STRICT, 1)[0].stages().collect();
        assert_eq!(stages, [(READY, Time::from_nanos(5)), (PIXEL_OUT, Time::ZERO)]);
        assert_eq!(read_ids(&mut queue, STRICT), [2]);
    }

    #[test]
    fn only_the_newest_unread_results_are_kept() {
        let mut results = VecDeque::new();
        (0..MAX_UNREAD_RESULTS + 3).for_each(|result| push_bounded(&mut results, result));
        assert_eq!((results.len(), results[0]), (MAX_UNREAD_RESULTS, 3));
    }
}
