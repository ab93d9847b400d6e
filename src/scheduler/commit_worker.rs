//! Decides how flipscope's threads keep out of the way of the kernel's DRM commit worker.
//!
//! A nonblocking atomic commit returns before the display is programmed; a kernel worker of ordinary priority
//! does that afterwards. If the worker gets no CPU before the vblank, the flip is a refresh late although it was
//! submitted in time. The compositor's real-time thread, the clients that it wakes and the recorder's thread can
//! each take that CPU. See <https://docs.kernel.org/gpu/drm-kms.html#atomic-mode-setting>.
//!
//! | What could delay the worker | Workaround | Decided by |
//! |---|---|---|
//! | A client woken by the events that follow a latch | Sleep briefly after the submit, before sending them | [`pause_after_submit`] |
//! | A client that floods the compositor with requests | Make a blocking commit, which needs no worker | [`may_block_during_flood`] |
//! | The compositor, while it handles that flood | Stop handling requests after the submit | [`pause_during_flood`] |
//! | The recorder, while it processes its entries | Wake it early in a refresh, far from the next latch | [`RecorderWakeup`] |
//!
//! Nothing here reads a clock or sleeps: callers pass `now` and do the sleeping.

use crate::record::Frame;
use crate::timing::{Grid, Msc, Refresh, Span, Time};

/// How long the kernel may let one ordinary thread run while another waits for the same CPU.
const TIME_SLICE: Span = Span::from_millis(4);

/// A killed session may lose at most 250 ms of its recording, and this leaves 100 ms of that for the write.
const MAX_RECORDER_SLEEP: Span = Span::from_millis(150);

/// Until when the compositor should sleep after submitting a flip for `vblank`, if at all.
///
/// `guard` is how long before the vblank the display needs the flip. With more than a time slice to spare, the
/// worker is in time even if a client runs first. `worker_delay` is how long the worker takes to pick a commit up,
/// and is zero for a backend without one.
pub fn pause_after_submit(now: Time, vblank: Time, guard: Span, worker_delay: Span) -> Option<Time> {
    let has_worker = worker_delay > Span::ZERO;
    let is_vblank_near = vblank > now && vblank - now < guard + TIME_SLICE;
    (has_worker && is_vblank_near).then(|| vblank.min(now + worker_delay))
}

/// The longest that client requests may be left waiting so that a flip is on time.
pub fn max_request_delay(refresh: Refresh) -> Span {
    refresh.period.span() / 4
}

/// Whether a flip submitted during a flood of requests may be a blocking commit.
///
/// A blocking commit programs the display from the calling thread, at that thread's priority. It returns only
/// after the vblank, so the vblank has to be near.
pub fn may_block_during_flood(now: Time, vblank: Time, refresh: Refresh) -> bool {
    vblank > now && vblank <= now + max_request_delay(refresh)
}

/// Until when the compositor should stop handling a flood of requests after submitting a flip for `vblank`, if at all.
pub fn pause_during_flood(now: Time, vblank: Time, refresh: Refresh) -> Option<Time> {
    (vblank > now).then(|| vblank.min(now + max_request_delay(refresh)))
}

/// Chooses when the recorder's thread wakes: a quarter of a period after a vblank, when clients have had their
/// feedback for the last flip and the next latch is far off.
#[derive(Default)]
pub struct RecorderWakeup {
    /// The times at which it may wake, one in each refresh. `None` until a frame has been shown.
    wake_times: Option<Grid>,
}

impl RecorderWakeup {
    /// Takes the display's phase and period from `frame`, if that was shown.
    pub fn observe(&mut self, frame: &Frame) {
        if let Some(flip) = frame.shown() {
            let period = frame.period;
            // Only the grid's times are used. The MSC is large so that earlier times do not underflow it.
            self.wake_times = Some(Grid { msc: Msc(1 << 32), time: flip + period.span() / 4, period });
        }
    }

    /// How long to sleep: until the last wake time within `MAX_RECORDER_SLEEP`, or that long if there is none.
    pub fn sleep_duration(&self, now: Time) -> Span {
        let Some(grid) = self.wake_times else { return MAX_RECORDER_SLEEP };
        let wake = grid.time_of(grid.last_at_or_before(now + MAX_RECORDER_SLEEP));
        if wake > now { wake - now } else { MAX_RECORDER_SLEEP }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::timing::Period;

    const GUARD: Span = Span::from_micros(300);
    const WORKER_DELAY: Span = Span::from_micros(50);

    fn at_micros(micros: i64) -> Time {
        Time::ZERO + Span::from_micros(micros)
    }

    fn at_millis(millis: i64) -> Time {
        Time::ZERO + Span::from_millis(millis)
    }

    fn refresh_of_20_ms() -> Refresh {
        Refresh { period: Period::from_span(Span::from_millis(20)), longest: None }
    }

    fn after_a_flip_at_one_second(period_millis: i64) -> RecorderWakeup {
        let period = Period::from_span(Span::from_millis(period_millis));
        let mut wakeup = RecorderWakeup::default();
        wakeup.observe(&Frame { flip: Some(at_millis(1_000)), period, ..Frame::default() });
        wakeup
    }

    #[test]
    fn a_submit_is_followed_by_a_pause_only_within_a_time_slice_of_the_guard() {
        let pause = |now| pause_after_submit(at_micros(now), at_micros(10_000), GUARD, WORKER_DELAY);
        assert_eq!(pause(5_700), None);
        assert_eq!(pause(5_701), Some(at_micros(5_751)));
    }

    #[test]
    fn the_pause_after_a_submit_never_passes_the_vblank() {
        let pause = |now| pause_after_submit(at_micros(now), at_micros(10_000), GUARD, WORKER_DELAY);
        assert_eq!([9_980, 10_000, 10_001].map(pause), [Some(at_micros(10_000)), None, None]);
    }

    #[test]
    fn a_backend_without_a_worker_needs_no_pause() {
        assert_eq!(pause_after_submit(at_micros(9_000), at_micros(10_000), GUARD, Span::ZERO), None);
    }

    #[test]
    fn a_commit_may_block_only_in_the_quarter_period_before_its_vblank() {
        let may_block = |now| may_block_during_flood(at_micros(now), at_micros(20_000), refresh_of_20_ms());
        assert_eq!([14_999, 15_000, 19_999, 20_000].map(may_block), [false, true, true, false]);
    }

    #[test]
    fn a_flood_is_paused_until_the_vblank_but_for_at_most_a_quarter_period() {
        let pause = |now| pause_during_flood(at_millis(now), at_millis(20), refresh_of_20_ms());
        assert_eq!([2, 18, 20].map(pause), [Some(at_millis(7)), Some(at_millis(20)), None]);
    }

    #[test]
    fn the_recorder_wakes_a_quarter_into_the_last_refresh_within_its_longest_sleep() {
        let wakeup = after_a_flip_at_one_second(20);
        let wakes = [1_000, 1_014, 1_015, 9_003].map(at_millis).map(|now| now + wakeup.sleep_duration(now));
        assert_eq!(wakes, [1_145, 1_145, 1_165, 9_145].map(at_millis));
    }

    #[test]
    fn the_recorder_sleeps_its_longest_before_any_flip_and_when_no_refresh_comes_sooner() {
        assert_eq!(RecorderWakeup::default().sleep_duration(at_millis(1_000)), MAX_RECORDER_SLEEP);
        assert_eq!(after_a_flip_at_one_second(1_000).sleep_duration(at_millis(1_300)), MAX_RECORDER_SLEEP);
    }
}
