//! What the compositor asks of the kernel for itself. Its command inherits none of it.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Above every ordinary thread, and below audio and the kernel's interrupt threads.
const PRIORITY: i32 = 2;

/// A real-time thread that runs this long without sleeping is starving the machine, so it gives up its priority.
const LONGEST_RUN_MICROS: u64 = 500_000;

/// Asks for real-time scheduling of the main thread, which must be the caller. Returns whether it is permitted.
pub fn request_real_time() -> bool {
    extern "C" fn step_down(_: i32) {
        schedule(libc::SCHED_OTHER, 0);
    }
    // SAFETY: the handler makes only system calls.
    unsafe { libc::signal(libc::SIGXCPU, step_down as *const () as libc::sighandler_t) };
    let limit = getrlimit(Resource::Rttime);
    let _ = setrlimit(Resource::Rttime, Rlimit { current: Some(LONGEST_RUN_MICROS), ..limit });
    schedule(libc::SCHED_FIFO, PRIORITY)
}

fn schedule(policy: i32, priority: i32) -> bool {
    // SAFETY: all zeros is a valid sched_param, and the pointer is to a live one. The process's id is its main thread's.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = priority;
        libc::sched_setscheduler(libc::getpid(), policy | libc::SCHED_RESET_ON_FORK, &parameters) == 0
    }
}

/// The limits that flipscope changes for itself, as they were when it started.
#[derive(Clone, Copy)]
pub struct Limits([(Resource, Rlimit); 2]);

impl Limits {
    /// Also raises the limit on descriptors, which every client's buffers hold.
    pub fn widen() -> Self {
        let limits = [Resource::Nofile, Resource::Rttime].map(|resource| (resource, getrlimit(resource)));
        let (_, descriptors) = limits[0];
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
        Self(limits)
    }

    pub fn restore(self) -> rustix::io::Result<()> {
        self.0.into_iter().try_for_each(|(resource, limit)| setrlimit(resource, limit))
    }
}
