//! A display's refresh timing, and Vulkan's present modes.

use super::Period;

/// A display's refresh timing, at a fixed or a variable rate. A display with adaptive refresh is described by its
/// highest rate, as a fixed one, and by a tick that is given beside it.
///
/// <https://docs.kernel.org/gpu/drm-kms.html#variable-refresh-properties>
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "record", derive(serde::Serialize, serde::Deserialize))]
pub struct Refresh {
    /// The period, or under variable refresh the shortest one.
    #[cfg_attr(feature = "record", serde(rename = "period_ps"))]
    pub period: Period,
    /// Under variable refresh, the period after which the display repeats a frame. `None` at a fixed rate.
    #[cfg_attr(
        feature = "record",
        serde(rename = "longest_period_ps", skip_serializing_if = "Option::is_none")
    )]
    pub longest: Option<Period>,
}

impl Refresh {
    /// A fixed rate with this period.
    pub const fn fixed(period: Period) -> Self {
        Self { period, longest: None }
    }

    /// Whether the rate is variable, so that the display delays a refresh until a frame is ready.
    pub const fn is_variable(&self) -> bool {
        self.longest.is_some()
    }
}

/// How a frame waits for the display, as in Vulkan.
///
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentModeKHR.html>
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
    /// Replaced by a newer frame whose target time has been reached.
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
