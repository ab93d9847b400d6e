//! Tunes flipscope's own process for latency: real-time priority, resource limits and huge pages. The command that it
//! runs inherits none of this.
//!
//! At real-time priority the compositor runs ahead of the kernel's DRM commit worker; `scheduler::commit_worker`
//! has the workarounds for that.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

/// Above every ordinary thread, and below audio and the kernel's interrupt threads.
const REAL_TIME_PRIORITY: i32 = 2;

/// A real-time thread that runs this long without sleeping is starving the machine, so it gives up its priority.
const MAX_REAL_TIME_RUN_MICROS: u64 = 500_000;

/// Asks for real-time scheduling of the main thread, which must be the caller. Returns whether it is permitted.
pub fn request_real_time() -> bool {
    extern "C" fn drop_priority(_: i32) {
        set_scheduler(libc::SCHED_OTHER, 0);
    }
    // The kernel sends SIGXCPU when the thread exceeds RLIMIT_RTTIME.
    // SAFETY: the handler makes only system calls.
    unsafe { libc::signal(libc::SIGXCPU, drop_priority as *const () as libc::sighandler_t) };
    let limit = getrlimit(Resource::Rttime);
    let _ = setrlimit(Resource::Rttime, Rlimit { current: Some(MAX_REAL_TIME_RUN_MICROS), ..limit });
    set_scheduler(libc::SCHED_FIFO, REAL_TIME_PRIORITY)
}

/// Sets the main thread's policy, from any thread. New threads and processes do not inherit it.
fn set_scheduler(policy: i32, priority: i32) -> bool {
    // SAFETY: all zeros is a valid sched_param, and the pointer is to a live one. The process's id is its main thread's.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = priority;
        libc::sched_setscheduler(libc::getpid(), policy | libc::SCHED_RESET_ON_FORK, &parameters) == 0
    }
}

/// The original values of the settings that flipscope changes for itself and that a child would inherit.
#[derive(Clone, Copy)]
pub struct InheritedSettings {
    limits: [(Resource, Rlimit); 2],
    /// Whether transparent huge pages were on and flipscope turned them off.
    had_huge_pages: bool,
}

impl InheritedSettings {
    /// Saves the settings, then raises the limit on descriptors, as clients' buffers hold many, and turns transparent
    /// huge pages off, as a latch could have to wait for the lowest-priority kernel thread that builds them.
    pub fn save_and_tune() -> Self {
        let limits = [Resource::Nofile, Resource::Rttime].map(|resource| (resource, getrlimit(resource)));
        let (_, descriptors) = limits[0];
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
        let mut had_huge_pages = false;
        if transparent_huge_pages_are_disabled() == Ok(false) {
            had_huge_pages = disable_transparent_huge_pages(true).is_ok();
        }
        Self { limits, had_huge_pages }
    }

    /// Called in the child between fork and exec, so it may make only system calls.
    pub fn restore(self) -> rustix::io::Result<()> {
        if self.had_huge_pages {
            disable_transparent_huge_pages(false)?;
        }
        self.limits.into_iter().try_for_each(|(resource, limit)| setrlimit(resource, limit))
    }
}
