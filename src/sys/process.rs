//! Reads the process tree from /proc.

use std::fs;
use std::os::fd::AsFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::process::Pid;

use crate::timing::Span;

/// The index of the parent's pid for `stat_field`.
const PARENT_FIELD: usize = 1;
/// The indices of the user and system time of a process, and of the children that it has waited for.
const CPU_TIME_FIELDS: std::ops::Range<usize> = 11..15;
const SYSTEM_TIME_FIELD: usize = 12;
/// The unit of those times, which is `USER_HZ` on every architecture that Mesa runs on.
const CLOCK_TICK: Span = Span::from_millis(10);

/// Held to reap any child, and to spawn one on another thread. The standard library panics if a child that failed to
/// exec is reaped under it.
pub fn lock_children() -> MutexGuard<'static, ()> {
    static CHILDREN: Mutex<()> = Mutex::new(());
    CHILDREN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A numeric field of a /proc/PID/stat file. Index 0 is the process's state, the first field after its name.
pub fn stat_field(stat: &[u8], index: usize) -> Option<i32> {
    stat_text(stat, index)?.parse().ok()
}

/// The time spent in the kernel, from the `stat` file of a process or a thread.
pub fn system_time(stat: &[u8]) -> Option<Span> {
    Some(CLOCK_TICK * i64::from(stat_field(stat, SYSTEM_TIME_FIELD)?))
}

fn stat_text(stat: &[u8], index: usize) -> Option<&str> {
    // The name is in brackets and may itself contain any byte, so the fields start after the last bracket.
    let fields = &stat[stat.iter().rposition(|&byte| byte == b')')? + 1..];
    std::str::from_utf8(fields).ok()?.split_whitespace().nth(index)
}

fn read_stat(pid: Pid) -> Option<Vec<u8>> {
    fs::read(format!("/proc/{}/stat", pid.as_raw_pid())).ok()
}

pub fn parent(pid: Pid) -> Option<Pid> {
    Pid::from_raw(stat_field(&read_stat(pid)?, PARENT_FIELD)?)
}

pub struct ProcessUsage {
    pub cpu_time: Span,
    /// Whether its main thread is in uninterruptible sleep.
    pub is_reading_disk: bool,
}

pub fn usage(pid: Pid) -> Option<ProcessUsage> {
    let stat = read_stat(pid)?;
    let ticks: i64 = CPU_TIME_FIELDS.filter_map(|index| stat_field(&stat, index)).map(i64::from).sum();
    Some(ProcessUsage { cpu_time: CLOCK_TICK * ticks, is_reading_disk: stat_text(&stat, 0)? == "D" })
}

/// Every descendant of `root`, leaving out the processes in `except` and their descendants.
pub fn descendants(root: Pid, except: &[Pid]) -> Vec<Pid> {
    let pid_and_parent = |entry: fs::DirEntry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        Some((pid, parent(pid)?))
    };
    let processes: Vec<_> =
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(pid_and_parent).collect();
    let mut tree = vec![root];
    let mut next = 0;
    while let Some(&current) = tree.get(next) {
        let children = processes.iter().filter(|(pid, parent)| *parent == current && !except.contains(pid));
        tree.extend(children.map(|&(pid, _)| pid));
        next += 1;
    }
    tree.split_off(1)
}

/// The id and the name of the process that connected `socket`.
pub fn peer_of(socket: impl AsFd) -> (Option<u32>, String) {
    let pid = rustix::net::sockopt::socket_peercred(socket).ok().map(|peer| peer.pid.as_raw_pid() as u32);
    (pid, name(pid))
}

pub fn name(pid: Option<u32>) -> String {
    let name = pid.and_then(|pid| fs::read_to_string(format!("/proc/{pid}/comm")).ok());
    name.map_or_else(|| "unknown".to_owned(), |name| name.trim_end().to_owned())
}

#[cfg(test)]
mod tests {
    #[test]
    fn brackets_in_a_process_name_do_not_shift_the_fields() {
        assert_eq!(super::stat_field(b"7 (a) S 9 (\xff) R 42 7 7 1025", super::PARENT_FIELD), Some(42));
    }
}
