//! Tests `flipscope observe` in front of real compositors, and of mocks with known faults.

#[path = "../../src/probe/client/mod.rs"]
pub mod client;
#[path = "../nested/from_session_tests.rs"]
pub mod from_session_tests;
#[path = "../nested/host.rs"]
pub mod host;
#[path = "../wayland/mock/mod.rs"]
pub mod mock;
#[path = "../wayland/raw_client.rs"]
pub mod raw_client;
#[path = "../support/mod.rs"]
pub mod support;
#[path = "../../src/sys/toplevel.rs"]
pub mod toplevel;

mod app_first;
mod apps;
mod host_times;
mod kms;
mod pass_through;

use std::path::Path;
use std::process::Command;

use flipscope::timing::{self, Span};

use client::Client;
use host::HostCompositor;
use support::{Session, now};

fn connect(socket: &Path) -> Client {
    // The counted clock jumps ahead while the guest waits for the host.
    let timeout = support::WAIT_TIMEOUT.as_secs_f64() * if support::guest::is_inside() { 1e3 } else { 1.0 };
    Client::connect(socket, Span::from_secs_f64(timeout)).unwrap()
}

fn headless_weston() -> HostCompositor {
    HostCompositor::weston(Command::new("weston"), &["--backend=headless-backend.so"])
}

/// flipscope's own compositor as the host, and `observe` in front of it.
fn observe_flipscope(arguments: &[&str]) -> (Session, Session) {
    let host = Session::headless(&["--mode", "320x240@120"]);
    let session = Session::observe(&host.socket(), arguments);
    (host, session)
}
