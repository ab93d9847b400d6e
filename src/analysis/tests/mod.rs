//! Tests of the analysis on frames that the simulator cannot produce. tests/report checks the other cases
//! against injected faults.

mod gaps;
mod host;
mod patterns;
mod reasons;

use std::iter::repeat_n;

use super::test_frames::{at, desktop_frame, discarded, frames_at_intervals, header, ms, vulkan_frame};
use super::*;
use crate::record::{ModeChange, Outcome};
use crate::timing::{Msc, Period, PresentMode};

fn analyse(frames: &[Frame]) -> Vec<FrameAnalysis> {
    let mut analyser = Analyser::new(&header());
    frames.iter().filter_map(|&frame| analyser.push(&Entry::Frame(frame))).collect()
}

/// The position, cause and amount in milliseconds of each miss.
fn misses(frames: &[Frame]) -> Vec<(usize, Cause, f64)> {
    let misses = analyse(frames)
        .into_iter()
        .enumerate()
        .filter_map(|(position, analysis)| Some((position, analysis.miss?)));
    misses.map(|(position, miss)| (position, miss.cause, miss.amount.as_millis_f64())).collect()
}

/// Twenty frames at full rate, the last of them at vblank 29, and then `next`.
fn after_steady(make_frame: fn(u64, u64) -> Frame, next: &[Frame]) -> Vec<Frame> {
    [&frames_at_intervals(make_frame, repeat_n(1, 19)), next].concat()
}

#[test]
fn a_steady_cadence_is_no_stutter() {
    for pattern in [&[1][..], &[2], &[4], &[2, 3], &[2, 2, 3, 2, 3], &[2, 3, 3], &[6, 6, 7], &[50]] {
        for make_frame in [desktop_frame, vulkan_frame] {
            let frames = frames_at_intervals(make_frame, pattern.iter().copied().cycle().take(100));
            assert_eq!(misses(&frames), [], "{pattern:?}");
        }
    }
}

#[test]
fn a_break_in_a_cadence_is_measured_from_its_longest_interval() {
    for (pattern, hitch, late) in [(&[1][..], 2, 10.0), (&[2], 3, 10.0), (&[2, 3], 5, 20.0)] {
        let steady = || pattern.iter().copied().cycle().take(20);
        let frames = frames_at_intervals(desktop_frame, steady().chain([hitch]).chain(steady()));
        assert_eq!(misses(&frames), [(21, Cause::AppLate, late - 4.0)], "{pattern:?}");
        assert_eq!(analyse(&frames)[21].delay, ms(late));
    }
}

#[test]
fn a_new_steady_rate_soon_stops_being_a_stutter() {
    let found = misses(&frames_at_intervals(vulkan_frame, repeat_n(1, 30).chain(repeat_n(2, 60))));
    assert!((1..=10).contains(&found.len()) && found[0].0 == 31, "{found:?}");
}

#[test]
fn a_desktop_app_that_draws_on_demand_never_stutters() {
    let typing = [9, 4, 7, 14, 3, 8, 5, 10, 2, 6, 9, 3, 50, 50, 50, 7, 3, 9];
    let scrolling = || repeat_n(1, 30).chain([40]);
    let frames = frames_at_intervals(
        desktop_frame,
        typing.into_iter().chain([200]).chain(scrolling()).chain(scrolling()),
    );
    assert_eq!(misses(&frames), []);
    assert_eq!(analyse(&frames).last().unwrap().verdict, Verdict::AfterGap);
}

#[test]
fn a_long_gap_is_a_hitch_if_the_app_was_working_on_the_frame() {
    let idle = vulkan_frame(20, 130);
    assert_eq!(misses(&after_steady(vulkan_frame, &[idle])), []);
    let working = Frame { acquire_begin: Some(at(291.0)), acquire: Some(at(291.0)), ..idle };
    assert_eq!(misses(&after_steady(vulkan_frame, &[working])), [(20, Cause::AppLate, 996.0)]);
}

#[test]
fn the_stage_that_ran_long_is_the_cause_even_if_the_other_crossed_the_deadline() {
    let late = |present: f64| {
        let start = Some(at(291.0));
        let ready = at(300.0);
        let frame = Frame {
            acquire: start,
            present: Some(at(present)),
            commit: ready,
            ready: Some(ready),
            ..vulkan_frame(20, 31)
        };
        misses(&after_steady(vulkan_frame, &[frame]))
    };
    assert_eq!(late(298.0), [(20, Cause::AppLate, 1.0)]);
    assert_eq!(late(293.0), [(20, Cause::GpuLate, 1.0)]);
}

