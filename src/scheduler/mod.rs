//! Decides when each commit is applied and when to latch. The compositor and the simulator both drive it.
//!
//! A commit is *queued* until it may be shown at the next vblank that a flip can still reach. It is then
//! *applied*, which makes it part of the scene. A *latch* composes the scene and submits a flip, and the flip
//! *completes* the commits in it.
//!
//! `RUST_LOG=flipscope::scheduler=debug` logs one line for each decision, and `trace` adds the detail.

mod blocker;
mod clock;
mod commit;
pub mod commit_worker;
mod cycle;
mod display;
mod frame_record;
mod interface;
mod lead;
mod log_format;
mod queue;
mod target;
#[cfg(test)]
mod tests;

pub use clock::{Sequence, VblankClock};
pub use commit::{Commit, CommitId, CommitOutcome, Completion, Content, Shown, SurfaceId, Tearing};
pub use cycle::Scheduler;
pub use display::SimulatedDisplay;
pub use interface::{DisplayTiming, FlipRequest, PageFlip, Step, Ticks};
pub use target::Target;
