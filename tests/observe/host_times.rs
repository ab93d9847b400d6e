//! The recording has what the host vouches for, and no more.

use flipscope::record::{Entry, Frame, Outcome, Source};
use flipscope::timing::{Msc, PresentMode};
use tempfile::TempDir;

use crate::client::{Client, Presented, ShmSurface};
use crate::from_session_tests::client::TestClient;
use crate::host::HostCompositor;
use crate::mock::{Fault, MockCompositor};
use crate::support::{Recording, Session, now, wait_for};
use crate::{connect, headless_weston, observe_flipscope};

const APP: &str = "app";
const FRAMES: usize = 12;

/// Presents a window's frames one at a time, and returns what the client itself was told of each.
fn present(session: &Session, after_commit: impl Fn(&mut Client, &ShmSurface)) -> Vec<Option<Presented>> {
    let mut client = connect(&session.socket());
    let window = client.unmapped_window(APP, Some((32, 32))).unwrap();
    let present = |_| {
        let feedback = client.present(&window.surface).unwrap();
        after_commit(&mut client, &window.surface);
        client.wait_feedback(&feedback).unwrap()
    };
    let answers = (0..FRAMES).map(present).collect();
    wait_for("the last frame", || {
        session.has_recorded_frame(|frame| frame.index + 1 == FRAMES as u64).then_some(())
    });
    answers
}

fn under_mock(fault: Fault) -> (Vec<Presented>, Vec<Frame>) {
    let folder = TempDir::new().unwrap();
    let _host = MockCompositor::start(&folder.path().join("host"), fault);
    let session = Session::observe(&folder.path().join("host"), &[]);
    let flips = present(&session, |_, _| ()).into_iter().map(Option::unwrap).collect();
    (flips, session.stop().recording.frames_of(APP))
}

#[test]
fn a_true_hosts_times_and_counter_are_recorded() {
    let (flips, frames) = under_mock(Fault::None);
    let told = flips
        .iter()
        .map(|flip| (Some(flip.time), Some(Msc(flip.seq)), flip.refresh, Some(Source::Host), false));
    let recorded =
        frames.iter().map(|it| (it.flip, it.msc, it.period.span(), it.timestamps, it.variable_refresh));
    assert!(recorded.eq(told), "{frames:#?}");
}

#[test]
fn a_flip_before_its_commit_is_not_believed() {
    let (flips, frames) = under_mock(Fault::CreditsEarlierFlip);
    for (flip, frame) in flips.iter().zip(frames) {
        assert_eq!(frame.timestamps == Some(Source::Estimated), flip.time < frame.commit);
        assert!(frame.flip >= Some(frame.commit));
    }
}

#[test]
fn flips_that_keep_to_no_grid_have_no_fixed_rate() {
    let (_, frames) = under_mock(Fault::GivesRefreshWhileVariable);
    assert!(frames.last().unwrap().variable_refresh);
}

#[test]
fn a_frame_is_shown_although_the_host_discards_its_feedback_for_an_empty_commit() {
    let folder = TempDir::new().unwrap();
    let _host = MockCompositor::start(&folder.path().join("host"), Fault::EmptyCommitDiscards);
    let session = Session::observe(&folder.path().join("host"), &[]);
    let commit_and_wait = |client: &mut Client, surface: &ShmSurface| {
        let feedback = client.commit(surface).unwrap();
        client.wait_presented(&feedback).unwrap();
    };
    assert!(present(&session, commit_and_wait).iter().all(Option::is_none));
    let outcomes: Vec<_> = session.stop().recording.frames().map(|frame| frame.outcome).collect();
    assert_eq!(outcomes, [Outcome::Presented; FRAMES]);
}

/// Headless Weston has `CLOCK_MONOTONIC_RAW`, a `seq` of 0 and no flags.
#[test]
fn another_clock_is_converted_and_nothing_is_made_up() {
    let host = headless_weston();
    let session = Session::observe(&host.socket(), &[]);
    present(&session, |_, _| ());
    let recording = session.stop().recording;
    for frame in recording.frames() {
        assert!((frame.commit..now()).contains(&frame.flip.unwrap()), "{frame:?}");
        assert_eq!((frame.msc, frame.torn, frame.variable_refresh, frame.latch), (None, false, true, None));
    }
    let summary = recording.summary();
    assert_eq!(
        (&summary["recording"]["backend"], &summary["recording"]["timestamps"]),
        (&"observe".into(), &"host".into())
    );
    assert!(summary["recording"]["fallbacks"]["software_times"].is_string());
    let shortest = recording.frames().filter(|frame| frame.timestamps == Some(Source::Host));
    let shortest = shortest.map(|frame| frame.flip.unwrap() - frame.commit).min().unwrap();
    assert_eq!(summary["surfaces"][0]["host_lead_ms"], shortest.as_millis_f64());
}

