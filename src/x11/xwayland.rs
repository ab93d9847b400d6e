//! Starts Xwayland, and the thread that manages its windows until it exits.
//!
//! Smithay's `XWayland` cannot take over sockets that a client is already waiting on, and its `X11Wm` waits for replies
//! on the compositor's thread.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};
use std::{env, mem, ptr, thread};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Signal, set_parent_process_death_signal};

use super::exchange::Latest;
use super::window_manager::WindowManager;
use super::{DisplaySocket, Report, Wishes};
use crate::sys::process;

pub const INSTALL_XWAYLAND: &str =
    "install the package xwayland (xorg-xwayland on Arch, xorg-x11-server-Xwayland on Fedora)";
/// How much of the end of Xwayland's output is kept for a message.
const LAST_WORDS_BYTES: u64 = 200;

/// What the compositor and the thread share.
pub struct Xwayland {
    pub reports: Latest<Report>,
    pub wishes: Latest<Wishes>,
    pub pid: OnceLock<u32>,
}

/// The descriptors that Xwayland inherits.
struct Sockets {
    listeners: Vec<OwnedFd>,
    wayland: OwnedFd,
    window_manager: OwnedFd,
}

impl Xwayland {
    /// Returns at once, with the compositor's end of Xwayland's Wayland connection.
    pub fn start(display: &DisplaySocket) -> io::Result<(Arc<Self>, UnixStream)> {
        let (wayland, compositor_end) = UnixStream::pair()?;
        let (window_manager, own_end) = UnixStream::pair()?;
        let listeners = display.listeners.iter().map(|listener| listener.as_fd().try_clone_to_owned());
        let sockets = Sockets {
            listeners: listeners.collect::<Result<_, _>>()?,
            wayland: wayland.into(),
            window_manager: window_manager.into(),
        };
        let log = File::from(memfd_create("xwayland-log", MemfdFlags::CLOEXEC)?);
        let this = Arc::new(Self { reports: Latest::new()?, wishes: Latest::new()?, pid: OnceLock::new() });
        let (shared, name) = (this.clone(), display.name());
        thread::Builder::new().name("x11-wm".to_owned()).spawn(move || {
            // Without a report the clients would wait for ever.
            if catch_unwind(AssertUnwindSafe(|| shared.run(&name, sockets, own_end, &log))).is_err() {
                shared.reports.put(Report::Exited("flipscope's window manager failed".to_owned()));
            }
        })?;
        Ok((this, compositor_end))
    }

    fn run(&self, display: &str, sockets: Sockets, connection: UnixStream, log: &File) {
        let mut child = match spawn(display, sockets, log) {
            Ok(child) => child,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return self
                    .reports
                    .put(Report::DidNotStart(format!("it is not installed; {INSTALL_XWAYLAND}")));
            }
            Err(error) => {
                return self.reports.put(Report::DidNotStart(format!("{error}; {INSTALL_XWAYLAND}")));
            }
        };
        self.pid.get_or_init(|| child.id());
        let report = match WindowManager::connect(connection) {
            Ok(window_manager) => {
                window_manager.run(&self.wishes, &self.reports);
                Report::Exited(last_words(log))
            }
            Err(_) => Report::DidNotStart(format!("it said {:?}; it must be 21.1 or later", last_words(log))),
        };
        self.reports.put(report);
        // If it still runs, it exits when the compositor closes its connection.
        let _ = child.wait();
    }
}

fn spawn(display: &str, sockets: Sockets, log: &File) -> io::Result<Child> {
    let number = |fd: &OwnedFd| fd.as_raw_fd().to_string();
    let mut command = Command::new("Xwayland");
    command.args([display, "-rootless", "-wm", &number(&sockets.window_manager)]);
    for listener in &sockets.listeners {
        command.args(["-listenfd", &number(listener)]);
    }
    command.env("WAYLAND_SOCKET", number(&sockets.wayland)).env_remove("DISPLAY");
    // Steam's overlay and libraries are meant for the game. Its runtime keeps the user's own search path.
    command.env_remove("LD_PRELOAD");
    command.envs(env::var_os("SYSTEM_LD_LIBRARY_PATH").map(|path| ("LD_LIBRARY_PATH", path)));
    // In a group of its own it outlives a Ctrl+C, which its clients may need it for.
    command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
    // SAFETY: the closure makes only system calls, and all zeros is an empty set of signals.
    unsafe {
        command.pre_exec(move || {
            libc::pthread_sigmask(libc::SIG_SETMASK, &mem::zeroed(), ptr::null_mut());
            set_parent_process_death_signal(Some(Signal::KILL))?;
            let Sockets { listeners, wayland, window_manager } = &sockets;
            let inherit = |fd: BorrowedFd| fcntl_setfd(fd, FdFlags::empty());
            Ok(listeners.iter().chain([wayland, window_manager]).map(AsFd::as_fd).try_for_each(inherit)?)
        })
    };
    let _children = process::lock_children();
    command.spawn()
}

/// The end of the log, on one line.
fn last_words(log: &File) -> String {
    let start = log.metadata().map_or(0, |metadata| metadata.len()).saturating_sub(LAST_WORDS_BYTES);
    let mut bytes = [0; LAST_WORDS_BYTES as usize];
    let length = log.read_at(&mut bytes, start).unwrap_or(0);
    let text = String::from_utf8_lossy(&bytes[..length]);
    let whole_lines = text.lines().skip(usize::from(start > 0));
    whole_lines.flat_map(str::split_whitespace).filter(|&word| word != "(EE)").collect::<Vec<_>>().join(" ")
}
