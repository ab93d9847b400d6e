//! Tests `doctor`, `completions`, `man` and the README's example as a user runs them.

pub mod support;

use std::process::{Command, Output};

use support::Session;
use tempfile::TempDir;

fn text(output: &Output) -> String {
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The entry for `subject` in the output of `doctor`, with its suggested fix.
fn finding(output: &Output, subject: &str) -> String {
    let text = text(output).replace("\n ", " ");
    let line = text.lines().find_map(|line| line.strip_prefix(subject));
    line.unwrap_or_else(|| panic!("nothing on {subject} in {text}")).trim().to_owned()
}

#[test]
fn doctor_finds_a_desktop_and_a_driver_and_suggests_a_fix_for_whatever_is_missing() {
    let session = Session::headless(&["--mode", "64x64"]);
    let output = session.client(support::flipscope_path()).arg("doctor").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(finding(&output, "Desktop"), "yes  under-test supports wp_presentation");
    assert!(finding(&output, "Vulkan").contains(", Vulkan 1."));
    for subject in ["Seat", "DRM device", "Render node", "Real time"] {
        let found = finding(&output, subject);
        assert!(found.starts_with("yes ") != found.contains("To fix: "), "{found}");
    }
}

#[test]
fn looking_for_a_driver_without_a_runtime_folder_prints_no_error() {
    let folder = TempDir::new().unwrap();
    for command in ["doctor", "demo --backend headless --mode 64x64 --frames 3"] {
        let mut flipscope = support::flipscope(folder.path());
        let output = flipscope.args(command.split(' ')).env_remove("XDG_RUNTIME_DIR").output().unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && !log.contains("XDG_RUNTIME_DIR is invalid"), "{command}: {log}");
    }
}

#[test]
fn doctor_fails_without_a_vulkan_driver() {
    let folder = TempDir::new().unwrap();
    let mut doctor = support::flipscope(folder.path());
    doctor.arg("doctor").env("VK_DRIVER_FILES", "none.json").env("VK_ICD_FILENAMES", "none.json");
    let output = doctor.env("SEATD_SOCK", "none.sock").env_remove("XDG_SEAT").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    for (subject, fix) in
        [("Vulkan", "mesa-vulkan-drivers"), ("Seat", "seatd"), ("Desktop", "Wayland session")]
    {
        let found = finding(&output, subject);
        assert!(found.starts_with("no ") && found.split_once("To fix: ").unwrap().1.contains(fix), "{found}");
    }
}

#[test]
fn bash_completes_subcommands_options_and_values() {
    let complete = |words: &[&str]| {
        let script = r#"source <("$0" completions bash); COMP_WORDS=(flipscope "$@") COMP_CWORD=$#
            _flipscope flipscope "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo -n "${COMPREPLY[*]}""#;
        text(
            &Command::new("bash")
                .args(["-c", script])
                .arg(support::flipscope_path())
                .args(words)
                .output()
                .unwrap(),
        )
    };
    assert_eq!(complete(&["doc"]), "doctor");
    assert_eq!(complete(&["run", "--latch"]), "--latch-lead");
    assert_eq!(complete(&["run", "--backend", "ne"]), "nested");
}

#[test]
fn groff_renders_the_man_page_without_a_warning() {
    let script = r#"set -o pipefail; "$0" man | groff -man -Kutf8 -Tutf8 -P-cbou -rLL=200n -wall"#;
    let output = Command::new("bash").args(["-c", script]).arg(support::flipscope_path()).output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let page = text(&output);
    assert!(
        page.contains("\nFLIPSCOPE RUN\n") && page.lines().any(|line| line.trim() == "flipscope outputs")
    );
}

#[test]
fn the_readmes_example_records_vkcube() {
    let vkcube = support::vkcube();
    let folder = TempDir::new().unwrap();
    for line in include_str!("../README.md").lines().filter_map(|line| line.strip_prefix("flipscope ")) {
        let (command, _comment) = line.split_once('#').unwrap();
        // On a text console the default backend would take over the display.
        let command = command.replace("run ", "run --backend headless ").replace("vkcube-wayland", vkcube);
        let output = support::flipscope(folder.path()).args(command.split_whitespace()).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
    }
    let recording = support::Recording::read(&folder.path().join("cube.jsonl"));
    assert!(recording.frames().any(|frame| frame.present.is_some() && frame.flip.is_some()));
    assert!(folder.path().join("cube.html").exists());
}
