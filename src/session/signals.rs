//! Signals as events on a descriptor.

use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::{io, mem, ptr};

const WATCHED: [i32; 6] =
    [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT, libc::SIGCHLD, libc::SIGUSR1];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Stop(i32),
    ChildExited,
    Screenshot,
}

pub struct Signals(OwnedFd);

/// Blocks or unblocks the watched signals on this thread. It is safe between fork and exec.
pub fn set_blocked(blocked: bool) -> libc::sigset_t {
    // SAFETY: the set is initialised by sigemptyset before it is used, and the signal numbers are valid.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigemptyset(&mut set);
        for signal in WATCHED {
            libc::sigaddset(&mut set, signal);
        }
        libc::pthread_sigmask(
            if blocked { libc::SIG_BLOCK } else { libc::SIG_UNBLOCK },
            &set,
            ptr::null_mut(),
        );
        set
    }
}

impl Signals {
    /// Must come before any thread is started, as a thread that did not block the signals would take them.
    pub fn catch() -> io::Result<Self> {
        // SAFETY: the default action is always valid. If SIGCHLD were ignored, no exit status could be read.
        unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
        // SAFETY: the set is valid, and a descriptor that is returned is new and ours alone.
        match unsafe { libc::signalfd(-1, &set_blocked(true), libc::SFD_CLOEXEC | libc::SFD_NONBLOCK) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: as above.
            fd => Ok(Self(unsafe { OwnedFd::from_raw_fd(fd) })),
        }
    }

    pub fn next(&self) -> Option<Signal> {
        let mut info = [0; mem::size_of::<libc::signalfd_siginfo>()];
        rustix::io::read(&self.0, &mut info).ok()?;
        // The record starts with the signal's number.
        Some(match i32::from_ne_bytes(*info.first_chunk()?) {
            libc::SIGCHLD => Signal::ChildExited,
            libc::SIGUSR1 => Signal::Screenshot,
            number => Signal::Stop(number),
        })
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
