//! What a recording says: the summary, and the forms that it can be exported in.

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
mod story;
mod summariser;
mod summary;
mod tally;
#[cfg(test)]
mod tests;
mod text;
mod verdict;

pub use self::csv::Csv;
pub use distribution::Stats;
pub use export::{Export, Plain};
pub use html::Html;
pub use perfetto::Perfetto;
pub use stage::Stage;
pub use story::Story;
pub use summariser::Summariser;
pub use summary::{Summary, SurfaceSummary};