#[test]
fn a_late_fence_is_gpu_late_even_without_the_layer() {
    let frame = Frame { commit: at(295.0), ..desktop_frame(20, 31) };
    assert_eq!(misses(&after_steady(desktop_frame, &[frame])), [(20, Cause::GpuLate, 6.0)]);
}

#[test]
fn a_system_cause_is_found_without_any_earlier_frame() {
    let slipped =
        Frame { flip: Some(at(110.0)), msc: Some(Msc(11)), answered: at(110.0), ..desktop_frame(0, 10) };
    assert_eq!(misses(&[slipped]), [(0, Cause::FlipLate, 10.0)]);
    let done = Some(at(103.5));
    let slow = Frame { composed: done, submit: done, ..slipped };
    assert_eq!(misses(&[slow]), [(0, Cause::ComposeLate, 4.5)]);
    assert_eq!(misses(&[Frame { latch: Some(at(103.0)), ..slow }]), [(0, Cause::WakeLate, 4.0)]);
}

#[test]
fn under_variable_refresh_a_latch_at_the_target_is_not_late() {
    let mut header = header();
    header.mode.refresh.longest = Some(Period::from_hz(1.0));
    let cause = |latch: f64| {
        let composed = Some(at(latch + 0.2));
        let frame = Frame {
            target_time: Some(at(100.0)),
            commit: at(50.0),
            ready: Some(at(50.0)),
            latch_due: Some(at(100.1)),
            latch: Some(at(latch)),
            composed,
            submit: composed,
            guard: Some(ms(1.0)),
            ..desktop_frame(0, 11)
        };
        // A flip a little earlier shows that the display was not repeating a frame.
        let mut analyser = Analyser::new(&header);
        analyser.push(&Entry::Frame(Frame { surface: 1, ..desktop_frame(0, 5) }));
        analyser.push(&Entry::Frame(frame)).unwrap().miss.unwrap().cause
    };
    assert_eq!([cause(100.15), cause(108.0)], [Cause::FlipLate, Cause::WakeLate]);
}

#[test]
fn an_inflated_guard_does_not_attribute_a_missed_flip_to_the_app() {
    // Each frame is latched as it arrives, after a deadline that the earlier flips show to be too early.
    let latched_at_once = |index, msc| {
        let frame = desktop_frame(index, msc);
        let latch = Some(frame.commit);
        let done = Some(frame.commit + ms(0.5));
        let lead = Some(ms(10.0));
        let guard = Some(ms(9.0));
        Frame { latch_due: latch, latch, composed: done, submit: done, lead, guard, ..frame }
    };
    let flip = at(310.0);
    let msc = Some(Msc(31));
    let slipped =
        Frame { flip: Some(flip), answered: flip, msc, earliest_msc: msc, ..latched_at_once(20, 30) };
    assert_eq!(misses(&after_steady(latched_at_once, &[slipped])), [(20, Cause::FlipLate, 10.0)]);

    // The missed flip does not inherit the cause of the previous frame either, which had flipped by then.
    let slow = Frame { composed: Some(at(302.0)), submit: Some(at(302.0)), ..slipped };
    let begun = Some(at(311.0));
    let flip = at(330.0);
    let msc = Some(Msc(33));
    let next =
        Frame { commit: at(311.0), ready: begun, latch_due: begun, latch: begun, ..latched_at_once(21, 32) };
    let next = Frame { composed: begun, submit: begun, flip: Some(flip), msc, guard: Some(ms(6.0)), ..next };
    let steady = after_steady(latched_at_once, &[])
        .into_iter()
        .map(|frame| Frame { submit: frame.flip.map(|flip| flip - ms(8.0)), ..frame });
    let causes = misses(&steady.chain([slow, next]).collect::<Vec<_>>());
    assert_eq!(causes[1..], [(21, Cause::FlipLate, 10.0)]);
}

