//! Tests dmabufs in the guest: direct scan-out, and fences that signal late.

use std::os::fd::OwnedFd;
use std::thread::sleep;
use std::time::Duration;

use flipscope::record::{Outcome, Path, PathReason};
use flipscope::timing::{Span, Time};
use rustix::process::Signal;
use smithay::reexports::drm::control::Device as _;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1;
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use crate::client::{LogEvents, TestClient, TestWindow, rgb};
use crate::drm::{ACQUIRE_POINT, DrmNode, add_acquire_point};
use crate::support::guest::{self, SCREEN_SIZE, Screenshot};
use crate::support::{Session, now, wait_for};

const RENDERERS: [&str; 2] = ["pixman", "gles"];
const RED: u32 = 0xff0000;
const GREEN: u32 = 0x20c040;
const BLUE: u32 = 0x2040e0;

pub fn a_full_screen_dmabuf_is_scanned_out() {
    for renderer in RENDERERS {
        let session = Session::kms(&["--renderer", renderer]);
        let card = DrmNode::open("card0");
        let mut client = TestClient::connect(&session);
        let window = client.full_screen_window("direct");
        client.bind::<ZwpLinuxDmabufV1>().get_surface_feedback(&window.surface, &client.handle, LogEvents);
        let [green, blue] = [GREEN, BLUE].map(|colour| card.dmabuf(&client, SCREEN_SIZE, colour).0);
        assert!(
            client.present_and_wait(&window.surface, &green).flags.contains(Kind::ZeroCopy | Kind::Vsync)
        );
        client.expect_event(&["TrancheFlags", "Scanout"]);
        assert_eq!(Screenshot::take(&format!("scanout-{renderer}")).at(5, 5), rgb(GREEN));

        let frame = client.commit(&window.surface, &blue);
        client.roundtrip();
        assert!(
            !client.state.event_log.iter().any(|event| event.contains("Release")),
            "released while on the screen"
        );
        assert!(client.wait_feedback(frame).unwrap().flags.contains(Kind::ZeroCopy));
        client.expect_event(&["wl_buffer Release"]);

        let above = client.window("above");
        client.present_and_wait(&above.surface, &client.shm_buffer(64, 64, |_| RED));
        assert!(!client.present_and_wait(&window.surface, &green).flags.contains(Kind::ZeroCopy));
        let screenshot = Screenshot::take(&format!("overlapped-{renderer}"));
        assert_eq!((screenshot.at(5, 5), screenshot.at(500, 500)), (rgb(RED), rgb(GREEN)));
        above.toplevel.destroy();
        client.present_and_wait(&window.surface, &card.dmabuf(&client, (200, 100), BLUE).0);
        client.present_and_wait(&window.surface, &client.shm_buffer(64, 64, |_| BLUE));

        let frames = session.stop().recording.frames_of("direct");
        let paths: Vec<_> = frames.iter().map(|frame| (frame.path.unwrap(), frame.path_reason)).collect();
        let composed = [PathReason::Overlapped, PathReason::NotFullScreen, PathReason::NotDmabuf]
            .map(|reason| (Path::Composed, Some(reason)));
        assert_eq!(paths, [[(Path::Scanout, None); 2].as_slice(), &composed].concat());
    }
}

pub fn scanout_can_be_forbidden() {
    let session = Session::kms(&["--renderer", "pixman", "--no-scanout"]);
    let mut client = TestClient::connect(&session);
    let window = client.full_screen_window("direct");
    let (buffer, _) = DrmNode::open("card0").dmabuf(&client, SCREEN_SIZE, GREEN);
    assert!(!client.present_and_wait(&window.surface, &buffer).flags.contains(Kind::ZeroCopy));
    assert_eq!(Screenshot::take("forbidden").at(5, 5), rgb(GREEN));
    assert_eq!(session.stop().recording.frames_of("direct")[0].path_reason, Some(PathReason::Forbidden));
}

pub fn headless_composes_dmabufs_with_gles() {
    let session = Session::headless(&["--mode", "320x240"]);
    let mut client = TestClient::connect(&session);
    let [first, second] = ["first", "second"].map(|app| client.window(app));
    client.present_and_wait(&first.surface, &DrmNode::open("card0").dmabuf(&client, (64, 64), GREEN).0);
    client.present_and_wait(&second.surface, &client.shm_buffer(32, 16, |x| if x < 16 { BLUE } else { RED }));
    let screenshot = session.screenshot();
    assert_eq!(
        [screenshot.at(160, 120), screenshot.at(4, 4), screenshot.at(28, 4)],
        [GREEN, BLUE, RED].map(rgb)
    );
    assert_eq!(session.stop().recording.header().renderer.as_deref(), Some("gles"));
}

/// `add_fence` puts a fence on the next commit of a window, and returns a function that signals it.
fn assert_blocks_only_its_client(
    renderer: &str,
    add_fence: impl FnOnce(&mut TestClient, &TestWindow, &OwnedFd) -> Box<dyn FnOnce()>,
) {
    const FRAMES: u64 = 40;
    let session = Session::kms(&["--renderer", renderer]);
    let [mut late, mut steady] = [(); 2].map(|()| TestClient::connect(&session));
    let late_window = late.window("late");
    let steady_window = steady.window("steady");
    let steady_buffer = steady.shm_buffer(64, 64, |_| BLUE);
    let (late_buffer, dmabuf) = DrmNode::open("card0").dmabuf(&late, (64, 64), GREEN);
    late.roundtrip();
    (0..10).for_each(|_| _ = steady.present_and_wait(&steady_window.surface, &steady_buffer));

    let signal = add_fence(&mut late, &late_window, &dmabuf);
    let blocked = late.commit(&late_window.surface, &late_buffer);
    let frames: Vec<_> = (0..FRAMES).map(|_| steady.commit_fifo(&steady_window, &steady_buffer)).collect();
    let presented: Vec<_> = frames.into_iter().map(|frame| steady.wait_feedback(frame).unwrap()).collect();
    let [first, .., last] = presented[..] else { unreachable!() };
    assert_eq!(last.seq - first.seq, FRAMES - 1);
    assert!(!late.has_feedback(blocked), "latched before it was ready");
    signal();
    assert!(late.wait_feedback(blocked).unwrap().seq > last.seq);

    let frame = session.stop().recording.frames_of("late")[0];
    let after_last_flip = frame.ready.unwrap() - Time::from_nanos(last.nanos);
    assert!((Span::ZERO..Span::from_millis(5)).contains(&after_last_flip), "{after_last_flip}");
}

