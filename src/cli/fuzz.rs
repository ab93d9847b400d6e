//! Fuzzes every option of every subcommand with random values made of plausible fragments.

use clap::{Command, CommandFactory};

use super::Cli;
use crate::scenario::inject::Injection;
use crate::scenario::values;
use crate::timing::{Period, Span};

const NUMBERS: [&str; 14] = [
    "0",
    "1",
    "2",
    "60",
    "59.94",
    "144",
    "1920",
    ".5",
    "-1",
    "1e308",
    "1e-320",
    "18446744073709551616",
    "nan",
    "inf",
];
const WORDS: [&str; 16] = [
    "late",
    "latency_ms.p99",
    "causes.",
    "surfaces[0].",
    "late-wake",
    "drift",
    "rate",
    "fifo",
    "İ",
    "ß",
    "٣",
    "\u{301}",
    "🕐",
    "\0",
    "",
    " ",
];
const UNITS_AND_SYMBOLS: [&str; 22] = [
    "ms", "µs", " s", "h", "ns", "Hz", "fps", "%", "ppm", "x", "X", "×", "@", "-", "–", "/", ",", "=", ">",
    "<=", "!", ".",
];

fn random_value(random: &mut fastrand::Rng) -> String {
    let mut text = String::new();
    for piece in 0..random.usize(1..7) {
        let choices: &[&str] = match (piece % 2, random.u8(..4)) {
            (0, 1..) | (1, 0) => &NUMBERS,
            (0, _) => &WORDS,
            _ => &UNITS_AND_SYMBOLS,
        };
        text += choices[random.usize(..choices.len())];
    }
    text
}

#[test]
fn what_a_value_parser_accepts_is_in_range() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut accepted = [0; 5];
    let plausible = |period: Period| (0.999..=2_001.0).contains(&period.as_hz());
    for _ in 0..60_000 {
        let text = random_value(&mut random);
        let fault = format!("{}{text}", ["late-wake=", "missed-flip@", "rate=", "drift="][random.usize(..4)]);
        let results = [
            values::span(&text).map(|span| span >= Span::ZERO && span < Span::from_nanos(i64::MAX / 2)),
            values::rate(&text).map(plausible),
            values::rate_range(&text).map(|range| range.shortest < range.longest && plausible(range.longest)),
            values::mode(&text).map(|mode| {
                mode.period.is_none_or(plausible)
                    && mode.size.is_none_or(|(width, height)| width * height > 0)
            }),
            fault.parse::<Injection>().map(|fault| fault.to_string().parse::<Injection>().is_ok()),
        ];
        for (parser, result) in results.into_iter().enumerate() {
            accepted[parser] += u32::from(result.is_ok());
            assert!(result.unwrap_or_else(|message| !message.is_empty()), "parser {parser} with {text:?}");
        }
    }
    assert!(accepted.iter().all(|&count| count > 0), "{accepted:?}");
}

#[test]
fn no_option_panics_and_each_error_is_one_line() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut errors = 0;
    for subcommand in Cli::command().get_subcommands() {
        for option in subcommand.get_arguments().filter(|option| option.get_action().takes_values()) {
            let Some(name) = option.get_long() else { continue };
            let only_option = clap::Arg::new("option").long(name.to_owned().leak() as &str);
            let mut command =
                Command::new("flipscope").arg(only_option.value_parser(option.get_value_parser().clone()));
            for _ in 0..150 {
                let argument = format!("--{name}={}", random_value(&mut random));
                if let Err(error) = command.try_get_matches_from_mut(["flipscope", &argument]) {
                    assert_eq!(super::one_line_message(&error).lines().count(), 1, "{argument:?}");
                    errors += 1;
                }
            }
        }
    }
    assert!(errors > 1_000, "{errors}");
}