#[test]
fn a_late_flip_for_one_surface_explains_the_wait_of_another() {
    let slipped =
        Frame { flip: Some(at(110.0)), msc: Some(Msc(11)), answered: at(110.0), ..desktop_frame(0, 10) };
    let commit = at(104.0);
    let earliest_msc = Some(Msc(11));
    let waiting = Frame { surface: 1, commit, ready: Some(commit), earliest_msc, ..desktop_frame(0, 12) };
    assert_eq!(misses(&[slipped, waiting]), [(0, Cause::FlipLate, 10.0), (1, Cause::FlipLate, 10.0)]);
}

#[test]
fn a_frame_that_met_its_deadline_but_missed_an_early_latch_is_latch_early() {
    let early = Some(at(291.0));
    let other = Frame {
        surface: 1,
        latch_due: early,
        latch: early,
        composed: early,
        submit: early,
        ..desktop_frame(0, 30)
    };
    let frame = Frame { commit: at(295.0), ready: Some(at(295.0)), ..desktop_frame(20, 31) };
    assert_eq!(misses(&after_steady(desktop_frame, &[other, frame])), [(21, Cause::LatchEarly, 8.0)]);
}

#[test]
fn waiting_for_a_parent_or_an_earlier_latch_is_no_miss() {
    let held =
        Frame { commit: at(50.0), ready: Some(at(50.0)), earliest_msc: Some(Msc(6)), ..desktop_frame(0, 10) };
    assert_eq!(misses(&[held]), []);
}

#[test]
fn a_commit_that_a_busy_compositor_read_late_is_not_attributed_to_the_gpu() {
    // Another surface's composition runs from 291 to 299.5 ms, and the commit is read just after it.
    let begun = Some(at(291.0));
    let read = at(299.6);
    let other = Frame { surface: 1, latch_due: begun, latch: begun, ..desktop_frame(0, 30) };
    let frame = Frame {
        acquire: begun,
        present: Some(at(293.0)),
        commit: read,
        ready: Some(read),
        ..vulkan_frame(20, 31)
    };
    assert_eq!(misses(&after_steady(vulkan_frame, &[other, frame])), [(21, Cause::Unknown, 10.0)]);
}

#[test]
fn a_frame_with_a_target_is_on_target_late_or_early() {
    let targeted = |index, msc, target| Frame { target_msc: Some(Msc(target)), ..vulkan_frame(index, msc) };
    let early = Frame { acquire: Some(at(100.0)), present: Some(at(102.0)), ..targeted(1, 11, 10) };
    let frames = [
        targeted(0, 10, 10),
        Frame { acquire: Some(at(92.0)), ..early },
        targeted(2, 12, 9),
        targeted(3, 13, 15),
    ];
    assert_eq!(
        misses(&frames),
        [(1, Cause::Queued, 10.0), (2, Cause::TargetPassed, 21.0), (3, Cause::Unknown, 20.0)]
    );
    let verdicts: Vec<_> = analyse(&frames).iter().map(|analysis| analysis.verdict).collect();
    assert_eq!(verdicts, [Verdict::OnTarget, Verdict::MissedTarget, Verdict::MissedTarget, Verdict::Early]);
}

#[test]
fn a_target_that_breaks_the_cadence_is_uneven_but_no_miss() {
    let targeted = |index, msc| Frame { target_msc: Some(Msc(msc)), ..vulkan_frame(index, msc) };
    let analyses = analyse(&after_steady(targeted, &[targeted(20, 31)]));
    assert!(
        analyses
            .iter()
            .enumerate()
            .all(|(index, analysis)| analysis.miss.is_none() && analysis.uneven == (index == 20))
    );
}

#[test]
fn without_evidence_the_cause_is_unknown() {
    let bare =
        Frame { earliest_msc: None, latch_msc: None, target_msc: Some(Msc(8)), ..desktop_frame(0, 10) };
    assert_eq!(misses(&[bare]), [(0, Cause::Unknown, 20.0)]);
}

#[test]
fn discarded_frames_have_a_cause_unless_the_surface_was_destroyed() {
    let outcomes = [Outcome::Replaced, Outcome::Hidden, Outcome::Destroyed];
    let frames: Vec<_> =
        (0..).zip(outcomes).map(|(index, outcome)| discarded(desktop_frame(index, 10), outcome)).collect();
    assert_eq!(misses(&frames), [(0, Cause::Replaced, 5.0), (1, Cause::Hidden, 5.0)]);
}

