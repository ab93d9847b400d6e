//! Decides when each commit is applied and when to latch. The compositor and the simulator both drive it.
//!
//! A commit is *queued* until it is legal for the next vblank that can still be latched, then *applied*, which
//! makes it part of the scene. A *latch* composes the scene and submits a flip, which *answers* the commits in it.

mod clock;
mod commit;
mod display;
mod driving;
mod lead;
mod outlook;
mod queue;
mod scheduler;
mod target;
#[cfg(test)]
mod tests;

pub use clock::{Sequence, VblankClock};
pub use commit::{Answer, Commit, Content, Fate, Shown, SurfaceId, Tearing, Ticket};
pub use display::SimulatedDisplay;
pub use driving::{Display, Flip, Step, Submit};
pub use scheduler::Scheduler;
pub use target::Target;
