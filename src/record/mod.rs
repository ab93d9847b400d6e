//! Recordings: JSON Lines, one [`Entry`] a line, the first of them the [`Header`].

mod entry;
mod frame;

pub use entry::{
    End, Entry, FORMAT, Fault, Header, Input, InputKind, Loss, Mode, ModeChange, Source, Surface, VERSION,
};
pub use frame::{Frame, Outcome, Path, PathReason};
