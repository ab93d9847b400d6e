//! Lets a caller keep the signal source and lend it to `supervise`.

use std::cell::Cell;
use std::io::{self, Stdin};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use anyhow::Context;

use super::Child;
use super::signals::{SignalSource, block_signals};
use crate::compositor::Server;

pub struct Signals(Cell<Option<SignalSource>>, Stdin);

impl Signals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self(Cell::new(Some(block_signals()?)), io::stdin()))
    }
}

/// `Server::new` takes a descriptor, and does not use it.
impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.as_fd()
    }
}

pub fn supervise(
    server: &mut Server,
    signals: &Signals,
    child: Option<&mut Child>,
    screenshot_path: Option<&Path>,
) -> anyhow::Result<()> {
    let source = signals.0.take().context("the signals are already being watched")?;
    super::supervise::supervise(server, source, child, screenshot_path)
}
