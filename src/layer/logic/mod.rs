//! What the layer decides and remembers. There is no I/O here, no clock and no Vulkan type.

mod display;
mod frame;
mod ledger;
mod results;

pub use display::{Aim, Clock, Settings, Target};
pub use frame::{Description, Flip, GoogleTime, Outcome, Present, Query, Serial, Stages, Tag};
pub use ledger::{Ledger, OutOfDate, SurfaceKey, SwapchainKey};
pub use results::{QueueFull, Reading, TimingRecord};
