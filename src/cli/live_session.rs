//! Starts a session's command, serves it to the end, and finishes the recording.

use std::ffi::OsString;
use std::process::{Command, ExitCode};

use rustix::process::Signal;

use super::recording_args::RecordingArgs;
use super::stdio::print_to_stderr;
use crate::record::Source;
use crate::session::{self, Child, InheritedSettings, Service, SignalSource};
use crate::sys::now;

/// `None` if there are no words.
pub fn command_from(words: &[OsString]) -> Option<Command> {
    let (program, arguments) = words.split_first()?;
    let mut command = Command::new(program);
    command.args(arguments);
    Some(command)
}

/// The program and its arguments, for the recording's header.
pub fn command_line(command: &Command) -> Vec<String> {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    words.map(|word| word.to_string_lossy().into_owned()).collect()
}

/// Completes "flip times are".
pub fn timestamp_source(source: Source) -> &'static str {
    match source {
        Source::Kernel => "the kernel's",
        Source::Host => "the host's",
        Source::Simulated => "simulated",
        Source::Estimated => "estimated",
    }
}

pub struct LiveSession<'a> {
    pub recording: &'a RecordingArgs,
    pub signals: SignalSource,
    pub inherited_settings: InheritedSettings,
    /// Without one, the session serves until it is stopped.
    pub command: Option<Command>,
    /// Printed once the command has started.
    pub startup_message: String,
}

impl LiveSession<'_> {
    /// Returns the command's exit status or, if that is 0, whether a gate failed. SIGUSR1 calls `on_user_signal`.
    pub fn run<S: Service>(
        self,
        mut service: S,
        on_user_signal: impl Fn(&mut S),
    ) -> anyhow::Result<ExitCode> {
        let app_word_count = self.command.as_ref().map_or(0, |command| command.get_args().len() + 1);
        let mut child =
            match self.command.map(|command| Child::spawn(command, self.inherited_settings)).transpose() {
                Ok(child) => child,
                Err(error) => {
                    service.finish().discard();
                    return Err(error);
                }
            };
        print_to_stderr(&self.startup_message);

        let served =
            session::supervise(&mut service, self.signals, child.as_mut(), on_user_signal, print_to_stderr);
        if served.is_err()
            && let Some(child) = &child
        {
            child.signal(Signal::TERM);
        }
        let passed = self.recording.finish(service.finish(), now(), app_word_count);
        if let Some(signal) = child.as_ref().and_then(|child| child.crash_signal()) {
            print_to_stderr(&format!(
                "flipscope: the command crashed with {signal}; run it in a debugger to see where\n"
            ));
        }
        let passed = served.and(passed)?;
        let status = child.map_or(Some(0), |child| child.exit_code()).unwrap_or(1);
        Ok(ExitCode::from(if status == 0 { u8::from(!passed) } else { status }))
    }
}
