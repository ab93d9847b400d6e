//! Builds the commands that messages suggest, so that they can be pasted into a shell as they stand.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::report::format::escape_control;

/// The switches that advice names, each with whether it takes a value and whether `observe` has it.
const ADVISED_SWITCHES: [(&str, bool, bool); 3] =
    [("--stacks", false, true), ("--images", true, false), ("--swap-interval", true, false)];

/// Quotes a word for the shell, with no control character left for the terminal to act on.
pub fn quote(word: impl AsRef<OsStr>) -> String {
    let word = word.as_ref();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_./:@,+%".contains(byte);
    match word.to_str() {
        Some(text) if !text.is_empty() && word.as_bytes().iter().all(is_plain) => text.to_owned(),
        Some(text) if escape_control(text) == text => format!("'{}'", text.replace('\'', r"'\''")),
        _ => format!("$'{}'", word.as_bytes().escape_ascii()),
    }
}

/// Quotes a path so that it is taken for neither an option nor a program on the `PATH`.
pub fn quote_path(path: &Path) -> String {
    quote(Path::new(".").join(path.strip_prefix(".").unwrap_or(path)))
}

/// This program as it was started, which need not be on the `PATH`.
pub fn program() -> String {
    std::env::args_os().next().map_or_else(|| "flipscope".to_owned(), quote)
}

/// The command that records again with the first switch that `advice` names. `words` is this program's command line,
/// whose last `app_word_count` words start the app.
pub fn follow_advice(words: &[OsString], app_word_count: usize, advice: &[String]) -> Option<String> {
    let (own, app) = words.split_at(words.len().checked_sub(app_word_count).filter(|_| app_word_count > 0)?);
    let [program, subcommand, options @ ..] = own else { return None };
    let mut advised =
        advice.iter().flat_map(|text| text.split(' ')).map(|word| word.trim_end_matches(['.', ')']));
    let (switch, has_value, is_for_observe) =
        advised.find_map(|word| ADVISED_SWITCHES.into_iter().find(|&(name, ..)| name == word))?;
    let (subcommand, options) = match subcommand.to_str()? {
        "observe" if !is_for_observe => ("run", &[][..]),
        name @ ("observe" | "run") => (name, options),
        _ => return None,
    };

    let mut command = vec![quote(program), subcommand.to_owned()];
    let mut options = options.iter();
    while let Some(option) = options.next() {
        let text = option.to_string_lossy();
        let name = if text.starts_with("-o") { "-o" } else { text.split('=').next().unwrap_or_default() };
        // Without `-o` it records to a new file, and the first can be compared with that.
        if ["-o", "--output", switch].contains(&name) {
            if text == name && name != "--stacks" {
                options.next();
            }
        } else if !["--force", "--"].contains(&name) {
            command.push(quote(option));
        }
    }
    command.push(switch.to_owned());
    command.extend(advised.next().filter(|_| has_value).map(quote));
    command.push("--".to_owned());
    command.extend(app.iter().map(quote));
    Some(command.join(" "))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn bash_reads_a_quoted_word_back() {
        let words: [&[u8]; 8] = [
            b"a.jsonl",
            b"",
            b"it's $HOME `id` *",
            b"~",
            b"a=b",
            "é\u{202e}".as_bytes(),
            b"\x1b[2J'\\\n",
            b"\xffa",
        ];
        for word in words.map(OsStr::from_bytes) {
            let quoted = quote(word);
            assert_eq!(escape_control(&quoted), quoted);
            let output =
                Command::new("bash").args(["-c", &format!("printf '[%s]' {quoted}")]).output().unwrap();
            assert_eq!(output.stdout, [b"[", word.as_bytes(), b"]"].concat(), "{quoted}");
        }
    }

    #[test]
    fn the_command_for_advice_keeps_the_other_options_and_records_elsewhere() {
        let follow = |line: &str, advice: &str| {
            follow_advice(&Vec::from_iter(line.split(' ').map(OsString::from)), 2, &[advice.to_owned()])
        };
        let (stacks, images) = ("Record again with --stacks.", "A longer queue (try --images 4).");
        for (line, advice, expected) in [
            (
                "fs run -o a --force --mode 60 -- game -o",
                stacks,
                Some("fs run --mode 60 --stacks -- game -o"),
            ),
            ("fs run -oa --images 2 --hud game $x", images, Some("fs run --hud --images 4 -- game '$x'")),
            ("fs run --images=2 --output=a game 1", images, Some("fs run --images 4 -- game 1")),
            ("fs observe --output a game 1", stacks, Some("fs observe --stacks -- game 1")),
            ("fs observe --stacks game 1", images, Some("fs run --images 4 -- game 1")),
            ("fs run game 1", "Read files on another thread.", None),
            ("fs demo --cpu 1ms", stacks, None),
        ] {
            assert_eq!(follow(line, advice).as_deref(), expected, "{line}");
        }
    }
}
