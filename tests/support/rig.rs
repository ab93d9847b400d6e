//! Calls the scripts of tests/rig from the host.
//!
//! A test that needs the rig fails without it. The profiles in .config/nextest.toml skip such tests by name.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

pub(super) fn script(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/rig").join(name))
}

/// Runs a script that prints a path.
fn path_from(name: &str) -> PathBuf {
    let output = script(name).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "tests/rig/{name} failed");
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

/// Fails unless the calling test's name has `marker`, by which the profiles select it.
pub(super) fn assert_test_is_named(marker: &str) {
    let thread = std::thread::current();
    let name = thread.name().unwrap_or("main");
    // Benchmarks run on the main thread, and are never skipped.
    assert!(name == "main" || name.contains(marker), "this test needs `{marker}` in its name");
}

/// The rig's Debian tree, which is built if it does not exist.
pub fn tree() -> &'static Path {
    static TREE: LazyLock<PathBuf> = LazyLock::new(|| path_from("tree"));
    assert_test_is_named("current_mesa");
    &TREE
}

/// `program` with the tree's `/usr` and `/etc`, and so its Mesa and its programs. Other paths stay the host's.
pub fn with_current_mesa(program: impl AsRef<OsStr>) -> Command {
    assert_test_is_named("current_mesa");
    let mut command = script("enter");
    command.arg(program);
    command
}

/// An optimised build of flipscope, brought up to date. Benchmarks get cargo's own, which is the one that users run.
pub fn optimised_flipscope() -> &'static Path {
    if !cfg!(debug_assertions) {
        return Path::new(env!("CARGO_BIN_EXE_flipscope"));
    }
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| path_from("binary"));
    &BINARY
}
