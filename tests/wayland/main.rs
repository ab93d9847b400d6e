//! Tests the compositor and the probe from outside, with real Wayland clients.

#[path = "../../src/probe/client/mod.rs"]
pub mod client;
#[path = "../support/mod.rs"]
pub mod support;
#[path = "../../src/sys/toplevel.rs"]
pub mod toplevel;

mod conformance;
mod errors;
mod floods;
mod fuzz;
mod hidden;
mod kms;
mod misbehaviour;
mod mock;
mod neighbour;
mod probe;
mod raw_client;
mod rig;
mod rules;
mod soak;
mod state;

use flipscope::timing;

use client::Client;
use support::Session;
use support::now;

/// A small output with a high refresh rate keeps the tests quick.
const SMALL_MODE: [&str; 2] = ["--mode", "640x480@120"];

fn connect(session: &Session) -> Client {
    Client::connect(&session.socket(), timing::Span::from_secs_f64(support::WAIT_TIMEOUT.as_secs_f64()))
        .unwrap()
}
