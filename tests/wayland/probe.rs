//! The probe, against a compositor that is wrong in one known way at a time.

use std::collections::BTreeSet;

use tempfile::TempDir;

use crate::support::{self, ProbeResults};
use crate::wrong::{Fault, LEAD, PERIOD, WrongCompositor};

fn probe(fault: Fault, arguments: &[&str]) -> ProbeResults {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("wrong");
    let _compositor = WrongCompositor::start(&socket, fault);
    ProbeResults::of(&socket, arguments)
}

/// A fault, the check that finds it, and words from the finding.
const FINDINGS: &[(Fault, &str, &str)] = &[
    (Fault::AnswersLateAfterIdle, "lone-frame", "did not come"),
    (Fault::PresentsOneFeedback, "every-feedback", "different answers"),
    (Fault::ForgetsPendingFeedback, "destroyed-surface", "did not come"),
    (Fault::PresentsReplaced, "replaced", "showed its successor"),
    (Fault::DiscardsOnlyForFeedback, "replaced-quietly", "showed its successor"),
    (Fault::EmptyCommitDiscards, "empty-commit", "discarded the frame before it"),
    (Fault::NeedsDamage, "no-damage", "did not come"),
    (Fault::CreditsEarlierFlip, "right-commit", "before it was committed"),
    (Fault::PresentsHidden, "covered", "was presented"),
    (Fault::PredictsFlips, "past-time", "before its own time"),
    (Fault::CountsFrames, "seq", "seq rose by 1 in"),
    (Fault::RoundsRefresh, "refresh", "claims 8333333 ns, measured 8341675 ns"),
    (Fault::GivesRefreshWhileVariable, "refresh", "from a grid"),
    (Fault::ClaimsHardwareClock, "flags", "hw_clock"),
    (Fault::ClaimsVsyncWhenTorn, "torn-flags", "claims vsync"),
    (Fault::ToleratesEarly, "never-early", "before its timestamp"),
    (Fault::ToleratesEarly, "target-accuracy", "before their timestamp"),
    (Fault::ComparesTargetWithNow, "on-time", "0 of 24"),
    (Fault::NeverArmsTimer, "timer-wakes", "did not come"),
    (Fault::Overtakes, "in-order", "before the one ahead of it"),
    (Fault::CancelsWithTimer, "timer-destroyed", "before its timestamp"),
    (Fault::WrapsSeconds, "far-future", "presented now"),
    (Fault::IgnoresBarrier, "fifo-order", "FIFO frames were shown"),
    (Fault::WaitSetsBarrier, "fifo-rate", "0 of 23"),
    (Fault::ForgetsEmptyFeedback, "fifo-wait-only", "did not come"),
    (Fault::NeedsDamage, "fifo-no-damage", "did not come"),
    (Fault::SubsurfaceWaits, "fifo-subsurface", "took 12 flips"),
    (Fault::HiddenStalls, "fifo-hidden", "did not come"),
    (Fault::RaisesNoErrors, "error-nanoseconds", "no error"),
    (Fault::RaisesNoErrors, "error-two-timestamps", "no error"),
    (Fault::BlamesSurface, "error-two-timers", "on wl_surface"),
    (Fault::BlamesSurface, "error-two-fifos", "on wl_surface"),
    (Fault::RaisesNoErrors, "error-orphan-timer", "no error"),
    (Fault::RaisesNoErrors, "error-orphan-fifo", "no error"),
];

#[test]
fn a_right_compositor_passes_every_check_and_each_has_a_fault_here() {
    let verdict = probe(Fault::None, &["--checks", "--timeout", "60s"]);
    verdict.assert_all("passed");
    assert_eq!(verdict.status, Some(0));
    let shown_to_fail: BTreeSet<_> = FINDINGS.iter().map(|finding| finding.1).collect();
    for result in &verdict.results {
        assert!(shown_to_fail.contains(result["name"].as_str().unwrap()), "nothing makes {result} fail");
    }
}

#[test]
fn each_fault_fails_its_check() {
    // Most of the time goes on waiting, so several run at once.
    std::thread::scope(|scope| {
        for findings in FINDINGS.chunks(6) {
            scope.spawn(move || {
                for &(fault, check, words) in findings {
                    let verdict = probe(fault, &["--only", check]);
                    let result = verdict.result(check);
                    let found =
                        result["status"] == "failed" && result["detail"].as_str().unwrap().contains(words);
                    assert!(found && verdict.status == Some(1), "{fault:?} gave {result}");
                }
            });
        }
    });
}

#[test]
fn measurements_never_flatter() {
    let only = "lead-alone,lead-busy,timestamp-jitter,feedback-delay,fifo-accuracy";
    let verdict = probe(Fault::None, &["--only", only, "--frames", "10", "--timeout", "60s"]);
    for lead in ["lead-alone", "lead-busy"] {
        let measured = verdict.result(lead)["values"]["lead_ms"].as_f64();
        assert!(measured.is_none_or(|lead| lead >= LEAD as f64 / 1e6), "{}", verdict.result(lead));
    }
    assert_eq!(verdict.value("timestamp-jitter", "p99_ms"), 0.0);
    assert!(verdict.value("feedback-delay", "p50_ms") > 0.0);

    let arguments = ["--only", "target-accuracy,timestamp-jitter", "--frames", "20", "--timeout", "60s"];
    assert!(probe(Fault::ComparesTargetWithNow, &arguments).value("target-accuracy", "hit_percent") <= 50.0);
    let jitter = probe(Fault::ClaimsHardwareClock, &arguments).value("timestamp-jitter", "p50_ms");
    assert!(jitter > 0.1 && jitter < PERIOD as f64 / 8e6, "{jitter}");
}

#[test]
fn a_missing_protocol_is_no_failure() {
    let verdict = probe(Fault::OffersNoTiming, &["--timeout", "60s"]);
    verdict.assert_all("not_offered");
    assert_eq!(verdict.status, Some(0));
}

#[test]
fn the_probe_goes_on_after_a_disconnection_or_a_hang() {
    let only = ["--only", "fifo-order,error-nanoseconds"];
    let verdict = probe(Fault::DisconnectsOnFifo, &only);
    assert_eq!(verdict.result("fifo-order")["status"], "disconnected");
    assert_eq!(verdict.result("error-nanoseconds")["status"], "passed");
    assert_eq!(verdict.status, Some(1));

    let verdict = probe(Fault::HangsOnFifo, &[only[0], only[1], "--timeout", "2s"]);
    verdict.assert_all("hung");
    assert_eq!((verdict.results.len(), verdict.status), (2, Some(1)));
}

#[test]
fn the_table_gives_the_broken_rule_and_nothing_else_is_printed() {
    let folder = TempDir::new().unwrap();
    let _compositor = WrongCompositor::start(&folder.path().join("wrong"), Fault::BlamesSurface);
    let mut probe = support::flipscope(folder.path());
    probe.env("WAYLAND_DISPLAY", "wrong").args(["probe", "--only", "error-two-fifos,error-nanoseconds"]);
    let output = probe.output().unwrap();
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(
        table.contains("Rule: a second fifo raises") && table.ends_with("1 passed, 1 FAILED\n"),
        "{table}"
    );
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}
