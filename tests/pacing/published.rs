//! Holds the figures of docs/pacing-results.md by running each of its rows.

use crate::{TestDir, figure};

#[test]
fn every_row_of_the_results_page_is_reproduced() {
    let rows: Vec<_> =
        include_str!("../../docs/pacing-results.md").lines().filter(|line| line.contains("| `--")).collect();
    assert!(rows.len() >= 40, "the page's tables have changed their form");
    let (dir, mut wrong) = (TestDir::new(), Vec::new());
    for row in rows {
        let [.., options, figures, ""] = row.split('|').map(str::trim).collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let summary = dir.surface_summary(&format!("sim {}", options.trim_matches('`')));
        for (key, printed) in figures.split(", ").map(|pair| pair.split_once(' ').unwrap()) {
            let decimals = printed.split_once('.').map_or(0, |(_, fraction)| fraction.len());
            let found = format!("{:.decimals$}", figure(&summary, key.trim_matches('`')));
            if found != printed {
                wrong.push(format!("{options}: {key} is {found}, not {printed}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
