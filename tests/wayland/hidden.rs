//! A surface that cannot be seen keeps moving, no faster than the display, and is told the truth.

use flipscope::record::Outcome;

use crate::client::surface::Window;
use crate::client::{Client, Presented, Surface};
use crate::support::Session;
use crate::{MODE, connect};

const FRAMES: usize = 10;

/// Queues FIFO frames. All must be discarded, the last too, and about a refresh apart.
fn assert_throttled(client: &mut Client, surface: &Surface, clock: Presented) {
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
    assert!(client.now() - start >= clock.period() * (FRAMES as i64 - 2), "{}", client.now() - start);
    fifo.destroy();
}

fn cover(session: &Session) -> (Client, Window) {
    let mut client = connect(session);
    let window = client.blank_window("cover", None).unwrap();
    client.settle(&window.surface).unwrap();
    (client, window)
}

#[test]
fn a_covered_window_is_throttled_and_comes_back() {
    let session = Session::headless(&MODE);
    let mut client = connect(&session);
    let (window, clock) = client.window().unwrap();
    let (mut other, cover) = cover(&session);
    assert_throttled(&mut client, &window.surface, clock);

    cover.toplevel.destroy();
    other.roundtrip().unwrap();
    client.show(&window.surface).unwrap();
    let frames = session.stop().recording.frames_of("flipscope-probe");
    assert_eq!(frames.iter().filter(|frame| frame.outcome == Outcome::Hidden).count(), FRAMES);
}

#[test]
fn a_covered_window_gets_its_frame_callbacks_at_the_refresh_rate() {
    let session = Session::headless(&MODE);
    let mut client = connect(&session);
    let (window, clock) = client.window().unwrap();
    let _cover = cover(&session);
    let start = client.now();
    window.surface.animate();
    client.wait_for("frame callbacks", |events| events.redraws >= FRAMES as u64).unwrap();
    assert!(client.now() - start >= clock.period() * (FRAMES as i64 - 2), "{}", client.now() - start);
}

#[test]
fn unmapped_surfaces_are_throttled() {
    let session = Session::headless(&MODE);
    let mut client = connect(&session);
    let (window, clock) = client.window().unwrap();
    let (child, role) = client.subsurface(&window.surface).unwrap();
    role.set_desync();
    window.surface.wl.attach(None, 0, 0);
    let unmapping = client.commit(&window.surface).unwrap();
    assert!(client.wait_feedback(&unmapping).unwrap().is_none(), "nothing was presented");
    assert_throttled(&mut client, &child, clock);

    let without_role = client.surface((8, 8)).unwrap();
    assert_throttled(&mut client, &without_role, clock);
}

#[test]
fn frames_queued_before_an_unmap_are_still_shown_in_order() {
    let session = Session::headless(&MODE);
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
    assert!(feedbacks.map(|feedback| client.flip(&feedback).unwrap().seq).is_sorted_by(|a, b| a < b));
}
