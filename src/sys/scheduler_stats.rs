//! Parses a thread's `schedstat` file. <https://docs.kernel.org/scheduler/sched-stats.html#proc-pid-schedstat>

use crate::timing::Span;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SchedulerStats {
    /// For a thread that is running, up to a tick out of date.
    pub cpu_time: Span,
    /// A wait for a CPU is added only when it ends.
    pub runqueue_time: Span,
    /// How often the thread has been given a CPU.
    pub runs: i64,
}

impl SchedulerStats {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut numbers = std::str::from_utf8(text).ok()?.split_ascii_whitespace().map(str::parse);
        let mut next = || numbers.next()?.ok();
        Some(Self {
            cpu_time: Span::from_nanos(next()?),
            runqueue_time: Span::from_nanos(next()?),
            runs: next()?,
        })
    }
}
