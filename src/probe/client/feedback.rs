//! Requests presentation feedback and waits for its `presented` or `discarded` event.

use std::sync::{Arc, OnceLock};

use wayland_client::{Connection, Dispatch, QueueHandle, WEnum};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::{
    Event, Kind, WpPresentationFeedback,
};

use super::state::on_event;
use super::{Client, ClientError, ClientState, Result, ShmSurface};
use crate::timing::{Span, Time};

/// The period to assume where the compositor reports none.
const DEFAULT_PERIOD: Span = Span::from_nanos(16_666_667);

/// A `presented` event.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
#[derive(Clone, Copy, Debug)]
pub struct Presented {
    pub time: Time,
    /// Zero where the rate is variable or unknown.
    pub refresh: Span,
    pub seq: u64,
    pub flags: Kind,
    /// When the client got the event.
    pub received: Time,
}

impl Presented {
    pub fn period(&self) -> Span {
        if self.refresh == Span::ZERO { DEFAULT_PERIOD } else { self.refresh }
    }

    /// The predicted time of the `count`th vblank after this flip.
    pub fn vblank(&self, count: i64) -> Time {
        self.time + self.period() * count
    }

    /// The predicted time of the first vblank after `time`.
    pub fn vblank_after(&self, time: Time) -> Time {
        self.vblank((time - self.time).as_nanos().div_euclid(self.period().as_nanos()) + 1)
    }

    /// The number of refreshes from `earlier` to this flip, rounded to the nearest.
    pub fn refreshes_since(&self, earlier: Time) -> i64 {
        ((self.time - earlier).as_secs_f64() / self.period().as_secs_f64()).round() as i64
    }
}

/// Set when the feedback's event arrives, to `None` if that is `discarded`.
type FeedbackSlot = Arc<OnceLock<Option<Presented>>>;

/// A request for feedback.
pub struct FeedbackRequest {
    /// When the feedback was requested, which is just before its commit was sent.
    pub requested_at: Time,
    outcome: FeedbackSlot,
}

impl FeedbackRequest {
    pub fn is_done(&self) -> bool {
        self.outcome.get().is_some()
    }
}

impl Client {
    /// Requests feedback on the next commit of `surface`.
    /// <https://wayland.app/protocols/presentation-time#wp_presentation:request:feedback>
    pub fn feedback(&self, surface: &ShmSurface) -> Result<FeedbackRequest> {
        let presentation = self.presentation.as_ref().ok_or(ClientError::NotOffered("wp_presentation"))?;
        let outcome = FeedbackSlot::default();
        presentation.feedback(&surface.wl, &self.handle, outcome.clone());
        Ok(FeedbackRequest { requested_at: self.now(), outcome })
    }

    /// Commits with feedback.
    pub fn commit(&self, surface: &ShmSurface) -> Result<FeedbackRequest> {
        let feedback = self.feedback(surface)?;
        surface.wl.commit();
        Ok(feedback)
    }

    /// Commits a new frame with feedback.
    pub fn present(&self, surface: &ShmSurface) -> Result<FeedbackRequest> {
        surface.draw();
        self.commit(surface)
    }

    /// Waits for the feedback's event, and returns the flip, or `None` if the frame was discarded.
    pub fn wait_feedback(&mut self, feedback: &FeedbackRequest) -> Result<Option<Presented>> {
        self.wait_for("an answer to a feedback", |_| feedback.is_done())?;
        Ok(feedback.outcome.get().copied().flatten())
    }

    /// Waits for the flip of a frame that nothing has replaced, so that a discard is a violation.
    pub fn wait_presented(&mut self, feedback: &FeedbackRequest) -> Result<Presented> {
        self.wait_feedback(feedback)?
            .ok_or_else(|| ClientError::Violation("a frame that nothing replaced was discarded".into()))
    }

    /// Commits a new frame and waits for its flip.
    pub fn present_and_wait(&mut self, surface: &ShmSurface) -> Result<Presented> {
        let feedback = self.present(surface)?;
        self.wait_presented(&feedback)
    }
}

on_event!(WpPresentationFeedback, FeedbackSlot, |state, _, event, outcome, _| {
    let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
    let _ = outcome.set(match event {
        Event::Presented { tv_sec_hi, tv_sec_lo, tv_nsec, refresh, seq_hi, seq_lo, flags } => {
            Some(Presented {
                time: Time::from_nanos(join(tv_sec_hi, tv_sec_lo).saturating_mul(1_000_000_000))
                    + Span::from_nanos(tv_nsec.into()),
                refresh: Span::from_nanos(refresh.into()),
                seq: join(seq_hi, seq_lo),
                flags: match flags {
                    WEnum::Value(flags) => flags,
                    WEnum::Unknown(bits) => Kind::from_bits_truncate(bits),
                },
                received: state.now(),
            })
        }
        Event::Discarded => None,
        _ => return,
    });
});
