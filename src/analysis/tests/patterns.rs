//! Tests that each pattern is found with its figures, and that its look-alikes are not taken for it.

use crate::analysis::test_app::Step::{self, *};
use crate::analysis::test_app::{SECOND, TestApp};
use crate::analysis::test_frames::{at, ms};
use crate::analysis::{Cause, Pattern, SlowStage};
use crate::record::ThreadState::{Blocked, Polling, Running, Sleeping};
use crate::record::{CallKind, Entry};
use crate::timing::PresentMode;

const WORK: Step = Compute(2.0);

fn kinds(app: &TestApp) -> Vec<&'static str> {
    app.patterns().iter().map(Pattern::kind).collect()
}

fn count(app: &TestApp, cause: Cause) -> usize {
    app.analyse().iter().filter(|(_, analysis)| analysis.miss.is_some_and(|miss| miss.cause == cause)).count()
}

fn with_a_deep_queue(has_layer: bool) -> TestApp {
    let mut app = TestApp::new(has_layer);
    app.max_queued = 3;
    app
}

#[test]
fn a_timer_that_does_not_fit_the_display_is_a_rate_mismatch_and_not_the_apps_fault() {
    for fps in [99.5, 95.0, 83.0, 62.0, 49.5, 40.0, 23.976] {
        for (has_layer, state) in [(true, Sleeping), (true, Polling), (false, Polling), (false, Blocked)] {
            let mut app = with_a_deep_queue(has_layer);
            app.frames_by_timer(600, fps, state);
            let [Pattern::RateMismatch { app_fps, refresh_hz: 100.0, .. }] = app.patterns()[..] else {
                panic!("{fps} fps, {state:?}: {:?}", app.patterns())
            };
            assert!((app_fps - fps).abs() < 0.01, "{app_fps} for {fps}");
            assert_eq!(
                (count(&app, Cause::AppLate), count(&app, Cause::RateMismatch) > 0 || fps < 50.0),
                (0, true),
                "{fps}"
            );
        }
    }
}

#[test]
fn catching_up_after_a_slow_first_frame_sets_no_cadence() {
    for catching_up in 2..=5 {
        let mut app = with_a_deep_queue(true);
        app.max_queued = 5;
        app.frames(catching_up, &[Compute(0.5)]);
        app.frames_by_timer(100, 40.0, Sleeping);
        let late = [Cause::AppLate, Cause::RateMismatch].map(|cause| count(&app, cause));
        assert_eq!(late, [0, 0], "{catching_up}");
    }
}

#[test]
fn mesas_own_stamps_do_not_hide_a_mismatch() {
    let mut app = with_a_deep_queue(false);
    app.frames_by_timer(200, 83.0, Sleeping);
    for entry in &mut app.entries {
        if let Entry::Frame(frame) = entry {
            frame.mode = PresentMode::Fifo;
            frame.target_time = Some(at((10 + frame.index) as f64 * 10.0 - 0.5));
            frame.empty_commit_follows = Some(true);
        }
    }
    assert_eq!((kinds(&app), count(&app, Cause::AppLate)), (vec!["rate_mismatch"], 0));
}

#[test]
fn a_mismatch_says_how_often_a_frame_repeats() {
    let mut app = with_a_deep_queue(true);
    app.frames_by_timer(1_000, 99.5, Sleeping);
    assert!(
        matches!(app.patterns()[..], [Pattern::RateMismatch { every_s, .. }] if (every_s - 2.0).abs() < 0.01)
    );
    assert_eq!(count(&app, Cause::RateMismatch), 5);
}

#[test]
fn a_timer_that_fits_and_a_steady_overload_are_no_mismatch() {
    for fps in [100.0, 50.0, 25.0] {
        let mut app = with_a_deep_queue(true);
        app.frames_by_timer(600, fps, Sleeping);
        assert_eq!(kinds(&app), [""; 0], "{fps}");
    }
    for (has_layer, presents_only) in [(true, false), (false, false), (true, true)] {
        let mut app = with_a_deep_queue(has_layer);
        if presents_only {
            (app.presenter, app.other) = (SECOND, (Running, true));
        }
        app.frames(300, &[if presents_only { Wait(Blocked, 13.0) } else { Compute(13.0) }]);
        assert_eq!(kinds(&app), [""; 0], "layer: {has_layer}");
        assert!(count(&app, Cause::AppLate) > 80);
    }
}

