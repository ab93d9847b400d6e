//! Fills a frame record from the scheduler's answer.

use super::{CommitOutcome, Completion};
use crate::record::{Frame, Outcome};
use crate::timing::Time;

impl Frame {
    /// Adds what the scheduler knows to what the client and the backend gave.
    pub(crate) fn with_completion<P>(self, answer: &Completion<P>, now: Time) -> Self {
        let trace = &answer.trace;
        let (outcome, shown) = match answer.outcome {
            CommitOutcome::Shown(shown) => (Outcome::Presented, Some(shown)),
            CommitOutcome::Replaced | CommitOutcome::Applied => (Outcome::Replaced, None),
            CommitOutcome::Hidden => (Outcome::Hidden, None),
            CommitOutcome::Destroyed => (Outcome::Destroyed, None),
        };
        Self {
            surface: answer.surface,
            outcome,
            commit: trace.commit,
            ready: trace.ready,
            latch_due: trace.attempt.map(|attempt| attempt.due),
            latch: trace.attempt.map(|attempt| attempt.latch),
            composed: trace.attempt.map(|attempt| attempt.composed),
            submit: trace.submit,
            flip: shown.map(|shown| shown.time),
            answered: now,
            target_time: trace.target_time,
            target_msc: trace.target_msc,
            earliest_msc: shown.map(|shown| shown.earliest_msc),
            latch_msc: trace.attempt.map(|attempt| attempt.msc),
            msc: shown.map(|shown| shown.msc),
            margin: shown.map(|shown| shown.margin),
            lead: trace.ready.map(|_| trace.lead),
            guard: trace.ready.map(|_| trace.guard),
            period: answer.period,
            queued: trace.queued,
            torn: shown.is_some_and(|shown| shown.torn),
            ..self
        }
    }
}
