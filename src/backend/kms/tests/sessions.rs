//! Whole sessions: whether frames reach their vblanks on each driver, and whether a miss gets its true cause.

use super::{error_limit, ms, on_each};
use crate::analysis::Cause;
use crate::backend::kms::fake::{AMDGPU, FakeSession, Fault, HARDWARE, I915, PROFILES, fixed, variable};
use crate::scheduler::Commit;
use crate::timing::{PresentMode, Span};

/// Presents frames that are each aimed two vblanks after the last.
fn present_aimed(session: &mut FakeSession, count: usize) {
    for _ in 0..count {
        let target = session.frames.last().and_then(|(frame, _)| frame.flip).map(|flip| flip + ms(17.0));
        session.present(PresentMode::Fifo, target);
    }
}

/// Commits frames at these intervals, as a game without a limiter does under variable refresh.
fn commit_at_intervals(session: &mut FakeSession, millis: impl IntoIterator<Item = f64>) {
    let count = session.frames.len();
    let mut commits = 0;
    for interval in millis {
        session.run_until(session.now() + ms(interval));
        session.commit(PresentMode::Fifo, None);
        commits += 1;
    }
    session.run_until_frames(count + commits);
}

#[test]
fn aimed_frames_hit_their_vblanks_and_no_stage_is_negative() {
    on_each(PROFILES, |profile| {
        let mut session = FakeSession::start(profile, fixed(100.0), None);
        present_aimed(&mut session, 500);
        assert_eq!(session.causes_from(0), []);
        let flips = &session.flipper.device.flips;
        assert!(flips.windows(2).all(|pair| pair[1].time - pair[0].time == ms(20.0)));
        for ((frame, _), truth) in session.frames.iter().zip(flips) {
            assert!((frame.flip.unwrap() - truth.time).abs() <= error_limit(profile));
            assert!(frame.submit < frame.flip && frame.flip <= Some(frame.answered), "{frame:?}");
        }
    });
}

#[test]
fn a_slow_gpu_is_compose_late_until_the_lead_has_grown() {
    on_each(PROFILES, |profile| {
        let mut session = FakeSession::start(profile, fixed(100.0), None);
        assert_eq!(session.flipper.accepts_fence(false), !profile.refuses_fences);
        let present = |session: &mut FakeSession, count| {
            for _ in 0..count {
                // Only a frame that may yet be replaced is latched at the deadline.
                session.commit(PresentMode::Mailbox, None);
                session.run_until(session.now() + ms(10.0));
            }
        };
        present(&mut session, 200);
        let (settled, guard) = (session.frames.len(), session.frames[190].0.guard);
        session.gpu_time = ms(3.0);
        present(&mut session, 200);
        let causes: Vec<_> =
            session.causes_from(settled).into_iter().filter(|&cause| cause != Cause::Replaced).collect();
        assert!(
            (1..=8).contains(&causes.len()) && causes.iter().all(|&cause| cause == Cause::ComposeLate),
            "{causes:?}"
        );
        let (last, _) = session.frames.last().unwrap();
        assert_eq!(last.gpu_composed, Some(last.latch.unwrap() + ms(3.0)));
        assert!((ms(3.0)..ms(6.0)).contains(&last.lead.unwrap()) && last.guard <= guard, "{last:?}");
    });
}

#[test]
fn a_driver_that_misses_vblanks_is_still_flip_late() {
    on_each(PROFILES, |profile| {
        let mut session = FakeSession::start(profile, fixed(100.0), Some(Fault::MissesVblanks));
        session.gpu_time = ms(0.2);
        present_aimed(&mut session, 40);
        assert_eq!(session.causes_from(0), [Cause::FlipLate; 10]);
    });
}

