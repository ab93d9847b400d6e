//! Decides which present a completion event belongs to, or that this cannot be known.
//!
//! The event carries only a serial that the driver chose. Mesa numbers a swapchain's presents from 1, and no
//! specification says so. So that rule is tested on every event, and after one that breaks it nothing more is joined.

/// A driver that has completed none of this many presents does not use the Present extension.
const MAX_WITHOUT_EVENT: usize = 32;
const MAX_WAITING: usize = 256;

struct WaitingPresent {
    serial: u32,
    frame: u64,
    /// Whether an event has come that may have been its own, or that of another swapchain's present.
    is_ambiguous: bool,
}

/// The presents of one window.
#[derive(Default)]
pub struct Join {
    waiting: Vec<WaitingPresent>,
    has_had_event: bool,
    has_failed: bool,
}

impl Join {
    /// Whether the driver has been seen not to follow the rule.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn has_had_event(&self) -> bool {
        self.has_had_event
    }

    /// The window's frame number `frame` is its swapchain's present number `serial`.
    pub fn present(&mut self, serial: u32, frame: u64) {
        self.has_failed |= !self.has_had_event && self.waiting.len() >= MAX_WITHOUT_EVENT;
        // The last presents of a swapchain that was destroyed may never complete.
        if self.waiting.len() >= MAX_WAITING {
            self.waiting.remove(0);
        }
        self.waiting.push(WaitingPresent { serial, frame, is_ambiguous: false });
    }

    /// The frame that has completed, if that is certain.
    pub fn complete(&mut self, serial: u32, was_shown: bool) -> Option<u64> {
        // Something else may present to the window while this app does not.
        self.waiting.first()?;
        self.has_had_event = true;
        let mut candidates = self.waiting.iter().enumerate().filter(|(_, present)| present.serial == serial);
        let (first, second) = (candidates.next().map(|(position, _)| position), candidates.next());
        self.has_failed |= first.is_none();
        if second.is_some() {
            self.waiting.iter_mut().filter(|it| it.serial == serial).for_each(|it| it.is_ambiguous = true);
        }
        let present = self.waiting.remove(first?);
        // Frames are shown in order, so a first present that is still waiting had another serial.
        let is_passed_over =
            |it: &WaitingPresent| it.serial == 1 && it.frame < present.frame && !it.is_ambiguous;
        self.has_failed |= was_shown && self.waiting.iter().any(is_passed_over);
        (!present.is_ambiguous && !self.has_failed).then_some(present.frame)
    }

    /// The frames before `frame` have been given up, as later ones have been shown.
    pub fn forget_before(&mut self, frame: u64) {
        self.waiting.retain(|present| present.frame >= frame);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(presents: &[u32], events: &[u32]) -> Vec<Option<u64>> {
        let mut join = Join::default();
        presents.iter().zip(0..).for_each(|(&serial, frame)| join.present(serial, frame));
        events.iter().map(|&serial| join.complete(serial, true)).collect()
    }

    #[test]
    fn a_skipped_frame_may_complete_before_an_earlier_one_and_an_old_swapchains_after_a_new_one_began() {
        assert_eq!(joined(&[5, 6, 7], &[6, 5, 7]), [Some(1), Some(0), Some(2)]);
        assert_eq!(joined(&[70, 71, 1, 2], &[70, 1, 2]), [Some(0), Some(2), Some(3)]);
    }

    #[test]
    fn two_swapchains_presents_with_one_serial_are_both_left_unjoined() {
        assert_eq!(joined(&[1, 1, 2], &[1, 1, 2]), [None, None, Some(2)]);
        assert_eq!(joined(&[1, 1, 2], &[1, 2]), [None, Some(2)]);
    }

    #[test]
    fn a_driver_that_does_not_count_from_1_is_never_joined() {
        assert_eq!(joined(&[1, 2, 3, 4], &[2, 3, 4]), [None; 3]);
        assert_eq!(joined(&[1, 2, 3], &[0, 1, 2]), [None; 3]);
    }

    #[test]
    fn a_driver_without_events_is_given_up() {
        let mut join = Join::default();
        let failures: Vec<_> =
            (0..40).map(|frame| (join.present(frame + 1, frame.into()), join.has_failed()).1).collect();
        assert_eq!(failures.iter().position(|&has_failed| has_failed), Some(MAX_WITHOUT_EVENT));
    }
}
