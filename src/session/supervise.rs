//! Keeps the compositor turning until the command ends or the user stops it.

use std::path::Path;

use rustix::process::Signal as Kill;
use tracing::warn;

use super::{Child, Signal, Signals, screenshot};
use crate::compositor::Server;
use crate::sys::now;
use crate::timing::{Span, Time};

/// How long a command has to end by itself, and then to die.
const GRACE: Span = Span::from_millis(2_000);

enum Phase {
    Running,
    Stopping { kill_at: Time },
    Killing { give_up_at: Time },
}

/// The compositor keeps serving while the command stops, as that may be waiting for a frame.
pub fn supervise(
    server: &mut Server,
    signals: &Signals,
    mut child: Option<&mut Child>,
    screenshots: Option<&Path>,
) -> anyhow::Result<()> {
    let mut phase = Phase::Running;
    loop {
        let mut stop = server.take_quit().then_some(Kill::TERM);
        let interrupted = server.take_interrupt();
        for signal in std::iter::from_fn(|| interrupted.then(|| signals.next())?) {
            match (signal, screenshots) {
                (Signal::Stop(number), _) => {
                    stop = Some(if number == libc::SIGINT { Kill::INT } else { Kill::TERM })
                }
                (Signal::ChildExited, _) => child.iter_mut().for_each(|child| child.reap()),
                (Signal::Screenshot, Some(path)) => {
                    let saved = server.screenshot().and_then(|canvas| screenshot::save(&canvas, path));
                    saved.unwrap_or_else(|error| warn!("cannot save {}: {error:#}", path.display()));
                }
                (Signal::Screenshot, None) => {}
            }
        }
        phase = match (phase, child.as_deref(), stop) {
            (_, None, Some(_)) => return Ok(()),
            (Phase::Running, Some(child), Some(signal)) if child.lingers() => {
                child.signal(signal);
                Phase::Stopping { kill_at: now() + GRACE }
            }
            (Phase::Running, Some(child), _) if child.status().is_some() => return Ok(()),
            (_, Some(child), _) if interrupted && !child.lingers() => return Ok(()),
            (Phase::Stopping { kill_at }, Some(child), again) if now() >= kill_at || again.is_some() => {
                child.signal(Kill::KILL);
                Phase::Killing { give_up_at: now() + GRACE }
            }
            (Phase::Killing { give_up_at }, ..) if now() >= give_up_at => return Ok(()),
            (phase, ..) => phase,
        };
        server.turn(match phase {
            Phase::Running => None,
            Phase::Stopping { kill_at: until } | Phase::Killing { give_up_at: until } => Some(until),
        })?;
    }
}
