//! Runs the tests that are scripts, so that they share the cores and the report with the other tests.

use std::path::Path;
use std::process::Command;

fn run(script: &str, arguments: &[&str]) {
    let mut command = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(script));
    command.args(arguments).env("FLIPSCOPE", env!("CARGO_BIN_EXE_flipscope"));
    assert!(command.status().unwrap().success(), "tests/{script} failed");
}

#[test]
fn it_installs_from_git_and_from_the_package() {
    run("install", &[]);
}

#[test]
fn the_debian_package_records_vkcube_on_bookworm_and_on_current_mesa() {
    run("deb", &[]);
}

#[test]
fn other_programs_read_the_exports() {
    run("outside/run", &["test"]);
}
