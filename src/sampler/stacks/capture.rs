//! Stops a thread with ptrace for just as long as it takes to copy its registers and its stack.
//!
//! <https://man7.org/linux/man-pages/man2/ptrace.2.html>

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

/// Frames further out than this are not unwound.
const MAX_STACK_BYTES: usize = 128 << 10;
/// A thread stops only once it has a CPU, and not while it is in uninterruptible sleep.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);
const MIN_POLL_INTERVAL: Duration = Duration::from_micros(20);

const FORBIDDEN: &str = "tracing it is forbidden. Start it with `flipscope run`, outside any debugger, with \
                         kernel.yama.ptrace_scope at 0 or 1; a container must allow ptrace";
const UNSUPPORTED: &str = "only x86-64 programs can be unwound";

pub enum CaptureError {
    /// With the cause and the remedy.
    Refused(&'static str),
    /// The thread has exited, or did not stop in time.
    Missed,
}

#[derive(Clone, Copy)]
pub struct Registers {
    pub instruction_pointer: u64,
    pub stack_pointer: u64,
    pub frame_pointer: u64,
}

pub struct StackCopy {
    pub registers: Registers,
    /// The memory from the stack pointer up.
    pub bytes: Vec<u8>,
    /// The contents of the process's `maps` file.
    pub maps: String,
}

pub fn copy_stack(tid: u32) -> Result<StackCopy, CaptureError> {
    // When a tracer exits the kernel detaches it, even from a thread that never stopped or that has died. No request
    // can do that, so each copy is made by a thread of its own.
    let tracer = thread::Builder::new().spawn(move || stop_and_copy(tid));
    let (registers, bytes) =
        tracer.ok().and_then(|tracer| tracer.join().ok()).ok_or(CaptureError::Missed)??;
    let maps = fs::read(format!("/proc/{tid}/maps")).or(Err(CaptureError::Missed))?;
    Ok(StackCopy { registers, bytes, maps: String::from_utf8_lossy(&maps).into_owned() })
}

fn stop_and_copy(tid: u32) -> Result<(Registers, Vec<u8>), CaptureError> {
    let classify = |error: io::Error| match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported => CaptureError::Refused(FORBIDDEN),
        _ => CaptureError::Missed,
    };
    let memory = File::open(format!("/proc/{tid}/mem")).map_err(classify)?;
    let mut bytes = vec![0; MAX_STACK_BYTES];
    let tracee = Tracee(tid as libc::pid_t);
    tracee.command(libc::PTRACE_SEIZE, 0).map_err(classify)?;
    tracee.command(libc::PTRACE_INTERRUPT, 0).map_err(classify)?;
    let signal = tracee.wait_for_stop().ok_or(CaptureError::Missed)?;
    let registers = tracee.registers();
    let length = registers.and_then(|registers| memory.read_at(&mut bytes, registers.stack_pointer).ok());
    let _ = tracee.command(libc::PTRACE_DETACH, signal as usize);
    bytes.truncate(length.unwrap_or(0));
    bytes.shrink_to_fit();
    Ok((registers.ok_or(CaptureError::Refused(UNSUPPORTED))?, bytes))
}

/// The C libraries disagree on the type of a request.
#[cfg(target_env = "gnu")]
type PtraceRequest = libc::c_uint;
#[cfg(not(target_env = "gnu"))]
type PtraceRequest = libc::c_int;

struct Tracee(libc::pid_t);

impl Tracee {
    /// For the requests whose data is a number and not a pointer.
    fn command(&self, request: PtraceRequest, data: usize) -> io::Result<()> {
        // SAFETY: no pointer is passed.
        let result = unsafe { libc::ptrace(request, self.0, 0usize, data) };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// # Safety
    /// The request writes a `T`, for which all zeros is valid.
    unsafe fn read<T>(&self, request: PtraceRequest) -> Option<T> {
        // SAFETY: guaranteed by the caller.
        unsafe {
            let mut value: T = mem::zeroed();
            (libc::ptrace(request, self.0, 0usize, &raw mut value) == 0).then_some(value)
        }
    }

    /// Returns the signal that the thread was about to get, which must be passed on, or 0.
    ///
    /// It polls, because the session's own `wait` for its children can take the notice of the stop.
    fn wait_for_stop(&self) -> Option<i32> {
        let start = Instant::now();
        while start.elapsed() < STOP_TIMEOUT {
            // SAFETY: this request writes a `siginfo_t`. It fails until the thread has stopped.
            if let Some(info) = unsafe { self.read::<libc::siginfo_t>(libc::PTRACE_GETSIGINFO) } {
                return Some(if info.si_code >> 8 == libc::PTRACE_EVENT_STOP { 0 } else { info.si_signo });
            }
            thread::sleep((start.elapsed() / 16).clamp(MIN_POLL_INTERVAL, Duration::from_millis(1)));
        }
        None
    }

    #[cfg(target_arch = "x86_64")]
    fn registers(&self) -> Option<Registers> {
        /// The code segment of 64-bit programs.
        const USER_CS: u64 = 0x33;
        // SAFETY: this request writes a `user_regs_struct`.
        let all = unsafe { self.read::<libc::user_regs_struct>(libc::PTRACE_GETREGS) }?;
        let registers =
            Registers { instruction_pointer: all.rip, stack_pointer: all.rsp, frame_pointer: all.rbp };
        (all.cs == USER_CS).then_some(registers)
    }

    #[cfg(not(target_arch = "x86_64"))]
    fn registers(&self) -> Option<Registers> {
        None
    }
}
