//! What the integration tests share. Include it with `pub mod support;`, so that unused parts do not warn.

pub mod guest;
pub mod mesa;
mod probe_results;
mod recording;
pub mod rig;
mod session;
mod usage;
pub mod vm;
pub mod x11;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use flipscope::timing::Time;

pub use probe_results::ProbeResults;
pub use recording::Recording;
pub use session::{Finished, Process, Session};
pub use usage::Usage;

/// Long enough for anything to happen on a heavily loaded machine.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(120);

/// The program under test: cargo's own build on the host, the optimised one in the guest.
pub fn flipscope_path() -> PathBuf {
    if guest::is_inside() { "/usr/local/bin/flipscope" } else { env!("CARGO_BIN_EXE_flipscope") }.into()
}

/// Keeps `command` away from the desktop that the tests run on, and makes `folder` its runtime and working folder.
pub fn isolate<'a>(command: &'a mut Command, folder: &Path) -> &'a mut Command {
    for name in
        ["WAYLAND_DISPLAY", "WAYLAND_SOCKET", "DISPLAY", "RUST_LOG", "SteamAppId", "STEAM_COMPAT_APP_ID"]
    {
        command.env_remove(name);
    }
    command.env("XDG_RUNTIME_DIR", folder).current_dir(folder)
}

/// An isolated `flipscope` command.
pub fn flipscope(folder: &Path) -> Command {
    let mut command = Command::new(flipscope_path());
    isolate(&mut command, folder);
    command
}

/// Polls until `poll` gives a value, and panics if `what` takes longer than [`WAIT_TIMEOUT`].
///
/// The counted clock leaps while the guest waits for the host, so there the VM's own limit ends a hang.
pub fn wait_for<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = poll() {
            return value;
        }
        assert!(guest::is_inside() || start.elapsed() < WAIT_TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The status of each check in the file that `doctor --self-test` writes.
pub fn self_test_statuses(file: &str) -> Vec<String> {
    let json: serde_json::Value = serde_json::from_str(file).unwrap();
    let checks = json["checks"].as_array().unwrap();
    let names: Vec<_> = checks.iter().map(|check| &check["name"]).collect();
    assert_eq!(names, ["flip_times", "aimed_frames", "scanout", "tearing", "variable_refresh", "layer"]);
    checks.iter().map(|check| check["status"].as_str().unwrap().to_owned()).collect()
}

/// The time on `CLOCK_MONOTONIC`.
pub fn now() -> Time {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    Time::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// Compiles a C file, whose path is relative to `tests`, into a shared library.
pub fn build_shared_library(source: &str, library: &Path) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(source);
    let flags = ["-O2", "-shared", "-fPIC", "-std=c11", "-Wall", "-Wextra", "-Werror", "-o"];
    assert!(Command::new("cc").args(flags).arg(library).arg(source).status().unwrap().success());
}

/// The name of the system's vkcube for Wayland, which changed in Debian 13.
pub fn vkcube() -> &'static str {
    let has_old_name = Command::new("sh").args(["-c", "command -v vkcube-wayland"]).output().unwrap().status;
    if has_old_name.success() { "vkcube-wayland" } else { "vkcube" }
}

/// A Godot project that turns one rectangle.
const GODOT_FILES: [(&str, &str); 3] = [
    (
        "project.godot",
        "config_version=5\n[application]\nconfig/name=\"godot\"\nrun/main_scene=\"res://main.tscn\"\n",
    ),
    (
        "main.tscn",
        "[gd_scene format=3]\n[ext_resource type=\"Script\" path=\"res://main.gd\" id=\"1\"]\n\
         [node name=\"Main\" type=\"ColorRect\"]\noffset_right=64\noffset_bottom=64\nscript=ExtResource(\"1\")\n",
    ),
    ("main.gd", "extends ColorRect\nfunc _process(delta):\n\trotation += delta\n"),
];

/// A folder in which `godot` runs that project.
pub fn godot_project() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    GODOT_FILES.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    folder
}
