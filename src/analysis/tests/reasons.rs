//! Tests that a late frame gets the reason that the app was scripted to have.

use crate::analysis::Reason;
use crate::analysis::test_app::Step::{self, *};
use crate::analysis::test_app::{MAIN, SECOND, TestApp};
use crate::analysis::test_frames::ms;
use crate::record::ThreadState::{self, Blocked, Io, Polling, Running, Sleeping};
use crate::record::{CallKind, Entry};

const WORK: Step = Compute(2.0);

#[test]
fn each_reason_is_found_before_or_after_acquire_and_most_without_the_layer() {
    type MakeStep = fn(f64) -> Step;
    let cases: [(MakeStep, Reason, Option<Reason>); 11] = [
        (|millis| Call(CallKind::Pipeline, millis), Reason::PipelineCompile, Some(Reason::Computing)),
        (|millis| Call(CallKind::Memory, millis), Reason::Allocation, Some(Reason::Computing)),
        (|millis| Call(CallKind::GpuWait, millis), Reason::GpuWait, None),
        (|millis| Call(CallKind::Swapchain, millis), Reason::SwapchainRebuild, Some(Reason::Computing)),
        (Compute, Reason::Computing, Some(Reason::Computing)),
        (Starve, Reason::Starved, Some(Reason::Starved)),
        (Copy, Reason::Io, Some(Reason::Io)),
        (|millis| Wait(Io, millis), Reason::Io, Some(Reason::Io)),
        (|millis| Wait(Sleeping, millis), Reason::Sleeping, Some(Reason::Sleeping)),
        (|millis| Wait(Blocked, millis), Reason::Blocked, Some(Reason::Blocked)),
        (|millis| Wait(ThreadState::Unknown, millis), Reason::Unknown, None),
    ];
    for (step, with_layer, without_layer) in cases {
        for millis in [28.0, 90.0, 240.0, 3_000.0] {
            let stall = [step(millis)];
            for (has_layer, expected) in [(true, Some(with_layer)), (false, without_layer)] {
                // Without evidence, a long stall before acquire is an unexplained gap.
                let Some(expected) = expected.filter(|&reason| reason != Reason::Unknown || millis < 250.0)
                else {
                    continue;
                };
                let mut app = TestApp::steady(has_layer);
                app.frame_around_acquire(&stall, &[WORK]);
                app.frames(20, &[WORK]);
                app.frame(&[stall[0], WORK]);
                assert_eq!(app.reasons(), [expected; 2], "{stall:?}, layer: {has_layer}");
            }
        }
    }
}

#[test]
fn the_amount_is_the_time_beyond_the_usual_and_the_largest_decides() {
    let mut app = TestApp::new(true);
    app.frames(40, &[Compute(7.0)]);
    app.frame(&[Compute(11.0), Call(CallKind::Pipeline, 6.0)]);
    let explanation = app.analyse()[40].1.reason.unwrap();
    assert_eq!((explanation.reason, explanation.amount), (Reason::PipelineCompile, ms(6.0)));
}

#[test]
fn in_a_steady_overload_the_largest_part_decides() {
    let mut app = TestApp::new(true);
    app.max_queued = 2;
    app.frames(100, &[Compute(4.0), Call(CallKind::Memory, 8.0)]);
    let reasons = app.reasons();
    assert!(reasons.len() > 10 && reasons.iter().all(|&reason| reason == Reason::Allocation), "{reasons:?}");
}

#[test]
fn a_steady_wait_for_the_gpu_is_the_reason_if_the_work_alone_would_fit() {
    for (cpu, gpu, expected) in [(8.0, 6.0, Reason::GpuWait), (12.0, 2.0, Reason::Computing)] {
        let mut app = TestApp::new(true);
        app.max_queued = 2;
        app.frames(100, &[Compute(cpu), Call(CallKind::GpuWait, gpu)]);
        let reasons = app.reasons();
        assert!(reasons.len() > 10 && reasons.iter().all(|&reason| reason == expected), "{reasons:?}");
    }
}

