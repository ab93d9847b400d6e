//! Summarises a recording, and exports it as text, JSON, CSV, HTML or a Perfetto trace.

mod advice;
pub mod compare;
mod csv;
mod distribution;
mod export;
pub mod format;
pub mod gate;
mod html;
mod perfetto;
mod stage;
mod stamp;
mod story;
mod summariser;
mod summary;
#[cfg(test)]
mod tests;
mod text;
mod totals;
mod verdict;
mod warnings;

pub use self::csv::Csv;
pub use distribution::Stats;
pub use export::{Export, SummaryExport};
pub use html::Html;
pub use perfetto::Perfetto;
pub use stage::FrameStage;
pub use story::FrameStory;
pub use summariser::Summariser;
pub use summary::{Summary, SurfaceSummary};
