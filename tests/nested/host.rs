//! Runs Weston or sway as the host of a nested session.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::support::{Process, Usage, guest, isolate, wait_for};

/// sway has no option for its socket's name, and takes this one.
const SOCKET: &str = "wayland-1";
const CONFIG: &str = "config";

pub struct HostCompositor {
    process: Process,
    folder: TempDir,
}

impl HostCompositor {
    /// Its keymap is German, so that a test can tell it from the default one.
    pub fn weston(mut weston: Command, arguments: &[&str]) -> Self {
        weston.args(arguments).args(["--socket", SOCKET, "--idle-time=0"]);
        // The panel and the on-screen keyboard would only take time to start.
        let config = "[keyboard]\nkeymap_layout=de\n[shell]\nstartup-animation=none\npanel-position=none\n\
            [input-method]\npath=\n";
        Self::start(weston, config)
    }

    /// Its keymap is German, so that a test can tell it from the default one.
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
        let mut host = Self { process, folder };
        wait_for("the host's socket", || {
            assert!(host.process.is_running(), "the host did not start");
            UnixStream::connect(host.socket()).ok()
        });
        // A window is presented only once the host's own clients have loaded and its start-up screen has gone.
        let mut client = crate::connect(&host.socket());
        client.window().unwrap();
        if guest::is_inside() {
            let cpu_time = || Usage::of(host.process.0.id()).cpu;
            wait_for("the host to become idle", || {
                let before = cpu_time();
                std::thread::sleep(Duration::from_secs(20));
                (cpu_time() - before < Duration::from_millis(20)).then_some(())
            });
        }
        host
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join(SOCKET)
    }

    pub fn swaymsg(&self, command: &str) {
        let socket = self.folder.path().join(format!("sway-ipc.0.{}.sock", self.process.0.id()));
        let output = Command::new("swaymsg").env("SWAYSOCK", socket).args(["--", command]).output().unwrap();
        assert!(output.status.success(), "{command}: {output:?}");
    }
}

impl Drop for HostCompositor {
    fn drop(&mut self) {
        // The next case needs the console back.
        self.process.terminate();
        if std::thread::panicking() {
            eprintln!("the host's output:\n{}", fs::read_to_string(self.folder.path().join("log")).unwrap());
        }
    }
}
