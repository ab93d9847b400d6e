//! Tests of the analysis on frames that a host compositor showed, at 100 Hz unless they say otherwise.

use super::*;
use crate::record::{Path, Source};

/// A frame that was ready at `ready` and shown at `flip`, both in milliseconds.
fn shown(ready: f64, flip: f64) -> Frame {
    let period = header().mode.refresh.period;
    let (commit, answered) = (at(ready), at(flip));
    Frame { commit, ready: Some(commit), flip: Some(answered), answered, period, ..Frame::default() }
}

/// Twenty frames that are each ready `wait` before their flips, the last of them shown at 300 ms, and then `next`.
fn after_waits_of(wait: f64, next: &[Frame]) -> Vec<Frame> {
    let steady = (11..=30).map(|vblank| f64::from(vblank) * 10.0).map(|flip| shown(flip - wait, flip));
    steady.chain(next.iter().copied()).collect()
}

fn analyse_observed(frames: &[Frame]) -> Vec<FrameAnalysis> {
    let mut analyser = Analyser::new(&Header::new(Header::OBSERVE, Source::Host, header().mode, Time::ZERO));
    let numbered = frames.iter().zip(0..).map(|(&frame, index)| Entry::Frame(Frame { index, ..frame }));
    numbered.filter_map(|entry| analyser.push(&entry)).collect()
}

fn causes(frames: &[Frame]) -> Vec<(Cause, f64)> {
    let misses = analyse_observed(frames).into_iter().filter_map(|analysis| analysis.miss);
    misses.map(|miss| (miss.cause, miss.amount.as_millis_f64())).collect()
}

#[test]
fn a_frame_is_the_hosts_fault_only_if_it_was_as_early_as_one_that_was_shown() {
    assert_eq!(causes(&after_waits_of(6.0, &[shown(304.0, 320.0)])), [(Cause::HostLate, 10.0)]);
    assert_eq!(causes(&after_waits_of(6.0, &[shown(304.5, 320.0)])), [(Cause::Unknown, 10.0)]);
    assert_eq!(causes(&after_waits_of(6.0, &[shown(308.0, 320.0)])), [(Cause::AppLate, 4.0)]);
    assert_eq!(causes(&after_waits_of(9.0, &[shown(303.0, 320.0)])), [(Cause::Unknown, 10.0)]);
    // Late for one vblank, and then held up for many.
    assert_eq!(causes(&after_waits_of(6.0, &[shown(308.0, 400.0)])), [(Cause::HostLate, 80.0)]);
    assert_eq!(
        causes(&after_waits_of(6.0, &[Frame { ready: None, ..shown(304.0, 320.0) }])),
        [(Cause::Unknown, 10.0)]
    );
}

#[test]
fn a_host_that_always_needs_over_a_refresh_is_not_late() {
    assert_eq!(causes(&after_waits_of(17.0, &[])), []);
    assert_eq!(causes(&after_waits_of(17.0, &[shown(299.0, 320.0)])), [(Cause::AppLate, 6.0)]);
}

#[test]
fn one_quick_frame_does_not_make_the_steady_ones_late() {
    let steady = (1..40).map(|count| f64::from(count) * 20.0 + 100.0).map(|flip| shown(flip - 12.0, flip));
    assert_eq!(causes(&[shown(99.0, 100.0)].into_iter().chain(steady).collect::<Vec<_>>()), []);
}

#[test]
fn a_full_queue_does_not_lengthen_the_lead() {
    let queued = (1..200)
        .map(|count| f64::from(count) * 10.0 + 100.0)
        .map(|flip| shown((flip - 35.0).max(98.0), flip));
    let frames: Vec<_> = [shown(97.0, 100.0)].into_iter().chain(queued).collect();
    assert_eq!(analyse_observed(&frames).last().unwrap().host_lead, Some(ms(3.0)));
}

