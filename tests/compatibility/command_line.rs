//! The parser still accepts every subcommand, flag, value, fault and metric of the release.

use super::{fixture, flipscope, text};

/// The parser's complaint about `words`, if it has one.
///
/// The parser checks each word in turn and stops at `--help`, so nothing is run.
fn parse_error(words: &[&str]) -> Option<String> {
    let help = (words[0] != "help").then_some("--help");
    let output = flipscope().args(words).args(help).output().unwrap();
    (!output.status.success()).then(|| text(&output.stderr))
}

/// The other tests here would pass whatever was removed, if `--help` hid the mistakes before it.
#[test]
fn a_mistake_before_help_is_refused() {
    let mistakes: [&[&str]; 7] = [
        &["no-such-subcommand"],
        &["completions", "no-such-shell"],
        &["run", "--no-such-flag"],
        &["run", "--backend", "no-such-backend"],
        &["sim", "--inject", "no-such-fault"],
        &["sim", "--frames"],
        &["report", "--fail-on", "no_such_metric>1", "--fail-on", "late>1"],
    ];
    for words in mistakes {
        assert!(parse_error(words).is_some(), "{words:?}");
    }
}

#[test]
fn every_subcommand_flag_and_value_is_accepted() {
    let mut refused = Vec::new();
    // The last word of a line lists alternatives, separated by `|`.
    for line in fixture("command-lines.txt").lines() {
        let words: Vec<_> = line.split(' ').collect();
        let (alternatives, first_words) = words.split_last().unwrap();
        for last in alternatives.split('|') {
            let words = [first_words, &[last]].concat();
            if let Some(error) = parse_error(&words) {
                refused.push(format!("{}: {error}", words.join(" ")));
            }
        }
    }
    assert!(refused.is_empty(), "{}", refused.concat());
}

#[test]
fn every_fail_on_metric_is_accepted() {
    let gates: Vec<_> =
        fixture("metrics.txt").lines().map(|metric| format!("--fail-on={metric}>1")).collect();
    let words: Vec<_> = ["report"].into_iter().chain(gates.iter().map(String::as_str)).collect();
    assert_eq!(parse_error(&words), None);
}
