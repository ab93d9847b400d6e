//! The result of analysing one frame.

use super::app_clock::ClockRate;
use super::{Explanation, Gap, Load, Miss};
use crate::timing::{Span, Time};

/// Whether a frame was shown on time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    OnTarget,
    Early,
    MissedTarget,
    /// It had no target, and came later than it could have or than the app's cadence called for.
    Stuttered,
    /// It had no target, and nothing was wrong with it.
    #[default]
    Shown,
    /// The app had nothing to draw before it, so the gap is not a stutter.
    AfterPause,
    Discarded,
    /// It came after a long gap, and there is no evidence of whether that was a pause or a freeze.
    AfterGap,
    /// It took long, before the app first reached a steady rhythm.
    Loading,
}

impl Verdict {
    /// In the order of the discriminants, so that a verdict can index an array.
    pub const ALL: [Self; 9] = [
        Self::OnTarget,
        Self::Early,
        Self::MissedTarget,
        Self::Stuttered,
        Self::Shown,
        Self::AfterPause,
        Self::Discarded,
        Self::AfterGap,
        Self::Loading,
    ];

    /// Its name in JSON and CSV.
    pub fn name(self) -> &'static str {
        match self {
            Self::OnTarget => "on_target",
            Self::Early => "early",
            Self::MissedTarget => "missed_target",
            Self::Stuttered => "stuttered",
            Self::Shown => "shown",
            Self::AfterPause => "after_pause",
            Self::Discarded => "discarded",
            Self::AfterGap => "after_gap",
            Self::Loading => "loading",
        }
    }
}

/// What the analysis concludes about one frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FrameAnalysis {
    pub verdict: Verdict,
    pub miss: Option<Miss>,
    /// Present exactly if the cause is `app_late`.
    pub reason: Option<Explanation>,
    /// The gap before it, if there was one that is no stutter.
    pub gap: Option<Gap>,
    pub load: Load,
    /// Whether the frames before it were shown in a steady cadence.
    pub has_rhythm: bool,
    /// The rate of the app's own clock, if the frame kept to it and it does not fit the display's.
    pub mismatched_clock: Option<ClockRate>,
    /// It hit its target, but the target itself broke the cadence.
    pub uneven: bool,
    /// Its commit-timing timestamp was made by the driver, so it was judged as a frame without a target.
    pub has_driver_stamp: bool,
    /// Under `observe`, the lead that the host had been seen to need.
    pub host_lead: Option<Span>,
    /// When it should have been shown, if it had a target or missed.
    pub due: Option<Time>,
    /// If it was late, when it had to be ready.
    pub deadline: Option<Time>,
    /// How long after `due` it was shown.
    pub delay: Span,
    /// The time since the surface's previous flip.
    pub interval: Option<Span>,
    /// `interval` without the gap.
    pub frame_time: Option<Span>,
    /// The time since the surface's previous present.
    pub present_interval: Option<Span>,
    /// For a real frame, the time since the start of the surface's previous real frame.
    pub start_interval: Option<Span>,
    /// The step in animation time minus the step in display time.
    pub animation_error: Option<Span>,
}
