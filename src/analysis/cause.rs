//! The reasons why a frame can miss.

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
    DisplayRepeat,
    Replaced,
    Hidden,
    ClockChanged,
    Unknown,
}

/// A cause, and by how much. [`Cause::measure`] says what the amount measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Miss {
    pub cause: Cause,
    pub amount: Span,
}

impl Cause {
    /// In the order of the discriminants, so that a cause can index an array.
    pub const ALL: [Self; 14] = [
        Self::AppLate,
        Self::GpuLate,
        Self::Queued,
        Self::TargetPassed,
        Self::WakeLate,
        Self::ComposeLate,
        Self::LatchEarly,
        Self::FlipLate,
        Self::FeedbackLate,
        Self::DisplayRepeat,
        Self::Replaced,
        Self::Hidden,
        Self::ClockChanged,
        Self::Unknown,
    ];

    /// Its name in JSON, CSV and gates.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// What happened, as a clause.
    pub fn describe(self) -> &'static str {
        self.words().1
    }

    /// What the amount measures, to follow "3 ms".
    pub fn measure(self) -> &'static str {
        self.words().2
    }

    fn words(self) -> (&'static str, &'static str, &'static str) {
        match self {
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
            Self::DisplayRepeat => {
                ("display_repeat", "the display was repeating the old frame", "of waiting")
            }
            Self::Replaced => ("replaced", "a newer frame replaced it", "after its commit"),
            Self::Hidden => ("hidden", "its surface was hidden", "after its commit"),
            Self::ClockChanged => ("clock_changed", "the display's clock changed", "off"),
            Self::Unknown => ("unknown", "the evidence does not say why", "off"),
        }
    }

    /// Whether the fault lies with the compositor or the display.
    pub fn is_system(self) -> bool {
        matches!(
            self,
            Self::WakeLate | Self::ComposeLate | Self::LatchEarly | Self::FlipLate | Self::FeedbackLate
        )
    }

    pub(super) fn by(self, amount: Span) -> Miss {
        Miss { cause: self, amount: amount.max(Span::ZERO) }
    }
}

impl serde::Serialize for Cause {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
