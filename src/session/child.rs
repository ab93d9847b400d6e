//! Starts, signals and reaps the command that a session runs, along with every process that it starts.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::anyhow;
use rustix::process::{
    Pid, Signal, WaitOptions, WaitStatus, getpid, kill_process, set_child_subreaper, wait,
};

use super::lingering::Descendants;
use super::{InheritedSettings, signals};
use crate::sys::process::{self, descendants};
use crate::timing::Span;

pub struct Child {
    pid: Pid,
    status: Option<WaitStatus>,
    /// flipscope's own children, such as libseat's built-in server and Xwayland. They are never signalled.
    own_children: Vec<Pid>,
}

impl Child {
    pub fn spawn(mut command: Command, inherited_settings: InheritedSettings) -> anyhow::Result<Self> {
        let own_children = descendants(getpid(), &[]);
        // The command's orphans become flipscope's children, so that none is missed when the session is stopped.
        set_child_subreaper(Some(getpid()))?;
        // SAFETY: both calls are plain system calls, which are safe between fork and exec.
        unsafe {
            command.pre_exec(move || {
                signals::unblock_signals();
                Ok(inherited_settings.restore()?)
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
        Ok(Self { pid: Pid::from_child(&child), status: None, own_children })
    }

    /// Notes a child that flipscope has started for itself since the command started.
    pub fn leave_out(&mut self, pid: u32) {
        self.own_children.extend(Pid::from_raw(pid as i32).filter(|pid| !self.own_children.contains(pid)));
    }

    /// The exit code as a shell would report it, once the command has ended.
    pub fn exit_code(&self) -> Option<u8> {
        let status = self.status?;
        status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal)).map(|code| code as u8)
    }

    /// The signal that killed it, if that means a crash rather than a request to stop.
    pub fn crash_signal(&self) -> Option<&'static str> {
        match self.status?.terminating_signal()? {
            libc::SIGSEGV => Some("SIGSEGV"),
            libc::SIGBUS => Some("SIGBUS"),
            libc::SIGILL => Some("SIGILL"),
            libc::SIGFPE => Some("SIGFPE"),
            libc::SIGABRT => Some("SIGABRT"),
            _ => None,
        }
    }

    /// Whether the command, or any process that it started, still exists.
    pub fn has_live_processes(&self) -> bool {
        self.status.is_none() || !descendants(getpid(), &self.own_children).is_empty()
    }

    /// Whether `pid` was started by the command, directly or not.
    pub fn has_descendant(&self, pid: u32) -> bool {
        // A connection keeps the id of the process that made it, which may have forked and exited.
        if Pid::from_raw(pid as i32).is_some_and(|pid| process::parent(pid).is_none()) {
            return self.has_live_processes();
        }
        let ancestors = std::iter::successors(Pid::from_raw(pid as i32), |&pid| process::parent(pid));
        ancestors.take_while(|pid| !self.own_children.contains(pid)).skip(1).any(|pid| pid == getpid())
    }

    /// What the processes that the command started are doing, given that none has a window.
    pub fn descendants_without_window(&self) -> Descendants {
        let pids = descendants(getpid(), &self.own_children);
        if pids.is_empty() {
            return Descendants::Gone;
        }
        let usages: Vec<_> = pids.into_iter().filter_map(process::usage).collect();
        Descendants::WithoutWindow {
            cpu_time: usages.iter().fold(Span::ZERO, |sum, usage| sum + usage.cpu_time),
            is_reading_disk: usages.iter().any(|usage| usage.is_reading_disk),
        }
    }

    /// Collects every child that has exited, adopted orphans included.
    pub fn reap(&mut self) {
        let _children = process::lock_children();
        while let Ok(Some((pid, status))) = rustix::io::retry_on_intr(|| wait(WaitOptions::NOHANG)) {
            // A thread that `--stacks` has stopped is reported here too.
            if pid == self.pid && !status.stopped() {
                self.status = Some(status);
            }
        }
    }

    /// Signals the command and everything that descends from it.
    pub fn signal(&self, signal: Signal) {
        let mut targets = descendants(getpid(), &self.own_children);
        if self.status.is_none() && !targets.contains(&self.pid) {
            targets.push(self.pid);
        }
        for pid in targets {
            let _ = kill_process(pid, signal);
        }
    }
}
