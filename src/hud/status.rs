//! The status line on a terminal.

use std::io::{IsTerminal, stderr};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::{process, termios};

use super::live::Live;
use crate::report::format::{count, millis, plural, shorten};

const ERASE: &str = "\r\x1b[K";

pub struct StatusLine {
    drawn: bool,
}

impl StatusLine {
    /// None where the line would land in a file, or among log lines.
    pub fn on_terminal() -> Option<Self> {
        let capable = std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        (stderr().is_terminal() && capable && std::env::var_os("RUST_LOG").is_none())
            .then_some(Self { drawn: false })
    }

    pub fn draw(&mut self, live: &Live, failing: bool) {
        let Some((fps, latency)) = live.figures() else { return };
        let warning = if failing { "NOT ALL IS BEING SAVED  " } else { "" };
        let (frames, missed) = (plural(live.shown, "frame"), count(live.missed));
        let mut line =
            format!("{warning}{fps:.1} fps  latency {}  {frames}  {missed} missed", millis(latency));
        if let Some((frame, miss)) = live.last_miss {
            line += &format!(
                "  last: {} by {}, frame {frame}",
                miss.cause.name(),
                millis(miss.amount.as_millis_f64())
            );
        }
        let columns = termios::tcgetwinsize(stderr()).map_or(0, |size| usize::from(size.ws_col));
        // The cursor goes back to the margin, so that the app's own output writes over the line.
        self.drawn |=
            put(&format!("{ERASE}{}\r", shorten(&line, if columns > 1 { columns - 1 } else { 79 })));
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        if self.drawn {
            put(ERASE);
        }
    }
}

/// Writes unless the terminal is stopped, as by Ctrl-S, or belongs to another job.
fn put(text: &str) -> bool {
    let terminal = stderr();
    let background = termios::tcgetpgrp(&terminal).is_ok_and(|group| group != process::getpgrp());
    let writable = poll(&mut [PollFd::new(&terminal, PollFlags::OUT)], Some(&Timespec::default())) == Ok(1);
    !background && writable && rustix::io::write(&terminal, text.as_bytes()).is_ok()
}
