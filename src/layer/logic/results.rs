//! Results that wait for the app to read them.

use std::collections::VecDeque;

use super::frame::{Query, Serial, Stages};
use crate::timing::Time;

/// How many unread results are kept where the app has no say in it.
const HISTORY: usize = 4096;

/// Appends to a history, forgetting its oldest entry if the app does not read.
pub fn remember<T>(history: &mut VecDeque<T>, entry: T) {
    if history.len() == HISTORY {
        history.pop_front();
    }
    history.push_back(entry);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueFull;

/// What a reader of [`TimingQueue`] will put up with.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    pub partial: bool,
    pub out_of_order: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct TimingRecord {
    serial: Serial,
    pub id: u64,
    pub query: Query,
    /// The stages of which nothing more will be heard.
    known: Stages,
    /// By the stage's bit number; zero where there is none.
    times: [Time; 4],
}

impl TimingRecord {
    pub fn is_complete(&self) -> bool {
        self.known.contains(self.query.stages)
    }

    /// The stages that were asked for and are known, in order.
    pub fn stages(&self) -> impl Iterator<Item = (Stages, Time)> + use<> {
        let available = self.query.stages & self.known;
        Stages::all().iter().zip(self.times).filter(move |(stage, _)| available.contains(*stage))
    }
}

/// VK_EXT_present_timing's result queue.
#[derive(Default)]
pub struct TimingQueue {
    slots: usize,
    records: Vec<TimingRecord>,
}

impl TimingQueue {
    /// Refuses to go below what is outstanding.
    pub fn resize(&mut self, slots: usize) -> Result<(), QueueFull> {
        if slots < self.records.len() {
            return Err(QueueFull);
        }
        self.slots = slots;
        Ok(())
    }

    pub fn reserve(&mut self, serial: Serial, id: u64, query: Query) -> Result<(), QueueFull> {
        if self.records.len() >= self.slots {
            return Err(QueueFull);
        }
        self.records.push(TimingRecord { serial, id, query, known: Stages::empty(), times: [Time::ZERO; 4] });
        Ok(())
    }

    pub fn cancel(&mut self, serial: Serial) {
        self.records.retain(|record| record.serial != serial);
    }

    pub fn reach(&mut self, serial: Serial, stage: Stages, time: Time) {
        if let Some(record) = self.record(serial) {
            record.known |= stage;
            record.times[stage.bits().trailing_zeros() as usize] = time;
        }
    }

    /// Gives up on the stages that the frame has not reached.
    pub fn finish(&mut self, serial: Serial) {
        if let Some(record) = self.record(serial) {
            record.known = Stages::all();
        }
    }

    fn record(&mut self, serial: Serial) -> Option<&mut TimingRecord> {
        self.records.iter_mut().rev().find(|record| record.serial == serial)
    }

    pub fn available(&self, reading: Reading) -> impl Iterator<Item = &TimingRecord> {
        let readable = move |record: &&TimingRecord| {
            record.is_complete() || (reading.partial && record.stages().next().is_some())
        };
        self.records
            .iter()
            .take_while(move |record| reading.out_of_order || readable(record))
            .filter(readable)
    }

    /// Reads up to `limit` records. Only complete ones give up their slots.
    pub fn read(&mut self, reading: Reading, limit: usize) -> Vec<TimingRecord> {
        let read: Vec<_> = self.available(reading).take(limit).copied().collect();
        let mut freed = read.iter().filter(|record| record.is_complete()).peekable();
        self.records.retain(|record| freed.next_if(|next| next.serial == record.serial).is_none());
        read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READY: Stages = Stages::QUEUE_OPERATIONS_END;
    const OUT: Stages = Stages::FIRST_PIXEL_OUT;
    const STRICT: Reading = Reading { partial: false, out_of_order: false };

    fn query(stages: Stages) -> Query {
        Query { stages, target: 0, domain_id: 0 }
    }

    /// A full queue whose records have the ids and serials 1, 2, ...
    fn queue(queries: &[Stages]) -> TimingQueue {
        let mut queue = TimingQueue::default();
        queue.resize(queries.len()).unwrap();
        for (serial, &stages) in (1..).zip(queries) {
            queue.reserve(serial, serial.into(), query(stages)).unwrap();
        }
        queue
    }

    fn ids(queue: &mut TimingQueue, reading: Reading) -> Vec<u64> {
        queue.read(reading, usize::MAX).iter().map(|record| record.id).collect()
    }

    #[test]
    fn only_reading_a_complete_record_frees_a_slot() {
        assert_eq!(TimingQueue::default().reserve(1, 1, query(OUT)), Err(QueueFull));
        let mut queue = queue(&[READY | OUT]);
        queue.reach(1, READY, Time::from_nanos(5));
        assert_eq!(ids(&mut queue, STRICT), [0; 0]);
        assert_eq!(ids(&mut queue, Reading { partial: true, ..STRICT }), [1]);
        queue.reach(1, OUT, Time::from_nanos(9));
        assert_eq!(queue.reserve(2, 2, query(OUT)), Err(QueueFull));
        assert_eq!(queue.resize(0), Err(QueueFull));
        assert_eq!(ids(&mut queue, STRICT), [1]);
        assert_eq!(queue.reserve(2, 2, query(OUT)), Ok(()));
    }

    #[test]
    fn a_later_record_overtakes_only_when_allowed() {
        let mut queue = queue(&[OUT, READY]);
        queue.reach(1, READY, Time::from_nanos(5));
        queue.reach(2, READY, Time::from_nanos(6));
        assert_eq!(ids(&mut queue, Reading { partial: true, ..STRICT }), [0; 0]);
        assert_eq!(ids(&mut queue, Reading { out_of_order: true, ..STRICT }), [2]);
        queue.finish(1);
        assert_eq!(ids(&mut queue, STRICT), [1]);
    }

    #[test]
    fn a_stage_never_reached_reads_zero() {
        let mut queue = queue(&[READY | OUT, OUT]);
        queue.reach(1, READY, Time::from_nanos(5));
        queue.finish(1);
        queue.finish(2);
        let stages: Vec<_> = queue.read(STRICT, 1)[0].stages().collect();
        assert_eq!(stages, [(READY, Time::from_nanos(5)), (OUT, Time::ZERO)]);
        assert_eq!(ids(&mut queue, STRICT), [2]);
    }

    #[test]
    fn an_unread_history_keeps_the_newest() {
        let mut history = VecDeque::new();
        (0..HISTORY + 3).for_each(|entry| remember(&mut history, entry));
        assert_eq!((history.len(), history[0]), (HISTORY, 3));
    }
}
