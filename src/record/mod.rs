//! Reads and writes recordings. A recording is JSON Lines, with one [`Entry`] on each line and the [`Header`]
//! first.
//!
//! Every time is in nanoseconds on `CLOCK_MONOTONIC`. A field that is `None` is left out of the file.

#![warn(missing_docs)]

mod decode;
mod entry;
mod error;
mod evidence;
mod fallback;
mod flat_json;
mod frame;
mod reader;
#[cfg(all(test, feature = "cli"))]
mod reader_tests;

pub use entry::{
    End, Entry, FORMAT, Fault, Header, Input, InputKind, Loss, MissingLayer, Mode, ModeChange, Source,
    Surface, VERSION,
};
pub use error::ReadError;
pub use evidence::{CallKind, Calls, GpuWork, Sample, Stack, ThreadSample, ThreadState};
pub use fallback::Fallback;
#[cfg(feature = "cli")]
pub(crate) use fallback::FallbackKind;
pub use frame::{Frame, FrameType, Outcome, Path, PathReason, StartSource};
pub use reader::{Ending, Reader};

/// The name and release of this program, as its files give them.
pub(crate) const PRODUCER: &str = concat!("flipscope ", env!("CARGO_PKG_VERSION"));
/// How the line of a frame begins, as this crate writes it.
pub(crate) const FRAME_PREFIX: &str = r#"{"type":"frame","#;

/// App ids and titles are cut to 200 characters.
#[cfg(feature = "cli")]
pub(crate) fn truncate_name(name: &str) -> &str {
    name.char_indices().nth(200).map_or(name, |(end, _)| &name[..end])
}

/// The [`Surface::role`] of an X window, and of the surface that the layer presents to in its place.
#[cfg(feature = "cli")]
pub(crate) const X11_WINDOW_ROLE: &str = "x11_window";
#[cfg(feature = "cli")]
pub(crate) const STAND_IN_ROLE: &str = "x11_stand_in";
