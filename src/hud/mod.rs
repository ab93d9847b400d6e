//! Live figures during a session: the overlay on the output and the status line on the terminal.

mod live;
pub mod picture;
mod status;

pub use live::Live;
pub use picture::HudPicture;
pub use status::StatusLine;
