//! A running `flipscope run` or `flipscope observe`, and other processes that end with the test.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use flipscope::record::{Entry, Frame, Reader};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::guest::Screenshot;
use super::{Recording, flipscope_path, isolate, wait_for};

const SOCKET: &str = "under-test";
/// `observe` has no option for its socket's name, and takes this one.
const OBSERVE_SOCKET: &str = "flipscope-0";
const RECORDING: &str = "recording.jsonl";
const SCREENSHOT: &str = "screenshot.png";

/// A child that is killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::null()).spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.0.try_wait().unwrap())
    }

    /// Asks it to end, if it has not, and waits until it has.
    pub fn terminate(&mut self) -> ExitStatus {
        if self.is_running() {
            self.signal(Signal::TERM);
        }
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// `flipscope run` or `flipscope observe` in a private runtime folder.
pub struct Session {
    pub process: Process,
    folder: TempDir,
    socket: &'static str,
}

/// What a session left behind.
pub struct Finished {
    pub status: ExitStatus,
    /// Standard output and error together, the command's included.
    pub output: String,
    pub recording: Recording,
}

impl Finished {
    /// The output on one line, as the summary wraps its sentences.
    pub fn unwrapped_output(&self) -> String {
        self.output.split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

impl Session {
    /// Starts on the headless backend. `arguments` may end in `-- COMMAND...`.
    pub fn headless(arguments: &[&str]) -> Self {
        Self::start("headless", arguments)
    }

    /// Starts on KMS, which only the guest has.
    pub fn kms(arguments: &[&str]) -> Self {
        assert!(super::guest::is_inside(), "a test may not take over the host's display");
        Self::start("kms", arguments)
    }

    pub fn start(backend: &str, arguments: &[&str]) -> Self {
        Self::start_with(Command::new(flipscope_path()), backend, arguments)
    }

    /// As `start`, with the command that runs flipscope prepared by the caller.
    pub fn start_with(mut flipscope: Command, backend: &str, arguments: &[&str]) -> Self {
        flipscope.args(["run", "--backend", backend, "--socket", SOCKET, "--screenshot", SCREENSHOT]);
        Self::launch(flipscope, SOCKET, arguments)
    }

    /// Starts `observe` in front of the compositor at `host`. Without a command it waits for the test's own clients.
    pub fn observe(host: &Path, arguments: &[&str]) -> Self {
        Self::observe_with(Command::new(flipscope_path()), host, arguments)
    }

    /// As `observe`, with the command that runs flipscope prepared by the caller.
    pub fn observe_with(mut flipscope: Command, host: &Path, arguments: &[&str]) -> Self {
        flipscope.env("WAYLAND_DISPLAY", host).arg("observe");
        let idle_command: &[&str] =
            if arguments.contains(&"--") { &[] } else { &["--", "sleep", "infinity"] };
        Self::launch(flipscope, OBSERVE_SOCKET, &[arguments, idle_command].concat())
    }

    fn launch(mut flipscope: Command, socket: &'static str, arguments: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        let host = flipscope.get_envs().find(|(name, _)| *name == "WAYLAND_DISPLAY");
        let host = host.and_then(|(_, value)| value).map(OsStr::to_owned);
        isolate(&mut flipscope, folder.path())
            .envs(host.map(|host| ("WAYLAND_DISPLAY", host)))
            .args(if arguments.contains(&"-o") { &[][..] } else { &["-o", RECORDING] })
            .args(arguments)
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let mut session = Self { process: Process::spawn(&mut flipscope), folder, socket };
        wait_for("flipscope's socket", || {
            // The socket exists before the backend is open, and a client's timeout should not include that wait.
            let listening = if arguments.contains(&"--") {
                UnixStream::connect(session.socket()).is_ok()
            } else {
                session.output().contains("serving until")
            };
            let over = !session.process.is_running();
            assert!(!over || arguments.contains(&"--"), "flipscope did not start");
            (listening || over).then_some(())
        });
        session
    }

    /// The runtime folder, which is also the working folder of flipscope and its clients.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn socket(&self) -> PathBuf {
        self.folder().join(self.socket)
    }

    /// The value of DISPLAY for a session without a command.
    pub fn x11_display(&self) -> String {
        self.output().lines().find_map(|line| line.split_once("use DISPLAY=")).unwrap().1.to_owned()
    }

    pub fn recording_path(&self) -> PathBuf {
        self.folder().join(RECORDING)
    }

    /// Whether the recording so far has a frame that passes `test`.
    pub fn has_recorded_frame(&self, test: impl Fn(&Frame) -> bool) -> bool {
        let Ok(mut entries) = Reader::open(self.recording_path()) else { return false };
        entries.any(|entry| matches!(entry, Ok(Entry::Frame(frame)) if test(&frame)))
    }

    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    /// What flipscope has printed so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join("log")).unwrap()).into_owned()
    }

    /// What flipscope says that it has composed.
    pub fn screenshot(&self) -> Screenshot {
        let path = self.folder().join(SCREENSHOT);
        let _ = fs::remove_file(&path);
        self.process.signal(Signal::USR1);
        wait_for("a screenshot", || path.exists().then(|| Screenshot::read(&path)))
    }

    /// Points `command` at this session.
    pub fn serve<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        isolate(command, self.folder()).env("WAYLAND_DISPLAY", self.socket)
    }

    /// `program` as a client of this session.
    pub fn client(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        self.serve(&mut command);
        command
    }

    /// Waits for the session to end with its command.
    pub fn wait(mut self) -> Finished {
        let status = self.process.wait();
        Finished { status, output: self.output(), recording: Recording::read(&self.recording_path()) }
    }

    /// Ends the session with SIGTERM. It must have lived until now.
    pub fn stop(mut self) -> Finished {
        assert!(self.process.is_running(), "flipscope ended early");
        self.process.signal(Signal::TERM);
        self.wait()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // Unlike SIGKILL, this ends the idle command too.
        if self.socket == OBSERVE_SOCKET && self.process.is_running() {
            self.process.signal(Signal::TERM);
            self.process.signal(Signal::CONT);
            let _ = self.process.0.wait();
        }
        if std::thread::panicking() {
            eprintln!("flipscope's output:\n{}", self.output());
        }
    }
}