#[test]
fn gaps_from_lost_entries_hiding_or_a_mode_change_are_not_attributed_to_the_app() {
    assert_eq!(
        misses(&after_steady(vulkan_frame, &[vulkan_frame(25, 35)])),
        [],
        "frames are missing from the file"
    );
    let hidden = discarded(vulkan_frame(20, 30), Outcome::Hidden);
    assert_eq!(
        misses(&after_steady(vulkan_frame, &[hidden, vulkan_frame(21, 33)])),
        [(20, Cause::Hidden, 5.0)]
    );

    let mut analyser = Analyser::new(&header());
    after_steady(vulkan_frame, &[]).into_iter().for_each(|frame| _ = analyser.push(&Entry::Frame(frame)));
    analyser.push(&Entry::Mode(ModeChange { time: at(295.0), mode: header().mode }));
    let miss = analyser.push(&Entry::Frame(vulkan_frame(20, 33))).unwrap().miss;
    assert_eq!(miss, Some(Cause::ClockChanged.by(ms(30.0))));
}

#[test]
fn the_lists_are_in_the_order_that_indexing_relies_on() {
    assert!(Cause::ALL.iter().enumerate().all(|(index, &cause)| cause as usize == index));
    assert!(Verdict::ALL.iter().enumerate().all(|(index, &verdict)| verdict as usize == index));
    assert!(Reason::ALL.iter().enumerate().all(|(index, &reason)| reason as usize == index));
}

/// A FIFO client without the layer, which loses three refreshes at its frame 20 and never catches up with its stamps.
fn stamped_frames(margin: Span, empty_commit_follows: Option<bool>) -> Vec<Frame> {
    let frames = frames_at_intervals(desktop_frame, repeat_n(1, 19).chain([4]).chain(repeat_n(1, 40)));
    let stamp = |frame: Frame| Frame {
        mode: PresentMode::Fifo,
        target_time: Some(at((10 + frame.index) as f64 * 10.0) - margin),
        target_msc: Some(Msc(10 + frame.index)),
        empty_commit_follows,
        ..frame
    };
    frames.into_iter().map(stamp).collect()
}

#[test]
fn mesas_own_stamps_are_judged_by_rhythm_and_an_apps_as_targets() {
    let late = |frames: Vec<Frame>| misses(&frames).iter().map(|miss| miss.0).collect::<Vec<_>>();
    assert_eq!(late(stamped_frames(ms(0.5), Some(true))), [20]);
    // A recording need not say whether an empty commit followed.
    assert_eq!(late(stamped_frames(ms(0.5), None)), [20]);
    assert_eq!(late(stamped_frames(ms(0.5), Some(false))).len(), 41);
    assert_eq!(late(stamped_frames(ms(2.0), Some(true))).len(), 41);
}

#[test]
fn only_a_stamp_of_mesas_that_holds_its_frame_back_is_a_target() {
    let mut frames = stamped_frames(ms(0.5), Some(true));
    frames[20].target_time = frames[23].target_time;
    frames[20].target_msc = frames[23].target_msc;
    let analyses = analyse(&frames);
    let targeted: Vec<_> = (0..frames.len()).filter(|&index| !analyses[index].has_driver_stamp).collect();
    assert_eq!(targeted, [20]);
}

#[test]
fn a_tick_that_another_flip_left_no_room_for_is_not_the_apps_fault() {
    // Ticks are 10 ms apart, and flips at least 20 ms. The frame was ready for tick 13, but a flip at 12 came first.
    let on_ticks =
        |frame: Frame| Frame { period: frame.period.repeated(2), tick: Some(frame.period), ..frame };
    let Frame { latch_due, latch, composed, submit, flip, answered, latch_msc, msc, .. } =
        vulkan_frame(1, 14);
    let target_msc = Some(Msc(13));
    let late = Frame {
        latch_due,
        latch,
        composed,
        submit,
        flip,
        answered,
        latch_msc,
        msc,
        target_msc,
        ..vulkan_frame(1, 13)
    };
    let other = Frame { surface: 1, ..desktop_frame(0, 12) };
    let first = vulkan_frame(0, 10);
    assert_eq!(misses(&[first, other, late].map(on_ticks)), [(2, Cause::LatchEarly, 10.0)]);
    // A flip for the cursor alone is not recorded.
    assert_eq!(misses(&[first, late].map(on_ticks)), [(1, Cause::LatchEarly, 10.0)]);
}
