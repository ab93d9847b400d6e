//! Live figures during a session: the overlay on the output and the status line on the terminal.

pub mod picture;
mod stats;
mod status_line;

pub use picture::HudPicture;
pub use stats::LiveStats;
pub use status_line::StatusLine;
