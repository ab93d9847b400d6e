//! Checks that each invalid request raises the protocol error that the specification names, on the right
//! object.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use crate::probe::client::{Client, ClientError, Result, ShmSurface};
use crate::probe::{ProbeItem, require};

pub const INVALID_TIMESTAMP: &str = "error 0 on wp_commit_timer_v1";

pub const ALL: &[ProbeItem] = &[
    // https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:enum:error
    ProbeItem::check("error-nanoseconds", "a billion nanoseconds raise invalid_timestamp", |client| {
        expect_error(client, INVALID_TIMESTAMP, |client, surface| {
            client.timer(surface)?.0.set_timestamp(0, 1, 1_000_000_000);
            Ok(())
        })
    }),
    // https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp
    ProbeItem::check(
        "error-two-timestamps",
        "a second timestamp on a commit raises timestamp_exists",
        |client| {
            expect_error(client, "error 1 on wp_commit_timer_v1", |client, surface| {
                let timer = client.timer(surface)?;
                timer.set_timestamp(client.now());
                timer.set_timestamp(client.now());
                Ok(())
            })
        },
    ),
    // https://wayland.app/protocols/commit-timing-v1#wp_commit_timing_manager_v1:request:get_timer
    ProbeItem::check(
        "error-two-timers",
        "a second timer raises commit_timer_exists on the manager",
        |client| {
            expect_error(client, "error 0 on wp_commit_timing_manager_v1", |client, surface| {
                client.timer(surface)?;
                client.timer(surface)?;
                Ok(())
            })
        },
    ),
    // https://wayland.app/protocols/fifo-v1#wp_fifo_manager_v1:request:get_fifo
    ProbeItem::check("error-two-fifos", "a second fifo raises already_exists on the manager", |client| {
        expect_error(client, "error 0 on wp_fifo_manager_v1", |client, surface| {
            client.fifo(surface)?;
            client.fifo(surface)?;
            Ok(())
        })
    }),
    // https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:enum:error
    ProbeItem::check(
        "error-orphan-timer",
        "a timer without its surface raises surface_destroyed",
        |client| {
            expect_error(client, "error 2 on wp_commit_timer_v1", |client, surface| {
                let timer = client.timer(surface)?;
                surface.wl.destroy();
                timer.set_timestamp(client.now());
                Ok(())
            })
        },
    ),
    // https://wayland.app/protocols/fifo-v1#wp_fifo_v1:enum:error
    ProbeItem::check("error-orphan-fifo", "a fifo without its surface raises surface_destroyed", |client| {
        expect_error(client, "error 0 on wp_fifo_v1", |client, surface| {
            let fifo = client.fifo(surface)?;
            surface.wl.destroy();
            fifo.set_barrier();
            Ok(())
        })
    }),
];

fn expect_error(
    client: &mut Client,
    expected: &str,
    invalid_requests: fn(&Client, &ShmSurface) -> Result<()>,
) -> Result<String> {
    let surface = client.surface((1, 1))?;
    invalid_requests(client, &surface)?;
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

/// Silences standard error while it lives, because libwayland prints each protocol error and an expected one
/// would look like a failure.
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
