//! Runs the self-test on each profile of the fake device, and with each of its faults.

use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use super::Status::{Failed, Held, NotTried};
use super::subject::{Subject, Window};
use super::{SelfTestReport, check_display, layer};
use crate::backend::fake::{AMDGPU, FakeSession, Fault, HARDWARE, PROFILES, Profile, fixed, variable};
use crate::probe::client::{ClientError, Presented, Result};
use crate::record::{Fallback, FallbackKind, Frame, Header};
use crate::timing::{Msc, PresentMode, Span, Time};

/// From a flip's report until the client's next request.
const CLIENT_DELAY: Span = Span::from_micros(80);

struct FakeSubject {
    session: FakeSession,
    mode: PresentMode,
}

impl Subject for FakeSubject {
    fn header(&self) -> &Header {
        &self.session.header
    }

    fn read_counters(&mut self) -> Vec<(Msc, Time)> {
        Vec::from_iter(self.session.query_vblank())
    }

    fn now(&self) -> Time {
        self.session.now()
    }

    fn sleep_until(&mut self, time: Time) {
        self.session.run_until(time);
    }

    fn open(&mut self, window: Window) -> Result<()> {
        self.mode = if window == Window::Tearing { PresentMode::Immediate } else { PresentMode::Mailbox };
        self.session.offers_scanout = window == Window::FullScreenDmabuf;
        Ok(())
    }

    fn present(&mut self, target: Option<Time>) -> Result<Presented> {
        let frame = self.session.present(self.mode, target);
        let report = self.session.last_report.unwrap();
        let mut flags = Kind::from_bits_truncate(report.flags.bits());
        flags.set(Kind::ZeroCopy, self.session.is_scanned_out);
        self.sleep_until(self.now() + CLIENT_DELAY);
        Ok(Presented {
            time: frame.flip.unwrap(),
            refresh: frame.period.span(),
            seq: if report.has_vblank_counter { frame.msc.unwrap().0 } else { 0 },
            flags,
            received: self.now(),
        })
    }

    fn finish(self) -> Vec<Fallback> {
        [self.session.header.fallbacks, self.session.late_fallbacks].concat()
    }
}

fn self_test(profile: Profile, hz: f64, fault: Option<Fault>) -> SelfTestReport {
    println!("{} at {hz} Hz with {fault:?}", profile.name);
    let start = |flags: &[&str]| {
        let (wants_vrr, has_vrr) = (flags == ["--vrr"], profile.has_vrr);
        let refresh = if wants_vrr && has_vrr { variable(48.0, hz) } else { fixed(hz) };
        let mut session = FakeSession::start(profile, refresh, fault);
        let not_offered = [(wants_vrr && !has_vrr, FallbackKind::NoVariableRefresh, "not offered")];
        session.header.fallbacks.extend(FallbackKind::those_that_apply(not_offered));
        Ok(FakeSubject { session, mode: PresentMode::Mailbox })
    };
    let mut report = SelfTestReport::default();
    check_display(start, &mut report, &|finding| {
        println!("  {} {:?}: {}", finding.name, finding.status, finding.detail)
    });
    report
}

#[test]
fn every_sound_profile_holds_what_it_can_do() {
    for profile in PROFILES {
        // A panel that refreshes itself, and a display without usable planes, are within their rights.
        for fault in [None, Some(Fault::SelfRefresh), Some(Fault::RefusesUpperPlanes)] {
            for hz in [60.0, 144.0, 360.0] {
                let report = self_test(profile, hz, fault);
                let can_do = [profile.has_counter(), true, true, profile.can_tear(), profile.has_vrr];
                let statuses: Vec<_> = report.findings.iter().map(|finding| finding.status).collect();
                assert_eq!(statuses, can_do.map(|can| if can { Held } else { NotTried }));
            }
        }
    }
}

