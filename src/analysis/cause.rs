//! The causes that a missed frame can have, with their names and descriptions.

use crate::timing::Span;

/// Why a frame was late, early or never shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    AppLate,
    GpuLate,
    Queued,
    TargetPassed,
    WakeLate,
    ComposeLate,
    LatchEarly,
    FlipLate,
    FeedbackLate,
    HostLate,
    DisplayRepeat,
    Replaced,
    Hidden,
    ClockChanged,
    RateMismatch,
    Unknown,
}

/// The cause of a missed frame, with an amount. [`Cause::amount_suffix`] says what the amount measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Miss {
    pub cause: Cause,
    pub amount: Span,
}

struct CauseText {
    name: &'static str,
    description: &'static str,
    amount_suffix: &'static str,
}

impl Cause {
    /// In the order of the discriminants, so that a cause can index an array.
    pub const ALL: [Self; 16] = [
        Self::AppLate,
        Self::GpuLate,
        Self::Queued,
        Self::TargetPassed,
        Self::WakeLate,
        Self::ComposeLate,
        Self::LatchEarly,
        Self::FlipLate,
        Self::FeedbackLate,
        Self::HostLate,
        Self::DisplayRepeat,
        Self::Replaced,
        Self::Hidden,
        Self::ClockChanged,
        Self::RateMismatch,
        Self::Unknown,
    ];

    /// Its name in JSON, CSV and gates.
    pub fn name(self) -> &'static str {
        self.text().name
    }

    /// What happened, as a clause.
    pub fn describe(self) -> &'static str {
        self.text().description
    }

    /// What the amount measures, as words that follow a time such as "3 ms".
    pub fn amount_suffix(self) -> &'static str {
        self.text().amount_suffix
    }

    fn text(self) -> CauseText {
        let (name, description, amount_suffix) = match self {
            Self::AppLate => ("app_late", "the app presented late", "past the deadline"),
            Self::GpuLate => ("gpu_late", "the app's GPU work finished late", "past the deadline"),
            Self::Queued => ("queued", "earlier frames were still queued", "of waiting"),
            Self::TargetPassed => {
                ("target_passed", "the target had already passed", "before the frame began")
            }
            Self::WakeLate => ("wake_late", "the compositor woke late", "after it meant to"),
            Self::ComposeLate => ("compose_late", "the compositor composed late", "too long"),
            Self::LatchEarly => {
                ("latch_early", "the compositor latched early", "sooner than it usually needs to")
            }
            Self::FlipLate => ("flip_late", "the display flipped late", "after it should have"),
            Self::FeedbackLate => ("feedback_late", "feedback on the flip before came late", "after it"),
            Self::HostLate => {
                ("host_late", "the host compositor was late", "after it should have been shown")
            }
            Self::DisplayRepeat => {
                ("display_repeat", "the display was repeating the old frame", "of waiting")
            }
            Self::Replaced => ("replaced", "a newer frame replaced it", "after its commit"),
            Self::Hidden => ("hidden", "its surface was hidden", "after its commit"),
            Self::ClockChanged => ("clock_changed", "the display's clock changed", "off"),
            Self::RateMismatch => {
                ("rate_mismatch", "the app's steady rate does not fit the display's", "off")
            }
            Self::Unknown => ("unknown", "the evidence does not say why", "off"),
        };
        CauseText { name, description, amount_suffix }
    }

    /// Whether the fault lies with the compositor or the display.
    pub fn is_system(self) -> bool {
        matches!(
            self,
            Self::WakeLate
                | Self::ComposeLate
                | Self::LatchEarly
                | Self::FlipLate
                | Self::FeedbackLate
                | Self::HostLate
        )
    }

    /// A miss with this cause. A negative amount becomes zero.
    pub(super) fn by(self, amount: Span) -> Miss {
        Miss { cause: self, amount: amount.max(Span::ZERO) }
    }
}

impl serde::Serialize for Cause {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
