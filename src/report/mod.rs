//! What a recording says: the summary, and the forms that it can be exported in.

mod advice;
mod distribution;
pub mod gate;
mod stage;
mod summariser;
mod summary;
mod tally;
mod text;
mod verdict;
pub mod words;

pub use distribution::Stats;
pub use stage::Stage;
pub use summariser::Summariser;
pub use summary::{Summary, SurfaceSummary};