#[test]
fn each_fault_fails_its_own_check_and_says_why() {
    // The fault, whether it needs a counter, the first check that fails, its reason, and whether others may fail too.
    let faults = [
        (Fault::NoVblanks, true, "flip_times", "wait for no vblank", true),
        (Fault::CompletesAtOnce, true, "flip_times", "completed without a new vblank", true),
        (Fault::WrongRate, false, "flip_times", "but the mode has", true),
        (Fault::ShiftedTimestamps, true, "flip_times", "1.000 ms off the counter's", true),
        (Fault::CountsTwice, true, "flip_times", "rose by 2 where 1", true),
        (Fault::MissesVblanks, false, "aimed_frames", "missed their vblank", true),
        (Fault::RefusesClientBuffers, false, "scanout", "60 of 60 full-screen dmabufs were composed", false),
        (Fault::RefusesAsyncFlips, false, "tearing", "waited for a vblank", false),
        (Fault::DelaysAsyncFlips, false, "tearing", "waited for a vblank", false),
        (Fault::IgnoresVrr, false, "variable_refresh", "accepts variable refresh, but", false),
    ];
    for (fault, needs_counter, check, reason, spoils_others) in faults {
        for profile in HARDWARE.into_iter().filter(|profile| profile.has_counter() || !needs_counter) {
            for hz in [60.0, 144.0] {
                let report = self_test(profile, hz, Some(fault));
                let failure = report.findings.iter().find(|finding| finding.status == Failed).unwrap();
                assert_eq!(failure.name, check);
                assert!(failure.detail.contains(reason));
                assert!(spoils_others || report.count(Failed) == 1);
            }
        }
    }
}

/// The self-test does not rely on the session's own check of variable refresh, nor on an instant compositor.
#[test]
fn a_slow_gpu_at_a_high_rate_is_no_fault_and_a_rate_that_sticks_later_is_one() {
    for gpu_micros in (0..2_000).step_by(100) {
        for sticks in [false, true] {
            let start = |flags: &[&str]| {
                let refresh = if flags.is_empty() { fixed(500.0) } else { variable(48.0, 500.0) };
                let mut session = FakeSession::start(AMDGPU, refresh, None);
                session.gpu_time = Span::from_micros(gpu_micros);
                session.flipper.device.fault = sticks.then_some(Fault::IgnoresVrr);
                Ok(FakeSubject { session, mode: PresentMode::Mailbox })
            };
            let mut report = SelfTestReport::default();
            check_display(start, &mut report, &|_| {});
            let [.., tearing, vrr] = &report.findings[..] else { unreachable!() };
            let expected = (Held, if sticks { Failed } else { Held });
            assert_eq!(
                (tearing.status, vrr.status),
                expected,
                "{gpu_micros}: {} {}",
                tearing.detail,
                vrr.detail
            );
        }
    }
}

#[test]
fn a_session_that_cannot_start_is_one_failure() {
    let mut report = SelfTestReport::default();
    let start = |_: &[&str]| Err::<FakeSubject, _>(ClientError::Disconnected("no seat".into()));
    check_display(start, &mut report, &|_| {});
    assert_eq!((report.findings[0].status, &*report.findings[0].detail), (Failed, "no seat"));
    assert_eq!(report.count(NotTried), 4);
}

#[test]
fn the_layer_fails_on_each_kind_of_wrong_record() {
    let at = |index: u64, millis: u64| Time::from_nanos((index * 20 + millis) * 1_000_000);
    let frame = |index| Frame {
        present_id: Some(index + 1),
        present: Some(at(index, 1)),
        commit: at(index, 2),
        flip: Some(at(index, 9)),
        target_msc: Some(Msc(index)),
        msc: Some(Msc(index)),
        ..Frame::default()
    };
    let judged = |spoil: fn(&mut Vec<Frame>)| {
        let mut frames = (0..20).map(frame).collect();
        spoil(&mut frames);
        format!("{:?}", layer::judge(&frames))
    };
    assert!(judged(|_| {}).starts_with("Ok"));
    assert!(judged(|frames| frames.truncate(3)).contains("only 3 Vulkan frames"));
    assert!(judged(|frames| frames[5].present = None).contains("not joined"));
    assert!(
        judged(|frames| frames.iter_mut().for_each(|frame| frame.present_id = None)).contains("present ids")
    );
    assert!(judged(|frames| frames.swap(5, 6)).contains("present ids"));
    assert!(judged(|frames| frames[5].present = frames[6].present).contains("out of order"));
    assert!(
        judged(|frames| frames.iter_mut().for_each(|frame| frame.target_msc = None))
            .contains("no frame's target")
    );
    assert!(judged(|frames| frames[5].msc = Some(Msc(4))).contains("before their target"));
}
