//! Checks of the protocol rules that a client can observe.
//!
//! A slow machine must not fail a check. So a check fails only on something that no delay can explain, such
//! as an early frame, or when every one of many tries goes wrong.

mod commit_timing;
mod errors;
mod feedback;
mod fifo;
mod presented;

use super::ProbeItem;

pub(super) const ALL: [&[ProbeItem]; 5] =
    [feedback::ALL, presented::ALL, commit_timing::ALL, fifo::ALL, errors::ALL];

/// How many times a check repeats a step whose result depends on a race.
const TRIES: usize = 12;
