//! Shows the frame rate, the latency and the last miss on one line of the terminal.

use std::io::{IsTerminal, stderr};

use rustix::{process, termios};

use super::stats::LiveStats;
use crate::report::format::{count, millis, plural, shorten};
use crate::sys::poll::is_writable;

const ERASE_LINE: &str = "\r\x1b[K";

pub struct StatusLine {
    was_drawn: bool,
}

impl StatusLine {
    /// None if standard error is not a capable terminal, or also carries log lines.
    pub fn on_terminal() -> Option<Self> {
        let is_capable = std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        let is_logging = std::env::var_os("RUST_LOG").is_some();
        (stderr().is_terminal() && is_capable && !is_logging).then_some(Self { was_drawn: false })
    }

    pub fn draw(&mut self, stats: &LiveStats, is_losing_entries: bool) {
        let Some((fps, latency)) = stats.fps_and_latency() else { return };
        let warning = if is_losing_entries { "NOT ALL IS BEING SAVED  " } else { "" };
        let frames = plural(stats.shown, "frame");
        let missed = count(stats.missed);
        let mut line =
            format!("{warning}{fps:.1} fps  latency {}  {frames}  {missed} missed", millis(latency));
        if let Some(last) = stats.last_miss {
            line += &format!("  last: {}, frame {}", last.describe(), last.frame);
        }
        let columns = termios::tcgetwinsize(stderr()).map_or(0, |size| usize::from(size.ws_col));
        let line = shorten(&line, if columns > 1 { columns - 1 } else { 79 });
        // The cursor returns to the first column, so that the app's own output overwrites the line.
        self.was_drawn |= try_write(&format!("{ERASE_LINE}{line}\r"));
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        if self.was_drawn {
            try_write(ERASE_LINE);
        }
    }
}

/// Writes unless the terminal is stopped, as by Ctrl-S, or belongs to another job. Returns whether it wrote.
fn try_write(text: &str) -> bool {
    let terminal = stderr();
    let in_background = termios::tcgetpgrp(&terminal).is_ok_and(|group| group != process::getpgrp());
    if in_background || !is_writable(&terminal) {
        return false;
    }
    rustix::io::write(&terminal, text.as_bytes()).is_ok()
}