#[test]
fn slow_reading_or_writing_is_io_only_if_the_time_is_the_kernels() {
    for (is_in_kernel, expected) in [(true, Reason::Io), (false, Reason::Computing)] {
        let mut app = TestApp::steady(true);
        app.frame(&[CopySlowly(100.0, is_in_kernel)]);
        assert_eq!(app.reasons(), [expected]);
    }
}

#[test]
fn the_work_that_follows_a_new_swapchain_is_part_of_rebuilding_it_but_a_sleep_is_not() {
    for (step, expected) in
        [(Compute(40.0), Reason::SwapchainRebuild), (Wait(Sleeping, 40.0), Reason::Sleeping)]
    {
        let mut app = TestApp::steady(true);
        app.frame_around_acquire(&[Call(CallKind::Swapchain, 0.3), step], &[WORK]);
        assert_eq!(app.reasons(), [expected]);
    }
}

/// The reason when the main thread takes `stall`, while another compiles in these runs, timed from the stall's start.
fn reason_beside_compiles(stall: Step, runs: impl IntoIterator<Item = (f64, f64)>) -> Reason {
    let mut app = TestApp::steady(true);
    let start = app.now;
    app.other = (Running, true);
    runs.into_iter()
        .for_each(|(begin, end)| app.calls(SECOND, CallKind::Pipeline, start + ms(begin), start + ms(end)));
    app.frame_around_acquire(&[stall], &[WORK]);
    app.reasons()[0]
}

#[test]
fn another_threads_compile_is_the_reason_only_if_the_frame_waited_for_it() {
    let wait = Wait(Blocked, 200.0);
    let in_steps =
        |until: u32| (0..until).step_by(10).map(|begin| (f64::from(begin), f64::from(begin) + 9.9));
    assert_eq!(reason_beside_compiles(wait, [(1.0, 199.9)]), Reason::PipelineCompile);
    assert_eq!(reason_beside_compiles(wait, in_steps(200)), Reason::PipelineCompile);
    assert_eq!(
        reason_beside_compiles(wait, [(1.0, 199.9), (200.0, 260.0)]),
        Reason::PipelineCompile,
        "its next job"
    );

    assert_eq!(reason_beside_compiles(wait, in_steps(400)), Reason::Blocked, "it goes on");
    assert_eq!(reason_beside_compiles(wait, [(0.0, 140.0)]), Reason::Blocked, "it ended long before");
    assert_eq!(reason_beside_compiles(Compute(200.0), [(1.0, 199.9)]), Reason::Computing);
}

#[test]
fn a_thread_that_only_presents_is_held_up_by_the_one_that_makes_frames() {
    for (presenter, maker) in [(SECOND, MAIN), (MAIN, SECOND)] {
        let mut app = TestApp::new(true);
        (app.presenter, app.other) = (presenter, (Blocked, true));
        app.frames(40, &[WORK]);
        app.other.0 = Running;
        app.frame(&[Wait(Blocked, 120.0)]);
        let explanation = app.analyse()[40].1.reason.unwrap();
        assert_eq!((explanation.reason, explanation.thread), (Reason::Computing, Some(maker)));
    }
}

#[test]
fn waiting_for_a_loader_is_blocked_whatever_the_loader_does() {
    for loader in [Running, Sleeping, Io, Polling] {
        for has_layer in [true, false] {
            let mut app = TestApp::steady(has_layer);
            app.other.0 = loader;
            app.frame(&[Wait(Blocked, 300.0)]);
            assert_eq!(app.reasons(), [Reason::Blocked], "{loader:?}");
        }
    }
}

#[test]
fn a_render_thread_is_found_without_the_layer() {
    for (step, expected) in [(Compute(300.0), Reason::Computing), (Wait(Sleeping, 300.0), Reason::Sleeping)] {
        let mut app = TestApp::new(false);
        (app.presenter, app.other) = (SECOND, (Polling, false));
        app.frames(40, &[WORK]);
        app.frame(&[step]);
        assert_eq!(app.reasons(), [expected]);
    }
}

#[test]
fn a_wait_that_was_never_sampled_is_unknown() {
    let mut app = TestApp::steady(true);
    app.frame(&[Wait(Sleeping, 40.0)]);
    app.entries.retain(|entry| !matches!(entry, Entry::Sample(_)));
    assert_eq!(app.reasons(), [Reason::Unknown]);
}
