//! Fills a frame record from the scheduler's completion of that frame.

use super::{CommitOutcome, Completion};
use crate::record::{Frame, Outcome};
use crate::timing::Time;

impl Frame {
    /// Adds what the scheduler knows to what the client and the backend gave.
    pub(crate) fn with_completion<P>(self, completion: &Completion<P>, now: Time) -> Self {
        let stamps = &completion.stamps;
        let (outcome, shown) = match completion.outcome {
            CommitOutcome::Shown(shown) => (Outcome::Presented, Some(shown)),
            CommitOutcome::Replaced | CommitOutcome::Applied => (Outcome::Replaced, None),
            CommitOutcome::Hidden => (Outcome::Hidden, None),
            CommitOutcome::Destroyed => (Outcome::Destroyed, None),
        };
        Self {
            surface: completion.surface,
            outcome,
            commit: stamps.commit,
            ready: stamps.ready,
            latch_due: stamps.attempt.map(|attempt| attempt.due),
            latch: stamps.attempt.map(|attempt| attempt.latch),
            composed: stamps.attempt.map(|attempt| attempt.composed),
            gpu_composed: stamps.attempt.and_then(|attempt| attempt.gpu_composed),
            submit: stamps.submit,
            flip: shown.map(|shown| shown.time),
            answered: now,
            target_time: stamps.target_time,
            target_msc: stamps.target_msc,
            earliest_msc: shown.map(|shown| shown.earliest_msc),
            latch_msc: stamps.attempt.map(|attempt| attempt.msc),
            msc: shown.map(|shown| shown.msc),
            margin: shown.map(|shown| shown.margin),
            lead: stamps.ready.map(|_| stamps.lead),
            guard: stamps.ready.map(|_| stamps.guard),
            period: completion.period,
            tick: completion.tick,
            queued: stamps.queued,
            torn: shown.is_some_and(|shown| shown.torn),
            ..self
        }
    }
}
