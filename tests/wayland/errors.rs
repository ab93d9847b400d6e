//! Tests that a command which cannot work prints one clear line and exits with status 2.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::support::{self, Recording, Session};

const RUN_HEADLESS: [&str; 3] = ["run", "--backend", "headless"];

/// Runs `command`, which must fail with one line that contains each of `words`.
pub fn assert_fails_with(command: &mut Command, words: &[&str]) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), stderr.lines().count()), (Some(2), 1), "{command:?}: {stderr}");
    assert!(stderr.starts_with("flipscope: ") && words.iter().all(|word| stderr.contains(word)), "{stderr}");
    assert!(output.stdout.is_empty());
}

#[test]
fn a_session_that_cannot_start_says_why_and_leaves_no_files() {
    let cases: [(&[&str], &[&str]); 6] = [
        (&["--mdoe", "60"], &["--mdoe", "--mode"]),
        (&["--mode", "fast"], &["--mode", "fast"]),
        (&["--", "no-such-program"], &["no-such-program", "install"]),
        (&["--", "/etc/passwd"], &["/etc/passwd", "not executable"]),
        (&["-o", "missing/out.jsonl", "--", "true"], &["missing/out.jsonl", "-o"]),
        (&["-o", "/proc/out.jsonl", "--", "true"], &["/proc/out.jsonl", "-o"]),
    ];
    for (arguments, words) in cases {
        let folder = TempDir::new().unwrap();
        assert_fails_with(support::flipscope(folder.path()).args(RUN_HEADLESS).args(arguments), words);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0, "{arguments:?} left files behind");
    }
}

#[test]
fn a_missing_vulkan_driver_is_named() {
    let folder = TempDir::new().unwrap();
    let mut demo = support::flipscope(folder.path());
    demo.args(["demo", "--backend", "headless"]);
    demo.env("VK_DRIVER_FILES", "/missing.json").env("VK_ICD_FILENAMES", "/missing.json");
    assert_fails_with(&mut demo, &["Vulkan driver", "install"]);
}

#[test]
fn a_recording_is_overwritten_only_when_asked() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("old.jsonl");
    fs::write(&path, "old content").unwrap();
    let run = |extra: &[&str]| {
        let mut command = support::flipscope(folder.path());
        command.args(RUN_HEADLESS).args(["-o", "old.jsonl"]).args(extra);
        command
    };
    assert_fails_with(&mut run(&["--", "true"]), &["old.jsonl", "--force"]);
    assert_fails_with(&mut run(&["--force", "--", "no-such-program"]), &["no-such-program"]);
    assert_eq!(fs::read_to_string(&path).unwrap(), "old content");
    assert!(run(&["--force", "--", "true"]).output().unwrap().status.success());
    assert_eq!(Recording::read(&path).header().backend, "headless");
}

#[test]
fn without_a_runtime_folder_a_private_one_is_made_and_removed() {
    let folder = TempDir::new().unwrap();
    let script = r#"stat -c %a "$XDG_RUNTIME_DIR"; echo "$XDG_RUNTIME_DIR"; "$0" probe --only lone-frame --timeout 60s"#;
    let mut run = support::flipscope(folder.path());
    run.env_remove("XDG_RUNTIME_DIR").args(RUN_HEADLESS).args(["--", "sh", "-c", script]);
    let output = run.arg(support::flipscope_path()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    let lines: Vec<_> = text.lines().collect();
    assert_eq!(lines[0], "700");
    assert!(lines[1].starts_with('/') && !fs::exists(lines[1]).unwrap(), "{text}");
}

#[test]
fn the_exit_status_of_the_command_is_passed_on() {
    assert_eq!(Session::headless(&["--", "sh", "-c", "exit 7"]).wait().status.code(), Some(7));
    let crashed = Session::headless(&["--", "sh", "-c", "ulimit -c 0; kill -SEGV $$"]).wait();
    assert_eq!(crashed.status.code(), Some(128 + libc::SIGSEGV));
    assert!(crashed.output.contains("crashed with SIGSEGV"), "{}", crashed.output);
}

#[test]
fn the_probe_needs_a_compositor() {
    let folder = TempDir::new().unwrap();
    let probe = || {
        let mut command = support::flipscope(folder.path());
        command.arg("probe");
        command
    };
    assert_fails_with(&mut probe(), &["WAYLAND_DISPLAY is not set"]);
    assert_fails_with(probe().env("WAYLAND_DISPLAY", "absent"), &["absent", "WAYLAND_DISPLAY"]);
    assert_fails_with(probe().args(["--only", "sec"]), &["sec", "seq"]);
}
