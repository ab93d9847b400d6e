//! A timerfd: a descriptor that becomes readable at a given time on `CLOCK_MONOTONIC`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime,
};

use super::timespec;
use crate::timing::Time;

/// Used in place of a poll timeout because it takes an absolute time and has no timer slack.
pub struct TimerFd {
    fd: OwnedFd,
    time: Option<Time>,
}

impl TimerFd {
    pub fn new() -> io::Result<Self> {
        let fd = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK)?;
        Ok(Self { fd, time: None })
    }

    /// Makes it readable from `time` until it is set to another time. `None` disarms it.
    pub fn set(&mut self, time: Option<Time>) -> io::Result<()> {
        if time != self.time {
            // A value of zero disarms a timerfd, so the earliest time that can be set is one nanosecond.
            let it_value = timespec(time.map_or(Time::ZERO, |time| time.max(Time::from_nanos(1))));
            timerfd_settime(
                &self.fd,
                TimerfdTimerFlags::ABSTIME,
                &Itimerspec { it_interval: timespec(Time::ZERO), it_value },
            )?;
            self.time = time;
        }
        Ok(())
    }
}

impl AsFd for TimerFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
