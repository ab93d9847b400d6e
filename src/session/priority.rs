//! What the compositor asks of the kernel for itself. Its command inherits none of it.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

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

/// What flipscope changes for itself and a child would inherit, as it was at the start.
#[derive(Clone, Copy)]
pub struct Inheritance {
    limits: [(Resource, Rlimit); 2],
    had_huge_pages: bool,
}

impl Inheritance {
    /// Then raises the limit on descriptors, which every client's buffers hold, and turns huge pages off: the kernel
    /// thread that builds them has the lowest priority, and a latch would wait for it.
    pub fn set_aside() -> Self {
        let limits = [Resource::Nofile, Resource::Rttime].map(|resource| (resource, getrlimit(resource)));
        let (_, descriptors) = limits[0];
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
        let had_huge_pages = transparent_huge_pages_are_disabled() == Ok(false)
            && disable_transparent_huge_pages(true).is_ok();
        Self { limits, had_huge_pages }
    }

    pub fn restore(self) -> rustix::io::Result<()> {
        if self.had_huge_pages {
            disable_transparent_huge_pages(false)?;
        }
        self.limits.into_iter().try_for_each(|(resource, limit)| setrlimit(resource, limit))
    }
}
