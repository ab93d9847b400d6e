//! Claims an X display number and listens on its sockets, as an X server would.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::PathBuf;

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

/// Clear of the desktops' own servers, which count from 0, and of `xvfb-run`'s, which count from 99.
const NUMBERS: Range<u32> = 200..456;
const SOCKET_FOLDER: &str = "/tmp/.X11-unix";

pub struct DisplaySocket {
    pub number: u32,
    pub listeners: Vec<UnixListener>,
    /// Removed when this is dropped.
    files: Vec<PathBuf>,
}

impl DisplaySocket {
    /// Takes the first free number.
    pub fn bind() -> io::Result<Self> {
        // Every user's servers share the folder.
        if fs::create_dir(SOCKET_FOLDER).is_ok() {
            fs::set_permissions(SOCKET_FOLDER, Permissions::from_mode(0o1777))?;
        }
        let mut result = Err(io::ErrorKind::AddrInUse.into());
        for number in NUMBERS {
            result = Self::bind_number(number);
            if result.is_ok() {
                break;
            }
        }
        result
    }

    fn bind_number(number: u32) -> io::Result<Self> {
        let path = format!("{SOCKET_FOLDER}/X{number}");
        // Only one process can hold the abstract name, so two sessions never race for the files.
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&path)?)?;
        let lock_path = PathBuf::from(format!("/tmp/.X{number}-lock"));
        if fs::read_to_string(&lock_path).is_ok_and(|owner| has_exited(&owner)) {
            fs::remove_file(&lock_path)?;
            let _ = fs::remove_file(&path);
        }
        let mut lock = File::create_new(&lock_path)?;
        let mut socket = Self { number, listeners: vec![listener], files: vec![lock_path] };
        lock.write_all(format!("{:>10}\n", std::process::id()).as_bytes())?;
        // A container needs the file. Where the folder is read-only, as under WSL, other clients do without it.
        match UnixListener::bind(&path) {
            Ok(listener) => {
                socket.listeners.push(listener);
                socket.files.insert(0, path.into());
            }
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error),
            Err(_) => {}
        }
        Ok(socket)
    }

    /// The value of DISPLAY.
    pub fn name(&self) -> String {
        format!(":{}", self.number)
    }
}

/// Whether the process that a lock file names is gone.
fn has_exited(lock: &str) -> bool {
    let pid = lock.trim().parse::<i32>().ok().filter(|&pid| pid > 0).and_then(Pid::from_raw);
    pid.is_some_and(|pid| test_kill_process(pid) == Err(Errno::SRCH))
}

impl Drop for DisplaySocket {
    fn drop(&mut self) {
        for file in &self.files {
            let _ = fs::remove_file(file);
        }
    }
}
