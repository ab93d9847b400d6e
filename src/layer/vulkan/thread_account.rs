//! Measures how the thread that presents spent the time between two presents to a surface.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::time::ClockId;

use super::timed_calls::{thread_id, time_in_calls};
use crate::layer::logic::{ThreadSample, ThreadUsage};
use crate::sys::{SchedulerStats, read_clock};
use crate::timing::{Span, Time};

/// Reading `schedstat` takes microseconds, so it is left out for a frame with less time than this unaccounted for.
const MIN_UNACCOUNTED: Span = Span::from_micros(500);
/// It is read after this many frames in any case, so that their brief waits do not add up and count for a later one.
const MAX_FRAMES_UNREAD: u32 = 8;

#[derive(Default)]
pub struct ThreadAccount {
    thread: u32,
    scheduler_stats: Option<File>,
    /// The thread's time waiting for a CPU as last read, and the number of frames since.
    runqueue_time: Option<Span>,
    frames_unread: u32,
    /// Its clocks and its time in calls when its last present returned.
    last: Option<(ThreadSample, Span)>,
}

impl ThreadAccount {
    /// The thread's time waiting for a CPU since the last call.
    fn take_runqueue_time(&mut self) -> Option<Span> {
        self.frames_unread = 0;
        let mut text = [0; 64];
        let length = self.scheduler_stats.as_ref()?.read_at(&mut text, 0).ok()?;
        let total = SchedulerStats::parse(&text[..length])?.runqueue_time;
        Some(total - self.runqueue_time.replace(total)?)
    }

    /// `None` unless the calling thread also made the last present.
    pub fn before_present(&mut self, now: Time) -> Option<ThreadUsage> {
        if self.thread != thread_id() {
            let scheduler_stats = File::open("/proc/thread-self/schedstat").ok();
            *self = Self { thread: thread_id(), scheduler_stats, ..Self::default() };
            self.take_runqueue_time();
        }
        let (last, last_time_in_calls) = self.last.take()?;
        let cpu_time = read_clock(ClockId::ThreadCPUTime) - Time::ZERO - last.cpu_time;
        let unaccounted = now - last.time - cpu_time - (time_in_calls() - last_time_in_calls);
        self.frames_unread += 1;
        let must_read = unaccounted >= MIN_UNACCOUNTED || self.frames_unread >= MAX_FRAMES_UNREAD;
        let waited = if must_read { self.take_runqueue_time() } else { None };
        let runqueue_time =
            waited.filter(|_| unaccounted >= MIN_UNACCOUNTED).map(|waited| waited.min(unaccounted));
        Some(ThreadUsage { since: last.time, cpu_time, runqueue_time })
    }

    pub fn after_present(&mut self, sample: ThreadSample) {
        self.last = Some((sample, time_in_calls()));
    }
}
