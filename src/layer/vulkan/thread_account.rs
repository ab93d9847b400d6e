//! Measures how the thread that presents spent the time between two presents to a surface.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::time::ClockId;

use super::timed_calls::thread_id;
use crate::layer::logic::{ThreadSample, ThreadUsage};
use crate::sys::{SchedulerStats, read_clock};
use crate::timing::{Span, Time};

#[derive(Default)]
pub struct ThreadAccount {
    thread: u32,
    /// The thread's `schedstat`, kept open as it is read for every frame.
    scheduler_stats: Option<File>,
    /// The thread's time waiting for a CPU, when it last called present.
    runqueue_time: Option<Span>,
    /// Its clocks when that call returned.
    last: Option<ThreadSample>,
}

impl ThreadAccount {
    fn read_runqueue_time(&self) -> Option<Span> {
        let mut text = [0; 64];
        let length = self.scheduler_stats.as_ref()?.read_at(&mut text, 0).ok()?;
        Some(SchedulerStats::parse(&text[..length])?.runqueue_time)
    }

    /// `None` unless the calling thread also made the last present.
    pub fn before_present(&mut self, now: Time) -> Option<ThreadUsage> {
        if self.thread != thread_id() {
            let scheduler_stats = File::open("/proc/thread-self/schedstat").ok();
            *self = Self { thread: thread_id(), scheduler_stats, ..Self::default() };
        }
        let total = self.read_runqueue_time();
        let waited =
            total.zip(std::mem::replace(&mut self.runqueue_time, total)).map(|(total, then)| total - then);
        let last = self.last.take()?;
        let cpu_time = read_clock(ClockId::ThreadCPUTime) - Time::ZERO - last.cpu_time;
        // The file is too slow to read twice a frame, so `waited` includes any wait inside the last present.
        let runqueue_time = waited.map(|waited| waited.min(now - last.time - cpu_time).max(Span::ZERO));
        Some(ThreadUsage { since: last.time, cpu_time, runqueue_time })
    }

    pub fn after_present(&mut self, sample: ThreadSample) {
        self.last = Some(sample);
    }
}
