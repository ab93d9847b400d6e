//! What a process has used, from /proc.

use std::fs;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// The run time of its threads that have not exited.
    pub cpu: Duration,
    /// The main thread's part of `cpu`.
    pub main_cpu: Duration,
    /// How often those threads were given a CPU.
    pub wake_ups: u64,
    /// Resident anonymous memory, in bytes.
    pub private_memory: u64,
    pub descriptors: usize,
}

impl Usage {
    pub fn of(pid: u32) -> Self {
        let mut cpu = Duration::ZERO;
        let mut main_cpu = Duration::ZERO;
        let mut wake_ups = 0;
        for thread in fs::read_dir(format!("/proc/{pid}/task")).unwrap() {
            let thread = thread.unwrap().path();
            let read = |name| fs::read_to_string(thread.join(name)).unwrap_or_default();
            let used = Duration::from_nanos(number_after(&read("schedstat"), ""));
            cpu += used;
            if thread.ends_with(pid.to_string()) {
                main_cpu = used;
            }
            let status = read("status");
            wake_ups += number_after(&status, "voluntary_ctxt_switches:");
            wake_ups += number_after(&status, "nonvoluntary_ctxt_switches:");
        }
        let memory = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap();
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
        Self {
            cpu,
            main_cpu,
            wake_ups,
            private_memory: number_after(&memory, "Anonymous:") * 1024,
            descriptors,
        }
    }
}

/// The number that follows `label` at the start of a line. A thread that has just ended has none.
fn number_after(text: &str, label: &str) -> u64 {
    let rest = text.lines().find_map(|line| line.strip_prefix(label));
    rest.and_then(|rest| rest.split_whitespace().next()).map_or(0, |number| number.parse().unwrap())
}
