//! How a display refreshes, and how a frame waits for it.

use super::Period;

/// A display's refresh timing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "record", derive(serde::Serialize, serde::Deserialize))]
pub struct Refresh {
    /// The period, or under variable refresh the shortest one.
    #[cfg_attr(feature = "record", serde(rename = "period_ps"))]
    pub period: Period,
    /// Under variable refresh, the period after which the display repeats a frame.
    #[cfg_attr(
        feature = "record",
        serde(rename = "longest_period_ps", skip_serializing_if = "Option::is_none")
    )]
    pub longest: Option<Period>,
}

impl Refresh {
    /// A fixed rate.
    pub const fn fixed(period: Period) -> Self {
        Self { period, longest: None }
    }

    /// Whether the display waits for frames.
    pub const fn is_variable(&self) -> bool {
        self.longest.is_some()
    }
}

/// Vulkan's present modes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(
    feature = "record",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
#[non_exhaustive]
pub enum PresentMode {
    /// Shown for at least one refresh, never replaced.
    #[default]
    Fifo,
    /// As `Fifo`, but may tear when it is late.
    FifoRelaxed,
    /// Replaced by a newer frame whose target has come.
    FifoLatestReady,
    /// Replaced by any newer frame.
    Mailbox,
    /// As `Mailbox`, but may tear.
    Immediate,
}

impl PresentMode {
    /// Whether each frame gets a refresh of its own.
    pub const fn keeps_every_frame(self) -> bool {
        matches!(self, Self::Fifo | Self::FifoRelaxed)
    }
}
