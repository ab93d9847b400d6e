//! Runs the compositor until the command ends or the user stops the session.

use std::path::Path;

use calloop::signals::Signal::{SIGCHLD, SIGINT, SIGUSR1};
use rustix::process::Signal;
use tracing::warn;

use super::signals::SignalSource;
use super::{Child, screenshot};
use crate::compositor::Server;
use crate::sys::now;
use crate::timing::{Span, Time};

/// How long the command has to exit after it is asked to, and again after SIGKILL.
const EXIT_TIMEOUT: Span = Span::from_millis(2_000);

enum CommandState {
    Running,
    Stopping { kill_at: Time },
    Killing { give_up_at: Time },
}

/// A request to stop is passed on to the command, and a second one kills it. The compositor keeps running meanwhile,
/// because the command may be waiting for a frame.
pub fn supervise(
    server: &mut Server,
    signals: SignalSource,
    mut child: Option<&mut Child>,
    screenshot_path: Option<&Path>,
) -> anyhow::Result<()> {
    server.watch_signals(signals)?;
    let mut state = CommandState::Running;
    loop {
        let mut stop_signal = server.take_quit_request().then_some(Signal::TERM);
        let received = server.take_signals();
        for signal in &received {
            match signal {
                SIGCHLD => child.iter_mut().for_each(|child| child.reap()),
                SIGUSR1 => screenshot_path.into_iter().for_each(|path| save_screenshot(server, path)),
                SIGINT => stop_signal = Some(Signal::INT),
                _ => stop_signal = Some(Signal::TERM),
            }
        }
        state = match (state, child.as_deref(), stop_signal) {
            (_, None, Some(_)) => return Ok(()),
            (CommandState::Running, Some(child), Some(signal)) if child.has_live_processes() => {
                child.signal(signal);
                CommandState::Stopping { kill_at: now() + EXIT_TIMEOUT }
            }
            (CommandState::Running, Some(child), _) if child.exit_code().is_some() => return Ok(()),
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
            CommandState::Stopping { kill_at } => Some(kill_at),
            CommandState::Killing { give_up_at } => Some(give_up_at),
        };
        server.dispatch(deadline)?;
    }
}

fn save_screenshot(server: &mut Server, path: &Path) {
    let saved = server.screenshot().and_then(|canvas| screenshot::save(&canvas, path));
    if let Err(error) = saved {
        warn!("cannot save {}: {error:#}", path.display());
    }
}
