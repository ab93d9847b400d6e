//! Tests the cursor and the HUD above a window that is scanned out. The rig has a cursor plane, and no overlay plane.

use flipscope::record::{Entry, PathReason};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use crate::client::TestClient;
use crate::drm::DrmNode;
use crate::support::guest::{self, SCREEN_SIZE};
use crate::support::{Session, wait_for};

const GREEN: u32 = 0x20c040;

/// Where the kernel shows the cursor plane, if that is on.
fn cursor_position() -> Option<String> {
    let state = std::fs::read_to_string("/sys/kernel/debug/dri/0/state").unwrap();
    let planes = state.split("plane[").filter(|plane| !plane.contains("crtc=(null)"));
    planes.filter_map(|plane| Some(plane.split("crtc-pos=64x64").nth(1)?.lines().next()?.to_owned())).next()
}

pub fn the_cursor_leaves_a_window_scanned_out() {
    guest::shell("mountpoint -q /sys/kernel/debug || mount -t debugfs none /sys/kernel/debug");
    let session = Session::kms(&["--renderer", "pixman"]);
    let mut client = TestClient::connect(&session);
    let window = client.full_screen_window("direct");
    let (buffer, _) = DrmNode::open("card0").dmabuf(&client, SCREEN_SIZE, GREEN);
    client.present_and_wait(&window.surface, &buffer);
    assert_eq!(cursor_position(), None);
    for (x, y) in [(256, 192), (512, 384)] {
        guest::move_pointer(x as f64 / 1024.0, y as f64 / 768.0);
        wait_for("the cursor plane", || {
            cursor_position().filter(|position| *position == format!("+{x}+{y}"))
        });
        assert!(client.present_and_wait(&window.surface, &buffer).flags.contains(Kind::ZeroCopy));
    }
    // A composed frame has the cursor in it.
    client.present_and_wait(&window.surface, &client.shm_buffer(64, 64, |_| GREEN));
    assert_eq!(cursor_position(), None);
    assert!(!session.stop().recording.entries.iter().any(|entry| matches!(entry, Entry::Fallback(_))));
}

pub fn the_hud_needs_an_overlay_plane() {
    let session = Session::kms(&["--renderer", "pixman", "--hud"]);
    let mut client = TestClient::connect(&session);
    let window = client.full_screen_window("direct");
    let (buffer, _) = DrmNode::open("card0").dmabuf(&client, SCREEN_SIZE, GREEN);
    while client.present_and_wait(&window.surface, &buffer).flags.contains(Kind::ZeroCopy) {}
    let finished = session.stop();
    assert_eq!(
        finished.recording.frames_of("direct").pop().unwrap().path_reason,
        Some(PathReason::Overlapped)
    );
    assert!(
        finished.unwrapped_output().contains("the display has no usable overlay plane"),
        "{}",
        finished.output
    );
    let summary = finished.recording.summary();
    assert!(summary.to_string().contains("\"no_planes\""), "{summary}");
}
