//! Tests that a hidden surface makes progress, no faster than the display, and that its frames are discarded.
//!
//! <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:discarded>

use flipscope::record::Outcome;

use crate::client::surface::ShmWindow;
use crate::client::{Client, Presented, ShmSurface};
use crate::support::Session;
use crate::{SMALL_MODE, connect};

const FRAMES: usize = 10;

/// Queues FIFO frames. All must be discarded, the last one too, and no faster than one a refresh.
fn assert_throttled(client: &mut Client, surface: &ShmSurface, flip: Presented) {
    let fifo = client.fifo(surface).unwrap();
    let start = client.now();
    let feedbacks = [(); FRAMES].map(|()| {
        fifo.set_barrier();
        fifo.wait_barrier();
        client.present(surface).unwrap()
    });
    for feedback in &feedbacks {
        assert!(client.wait_feedback(feedback).unwrap().is_none(), "a hidden frame was presented");
    }
    let elapsed = client.now() - start;
    assert!(elapsed >= flip.period() * (FRAMES as i64 - 2), "{elapsed}");
    fifo.destroy();
}

/// Covers the output with a full-screen window of another client.
fn cover_output(session: &Session) -> (Client, ShmWindow) {
    let mut client = connect(session);
    let window = client.unmapped_window("cover", None).unwrap();
    client.present_settling_frames(&window.surface).unwrap();
    (client, window)
}

#[test]
fn a_covered_window_is_throttled_until_it_is_uncovered() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, flip) = client.window().unwrap();
    let (mut cover_client, cover) = cover_output(&session);
    assert_throttled(&mut client, &window.surface, flip);

    cover.toplevel.destroy();
    cover_client.roundtrip().unwrap();
    client.present_and_wait(&window.surface).unwrap();
    let frames = session.stop().recording.frames_of("flipscope-probe");
    assert_eq!(frames.iter().filter(|frame| frame.outcome == Outcome::Hidden).count(), FRAMES);
}

#[test]
fn a_covered_window_gets_its_frame_callbacks_at_the_refresh_rate() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, flip) = client.window().unwrap();
    let _cover = cover_output(&session);
    let start = client.now();
    window.surface.animate();
    client.wait_for("frame callbacks", |state| state.redraws >= FRAMES as u64).unwrap();
    let elapsed = client.now() - start;
    assert!(elapsed >= flip.period() * (FRAMES as i64 - 2), "{elapsed}");
}

#[test]
fn unmapped_surfaces_are_throttled() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, flip) = client.window().unwrap();
    let (child, subsurface) = client.subsurface(&window.surface).unwrap();
    subsurface.set_desync();
    window.surface.wl.attach(None, 0, 0);
    let unmap_feedback = client.commit(&window.surface).unwrap();
    assert!(client.wait_feedback(&unmap_feedback).unwrap().is_none(), "an unmap was presented");
    assert_throttled(&mut client, &child, flip);

    let without_role = client.surface((8, 8)).unwrap();
    assert_throttled(&mut client, &without_role, flip);
}

#[test]
fn frames_queued_before_an_unmap_are_still_presented_in_order() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let fifo = client.fifo(&window.surface).unwrap();
    let feedbacks = [(); 4].map(|()| {
        fifo.set_barrier();
        fifo.wait_barrier();
        client.present(&window.surface).unwrap()
    });
    fifo.wait_barrier();
    window.surface.wl.attach(None, 0, 0);
    window.surface.wl.commit();
    let seqs = feedbacks.map(|feedback| client.wait_presented(&feedback).unwrap().seq);
    assert!(seqs.is_sorted_by(|a, b| a < b), "{seqs:?}");
}
