//! Checks the published pacing results in docs/figures.md by running each row.

use crate::{TestDir, figure};

#[test]
fn every_published_result_is_reproduced() {
    let (_, section) =
        include_str!("../../docs/figures.md").split_once("## Published pacing results").unwrap();
    let rows: Vec<_> = section.lines().filter(|line| line.contains("| `--")).collect();
    assert!(rows.len() >= 40, "the page's tables have changed their form");
    let dir = TestDir::new();
    let mut wrong = Vec::new();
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
