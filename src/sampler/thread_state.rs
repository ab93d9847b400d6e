//! Works out what a thread that is not running waits for, from its system call or its place in the kernel.
//!
//! <https://man7.org/linux/man-pages/man5/proc_pid_syscall.5.html>

use libc::c_long;

use crate::record::ThreadState::{self, Blocked, Io, Polling, Running, Sleeping};

/// Calls that newer architectures have only in another form.
#[cfg(target_arch = "x86_64")]
const OLD_POLLS: [(c_long, usize); 2] = [(libc::SYS_poll, 1), (libc::SYS_select, 0)];
#[cfg(target_arch = "x86_64")]
const OLD_EPOLLS: [c_long; 1] = [libc::SYS_epoll_wait];
#[cfg(not(target_arch = "x86_64"))]
const OLD_POLLS: [(c_long, usize); 0] = [];
#[cfg(not(target_arch = "x86_64"))]
const OLD_EPOLLS: [c_long; 0] = [];

/// Each with the position of the argument that counts its descriptors.
const POLLS: [(c_long, usize); 2] = [(libc::SYS_ppoll, 1), (libc::SYS_pselect6, 0)];
const EPOLLS: [c_long; 2] = [libc::SYS_epoll_pwait, libc::SYS_epoll_pwait2];
const SLEEPS: [c_long; 2] = [libc::SYS_nanosleep, libc::SYS_clock_nanosleep];
/// Their first argument is a descriptor.
const TRANSFERS: [c_long; 10] = [
    libc::SYS_read,
    libc::SYS_write,
    libc::SYS_readv,
    libc::SYS_writev,
    libc::SYS_pread64,
    libc::SYS_pwrite64,
    libc::SYS_preadv,
    libc::SYS_pwritev,
    libc::SYS_fsync,
    libc::SYS_fdatasync,
];

/// Parts of the names of kernel functions, which differ between versions.
const WAIT_CHANNELS: [(&str, ThreadState); 8] = [
    ("futex", Blocked),
    ("nanosleep", Sleeping),
    ("poll", Polling),
    ("select", Polling),
    ("pipe", Blocked),
    ("unix_stream", Blocked),
    ("do_wait", Blocked),
    ("fuse", Io),
];

/// From the contents of `syscall`. `descriptor_target` gives the target of a link in `fd`.
pub fn from_system_call(text: &str, descriptor_target: impl FnOnce(u64) -> String) -> Option<ThreadState> {
    let mut words = text.split_ascii_whitespace();
    let number: c_long = match words.next()? {
        "running" => return Some(Running),
        number => number.parse().ok()?,
    };
    let values: Vec<_> =
        words.filter_map(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok()).collect();
    let [arguments @ .., stack_pointer, _] = &values[..] else { return None };
    // A 32-bit process numbers its calls differently, and a restarted call has lost its number.
    if arguments.len() < 2 || *stack_pointer <= u32::MAX.into() || number == libc::SYS_restart_syscall {
        return None;
    }
    if let Some(&(_, count)) = POLLS.iter().chain(&OLD_POLLS).find(|(poll, _)| *poll == number) {
        // Waiting for no descriptor is an old way to sleep, which Wine uses.
        return Some(if arguments[count] == 0 { Sleeping } else { Polling });
    }
    Some(if EPOLLS.contains(&number) || OLD_EPOLLS.contains(&number) {
        Polling
    } else if SLEEPS.contains(&number) {
        Sleeping
    } else if TRANSFERS.contains(&number) {
        match descriptor_target(arguments[0]) {
            target if target.contains("[timerfd]") => Sleeping,
            target if target.starts_with('/') && !target.starts_with("/dev/") => Io,
            _ => Blocked,
        }
    } else {
        Blocked
    })
}

/// Whether the contents of `syscall` show a timed wait that goes on after a stop, such as the one for taking a stack.
pub fn is_restarted(text: &str) -> bool {
    text.split(' ').next().and_then(|number| number.parse().ok()) == Some(libc::SYS_restart_syscall)
}

/// From the contents of `wchan`, which takes less privilege to read.
pub fn from_wait_channel(name: &str) -> Option<ThreadState> {
    WAIT_CHANNELS.iter().find(|(part, _)| name.contains(part)).map(|&(_, state)| state)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state(number: c_long, first: u64, second: u64, target: &str) -> Option<ThreadState> {
        let text = format!("{number} {first:#x} {second:#x} 0x0 0x0 0x0 0x0 0x7ffc33b33178 0x7f689701e2ad\n");
        from_system_call(&text, |_| target.to_owned())
    }

    #[test]
    fn a_call_is_told_by_its_number_and_its_arguments() {
        assert_eq!(state(libc::SYS_ppoll, 0x7ffc_0000_0000, 2, ""), Some(Polling));
        assert_eq!(state(libc::SYS_ppoll, 0, 0, ""), Some(Sleeping));
        assert_eq!(state(libc::SYS_pselect6, 0, 0x7ffc_0000_0000, ""), Some(Sleeping));
        assert_eq!(state(libc::SYS_futex, 1, 1, ""), Some(Blocked));
        assert_eq!(state(libc::SYS_read, 3, 1, "/home/a/level.pak"), Some(Io));
        assert_eq!(state(libc::SYS_read, 3, 1, "pipe:[77]"), Some(Blocked));
        assert_eq!(state(libc::SYS_read, 3, 1, "anon_inode:[timerfd]"), Some(Sleeping));
    }

    #[test]
    fn what_the_number_cannot_tell_is_left_to_the_wait_channel() {
        assert_eq!(state(libc::SYS_restart_syscall, 0, 0, ""), None);
        for text in
            ["", "-1 0x7ffc33b33178 0x7f689701e2ad", "7 0x1 0x1 0x0 0x0 0x0 0x0 0xffd33178 0xf7f1e2ad"]
        {
            assert_eq!(from_system_call(text, |_| String::new()), None, "{text}");
        }
        let names = ["hrtimer_nanosleep", "poll_schedule_timeout.constprop.0", "futex_do_wait", "0"];
        assert_eq!(names.map(from_wait_channel), [Some(Sleeping), Some(Polling), Some(Blocked), None]);
    }
}
