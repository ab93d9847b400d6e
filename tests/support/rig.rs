//! The scripts of tests/rig, from the host's side.

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

pub(super) fn script(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/rig").join(name))
}

fn path_from(name: &str) -> Option<PathBuf> {
    let output = script(name).stderr(Stdio::inherit()).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap().trim_end().into())
}

/// The rig's Debian tree. Where there can be none, this says loudly that the calling test is skipped.
pub fn tree() -> Option<&'static Path> {
    static TREE: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| if is_set("FLIPSCOPE_RIG", "off") { None } else { path_from("tree") });
    if TREE.is_none() {
        assert!(!is_set("CI", "true"), "the QEMU rig cannot run here, and may not be skipped under CI=true");
        // Past the test harness, which hides what a passing test prints.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let _ = writeln!(std::io::stderr(), "SKIPPED {test}: it needs the QEMU rig");
    }
    TREE.as_deref()
}

fn is_set(name: &str, value: &str) -> bool {
    std::env::var_os(name).is_some_and(|found| found == value)
}

/// `program` with the tree's `/usr` and `/etc`, and so its Mesa and its programs. Other paths stay the host's.
pub fn with_current_mesa(program: impl AsRef<OsStr>) -> Option<Command> {
    tree()?;
    let mut command = script("enter");
    command.arg(program);
    Some(command)
}

/// An optimised build of flipscope, brought up to date. Benchmarks get cargo's own, which is the one that users run.
pub fn optimised_flipscope() -> &'static Path {
    if !cfg!(debug_assertions) {
        return Path::new(env!("CARGO_BIN_EXE_flipscope"));
    }
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| path_from("binary").expect("an optimised build"));
    &BINARY
}