pub fn a_late_sync_point_blocks_only_its_client() {
    for renderer in RENDERERS {
        assert_blocks_only_its_client(renderer, |client, window, _| {
            let (node, syncobj) = add_acquire_point(client, window);
            Box::new(move || node.syncobj_timeline_signal(&[syncobj], &[ACQUIRE_POINT]).unwrap())
        });
    }
}

pub fn a_fence_that_never_signals_is_dropped_with_its_surface() {
    let session = Session::kms(&["--renderer", "pixman"]);
    let mut client = TestClient::connect(&session);
    let window = client.window("stuck");
    let _timeline = add_acquire_point(&mut client, &window);
    let frame = client.commit(&window.surface, &DrmNode::open("card0").dmabuf(&client, (64, 64), GREEN).0);
    assert!(!client.has_feedback(frame));
    window.toplevel.destroy();
    window.xdg_surface.destroy();
    window.surface.destroy();
    client.roundtrip();
    assert!(client.wait_feedback(frame).is_none());
    let frame = session.stop().recording.frames_of("stuck")[0];
    assert_eq!((frame.outcome, frame.ready), (Outcome::Destroyed, None));
}

pub fn a_late_implicit_fence_blocks_only_its_client() {
    assert_blocks_only_its_client("pixman", |_, _, dmabuf| Box::new(DrmNode::attach_write_fence(dmabuf)));
}

pub fn a_scanned_out_buffer_is_released_on_another_vt() {
    let session = Session::kms(&["--renderer", "pixman"]);
    let card = DrmNode::open("card0");
    let mut client = TestClient::connect(&session);
    let window = client.full_screen_window("direct");
    let [green, blue] = [GREEN, BLUE].map(|colour| card.dmabuf(&client, SCREEN_SIZE, colour).0);
    client.present_and_wait(&window.surface, &green);
    guest::shell("chvt 3");
    let frame = client.commit(&window.surface, &blue);
    assert!(client.wait_feedback(frame).is_none());
    client.expect_event(&["wl_buffer Release"]);
    guest::shell("chvt 1");
    let presentation = wait_for("the display", || {
        let frame = client.commit(&window.surface, &green);
        client.wait_feedback(frame)
    });
    assert!(presentation.flags.contains(Kind::ZeroCopy));
}

/// The compositor is stopped when the fence signals, so the time at which it notices is 30 ms too late.
pub fn a_frame_is_ready_when_its_fence_signalled() {
    for is_explicit in [false, true] {
        let session = Session::kms(&["--renderer", "pixman", "--device", "card0"]);
        let mut client = TestClient::connect(&session);
        let window = client.window("app");
        let card = DrmNode::open("card0");
        let (buffer, dmabuf) = card.dmabuf(&client, (64, 64), GREEN);
        let (_, other_dmabuf) = card.dmabuf(&client, (64, 64), GREEN);
        client.roundtrip();
        let signal = DrmNode::attach_write_fence(if is_explicit { &other_dmabuf } else { &dmabuf });
        if is_explicit {
            let (node, syncobj) = add_acquire_point(&mut client, &window);
            node.copy_write_fence(&other_dmabuf, syncobj, ACQUIRE_POINT);
        }
        let frame = client.commit(&window.surface, &buffer);
        assert!(!client.has_feedback(frame));
        session.process.signal(Signal::STOP);
        sleep(Duration::from_millis(10));
        let before = now();
        signal();
        let after = now();
        sleep(Duration::from_millis(30));
        session.process.signal(Signal::CONT);
        client.wait_feedback(frame).unwrap();
        let ready = session.stop().recording.frames_of("app")[0].ready.unwrap();
        assert!((before..after).contains(&ready), "{ready:?} is not between {before:?} and {after:?}");
    }
}

/// NVIDIA's egl-wayland 1.1.10 to 1.1.13 binds version 2, and needs its `device` event.
pub fn wl_drm_names_the_render_node() {
    let session = Session::kms(&["--renderer", "pixman"]);
    let output = session.client("wayland-info").output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let words: Vec<_> = text.split_whitespace().collect();
    assert!(words.join(" ").contains("'wl_drm', version: 2,"), "{text}");
    let mut client = TestClient::connect(&session);
    client.bind::<wl_drm::wl_drm::WlDrm>().authenticate(1);
    client.expect_event(&["wl_drm Device", "/dev/dri/renderD128"]);
    client.expect_event(&["wl_drm Authenticated"]);
    session.stop();
}

#[allow(unused_imports, clippy::all, clippy::undocumented_unsafe_blocks, reason = "generated")]
mod wl_drm {
    use wayland_client;
    use wayland_client::protocol::*;

    pub mod __interfaces {
        use wayland_client::protocol::__interfaces::*;
        wayland_scanner::generate_interfaces!("protocols/wl-drm.xml");
    }
    use self::__interfaces::*;
    wayland_scanner::generate_client_code!("protocols/wl-drm.xml");
}
