//! Summarises a recording, and exports it as text, JSON, CSV, HTML or a Perfetto trace.

mod advice;
mod bound;
pub mod compare;
mod csv;
mod distribution;
mod early_gpu_work;
mod export;
pub mod format;
pub mod gate;
mod generated_spacing;
mod html;
mod input_latency;
mod patterns;
mod perfetto;
mod stacks;
mod stage;
mod stamp;
mod story;
mod stutter_share;
mod summariser;
mod summary;
#[cfg(test)]
mod tests;
mod text;
mod totals;
mod verdict;
mod warnings;
mod worst;

pub use self::csv::Csv;
pub use distribution::Stats;
pub use export::{Export, SummaryExport};
pub use html::Html;
pub use perfetto::Perfetto;
pub use stage::FrameStage;
pub use story::FrameStory;
pub use summariser::Summariser;
pub use summary::{Summary, SurfaceSummary};