#[test]
fn a_wait_for_low_frame_rate_compensation_is_display_repeat() {
    // After two slow frames the driver expects another, and a quick one has to wait for an inserted refresh.
    let intervals = || [8.0; 30].into_iter().chain([30.0, 30.0, 8.0]).cycle().take(200);
    let mut session = FakeSession::start(AMDGPU, variable(48.0, 144.0), None);
    let mut target = session.now();
    for interval in intervals() {
        target += ms(interval);
        session.present(PresentMode::Fifo, Some(target));
    }
    let waits =
        session.frames.iter().filter(|(frame, _)| frame.flip.unwrap() - frame.submit.unwrap() > ms(7.0));
    let causes: Vec<_> = waits.map(|(_, cause)| *cause).collect();
    assert!(
        causes.len() >= 5 && causes.iter().all(|&cause| cause == Some(Cause::DisplayRepeat)),
        "{causes:?}"
    );
    // Without a target, such a wait is no miss at all.
    on_each(HARDWARE, |profile| {
        let mut random = fastrand::Rng::with_seed(1);
        let mut session = FakeSession::start(profile, variable(48.0, 144.0), None);
        commit_at_intervals(&mut session, intervals().chain((0..500).map(|_| 8.0 + random.f64() * 40.0)));
        let causes = session.causes_from(0);
        assert!(!causes.contains(&Cause::FlipLate) && !causes.contains(&Cause::Unknown), "{causes:?}");
    });
}

#[test]
fn a_rate_just_inside_the_range_is_not_taken_for_a_compensated_one() {
    let mut session = FakeSession::start(AMDGPU, variable(40.0, 144.0), None);
    let start = session.now();
    for index in 1..=30 {
        session.flipper.device.delays = Vec::from_iter((index == 30).then_some(ms(2.0)));
        session.present(PresentMode::Fifo, Some(start + ms(21.5) * index));
    }
    assert_eq!(session.causes_from(29), [Cause::FlipLate]);
}

#[test]
fn a_slow_driver_under_variable_refresh_is_still_flip_late() {
    on_each(HARDWARE, |profile| {
        let mut session = FakeSession::start(profile, variable(48.0, 144.0), None);
        commit_at_intervals(&mut session, [10.0; 30]);
        session.flipper.device.delays = vec![ms(5.0)];
        commit_at_intervals(&mut session, [10.0]);
        assert_eq!(session.causes_from(30), [Cause::FlipLate]);
    });
}

#[test]
fn the_cursor_and_the_hud_do_not_delay_a_frame_under_variable_refresh() {
    const CURSOR: u64 = 2;
    on_each(HARDWARE, |profile| {
        let mut session = FakeSession::start(profile, variable(48.0, 144.0), None);
        for index in 0..100 {
            let start = session.now();
            session.commit(PresentMode::Fifo, None);
            session.run_until(start + ms(11.0));
            if index % 2 == 0 {
                session.scheduler.damage();
            } else {
                let commit = Commit { is_cursor: true, ..Commit::frame(PresentMode::Mailbox, 1) };
                session.scheduler.commit(CURSOR, commit, PresentMode::Mailbox, session.now());
            }
            session.run_until(start + ms(14.0));
        }
        let latency = session.frames[1..].iter().map(|(frame, _)| frame.flip.unwrap() - frame.commit);
        assert!(latency.max().unwrap() < ms(1.0));
        // Once the app has stopped, the cursor gets a flip of its own.
        assert_eq!(session.flipper.device.flips.len(), 100);
        session.run_until(session.now() + ms(60.0));
        assert_eq!(session.flipper.device.flips.len(), 101);
    });
}

#[test]
fn the_cursor_does_not_wait_for_an_app_that_seldom_draws() {
    let mut session = FakeSession::start(I915, variable(48.0, 144.0), None);
    commit_at_intervals(&mut session, [500.0; 3]);
    session.scheduler.damage();
    session.run_until(session.now() + ms(8.0));
    assert_eq!(session.flipper.device.flips.len(), 4);
}

#[test]
fn a_stall_during_which_the_panel_refreshed_itself_is_the_apps() {
    on_each([I915, AMDGPU], |profile| {
        let mut session = FakeSession::start(profile, fixed(100.0), Some(Fault::SelfRefresh));
        let present = |session: &mut FakeSession, work: Span| {
            session.run_until(session.now() + work);
            session.present(PresentMode::Fifo, None);
        };
        (0..50).for_each(|_| present(&mut session, ms(3.0)));
        present(&mut session, ms(81.0));
        (0..50).for_each(|_| present(&mut session, ms(3.0)));
        assert_eq!(session.scheduler.clock().epoch(), 2, "the phase did not jump");
        assert_eq!(session.causes_from(0), [Cause::AppLate]);
    });
}
