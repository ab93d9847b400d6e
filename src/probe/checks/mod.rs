//! The rules that a client can see a compositor keep or break.
//!
//! A slow machine must not fail a check. So a check fails on what no delay can explain, such as an early frame,
//! or when not one of many tries came out right.

mod answers;
mod clock;
mod errors;
mod fifo;
mod targets;

use super::Item;

pub(super) const ALL: [&[Item]; 5] = [answers::ALL, clock::ALL, targets::ALL, fifo::ALL, errors::ALL];

/// How often a check tries what depends on a race.
const TRIES: usize = 12;
