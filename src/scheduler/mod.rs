//! Decides when each commit is applied and when to latch. The compositor and the simulator both drive it.
//!
//! A commit is *queued* until it is legal for the next vblank that can still be latched, then *applied*, which
//! makes it part of the scene. A *latch* composes the scene and submits a flip, which *answers* the commits in it.

mod clock;
mod commit;
mod cycle;
mod display;
mod frame_record;
mod interface;
mod lead;
mod outlook;
mod queue;
mod target;
#[cfg(test)]
mod tests;

pub use clock::{Sequence, VblankClock};
pub use commit::{Commit, CommitId, CommitOutcome, Completion, Content, Shown, SurfaceId, Tearing};
pub use cycle::Scheduler;
pub use display::SimulatedDisplay;
pub use interface::{DisplayTiming, FlipRequest, PageFlip, Step};
pub use target::Target;
