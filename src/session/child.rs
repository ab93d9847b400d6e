//! The command that a session runs, and all that it starts.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::anyhow;
use rustix::process::{
    Pid, Signal, WaitOptions, WaitStatus, getpid, kill_process, set_child_subreaper, wait,
};

use super::{Inheritance, signals};
use crate::sys::process::descendants;

pub struct Child {
    pid: Pid,
    status: Option<WaitStatus>,
    /// Our children from before the command, such as libseat's built-in server.
    helpers: Vec<Pid>,
}

impl Child {
    pub fn spawn(mut command: Command, inheritance: Inheritance) -> anyhow::Result<Self> {
        let helpers = descendants(getpid(), &[]);
        // Orphans become our children, so that none is missed when the session is stopped.
        set_child_subreaper(Some(getpid()))?;
        // SAFETY: both calls are plain system calls, which are safe between fork and exec.
        unsafe {
            command.pre_exec(move || {
                signals::set_blocked(false);
                Ok(inheritance.restore()?)
            })
        };
        let name = command.get_program().to_string_lossy().into_owned();
        let child = command.spawn().map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                anyhow!("cannot run {name:?}: no such program; install it or give its path")
            }
            io::ErrorKind::PermissionDenied => {
                anyhow!("cannot run {name:?}: it is not executable; check its permissions")
            }
            _ => anyhow!("cannot run {name:?}: {error}"),
        })?;
        Ok(Self { pid: Pid::from_child(&child), status: None, helpers })
    }

    /// As a shell would report it, once the command has ended.
    pub fn status(&self) -> Option<u8> {
        let status = self.status?;
        status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal)).map(|code| code as u8)
    }

    /// The signal that it died of, if that means a crash rather than a request to stop.
    pub fn crash(&self) -> Option<&'static str> {
        match self.status?.terminating_signal()? {
            libc::SIGSEGV => Some("SIGSEGV"),
            libc::SIGBUS => Some("SIGBUS"),
            libc::SIGILL => Some("SIGILL"),
            libc::SIGFPE => Some("SIGFPE"),
            libc::SIGABRT => Some("SIGABRT"),
            _ => None,
        }
    }

    /// Whether the command, or anything that it started, is still there.
    pub fn lingers(&self) -> bool {
        self.status.is_none() || !descendants(getpid(), &self.helpers).is_empty()
    }

    pub fn reap(&mut self) {
        while let Ok(Some((pid, status))) = rustix::io::retry_on_intr(|| wait(WaitOptions::NOHANG)) {
            if pid == self.pid {
                self.status = Some(status);
            }
        }
    }

    /// Signals the command and everything that descends from it.
    pub fn signal(&self, signal: Signal) {
        let mut family = descendants(getpid(), &self.helpers);
        family.extend(Some(self.pid).filter(|pid| self.status.is_none() && !family.contains(pid)));
        family.into_iter().for_each(|pid| _ = kill_process(pid, signal));
    }
}
