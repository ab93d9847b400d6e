//! Tests the nested backend under real host compositors.

#[path = "../../src/probe/client/mod.rs"]
pub mod client;
#[path = "../wayland/mock/mod.rs"]
pub mod mock;
#[path = "../support/mod.rs"]
pub mod support;
#[path = "../../src/sys/clock.rs"]
pub mod sys;
#[path = "../../src/sys/toplevel.rs"]
pub mod toplevel;

pub mod from_session_tests;
mod headless;
pub mod host;
mod input_log;
mod kms;
mod passthrough;
mod scale;
mod timed_client;

use std::path::Path;
use std::process::Command;

use flipscope::timing::{self, Span};

use client::Client;
use support::Session;
use sys::now;

/// Without a command, the session's output includes libwayland's log of its traffic with the host.
fn start_nested(host: &Path, arguments: &[&str]) -> Session {
    let mut command = Command::new(support::flipscope_path());
    command.env("WAYLAND_DISPLAY", host);
    if !arguments.contains(&"--") {
        command.env("WAYLAND_DEBUG", "client");
    }
    Session::start_with(command, "nested", arguments)
}

fn connect(socket: &Path) -> Client {
    // The counted clock jumps ahead while the guest waits for a screenshot.
    let timeout = support::WAIT_TIMEOUT.as_secs_f64() * if support::guest::is_inside() { 1e3 } else { 1.0 };
    Client::connect(socket, Span::from_secs_f64(timeout)).unwrap()
}
