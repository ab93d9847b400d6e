//! Tests the probe against a mock compositor that has one known fault at a time.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::mock::{Fault, LEAD_NANOS, MockCompositor, PERIOD_NANOS};
use crate::support::{self, ProbeResults, WAIT_TIMEOUT, guest};

/// A fault, the check that must fail on it, and words from that check's `detail`.
type ExpectedFailure = (Fault, &'static str, &'static str);

/// The probe finds these however slowly it and the compositor run.
const FAILURES_ON_ANY_CLOCK: &[ExpectedFailure] = &[
    (Fault::PresentsOneFeedback, "every-feedback", "different answers"),
    (Fault::PresentsReplaced, "replaced", "showed its successor"),
    (Fault::DiscardsOnlyForFeedback, "replaced-quietly", "showed its successor"),
    (Fault::EmptyCommitDiscards, "empty-commit", "discarded the frame before it"),
    (Fault::PresentsHidden, "covered", "was presented"),
    (Fault::SeqCountsFrames, "seq", "seq rose by 1 in"),
    (Fault::ClaimsVsyncWhenTorn, "torn-flags", "claims vsync"),
    (Fault::ComparesTargetWithNow, "on-time", "0 of 24"),
    (Fault::IgnoresBarrier, "fifo-order", "FIFO frames were shown"),
    (Fault::WaitSetsBarrier, "fifo-rate", "0 of 23"),
    (Fault::SubsurfaceWaits, "fifo-subsurface", "took 12 flips"),
    (Fault::RaisesNoErrors, "error-nanoseconds", "no error"),
    (Fault::RaisesNoErrors, "error-two-timestamps", "no error"),
    (Fault::PostsErrorOnSurface, "error-two-timers", "on wl_surface"),
    (Fault::PostsErrorOnSurface, "error-two-fifos", "on wl_surface"),
    (Fault::RaisesNoErrors, "error-orphan-timer", "no error"),
    (Fault::RaisesNoErrors, "error-orphan-fifo", "no error"),
];

/// The probe finds these only if frames make the vblanks that it intends, or by its timeout running out.
const FAILURES_ON_THE_COUNTED_CLOCK: &[ExpectedFailure] = &[
    (Fault::HoldsFrameAfterIdle, "lone-frame", "did not come"),
    (Fault::ForgetsPendingFeedback, "destroyed-surface", "did not come"),
    (Fault::NeedsDamage, "no-damage", "did not come"),
    (Fault::CreditsEarlierFlip, "right-commit", "before it was committed"),
    (Fault::PredictsFlips, "past-time", "before its own time"),
    (Fault::RoundsRefresh, "refresh", "claims 8333333 ns, measured 8341675 ns"),
    (Fault::GivesRefreshWhileVariable, "refresh", "from a grid"),
    (Fault::ClaimsHardwareClock, "flags", "hw_clock"),
    (Fault::ToleratesEarly, "never-early", "before its timestamp"),
    (Fault::ToleratesEarly, "target-accuracy", "before their timestamp"),
    (Fault::NeverArmsTimer, "timer-wakes", "did not come"),
    (Fault::ReordersCommits, "in-order", "before the one ahead of it"),
    (Fault::DestroyingTimerCancelsTarget, "timer-destroyed", "before its timestamp"),
    (Fault::WrapsSeconds, "far-future", "presented now"),
    (Fault::ForgetsEmptyFeedback, "fifo-wait-only", "did not come"),
    (Fault::NeedsDamage, "fifo-no-damage", "did not come"),
    (Fault::HiddenStalls, "fifo-hidden", "did not come"),
];

/// The checks that a slow host alone can fail, if no frame makes its vblank, and what they then say.
const PUNCTUALITY_CHECKS: [(&str, &str); 3] =
    [("on-time", "0 of "), ("fifo-rate", "0 of "), ("fifo-subsurface", "took 12 flips")];

/// The probe's `--timeout`. On the host it only ends a hang, and in the guest waiting it out costs nothing.
fn timeout() -> String {
    if guest::is_inside() { "3s".to_owned() } else { format!("{}s", WAIT_TIMEOUT.as_secs()) }
}

fn run_probe(socket: &Path, arguments: &[&str]) -> ProbeResults {
    ProbeResults::of(socket, &[arguments, &["--timeout", &timeout()]].concat())
}

fn probe_mock(fault: Fault, arguments: &[&str]) -> ProbeResults {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("mock");
    let _compositor = MockCompositor::start(&socket, fault);
    run_probe(&socket, arguments)
}

/// Runs every check on the wall clock, and asserts that each has one of `statuses` or failed on punctuality alone.
/// [`assert_punctual`] covers punctuality.
pub fn assert_invariants_hold(socket: &Path, statuses: &[&str]) -> ProbeResults {
    let is_unpunctual = |result: &Value| {
        let detail = result["detail"].as_str().unwrap();
        result["status"] == "failed"
            && PUNCTUALITY_CHECKS
                .iter()
                .any(|&(check, words)| result["name"] == check && detail.contains(words))
    };
    let probe = run_probe(socket, &["--checks"]);
    for result in &probe.results {
        assert!(
            statuses.iter().any(|&status| result["status"] == status) || is_unpunctual(result),
            "{result}"
        );
    }
    assert_eq!(probe.status, Some(probe.results.iter().any(is_unpunctual).into()));
    probe
}

