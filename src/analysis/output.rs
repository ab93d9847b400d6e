//! What all surfaces share: the display's mode and its flips.

use std::collections::VecDeque;

use super::habits::Recent;
use super::{Cause, Miss};
use crate::record::Frame;
use crate::timing::{Refresh, Span, Time};

/// Delays under this are the ordinary noise of a system, and explain nothing.
pub const NOISE: Span = Span::from_millis(1);

const FLIPS_KEPT: usize = 8;

/// While a flip is pending, and until the news of it comes, no surface can have another.
#[derive(Clone, Copy)]
pub struct Flip {
    pub latch_due: Time,
    pub latch: Time,
    pub submit: Time,
    pub time: Time,
    pub answered: Time,
    /// If the compositor or the display made it late.
    pub fault: Option<Miss>,
}

impl Flip {
    /// A busy compositor stamps a commit or a fence only once it is done. Whether `stamp` may be late by
    /// `error` for that reason.
    pub fn could_hide(&self, stamp: Time, error: Span) -> bool {
        (Span::ZERO..=NOISE).contains(&(stamp - self.submit))
            && stamp - self.latch_due >= error.max(NOISE * 2)
    }
}

#[derive(Default)]
pub struct Output {
    pub refresh: Refresh,
    pub clock_change: Option<Time>,
    /// The last few, the newest first.
    flips: VecDeque<Flip>,
    composing: Recent,
}

impl Output {
    pub fn change(&mut self, refresh: Refresh, time: Option<Time>) {
        (self.refresh, self.clock_change) = (refresh, time);
        self.flips.clear();
    }

    /// The newest first.
    pub fn flips_before(&self, time: Time) -> impl Iterator<Item = &Flip> {
        self.flips.iter().filter(move |flip| flip.time < time)
    }

    /// How long a composition usually takes.
    pub fn usual_composing(&self) -> Span {
        self.composing.median().unwrap_or_default()
    }

    pub fn note(&mut self, frame: &Frame, time: Time, miss: Option<Miss>) {
        let fault = miss.filter(|miss| miss.cause.is_system() && miss.cause != Cause::LatchEarly);
        match self.flips.front_mut() {
            Some(last) if last.time == time => last.fault = last.fault.or(fault),
            _ => {
                let [latch_due, latch, submit] =
                    [frame.latch_due, frame.latch, frame.submit].map(|it| it.unwrap_or(time));
                let flip = Flip { latch_due, latch, submit, time, answered: frame.answered, fault };
                self.flips.truncate(FLIPS_KEPT - 1);
                self.flips.push_front(flip);
                if let Some((latch, composed)) = frame.latch.zip(frame.composed) {
                    self.composing.push(composed - latch);
                }
            }
        }
    }
}
