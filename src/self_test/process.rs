//! Runs flipscope itself as a child process that records into a temporary folder.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{env, io, thread};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tempfile::TempDir;

use crate::demo;
use crate::probe::client::{ClientError, Result};
use crate::record::{Entry, Header, Reader};
use crate::sys::now;
use crate::timing::Span;

const POLL_INTERVAL: Span = Span::from_millis(20);
/// How long a session gets to give the display back, which may take a modeset.
const STOP_TIMEOUT: Span = Span::from_millis(5_000);

/// Dropping this ends the process.
pub struct SessionProcess {
    child: Child,
    folder: TempDir,
}

impl SessionProcess {
    /// `arguments` are `run` or `demo`, and its flags.
    pub fn spawn<'a>(arguments: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let spawn = || {
            let folder = TempDir::with_prefix("flipscope-self-test-")?;
            let mut command = Command::new(env::current_exe()?);
            command.args(arguments).arg("--socket").arg(folder.path().join("socket"));
            command.arg("--output").arg(folder.path().join("recording.jsonl"));
            command.env_remove(demo::NO_DEVICE_SELECT).env_remove("RUST_LOG");
            command
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(File::create(folder.path().join("log"))?);
            // A session that outlived the self-test would keep the display and the keyboard.
            // SAFETY: it is a plain system call, which is safe between fork and exec.
            unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
            io::Result::Ok(Self { child: command.spawn()?, folder })
        };
        spawn().map_err(|error| ClientError::Disconnected(format!("cannot start a session: {error}")))
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("socket")
    }

    fn recording(&self) -> Option<Reader<'static>> {
        Reader::open(self.folder.path().join("recording.jsonl")).ok()
    }

    /// What has been recorded so far.
    pub fn entries(&self) -> Vec<Entry> {
        self.recording().into_iter().flatten().map_while(|entry| entry.ok()).collect()
    }

    /// Waits until the session has opened its display.
    pub fn wait_for_header(&mut self, timeout: Span) -> Result<Header> {
        let status = self.wait(timeout, |process| process.recording().is_some());
        let header = self.recording().filter(|_| status.is_none()).map(|reader| reader.header().clone());
        header.ok_or_else(|| self.failure(status))
    }

    /// Waits until the process has exited without an error.
    pub fn wait_for_success(&mut self, timeout: Span) -> Result<()> {
        match self.wait(timeout, |_| false) {
            Some(status) if status.success() => Ok(()),
            status => Err(self.failure(status)),
        }
    }

    /// Returns the status if the process exits before `is_done` holds or `timeout` passes.
    fn wait(&mut self, timeout: Span, is_done: impl Fn(&Self) -> bool) -> Option<ExitStatus> {
        let deadline = now() + timeout;
        loop {
            let status = self.child.try_wait().ok().flatten();
            if status.is_some() || is_done(self) || now() >= deadline {
                return status;
            }
            thread::sleep(POLL_INTERVAL.into());
        }
    }

    /// The error for a process that has exited with `status`, or has not done its work in time.
    fn failure(&self, status: Option<ExitStatus>) -> ClientError {
        let Some(status) = status else { return ClientError::Hung };
        let log = fs::read(self.folder.path().join("log")).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let message = log.lines().rev().find_map(|line| line.strip_prefix("flipscope: "));
        let message = message.map(|message| format!(": {message}")).unwrap_or_default();
        ClientError::Disconnected(format!("the session ended ({status}){message}"))
    }

    pub fn stop(&mut self) {
        if self.wait(Span::ZERO, |_| true).is_none() {
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        }
        if self.wait(STOP_TIMEOUT, |_| false).is_none() {
            let _ = self.child.kill();
        }
    }
}

impl Drop for SessionProcess {
    fn drop(&mut self) {
        self.stop();
    }
}