#[test]
fn a_late_frame_callback_is_the_hosts_fault_and_a_slow_answer_to_it_the_apps() {
    let after_callback = |callback, frame| Frame { frame_callback: Some(at(callback)), ..frame };
    let with_last = |last| {
        let steady = after_waits_of(8.0, &[]).into_iter();
        let steady = steady.map(|frame| Frame { frame_callback: Some(frame.commit - ms(2.0)), ..frame });
        causes(&steady.chain([last]).collect::<Vec<_>>())
    };
    assert_eq!(with_last(after_callback(340.0, shown(342.0, 350.0))), [(Cause::HostLate, 40.0)]);
    assert_eq!(with_last(after_callback(300.0, shown(342.0, 350.0))), [(Cause::AppLate, 40.0)]);
}

#[test]
fn a_wait_for_the_frame_callback_inside_present_is_not_gpu_time() {
    let frame = Frame {
        present: Some(at(95.0)),
        first_submit: Some(at(94.9)),
        frame_callback: Some(at(103.9)),
        ..shown(104.0, 110.0)
    };
    assert_eq!(analyse_observed(&[frame])[0].load.gpu, None);
}

#[test]
fn a_hidden_window_has_one_pause() {
    let hidden =
        [shown(304.0, 5_000.0), shown(305.0, 5_010.0)].map(|frame| Frame { was_hidden: true, ..frame });
    let frames = after_waits_of(6.0, &hidden);
    let gaps: Vec<_> = analyse_observed(&frames).iter().filter_map(|analysis| analysis.gap).collect();
    assert_eq!((causes(&frames), gaps), (vec![], vec![Gap::Pause]));
}

#[test]
fn a_target_is_due_at_the_first_vblank_after_it() {
    let aimed = |target, frame| Frame { target_time: Some(at(target)), ..frame };
    assert_eq!(causes(&after_waits_of(6.0, &[aimed(311.0, shown(304.0, 320.0))])), []);
    assert_eq!(causes(&after_waits_of(6.0, &[aimed(311.0, shown(304.0, 330.0))])), [(Cause::HostLate, 10.0)]);
}

#[test]
fn a_window_is_judged_by_the_monitor_that_it_has_moved_to() {
    let at_40_hz =
        |flip| Frame { period: Period::from_hz(40.0), output: Some(2), ..shown(flip - 20.0, flip) };
    let moved: Vec<_> = (0..30).map(|count| at_40_hz(333.0 + f64::from(count) * 25.0)).collect();
    let frames = after_waits_of(6.0, &moved);
    assert!(causes(&frames).iter().all(|&(cause, _)| cause == Cause::ClockChanged));
    assert_eq!(analyse_observed(&frames).last().unwrap().host_lead, Some(ms(20.0)));
}

#[test]
fn the_lead_for_direct_scanout_does_not_hold_for_composition() {
    let composed = Frame { path: Some(Path::Composed), ..shown(307.0, 320.0) };
    assert_eq!(analyse_observed(&after_waits_of(2.0, &[composed]))[20].host_lead, Some(ms(13.0)));
}

#[test]
fn the_host_is_not_blamed_for_a_slow_frame_that_only_just_met_its_shortest_lead() {
    let with_last =
        |ready| causes(&[vec![shown(98.0, 100.0)], after_waits_of(8.0, &[shown(ready, 320.0)])].concat());
    assert_eq!(
        (with_last(307.9), with_last(306.0)),
        (vec![(Cause::Unknown, 10.0)], vec![(Cause::HostLate, 10.0)])
    );
}

#[test]
fn a_host_without_a_fixed_rate_is_not_blamed_for_waiting_until_its_next_repaint() {
    let with_last = |last| {
        let frames =
            after_waits_of(6.0, &[last]).into_iter().map(|frame| Frame { variable_refresh: true, ..frame });
        causes(&frames.collect::<Vec<_>>())
    };
    assert_eq!(with_last(shown(306.0, 320.0)), [(Cause::AppLate, 2.0)]);
    assert_eq!(with_last(shown(304.0, 320.0)), [(Cause::HostLate, 10.0)]);
    assert_eq!(with_last(shown(306.0, 400.0)), [(Cause::HostLate, 88.0)]);
}
