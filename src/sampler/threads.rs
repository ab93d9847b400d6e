//! Reads a stalled process's threads from `/proc`, and picks those that may have to do with its frame.
//!
//! <https://man7.org/linux/man-pages/man5/proc_pid_status.5.html>

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;

use super::{Presenter, thread_state};
use crate::record::{ThreadSample, ThreadState};
use crate::sys::{SchedulerStats, process};
use crate::timing::Span;

/// A process's further threads are not looked at.
const MAX_THREADS_READ: usize = 512;
const MAX_THREADS_LISTED: usize = 8;
/// How many of the threads that wake most often are listed. Those that work on every frame are among them.
const MOST_WOKEN_LISTED: usize = 3;
/// A thread that uses less CPU time than this between two samples is not the busiest, even if no other uses more.
const MIN_BUSY_TIME: Span = Span::from_micros(500);

pub struct ListedThread {
    /// Its id in flipscope's PID namespace.
    pub tid: u32,
    /// Whether it is the main thread, the presenting one or the busiest.
    pub is_suspect: bool,
    pub sample: ThreadSample,
}

impl ListedThread {
    pub fn state(&self) -> ThreadState {
        self.sample.state
    }
}

/// Reads one process repeatedly. A thread that was listed stays listed, so that its counters can be compared.
pub struct ThreadReader {
    presenter: Presenter,
    presenting_tid: Option<u32>,
    last_stats: BTreeMap<u32, SchedulerStats>,
    listed: Vec<ListedThread>,
    /// The state in which each thread was last seen while it was not running.
    last_waits: BTreeMap<u32, ThreadState>,
}

/// The value of a `Key: value` line.
fn field<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).map(str::trim)
}

/// A sandboxed process knows its threads by the ids of its own PID namespace.
fn own_id(status: &str) -> Option<u32> {
    field(status, "NSpid")?.split_ascii_whitespace().last()?.parse().ok()
}

impl ThreadReader {
    pub fn new(presenter: Presenter) -> Self {
        Self {
            presenter,
            presenting_tid: None,
            last_stats: BTreeMap::new(),
            listed: Vec::new(),
            last_waits: BTreeMap::new(),
        }
    }

    /// Empty if the file cannot be read.
    fn file(&self, tid: u32, name: &str) -> String {
        let mut text = [0; 4_096];
        let file = File::open(format!("/proc/{}/task/{tid}/{name}", self.presenter.pid));
        let length = file.and_then(|mut file| file.read(&mut text)).unwrap_or(0);
        String::from_utf8_lossy(&text[..length]).into_owned()
    }

    /// The main thread comes first. `None` if the process is gone.
    pub fn read(&mut self) -> Option<&[ListedThread]> {
        let pid = self.presenter.pid;
        let entries = fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten().take(MAX_THREADS_READ);
        let tids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let read_stats =
            |tid| SchedulerStats::parse(self.file(tid, "schedstat").as_bytes()).unwrap_or_default();
        let stats: BTreeMap<u32, _> = tids.map(|tid| (tid, read_stats(tid))).collect();

        let mut wanted = vec![pid];
        if self.last_stats.is_empty() {
            self.presenting_tid = self.presenter.thread.and_then(|id| {
                let mut candidates = [id, pid].into_iter().chain(stats.keys().copied());
                candidates.find(|&tid| own_id(&self.file(tid, "status")) == Some(id))
            });
        }
        wanted.extend(self.presenting_tid);
        let used = |(&tid, now): (&u32, &SchedulerStats)| {
            Some((now.cpu_time - self.last_stats.get(&tid)?.cpu_time, tid))
        };
        let busiest = stats.iter().filter(|(tid, _)| !wanted.contains(tid)).filter_map(used).max();
        wanted.extend(busiest.filter(|&(used, _)| used >= MIN_BUSY_TIME).map(|(_, tid)| tid));
        let suspect_count = wanted.len();
        wanted.extend(self.listed.iter().map(|thread| thread.tid));
        let mut most_woken: Vec<_> = stats.keys().copied().collect();
        most_woken.sort_by_key(|tid| Reverse(stats[tid].runs));
        wanted.extend(most_woken.into_iter().take(MOST_WOKEN_LISTED));

        let mut listed: Vec<ListedThread> = Vec::new();
        for (position, tid) in wanted.into_iter().enumerate() {
            if listed.len() < MAX_THREADS_LISTED && listed.iter().all(|thread| thread.tid != tid) {
                let sample = stats.get(&tid).and_then(|&stats| self.read_thread(tid, stats));
                listed.extend(sample.map(|sample| ListedThread {
                    tid,
                    is_suspect: position < suspect_count,
                    sample,
                }));
            }
        }
        let states = listed.iter().map(|thread| (thread.tid, thread.state()));
        self.last_waits.extend(states.filter(|&(_, state)| state != ThreadState::Running));
        (self.last_stats, self.listed) = (stats, listed);
        self.listed.first().is_some_and(|main| main.tid == pid).then_some(&self.listed)
    }

    fn read_thread(&self, tid: u32, stats: SchedulerStats) -> Option<ThreadSample> {
        let status = self.file(tid, "status");
        let io = self.file(tid, "io");
        let number = |text, key| field(text, key).and_then(|value| value.parse().ok()).unwrap_or(0u64);
        let last_state = self.listed.iter().find(|thread| thread.tid == tid).map(ListedThread::state);
        let state = match field(&status, "State")?.chars().next()? {
            'R' => ThreadState::Running,
            'D' => ThreadState::Io,
            'S' => self.reason_for_waiting(tid).unwrap_or_default(),
            // flipscope itself stops a thread for a moment to take its stack.
            't' => last_state.unwrap_or(ThreadState::Blocked),
            'T' => ThreadState::Blocked,
            _ => ThreadState::Unknown,
        };
        Some(ThreadSample {
            id: own_id(&status).unwrap_or(tid),
            name: field(&status, "Name")?.to_owned(),
            state,
            cpu_time: stats.cpu_time,
            system_time: process::system_time(self.file(tid, "stat").as_bytes()).unwrap_or_default(),
            runqueue_time: stats.runqueue_time,
            sleeps: number(&status, "voluntary_ctxt_switches"),
            io_bytes: number(&io, "rchar").saturating_add(number(&io, "wchar")),
        })
    }

    fn reason_for_waiting(&self, tid: u32) -> Option<ThreadState> {
        let descriptor_target = |fd| {
            let target = fs::read_link(format!("/proc/{}/fd/{fd}", self.presenter.pid));
            target.unwrap_or_default().to_string_lossy().into_owned()
        };
        let by_channel = || thread_state::from_wait_channel(&self.file(tid, "wchan"));
        let call = self.file(tid, "syscall");
        match thread_state::from_system_call(&call, descriptor_target) {
            // The wait channel of a restarted call may name only the kernel's entry point.
            None if thread_state::is_restarted(&call) => by_channel().or(self.last_waits.get(&tid).copied()),
            // A named pipe has a path, as a file has.
            Some(ThreadState::Io) => by_channel().or(Some(ThreadState::Io)),
            by_call => by_call.or_else(by_channel),
        }
    }
}
