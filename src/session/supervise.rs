//! Runs the compositor or the proxy until the command and the windows that it started are gone, or the user stops the session.

use calloop::signals::Signal::{SIGCHLD, SIGINT, SIGUSR1};
use rustix::process::Signal;

use super::lingering::{CHECK_INTERVAL, Descendants, Lingering};
use super::signals::SignalSource;
use super::{Child, Service};
use crate::sys::now;
use crate::timing::{Span, Time};

/// How long the command has to exit after it is asked to, and again after SIGKILL.
const EXIT_TIMEOUT: Span = Span::from_millis(2_000);

enum CommandState {
    Running,
    /// The command has exited, and processes that it started have not.
    Exited(LeftBehind),
    Stopping {
        kill_at: Time,
    },
    Killing {
        give_up_at: Time,
    },
}

/// Watches the processes that outlive the command.
struct LeftBehind {
    lingering: Lingering,
    exited_at: Time,
    /// `None` while one of them has a window, so that no reading of /proc delays its frames.
    next_check: Option<Time>,
    window_owner: Option<u32>,
    is_announced: bool,
}

impl LeftBehind {
    fn new() -> Self {
        let now = now();
        let lingering = Lingering::new(now);
        Self { lingering, exited_at: now, next_check: Some(now), window_owner: None, is_announced: false }
    }

    /// Returns whether the session should go on. `has_reaped` says whether a process has just exited.
    fn check<S: Service>(
        &mut self,
        server: &S,
        child: &Child,
        has_reaped: bool,
        tell_user: impl Fn(&str),
    ) -> bool {
        let now = now();
        match self.window_owner {
            Some(owner) if server.awaited_processes().any(|pid| pid == owner) => return true,
            Some(_) => self.lingering = Lingering::new(now),
            None if !has_reaped && self.next_check > Some(now) => return true,
            None => {}
        }
        self.window_owner = server.awaited_processes().find(|&pid| child.has_descendant(pid));
        let has_window = self.window_owner.is_some();
        let descendants =
            if has_window { Descendants::WithWindow } else { child.descendants_without_window() };
        let goes_on = self.lingering.update(descendants, now);
        self.next_check = (!has_window).then_some(now + CHECK_INTERVAL);
        // A helper that exits just after the command is not worth a message.
        if goes_on && !self.is_announced && (has_window || now - self.exited_at >= CHECK_INTERVAL) {
            tell_user(&format!(
                "flipscope: the command has exited; recording goes on while a program that it started {}\n",
                S::AWAITED_WHILE
            ));
            self.is_announced = true;
        }
        goes_on
    }
}

/// A request to stop is passed on to the command, and a second one kills it. The compositor keeps running meanwhile,
/// because the command may be waiting for a frame.
pub fn supervise<S: Service>(
    server: &mut S,
    signals: SignalSource,
    mut child: Option<&mut Child>,
    on_user_signal: impl Fn(&mut S),
    tell_user: impl Fn(&str),
) -> anyhow::Result<()> {
    server.watch_signals(signals)?;
    let mut state = CommandState::Running;
    loop {
        let mut stop_signal = server.take_quit_request().then_some(Signal::TERM);
        let received = server.take_signals();
        if let Some((child, pid)) = child.as_mut().zip(server.own_process()) {
            child.leave_out(pid);
        }
        for signal in &received {
            match signal {
                SIGCHLD => child.iter_mut().for_each(|child| child.reap()),
                SIGUSR1 => on_user_signal(server),
                SIGINT => stop_signal = Some(Signal::INT),
                _ => stop_signal = Some(Signal::TERM),
            }
        }
        if matches!(state, CommandState::Running)
            && child.as_ref().is_some_and(|child| child.exit_code().is_some())
        {
            state = CommandState::Exited(LeftBehind::new());
        }
        state = match (state, child.as_deref(), stop_signal) {
            (_, None, Some(_)) => return Ok(()),
            (CommandState::Running | CommandState::Exited(_), Some(child), Some(signal))
                if child.has_live_processes() =>
            {
                child.signal(signal);
                CommandState::Stopping { kill_at: now() + EXIT_TIMEOUT }
            }
            (CommandState::Exited(mut left_behind), Some(child), None) => {
                let goes_on = left_behind.check(server, child, received.contains(&SIGCHLD), &tell_user);
                if !goes_on {
                    return Ok(());
                }
                CommandState::Exited(left_behind)
            }
            (CommandState::Exited(_), ..) => return Ok(()),
            // Looking for live processes reads all of /proc, so it is done only after a signal.
            (_, Some(child), _) if !received.is_empty() && !child.has_live_processes() => return Ok(()),
            (CommandState::Stopping { kill_at }, Some(child), _)
                if now() >= kill_at || stop_signal.is_some() =>
            {
                child.signal(Signal::KILL);
                CommandState::Killing { give_up_at: now() + EXIT_TIMEOUT }
            }
            (CommandState::Killing { give_up_at }, ..) if now() >= give_up_at => return Ok(()),
            (state, ..) => state,
        };
        let deadline = match state {
            CommandState::Running => None,
            CommandState::Exited(LeftBehind { next_check, .. }) => next_check,
            CommandState::Stopping { kill_at } => Some(kill_at),
            CommandState::Killing { give_up_at } => Some(give_up_at),
        };
        server.dispatch(deadline)?;
    }
}