#[test]
fn a_frame_that_is_late_by_the_apps_own_clock_is_the_apps_fault() {
    let mut app = with_a_deep_queue(true);
    app.frames_by_timer(100, 40.0, Sleeping);
    app.frame(&[Wait(Sleeping, 45.0)]);
    app.frames_by_timer(100, 40.0, Sleeping);
    assert_eq!((count(&app, Cause::AppLate), kinds(&app)), (1, vec!["rate_mismatch"]));
}

#[test]
fn one_slower_frame_of_an_app_that_the_display_paces_is_no_drift() {
    let mut app = TestApp::new(false);
    app.frames(100, &[Compute(7.5)]);
    app.frame(&[Compute(9.5)]);
    assert_eq!([Cause::AppLate, Cause::RateMismatch].map(|cause| count(&app, cause)), [1, 0]);
}

fn with_hitches_after(frames_between: impl IntoIterator<Item = usize>) -> TestApp {
    let mut app = TestApp::steady(true);
    for frames in frames_between {
        app.frames(frames, &[WORK]);
        app.frame(&[Compute(42.0)]);
    }
    app
}

#[test]
fn hitches_are_periodic_despite_a_stray_one_and_random_ones_are_not() {
    assert_eq!(with_hitches_after([95; 4]).patterns(), [Pattern::Periodic { interval_s: 1.0, hitches: 4 }]);
    assert_eq!(
        with_hitches_after([95, 95, 30, 60, 95, 95]).patterns(),
        [Pattern::Periodic { interval_s: 1.0, hitches: 5 }]
    );
    assert_eq!(with_hitches_after([15; 20]).patterns(), [Pattern::Periodic { interval_s: 0.2, hitches: 20 }]);
    let mut random = fastrand::Rng::with_seed(1);
    let false_alarms =
        (0..40).filter(|_| !with_hitches_after((0..8).map(|_| random.usize(15..150))).patterns().is_empty());
    assert_eq!(false_alarms.count(), 0);
}

#[test]
fn hitches_with_different_reasons_form_no_series() {
    let mut app = TestApp::steady(true);
    for stall in [Compute(42.0), Wait(Sleeping, 42.0), Starve(42.0), Compute(42.0), Wait(Blocked, 42.0)] {
        app.frames(95, &[WORK]);
        app.frame(&[stall]);
    }
    assert_eq!(kinds(&app), [""; 0]);
}

#[test]
fn a_slow_spell_says_when_for_how_long_and_which_stage_grew() {
    for (has_layer, stage) in
        [(true, SlowStage::App), (true, SlowStage::Gpu), (false, SlowStage::App), (false, SlowStage::Gpu)]
    {
        let mut app = TestApp::steady(has_layer);
        app.gpu_time = if stage == SlowStage::Gpu { ms(12.0) } else { ms(0.0) };
        app.frames(100, &[if stage == SlowStage::App { Compute(14.0) } else { WORK }]);
        app.gpu_time = ms(0.0);
        app.frames(50, &[WORK]);
        let [Pattern::SlowSpell { start_s, duration_s, fps, usual_fps, stage: found, growth_ms }] =
            app.patterns()[..]
        else {
            panic!("{:?}", app.patterns())
        };
        assert_eq!((start_s, duration_s, fps, usual_fps, found), (0.5, 2.0, 50.0, 100.0, stage));
        assert!((10.0..12.1).contains(&growth_ms), "{growth_ms}");
    }
}

#[test]
fn waiting_for_the_queue_is_serialized_only_if_overlap_would_be_faster() {
    let serialized = Pattern::Serialized { cpu_ms: 4.0, gpu_ms: 9.0, overlapped_fps: 100.0 };
    for (cpu, gpu, expected) in [(4.0, 9.0, Some(serialized)), (4.0, 5.0, None), (0.5, 14.0, None)] {
        let mut app = with_a_deep_queue(true);
        app.frames(100, &[Compute(cpu), Call(CallKind::GpuWait, gpu)]);
        assert_eq!(app.patterns(), Vec::from_iter(expected), "{cpu} and {gpu} ms");
    }
    // With two frames in flight the app waits too, but the GPU has the last frame to work on meanwhile.
    let mut app = with_a_deep_queue(true);
    app.gpu_time = ms(20.0);
    app.frames(100, &[Call(CallKind::GpuWait, 9.0), Compute(4.0)]);
    assert_eq!(kinds(&app), [""; 0]);
}

#[test]
fn uneven_starts_under_even_flips_are_animation_jitter() {
    let mut app = with_a_deep_queue(true);
    for frame in 0..200 {
        app.frame_around_acquire(&[Compute(if frame % 3 == 0 { 18.0 } else { 0.0 })], &[]);
    }
    assert_eq!((kinds(&app), count(&app, Cause::AppLate)), (vec!["animation_jitter"], 0));
}
