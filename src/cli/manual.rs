//! `flipscope completions` and `flipscope man`, both generated from the definition of the command line.

use std::io;
use std::process::ExitCode;

use clap::{Args, Command};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::stdio;

const COMPLETIONS_EXAMPLES: &str = "\
Examples:
  source <( flipscope completions bash )
  mkdir -p ~/.zfunc && flipscope completions zsh > ~/.zfunc/_flipscope
  flipscope completions fish | source";

const MAN_EXAMPLES: &str = "\
Examples:
  flipscope man | man -l -
  mkdir -p ~/.local/share/man/man1
  flipscope man > ~/.local/share/man/man1/flipscope.1";

const EXIT_STATUS: &str = "0 on success, 1 if a check failed, 2 on an error. \
`run` exits with the status of its command, if that is not 0.";

#[derive(Args, Debug)]
#[command(after_help = COMPLETIONS_EXAMPLES)]
pub struct CompletionsArgs {
    /// The shell to complete for
    #[arg(value_enum, ignore_case = true)]
    shell: Shell,
}

#[derive(Args, Debug)]
#[command(after_help = MAN_EXAMPLES)]
pub struct ManArgs {}

impl CompletionsArgs {
    pub fn execute(&self, mut program: Command) -> anyhow::Result<ExitCode> {
        let name = program.get_name().to_owned();
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut program, name, &mut script);
        stdio::print(script)?;
        Ok(ExitCode::SUCCESS)
    }
}

impl ManArgs {
    pub fn execute(&self, program: Command) -> anyhow::Result<ExitCode> {
        stdio::print(man_page(program)?)?;
        Ok(ExitCode::SUCCESS)
    }
}

/// One page, with a section for each subcommand.
fn man_page(program: Command) -> io::Result<Vec<u8>> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let man = Man::new(program.clone());
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    write_after_help(&program, &mut page)?;
    for command in program.get_subcommands() {
        let man = Man::new(command.clone());
        let mut subsections = Vec::new();
        man.render_description_section(&mut subsections)?;
        man.render_synopsis_section(&mut subsections)?;
        man.render_options_section(&mut subsections)?;
        Roff::new()
            .control("SH", [format!("FLIPSCOPE {}", command.get_name().to_uppercase()).as_str()])
            .to_writer(&mut page)?;
        page.extend(String::from_utf8_lossy(&subsections).replace("\n.SH ", "\n.SS ").bytes());
        write_after_help(command, &mut page)?;
    }
    Roff::new().control("SH", ["EXIT STATUS"]).text([roman(EXIT_STATUS)]).to_writer(&mut page)?;
    Ok(page)
}

/// Writes the text line by line, because clap_mangen would join the examples into one paragraph.
fn write_after_help(command: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    let text = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let mut roff = Roff::new();
    roff.control("PP", []);
    for line in text.lines() {
        match line {
            "" => roff.control("PP", []),
            example if example.starts_with(' ') => {
                roff.control("br", []).text([roman(example)]).control("br", [])
            }
            prose => roff.text([roman(prose)]),
        };
    }
    roff.to_writer(page)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use crate::cli::Cli;

    /// Splits an example as a shell would, up to a redirection, a pipe or a comment.
    fn arguments(example: &str) -> Vec<String> {
        let split = |(index, part): (usize, &str)| match index % 2 {
            0 => part.split_whitespace().map(str::to_owned).collect(),
            _ => vec![part.to_owned()],
        };
        let words = example.split('\'').enumerate().flat_map(split).skip_while(|word| word != "flipscope");
        words.take_while(|word| !["<", ">", "|", "#", "&", ")"].contains(&word.as_str())).collect()
    }

    #[test]
    fn every_help_has_examples_and_they_all_parse() {
        let program = Cli::command();
        for command in program.get_subcommands().chain([&program]) {
            let name = command.get_name();
            let mut command = command.clone();
            for help in [command.render_help(), command.render_long_help()] {
                assert!(help.to_string().contains("\nExamples:\n"), "{name} has no examples");
            }
            let text = command.get_after_help().unwrap().to_string();
            // clap would break a longer line on a terminal of 80 columns, and it could not be pasted.
            assert_eq!(text.lines().find(|line| line.starts_with("  ") && line.len() > 80), None);
            let examples: Vec<_> =
                text.lines().filter(|line| line.starts_with("  ")).map(arguments).collect();
            assert!(examples.iter().flatten().any(|word| word == name), "no example shows {name}");
            for example in examples.iter().filter(|words| !words.is_empty()) {
                let parsed = Cli::command().try_get_matches_from(example);
                assert!(parsed.is_ok(), "{example:?}: {}", parsed.unwrap_err());
            }
        }
    }

    #[test]
    fn the_man_page_has_every_option_of_every_subcommand() {
        let page = String::from_utf8(super::man_page(Cli::command()).unwrap()).unwrap().replace("\\-", "-");
        for command in Cli::command().get_subcommands() {
            let title = format!("FLIPSCOPE {}\"", command.get_name().to_uppercase());
            let section = page.split("\n.SH \"").find(|section| section.starts_with(&title)).expect(&title);
            let visible = command.get_arguments().filter(|argument| !argument.is_hide_set());
            for option in visible.filter_map(|argument| argument.get_long()) {
                assert!(section.contains(&format!("\\fB--{option}\\fR")), "{title} lacks --{option}");
            }
            assert!(section.contains("Examples:"));
        }
    }
}
