//! Runs the Wayland conformance suite, wlcs, through the module in `wlcs_module.c`.
//!
//! Tests are named by GoogleTest patterns. Any test that is not listed here must pass.

use std::os::unix::fs::symlink;
use std::process::Command;

use tempfile::TempDir;

use crate::support::{flipscope_path, isolate, rig};

const NOT_RUN: &[&str] = &[
    // flipscope does not offer these protocols.
    "*Layer*",
    "*V6*",
    "*unstable_v6*",
    "*.layer_shell_*",
    "WlShell*",
    "ForeignToplevel*",
    "*PrimarySelection*",
    "TextInput*",
    "VirtualPointer*",
    // A headless session has no pointer or touch screen for the suite to move.
    "*InputCombinations.*",
    "*Touch*",
    "Pointer*",
    "RelativePointer.*",
    "XdgShellStableSubsurfaces/*",
    "*_under_pointer",
    "*_follows_pointer",
    "*_respects_window_geom_offset",
    // These measure a window's size with the pointer.
    "WpViewporterTest.all_minus_one_*",
    "WpViewporterTest.committing_new_destination_*",
    "WpViewporterTest.set_destination_sets_output_size",
    "WpViewporterTest.when_buffer_is_scaled_*",
    "WpViewporterTest.when_source_but_no_*",
    // These test the suite itself.
    "SelfTest.*",
];

/// Tests that must fail, each with `message` in its output.
struct ExpectedFailures {
    tests: &'static [&'static str],
    message: &'static str,
}

const EXPECTED_FAILURES: [ExpectedFailures; 4] = [
    // They attach a buffer before the first configure, which is a protocol error.
    // https://wayland.app/protocols/xdg-shell#xdg_surface:error:unconfigured_buffer
    ExpectedFailures {
        tests: &[
            "*XdgPopupPositionerTest.*",
            "*XdgPopupTest.*",
            "XdgToplevelStableTest.*interactive*",
            "XdgToplevelStableTest.touch_can_not_steal_pointer_based_move",
        ],
        message: "error: 3 on interface xdg_surface",
    },
    // They wait for a configure without making the initial commit that asks for the first one.
    // https://wayland.app/protocols/xdg-shell#xdg_surface
    ExpectedFailures { tests: &["XdgDecorationV1Test.*_results_in_a_configure_event"], message: "configure" },
    // It makes no initial commit either, and flipscope sends the capabilities with the first configure.
    // https://wayland.app/protocols/xdg-shell#xdg_toplevel:event:wm_capabilities
    ExpectedFailures { tests: &["XdgToplevelStableTest.wm_capabilities_are_sent"], message: "never called" },
    // flipscope lets a client destroy its toplevel before the decoration, which then does nothing.
    // https://wayland.app/protocols/xdg-decoration-unstable-v1#zxdg_toplevel_decoration_v1:error:orphaned
    ExpectedFailures {
        tests: &["XdgDecorationV1Test.*_throws_orphaned"],
        message: "Expected protocol error",
    },
];

/// Fewer passes would mean that a pattern above matches too much.
const MIN_PASSES: usize = 47;

struct Suite {
    folder: TempDir,
}

impl Suite {
    fn build() -> Self {
        let folder = TempDir::new().unwrap();
        // Only these headers come from the tree, as its C library is not the host's.
        symlink(rig::tree().join("usr/include/wlcs"), folder.path().join("wlcs")).unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/wayland/wlcs_module.c");
        let flags = ["-shared", "-fPIC", "-std=c11", "-Wall", "-Wextra", "-Werror", "-I.", "-o", "module.so"];
        assert!(Command::new("cc").args(flags).arg(source).current_dir(&folder).status().unwrap().success());
        Self { folder }
    }

    /// Returns whether no test failed, and the output of each test that was not skipped.
    fn run(&self, included: &[&str], excluded: &[&str]) -> (bool, Vec<String>) {
        let mut wlcs =
            rig::with_current_mesa(format!("/usr/lib/{}-linux-gnu/wlcs/wlcs", std::env::consts::ARCH));
        isolate(&mut wlcs, self.folder.path()).arg("./module.so").arg(flipscope_path());
        let filter = format!("--gtest_filter={}-{}", included.join(":"), excluded.join(":"));
        let output = wlcs.arg(filter).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        let Some((tests, _)) = text.split_once("Global test environment tear-down") else {
            panic!("wlcs did not finish:\n{text}\n{}", String::from_utf8_lossy(&output.stderr))
        };
        let tests = tests.split("[ RUN      ] ").skip(1).filter(|test| !test.contains("SKIP ]"));
        (output.status.success(), tests.map(str::to_owned).collect())
    }
}

fn has_passed(output: &str) -> bool {
    output.contains("[       OK ]")
}

#[test]
fn wlcs_passes_on_current_mesa() {
    let expected_failures = EXPECTED_FAILURES.iter().flat_map(|group| group.tests);
    let excluded: Vec<_> = NOT_RUN.iter().chain(expected_failures).copied().collect();
    let (is_success, outputs) = Suite::build().run(&["*"], &excluded);
    let (passed, failed): (Vec<_>, Vec<_>) = outputs.into_iter().partition(|output| has_passed(output));
    assert!(is_success && failed.is_empty(), "{}", failed.concat());
    assert!(passed.len() >= MIN_PASSES, "only {} passed", passed.len());
}

#[test]
fn each_expected_wlcs_failure_has_its_stated_reason_on_current_mesa() {
    let suite = Suite::build();
    for ExpectedFailures { tests, message } in EXPECTED_FAILURES {
        let (_, outputs) = suite.run(tests, NOT_RUN);
        assert!(!outputs.is_empty(), "{tests:?} name no test");
        for output in outputs {
            // The first line is the test's name.
            let (_, report) = output.split_once('\n').unwrap();
            assert!(!has_passed(report) && report.contains(message), "{output}");
        }
    }
}
