//! Other people's compositors, as hosts.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::support::{Process, Usage, guest, isolate, wait_for};

/// sway cannot be told another.
const SOCKET: &str = "wayland-1";
const CONFIG: &str = "config";

pub struct Desktop {
    process: Process,
    folder: TempDir,
}

impl Desktop {
    /// With a German keyboard.
    pub fn weston(mut weston: Command, arguments: &[&str]) -> Self {
        weston.args(arguments).args(["--socket", SOCKET, "--idle-time=0"]);
        Self::start(weston, "[keyboard]\nkeymap_layout=de\n[shell]\nstartup-animation=none\n")
    }

    /// With a German keyboard.
    pub fn sway() -> Self {
        let mut sway = Command::new("sway");
        sway.env("WLR_RENDERER", "pixman");
        Self::start(sway, "input * xkb_layout de\ndefault_border none\nxwayland disable\nswaybg_command -\n")
    }

    fn start(mut command: Command, config: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join(CONFIG), config).unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        isolate(&mut command, folder.path()).arg("--config").arg(folder.path().join(CONFIG));
        let process = Process::spawn(command.stdout(log.try_clone().unwrap()).stderr(log));
        let mut desktop = Self { process, folder };
        wait_for("the host's socket", || {
            assert!(desktop.process.is_running(), "the host did not start");
            UnixStream::connect(desktop.socket()).ok()
        });
        // Its own helpers load, and its curtain lifts.
        let mut client = crate::connect(&desktop.socket());
        client.window().unwrap();
        if guest::is_inside() {
            let used = || Usage::of(desktop.process.0.id()).cpu;
            wait_for("the host to rest", || {
                let before = used();
                std::thread::sleep(Duration::from_secs(20));
                (used() - before < Duration::from_millis(20)).then_some(())
            });
        }
        desktop
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join(SOCKET)
    }

    pub fn tell_sway(&self, command: &str) {
        let socket = self.folder.path().join(format!("sway-ipc.0.{}.sock", self.process.0.id()));
        let output = Command::new("swaymsg").env("SWAYSOCK", socket).args(["--", command]).output().unwrap();
        assert!(output.status.success(), "{command}: {output:?}");
    }
}

impl Drop for Desktop {
    fn drop(&mut self) {
        // The next case needs the console back.
        self.process.terminate();
        if std::thread::panicking() {
            eprintln!("the host's output:\n{}", fs::read_to_string(self.folder.path().join("log")).unwrap());
        }
    }
}
