//! Tests that a freeze is never taken for a pause, and that an app which draws on demand raises no alarm.

use crate::analysis::test_app::Step::{self, *};
use crate::analysis::test_app::{MAIN, PID, SECOND, TestApp};
use crate::analysis::test_frames::{desktop_frame, ms};
use crate::analysis::{Cause, FrameAnalysis, Gap, Reason, Verdict};
use crate::record::ThreadState::{Blocked, Polling};
use crate::record::{Entry, Frame, Sample, Surface, ThreadSample};

const WORK: Step = Compute(2.0);

fn last(app: &TestApp) -> FrameAnalysis {
    app.analyse().last().unwrap().1
}

fn after_idling(app: &mut TestApp, millis: f64) {
    app.frame_around_acquire(&[Wait(Polling, millis)], &[WORK]);
}

#[test]
fn typing_and_scrolling_raise_no_alarm() {
    let mut random = fastrand::Rng::with_seed(1);
    for has_layer in [true, false] {
        let mut app = TestApp::steady(has_layer);
        for _ in 0..300 {
            app.run(&[Wait(Polling, 12.0 + random.f64() * 300.0 * random.f64())]);
            app.input();
            app.frames(if random.bool() { 1 } else { random.usize(2..40) }, &[WORK]);
        }
        let analyses = app.analyse();
        let pauses = analyses.iter().filter(|(_, analysis)| analysis.gap == Some(Gap::Pause)).count();
        let alarms = analyses
            .iter()
            .filter(|(_, analysis)| analysis.miss.is_some() || analysis.verdict == Verdict::AfterGap);
        assert_eq!((alarms.count(), app.patterns()), (0, vec![]));
        assert!(pauses > 200, "{pauses}");
    }
}

#[test]
fn a_long_gap_without_samples_is_unexplained() {
    let mut app = TestApp::steady(true);
    after_idling(&mut app, 400.0);
    assert_eq!((last(&app).verdict, last(&app).frame_time), (Verdict::AfterPause, None));
    app.entries.retain(|entry| !matches!(entry, Entry::Sample(_)));
    assert_eq!((last(&app).verdict, last(&app).gap), (Verdict::AfterGap, Some(Gap::Unexplained)));
}

#[test]
fn waiting_for_a_frame_that_the_gpu_holds_up_is_no_pause() {
    let mut app = TestApp::steady(false);
    app.gpu_time = ms(400.0);
    app.frame(&[WORK]);
    app.gpu_time = ms(0.0);
    let polling = ThreadSample { id: MAIN, state: Polling, ..ThreadSample::default() };
    app.entries.push(Entry::Sample(Sample { pid: PID, time: app.now + ms(250.0), threads: vec![polling] }));
    app.frame(&[WORK]);
    assert_eq!(last(&app).verdict, Verdict::Shown);
}

#[test]
fn a_freeze_just_after_a_pause_is_found() {
    let mut app = TestApp::steady(false);
    after_idling(&mut app, 400.0);
    app.frame(&[Compute(300.0)]);
    assert_eq!(app.reasons(), [Reason::Computing]);
}

#[test]
fn an_idle_app_that_gets_busy_freezes_only_if_input_is_waiting() {
    for has_input in [true, false] {
        let mut app = TestApp::steady(false);
        app.run(&[Wait(Polling, 2_000.0)]);
        if has_input {
            app.input();
        }
        app.frame(&[Compute(500.0)]);
        let analysis = last(&app);
        assert_eq!(analysis.gap, Some(Gap::Pause));
        assert_eq!(
            analysis.reason.map(|explanation| explanation.reason),
            has_input.then_some(Reason::Computing)
        );
        assert_eq!(
            analysis.frame_time.map(|time| (ms(500.0)..ms(512.0)).contains(&time)),
            has_input.then_some(true)
        );
    }
}

#[test]
fn polling_through_input_is_a_freeze_but_waking_for_it_is_not() {
    for (wakes, is_heard) in [(false, true), (true, true), (false, false)] {
        let mut app = TestApp::steady(false);
        app.run(&[Wait(Polling, 600.0)]);
        if wakes {
            app.input();
            app.run(&[Compute(0.1), Wait(Polling, 600.0)]);
        } else {
            app.now = app.now - ms(400.0);
            app.input();
            app.now += ms(400.0);
        }
        for entry in &mut app.entries {
            if let Entry::Input(input) = entry {
                input.unheard = !is_heard;
            }
        }
        app.frame(&[WORK]);
        assert_eq!(app.reasons(), Vec::from_iter((!wakes && is_heard).then_some(Reason::Blocked)));
    }
}

#[test]
fn a_render_thread_that_waits_for_an_idle_main_thread_pauses() {
    let mut app = TestApp::new(true);
    (app.presenter, app.other) = (SECOND, (Polling, true));
    app.frames(40, &[WORK]);
    app.frame_around_acquire(&[Wait(Blocked, 500.0)], &[WORK]);
    assert_eq!(last(&app).verdict, Verdict::AfterPause);
}

#[test]
fn loading_is_apart_and_an_app_that_is_always_slow_reaches_a_rhythm() {
    let mut app = TestApp::new(true);
    app.frames(3, &[Compute(700.0)]);
    app.frames(20, &[Compute(200.0)]);
    let verdicts: Vec<_> = app.analyse().iter().map(|(_, analysis)| analysis.verdict).collect();
    assert_eq!(verdicts[1..3], [Verdict::Loading; 2]);
    assert_eq!(verdicts[12..], [Verdict::Shown; 11]);
}

#[test]
fn a_freeze_is_late_even_if_the_next_target_is_hit() {
    let mut app = TestApp::steady(true);
    app.frame_around_acquire(&[Compute(300.0)], &[WORK]);
    for entry in &mut app.entries {
        if let Entry::Frame(frame) = entry {
            frame.target_msc = frame.msc;
        }
    }
    assert_eq!(last(&app).miss.map(|miss| miss.cause), Some(Cause::AppLate));
}

#[test]
fn only_shown_frames_of_the_same_thread_show_that_a_window_had_nothing_to_draw() {
    for (thread, is_shown, expected) in
        [(0, true, Verdict::AfterPause), (1, true, Verdict::Stuttered), (0, false, Verdict::Stuttered)]
    {
        let mut app = TestApp::steady(true);
        app.entries.push(Entry::Surface(Surface { id: 1, pid: Some(app.presenter), ..Surface::default() }));
        let other = |index| {
            let frame = Frame {
                surface: 1,
                thread: Some(app.presenter + thread),
                ..desktop_frame(index, 51 + index)
            };
            Entry::Frame(Frame { flip: frame.flip.filter(|_| is_shown), ..frame })
        };
        app.entries.extend((0..25).map(other).collect::<Vec<_>>());
        app.frame_around_acquire(&[Compute(300.0)], &[WORK]);
        assert_eq!(last(&app).verdict, expected, "thread {thread}, shown: {is_shown}");
    }
}
