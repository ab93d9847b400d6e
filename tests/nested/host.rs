//! Runs Weston, sway, Mutter or KWin as the host of a nested or an observed session.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{Process, Usage, guest, isolate, rig, wait_for};

/// sway has no option for its socket's name, and takes this one.
const SOCKET: &str = "wayland-1";
const CONFIG: &str = "config";

pub struct HostCompositor {
    process: Process,
    /// The session bus of a host that needs one.
    _bus: Option<Process>,
    folder: TempDir,
}

impl HostCompositor {
    /// Its keymap is German, so that a test can tell it from the default one.
    pub fn weston(weston: Command, arguments: &[&str]) -> Self {
        Self::weston_with(weston, arguments, "")
    }

    pub fn weston_on_kms(scale: u32, arguments: &[&str]) -> Self {
        let config = format!("[output]\nname=Virtual-1\nscale={scale}\n");
        Self::weston_with(Command::new("weston"), &[&["--backend=drm"], arguments].concat(), &config)
    }

    fn weston_with(mut weston: Command, arguments: &[&str], more_config: &str) -> Self {
        weston.args(arguments).args(["--socket", SOCKET, "--idle-time=0"]);
        // The panel and the on-screen keyboard would only take time to start.
        let config = "[keyboard]\nkeymap_layout=de\n[shell]\nstartup-animation=none\npanel-position=none\n\
            [input-method]\npath=\n";
        Self::start_configured(weston, &[config, more_config].concat())
    }

    /// Its keymap is German, so that a test can tell it from the default one.
    pub fn sway(renderer: &str) -> Self {
        let mut sway = Command::new("sway");
        sway.env("WLR_RENDERER", renderer).env("WLR_RENDERER_ALLOW_SOFTWARE", "1");
        let config = "input * xkb_layout de\ndefault_border none\nxwayland disable\nswaybg_command -\n";
        Self::start_configured(sway, config)
    }

    pub fn headless_sway() -> Self {
        let mut sway = rig::with_current_mesa("sway");
        sway.env("WLR_BACKENDS", "headless").env("WLR_RENDERER", "pixman");
        Self::start_configured(sway, "xwayland disable\nswaybg_command -\noutput * mode 640x480\n")
    }

    pub fn headless_mutter() -> Self {
        Self::headless_mutter_with(&["640x480@60"])
    }

    pub fn headless_mutter_with(monitors: &[&str]) -> Self {
        let monitors: String = monitors.iter().map(|mode| format!("--virtual-monitor {mode} ")).collect();
        let options = format!("--wayland --headless --no-x11 {monitors}--wayland-display");
        Self::start_on_a_bus("mutter", &options, TempDir::new().unwrap())
    }

    pub fn virtual_kwin() -> Self {
        let folder = TempDir::new().unwrap();
        // A copy has none of the file's capabilities, which a container may not grant. Had this process written it,
        // another test's child could still have it open, and it would not be executable.
        let copying =
            Command::new("cp").arg(rig::tree().join("usr/bin/kwin_wayland")).arg(folder.path()).status();
        assert!(copying.unwrap().success());
        Self::start_on_a_bus(
            "./kwin_wayland",
            "--no-lockscreen --virtual --width 640 --height 480 --socket",
            folder,
        )
    }

    fn start_configured(mut command: Command, config: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join(CONFIG), config).unwrap();
        command.arg("--config").arg(folder.path().join(CONFIG));
        Self::start(command, None, folder)
    }

    /// Gives the host a home and a bus of its own, so that it reaches nothing of the desktop that the tests run on.
    /// The last of `options` takes the socket's name.
    fn start_on_a_bus(program: &str, options: &str, folder: TempDir) -> Self {
        let socket = folder.path().join("bus");
        let address = format!("unix:path={}", socket.display());
        // No services are listed, so the bus starts no process that could outlive the test.
        let config = format!(
            "<busconfig><type>session</type><listen>{address}</listen><policy context='default'><allow own='*'/>\
             <allow send_destination='*'/><allow receive_sender='*'/></policy></busconfig>"
        );
        fs::write(folder.path().join(CONFIG), config).unwrap();
        let mut daemon = rig::with_current_mesa("dbus-daemon");
        isolate(&mut daemon, folder.path()).args(["--nofork", "--config-file", CONFIG]);
        let bus = Process::spawn(&mut daemon);
        wait_for("the bus", || UnixStream::connect(&socket).ok());

        // The variables are set inside the tree, as the rig finds the tree by some of them.
        let mut command = rig::with_current_mesa("env");
        command.args(["CONFIG", "CACHE", "DATA", "STATE"].map(|kind| format!("-uXDG_{kind}_HOME")));
        command.args(["SESSION", "SYSTEM"].map(|kind| format!("DBUS_{kind}_BUS_ADDRESS={address}")));
        command.arg(format!("HOME={}", folder.path().display())).arg("KWIN_COMPOSE=Q");
        command.arg(program).args(options.split(' ')).arg(SOCKET);
        Self::start(command, Some(bus), folder)
    }

    fn start(mut command: Command, bus: Option<Process>, folder: TempDir) -> Self {
        let log = File::create(folder.path().join("log")).unwrap();
        isolate(&mut command, folder.path());
        let process = Process::spawn(command.stdout(log.try_clone().unwrap()).stderr(log));
        let mut host = Self { process, _bus: bus, folder };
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

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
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