/// Asserts that the checks of punctuality pass, which needs the counted clock.
pub fn assert_punctual(socket: &Path) {
    let probe = run_probe(socket, &["--only", &PUNCTUALITY_CHECKS.map(|(check, _)| check).join(",")]);
    probe.assert_all("passed");
    assert_eq!((probe.results.len(), probe.status), (PUNCTUALITY_CHECKS.len(), Some(0)));
}

fn assert_check_fails(&(fault, check, words): &ExpectedFailure) {
    let probe = probe_mock(fault, &["--only", check]);
    let result = probe.result(check);
    let is_expected = result["status"] == "failed" && result["detail"].as_str().unwrap().contains(words);
    assert!(is_expected && probe.status == Some(1), "{fault:?} gave {result}");
}

#[test]
fn a_correct_compositor_passes_and_every_check_has_a_fault_that_fails_it() {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("mock");
    let _compositor = MockCompositor::start(&socket, Fault::None);
    let probe = assert_invariants_hold(&socket, &["passed"]);
    let failures = FAILURES_ON_ANY_CLOCK.iter().chain(FAILURES_ON_THE_COUNTED_CLOCK);
    let checks_with_a_fault: BTreeSet<_> = failures.map(|&(_, check, _)| check).collect();
    for result in &probe.results {
        assert!(
            checks_with_a_fault.contains(result["name"].as_str().unwrap()),
            "nothing makes {result} fail"
        );
    }
}

/// Runs in the guest, on the counted clock.
pub fn a_correct_compositor_is_punctual() {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("mock");
    let _compositor = MockCompositor::start(&socket, Fault::None);
    assert_punctual(&socket);
}

#[test]
fn each_fault_fails_its_check() {
    // The probe mostly sleeps, so all run at once.
    std::thread::scope(|scope| {
        for failure in FAILURES_ON_ANY_CLOCK {
            scope.spawn(|| assert_check_fails(failure));
        }
    });
}

/// Runs in the guest, on the counted clock.
pub fn each_timing_fault_fails_its_check() {
    FAILURES_ON_THE_COUNTED_CLOCK.iter().for_each(assert_check_fails);
}

#[test]
fn a_measured_lead_is_never_shorter_than_the_real_one() {
    // The search for a lead mostly sleeps, so both run at once.
    std::thread::scope(|scope| {
        for name in ["lead-alone", "lead-busy"] {
            scope.spawn(move || {
                let probe = probe_mock(Fault::None, &["--only", name, "--frames", "10"]);
                let lead_ms = probe.result(name)["values"]["lead_ms"].as_f64();
                assert!(lead_ms.is_none_or(|lead| lead >= LEAD_NANOS as f64 / 1e6), "{}", probe.result(name));
            });
        }
    });
}

#[test]
fn jitter_delay_and_accuracy_are_never_measured_better_than_they_are() {
    let arguments = ["--only", "timestamp-jitter,feedback-delay,fifo-accuracy", "--frames", "10"];
    let probe = probe_mock(Fault::None, &arguments);
    assert_eq!(probe.value("timestamp-jitter", "p99_ms"), 0.0);
    assert!(probe.value("feedback-delay", "p50_ms") > 0.0);

    let probe = probe_mock(Fault::ComparesTargetWithNow, &["--only", "target-accuracy", "--frames", "20"]);
    assert!(probe.value("target-accuracy", "hit_percent") <= 50.0);

    let probe = probe_mock(Fault::ClaimsHardwareClock, &["--only", "timestamp-jitter", "--frames", "20"]);
    let jitter_ms = probe.value("timestamp-jitter", "p50_ms");
    assert!(jitter_ms > 0.1 && jitter_ms < PERIOD_NANOS as f64 / 8e6, "{jitter_ms}");
}

#[test]
fn a_missing_protocol_is_no_failure() {
    let probe = probe_mock(Fault::OffersNoTiming, &[]);
    probe.assert_all("not_offered");
    assert_eq!(probe.status, Some(0));
}

#[test]
fn the_probe_continues_after_a_disconnection() {
    let probe = probe_mock(Fault::DisconnectsOnFifo, &["--only", "fifo-order,error-nanoseconds"]);
    assert_eq!(probe.result("fifo-order")["status"], "disconnected");
    assert_eq!(probe.result("error-nanoseconds")["status"], "passed");
    assert_eq!(probe.status, Some(1));
}

/// Runs in the guest, on the counted clock.
pub fn the_probe_continues_after_a_hang() {
    let probe = probe_mock(Fault::HangsOnFifo, &["--only", "fifo-order,error-nanoseconds"]);
    probe.assert_all("hung");
    assert_eq!((probe.results.len(), probe.status), (2, Some(1)));
}

#[test]
fn the_table_gives_the_broken_rule_and_nothing_else_is_printed() {
    let folder = TempDir::new().unwrap();
    let _compositor = MockCompositor::start(&folder.path().join("mock"), Fault::PostsErrorOnSurface);
    let mut probe = support::flipscope(folder.path());
    probe.env("WAYLAND_DISPLAY", "mock");
    probe.args(["probe", "--only", "error-two-fifos,error-nanoseconds", "--timeout", &timeout()]);
    let output = probe.output().unwrap();
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(
        table.contains("Rule: a second fifo raises") && table.ends_with("1 passed, 1 FAILED\n"),
        "{table}"
    );
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}
