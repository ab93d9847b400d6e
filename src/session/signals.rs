//! Blocks the signals that a session handles, so that they arrive as events in its event loop.

use std::{io, mem, ptr};

use calloop::signals::{Signal, Signals};

const HANDLED_SIGNALS: [Signal; 6] =
    [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT, Signal::SIGCHLD, Signal::SIGUSR1];

/// calloop's source unblocks its signals when it is dropped, so it is leaked. Otherwise a second Ctrl+C after the event
/// loop has ended would kill flipscope while it finishes the recording.
pub type SignalSource = &'static mut Signals;

/// Blocks the handled signals for the rest of the process's life. They stay pending until the source is polled.
///
/// Must be called before any thread is started, because a thread that did not inherit the mask would receive them.
pub fn block_signals() -> io::Result<SignalSource> {
    // If flipscope's parent left SIGCHLD ignored, the kernel would discard the command's exit status.
    // Stops are of no interest, and `--stacks` causes many.
    // SAFETY: all zeros is a valid sigaction, which asks for the default action.
    unsafe {
        let action = libc::sigaction { sa_flags: libc::SA_NOCLDSTOP, ..mem::zeroed() };
        libc::sigaction(libc::SIGCHLD, &action, ptr::null_mut());
    }
    Ok(Box::leak(Box::new(Signals::new(&HANDLED_SIGNALS)?)))
}

/// Unblocks the handled signals in a child, which inherits the mask. It is safe to call between fork and exec.
pub fn unblock_signals() {
    // SAFETY: the set is initialised by sigemptyset before it is used, and the signal numbers are valid.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigemptyset(&mut set);
        for signal in HANDLED_SIGNALS {
            libc::sigaddset(&mut set, signal as i32);
        }
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, ptr::null_mut());
    }
}