#[test]
fn a_refresh_of_zero_means_no_fixed_rate() {
    let host = Session::headless(&["--mode", "64x64@120", "--vrr", "40-120"]);
    let session = Session::observe(&host.socket(), &[]);
    present(&session, |_, _| ());
    assert!(
        session
            .stop()
            .recording
            .frames()
            .all(|frame| frame.variable_refresh && frame.period.as_hz().round() == 120.0)
    );
}

#[test]
fn barriers_timestamps_callbacks_and_subsurfaces_are_noted() {
    let (_host, session) = observe_flipscope(&[]);
    let mut client = connect(&session.socket());
    let window = client.unmapped_window(APP, Some((32, 32))).unwrap();
    client.subsurface(&window.surface).unwrap();
    client.roundtrip().unwrap();
    let target = client.now() + flipscope::timing::Span::from_millis(50);
    client.timer(&window.surface).unwrap().set_timestamp(target);
    client.fifo(&window.surface).unwrap().set_barrier();
    window.surface.animate();
    wait_for("three frames", || {
        client.roundtrip().unwrap();
        session.has_recorded_frame(|frame| frame.index == 2).then_some(())
    });
    let recording = session.stop().recording;
    let [parent, child] = ["xdg_toplevel", "subsurface"].map(|role| frames_with_role(&recording, role));
    assert_eq!((parent[0].mode, parent[0].target_time), (PresentMode::Fifo, Some(target)));
    assert_eq!((parent[1].mode, parent[1].target_time), (PresentMode::Mailbox, None));
    assert!((parent[0].commit..=parent[1].commit).contains(&parent[1].frame_callback.unwrap()));
    assert!(child[0].commit == parent[0].commit && child[0].flip >= Some(target));
}

fn frames_with_role(recording: &Recording, role: &str) -> Vec<Frame> {
    let surface = recording.surfaces().find(|surface| surface.role.as_deref() == Some(role)).unwrap();
    recording.frames().filter(|frame| frame.surface == surface.id).copied().collect()
}

#[test]
fn a_window_is_followed_to_a_monitor_with_another_rate_on_current_mesa() {
    let host = HostCompositor::headless_mutter_with(&["640x480@60", "320x240@40"]);
    let session = Session::observe(&host.socket(), &[]);
    let mut client = TestClient::connect(&session);
    let window = client.window(APP);
    for (output, (width, height, hertz)) in client.outputs().iter().zip([(640, 480, 60.0), (320, 240, 40.0)])
    {
        window.toplevel.set_fullscreen(Some(output));
        let buffer = client.shm_buffer(width, height, |_| 0);
        wait_for("a frame on that monitor", || {
            let frame = client.commit(&window.surface, &buffer);
            client.wait_feedback(frame);
            session
                .has_recorded_frame(|frame| frame.flip.is_some() && frame.period.as_hz().round() == hertz)
                .then_some(())
        });
    }
    let recording = session.stop().recording;
    let is_change = |entry: &Entry| matches!(entry, Entry::Mode(change) if change.mode.width == 320);
    assert!(recording.entries.iter().any(is_change));
    let summary = &recording.summary()["recording"];
    assert_eq!((&summary["output"], &summary["refresh_hz"]), (&"Meta-1".into(), &40.0.into()));
}

/// sway tells a surface that it has left its output while its own subsurface covers it.
#[test]
fn a_subsurface_that_covers_its_window_is_not_hidden_on_current_mesa() {
    let host = HostCompositor::headless_sway();
    let session = Session::observe(&host.socket(), &[]);
    let mut client = connect(&session.socket());
    let (window, _) = client.window().unwrap();
    let (mut video, subsurface) = client.subsurface(&window.surface).unwrap();
    client.resize(&mut video, (256, 256)).unwrap();
    subsurface.set_desync();
    video.draw();
    video.wl.commit();
    window.surface.wl.commit();
    wait_for("a frame that counts as visible", || {
        client.present_settling_frames(&video).unwrap();
        session.has_recorded_frame(|frame| frame.index > 10 && !frame.was_hidden).then_some(())
    });
}
