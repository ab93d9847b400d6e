//! A wrong request gets the protocol error that its specification names, on the object that it names.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use crate::probe::client::{Client, ClientError, Result, Surface};
use crate::probe::{Item, require};

pub const INVALID_TIMESTAMP: &str = "error 0 on wp_commit_timer_v1";

pub const ALL: &[Item] = &[
    Item::check("error-nanoseconds", "a billion nanoseconds raise invalid_timestamp", |client| {
        provoke(client, INVALID_TIMESTAMP, |client, surface| {
            client.timer(surface).map(|timer| timer.0.set_timestamp(0, 1, 1_000_000_000))
        })
    }),
    Item::check("error-two-timestamps", "a second timestamp on a commit raises timestamp_exists", |client| {
        provoke(client, "error 1 on wp_commit_timer_v1", |client, surface| {
            client.timer(surface).map(|timer| (0..2).for_each(|_| timer.aim(client.now())))
        })
    }),
    Item::check("error-two-timers", "a second timer raises commit_timer_exists on the manager", |client| {
        provoke(client, "error 0 on wp_commit_timing_manager_v1", |client, surface| {
            client.timer(surface).and_then(|_| client.timer(surface)).map(drop)
        })
    }),
    Item::check("error-two-fifos", "a second fifo raises already_exists on the manager", |client| {
        provoke(client, "error 0 on wp_fifo_manager_v1", |client, surface| {
            client.fifo(surface).and_then(|_| client.fifo(surface)).map(drop)
        })
    }),
    Item::check("error-orphan-timer", "a timer without its surface raises surface_destroyed", |client| {
        provoke(client, "error 2 on wp_commit_timer_v1", |client, surface| {
            client.timer(surface).inspect(|_| surface.wl.destroy()).map(|timer| timer.aim(client.now()))
        })
    }),
    Item::check("error-orphan-fifo", "a fifo without its surface raises surface_destroyed", |client| {
        provoke(client, "error 0 on wp_fifo_v1", |client, surface| {
            client.fifo(surface).inspect(|_| surface.wl.destroy()).map(|fifo| fifo.set_barrier())
        })
    }),
];

fn provoke(
    client: &mut Client,
    expected: &str,
    mistake: fn(&Client, &Surface) -> Result<()>,
) -> Result<String> {
    let surface = client.surface((1, 1))?;
    mistake(client, &surface)?;
    let raised = protocol_error(client)?.unwrap_or_else(|| "no error".into());
    require!(raised == expected, "{raised}");
    Ok(raised)
}

/// The error that the requests so far raise, if any.
pub fn protocol_error(client: &mut Client) -> Result<Option<String>> {
    let _muted = MutedStderr::new();
    match client.roundtrip() {
        Err(ClientError::Protocol(error)) => {
            Ok(Some(format!("error {} on {}", error.code, error.object_interface)))
        }
        other => other.map(|()| None),
    }
}

/// libwayland prints each protocol error, which would read as a failure here.
struct MutedStderr(OwnedFd);

impl MutedStderr {
    fn new() -> Option<Self> {
        let original = std::io::stderr().as_fd().try_clone_to_owned().ok()?;
        redirect_stderr(&File::options().write(true).open("/dev/null").ok()?);
        Some(Self(original))
    }
}

impl Drop for MutedStderr {
    fn drop(&mut self) {
        redirect_stderr(&self.0);
    }
}

fn redirect_stderr(to: &impl AsRawFd) {
    // SAFETY: both descriptors are open, and standard error stays so.
    unsafe { libc::dup2(to.as_raw_fd(), libc::STDERR_FILENO) };
}
