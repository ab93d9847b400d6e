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
    /// The thread's clocks and its time waiting for a CPU, when its last present returned.
    last: Option<(ThreadSample, Option<Span>)>,
}

impl ThreadAccount {
    fn runqueue_time(&self) -> Option<Span> {
        let mut text = [0; 64];
        let length = self.scheduler_stats.as_ref()?.read_at(&mut text, 0).ok()?;
        Some(SchedulerStats::parse(&text[..length])?.runqueue_time)
    }

    /// `None` unless the calling thread also made the last present.
    pub fn before_present(&self) -> Option<ThreadUsage> {
        let (then, runqueue_then) = self.last.filter(|_| self.thread == thread_id())?;
        Some(ThreadUsage {
            since: then.time,
            cpu_time: read_clock(ClockId::ThreadCPUTime) - Time::ZERO - then.cpu_time,
            runqueue_time: self.runqueue_time().zip(runqueue_then).map(|(now, then)| now - then),
        })
    }

    pub fn after_present(&mut self, sample: ThreadSample) {
        if self.thread != thread_id() {
            self.thread = thread_id();
            self.scheduler_stats = File::open("/proc/thread-self/schedstat").ok();
        }
        self.last = Some((sample, self.runqueue_time()));
    }
}
