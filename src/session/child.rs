//! The command that a session runs, and all that it starts.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{fs, io};

use anyhow::anyhow;
use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, wait};

use super::{Limits, signals};

pub struct Child {
    pid: Pid,
    status: Option<u8>,
    has_descendants: bool,
}

impl Child {
    pub fn spawn(mut command: Command, limits: Limits) -> anyhow::Result<Self> {
        // Orphans become our children, so that none is missed when the session is stopped.
        set_child_subreaper(Some(getpid()))?;
        // SAFETY: both calls are plain system calls, which are safe between fork and exec.
        unsafe {
            command.pre_exec(move || {
                signals::set_blocked(false);
                Ok(limits.restore()?)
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
        Ok(Self { pid: Pid::from_child(&child), status: None, has_descendants: true })
    }

    /// As a shell would report it, once the command has ended.
    pub fn status(&self) -> Option<u8> {
        self.status
    }

    pub fn has_descendants(&self) -> bool {
        self.has_descendants
    }

    pub fn reap(&mut self) {
        loop {
            match wait(WaitOptions::NOHANG) {
                Ok(Some((pid, status))) if pid == self.pid => {
                    self.status = status
                        .exit_status()
                        .or(status.terminating_signal().map(|signal| 128 + signal))
                        .map(|code| code as u8);
                }
                Ok(Some(_)) | Err(Errno::INTR) => {}
                Ok(None) => return,
                Err(_) => return self.has_descendants = false,
            }
        }
    }

    /// Signals the command and everything that descends from it.
    pub fn signal(&self, signal: Signal) {
        let mut family = vec![getpid()];
        let processes: Vec<_> = fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| lineage(&entry.path()))
            .collect();
        let mut next = 0;
        while let Some(&parent) = family.get(next) {
            family.extend(processes.iter().filter(|(_, of)| *of == parent).map(|&(pid, _)| pid));
            next += 1;
        }
        if self.status.is_none() && !family.contains(&self.pid) {
            family.push(self.pid);
        }
        family[1..].iter().for_each(|&pid| _ = kill_process(pid, signal));
    }
}

/// A process's id and its parent's, from its folder in /proc.
fn lineage(folder: &std::path::Path) -> Option<(Pid, Pid)> {
    let pid = Pid::from_raw(folder.file_name()?.to_str()?.parse().ok()?)?;
    let stat = fs::read(folder.join("stat")).ok()?;
    // The name before this bracket may hold anything. After it come the state and the parent.
    let fields =
        String::from_utf8_lossy(&stat[stat.iter().rposition(|&byte| byte == b')')? + 1..]).into_owned();
    Some((pid, Pid::from_raw(fields.split_whitespace().nth(1)?.parse().ok()?)?))
}
