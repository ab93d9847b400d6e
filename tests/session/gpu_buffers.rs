//! Dmabufs: direct scan-out, and fences that signal late.

use std::os::fd::{AsFd, OwnedFd};

use flipscope::record::{Outcome, Path, PathReason};
use flipscope::timing::Span;
use smithay::reexports::drm::control::Device as _;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1;
use wayland_protocols::wp::linux_drm_syncobj::v1::client::wp_linux_drm_syncobj_manager_v1::WpLinuxDrmSyncobjManagerV1;
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use crate::client::{Client, Noted, Window, rgb};
use crate::drm::Node;
use crate::support::guest::{self, Screenshot};
use crate::support::{Session, wait_for};

const SCREEN: (u32, u32) = (1024, 768);
const RENDERERS: [&str; 2] = ["pixman", "gles"];
const GREEN: u32 = 0x20c040;
const BLUE: u32 = 0x2040e0;

pub fn a_full_screen_dmabuf_is_scanned_out() {
    for renderer in RENDERERS {
        let session = Session::kms(&["--renderer", renderer]);
        let (card, mut client) = (Node::open("card0"), Client::connect(&session));
        let window = client.window("direct", true);
        client.bind::<ZwpLinuxDmabufV1>().get_surface_feedback(&window.surface, &client.handle, Noted);
        let [green, blue] = [GREEN, BLUE].map(|colour| card.dmabuf(&client, SCREEN, colour).0);
        assert!(client.show(&window.surface, &green).flags.contains(Kind::ZeroCopy | Kind::Vsync));
        client.expect(&["TrancheFlags", "Scanout"]);
        assert_eq!(Screenshot::take(&format!("scanout-{renderer}")).at(5, 5), rgb(GREEN));

        let frame = client.commit(&window.surface, &blue);
        client.sync();
        assert!(
            !client.state.log.iter().any(|event| event.contains("Release")),
            "released while on the screen"
        );
        assert!(client.answer(frame).unwrap().flags.contains(Kind::ZeroCopy));
        client.expect(&["wl_buffer Release"]);

        let above = client.window("above", false);
        client.show(&above.surface, &client.shm(64, 64, |_| 0xff0000));
        assert!(!client.show(&window.surface, &green).flags.contains(Kind::ZeroCopy));
        let shot = Screenshot::take(&format!("overlapped-{renderer}"));
        assert_eq!((shot.at(5, 5), shot.at(500, 500)), (rgb(0xff0000), rgb(GREEN)));
        above.toplevel.destroy();
        client.show(&window.surface, &card.dmabuf(&client, (200, 100), BLUE).0);
        client.show(&window.surface, &client.shm(64, 64, |_| BLUE));

        let frames = session.stop().recording.frames_of("direct");
        let paths: Vec<_> = frames.iter().map(|frame| (frame.path.unwrap(), frame.path_reason)).collect();
        let composed = [PathReason::Overlapped, PathReason::NotFullScreen, PathReason::NotDmabuf]
            .map(|why| (Path::Composed, Some(why)));
        assert_eq!(paths, [[(Path::Scanout, None); 2].as_slice(), &composed].concat());
    }
}

pub fn scanout_can_be_forbidden() {
    let session = Session::kms(&["--renderer", "pixman", "--no-scanout"]);
    let mut client = Client::connect(&session);
    let window = client.window("direct", true);
    let (buffer, _) = Node::open("card0").dmabuf(&client, SCREEN, GREEN);
    assert!(!client.show(&window.surface, &buffer).flags.contains(Kind::ZeroCopy));
    assert_eq!(Screenshot::take("forbidden").at(5, 5), rgb(GREEN));
    assert_eq!(session.stop().recording.frames_of("direct")[0].path_reason, Some(PathReason::Forbidden));
}

pub fn headless_composes_dmabufs_with_gles() {
    let session = Session::headless(&["--mode", "320x240"]);
    let mut client = Client::connect(&session);
    let [first, second] = ["first", "second"].map(|app| client.window(app, false));
    client.show(&first.surface, &Node::open("card0").dmabuf(&client, (64, 64), GREEN).0);
    client.show(&second.surface, &client.shm(32, 16, |x| if x < 16 { BLUE } else { 0xff0000 }));
    let shot = session.screenshot();
    assert_eq!([shot.at(160, 120), shot.at(4, 4), shot.at(28, 4)], [GREEN, BLUE, 0xff0000].map(rgb));
    assert_eq!(session.stop().recording.header().renderer.as_deref(), Some("gles"));
}

/// `fence` makes the next commit of a window wait, and returns what ends the wait.
fn holds_up_only_its_client(
    renderer: &str,
    fence: impl FnOnce(&mut Client, &Window, &OwnedFd) -> Box<dyn FnOnce()>,
) {
    const FRAMES: u64 = 40;
    let session = Session::kms(&["--renderer", renderer]);
    let [mut late, mut steady] = [(); 2].map(|()| Client::connect(&session));
    let (late_window, steady_window) = (late.window("late", false), steady.window("steady", false));
    let (small, (buffer, dmabuf)) =
        (steady.shm(64, 64, |_| BLUE), Node::open("card0").dmabuf(&late, (64, 64), GREEN));
    late.sync();
    (0..10).for_each(|_| _ = steady.show(&steady_window.surface, &small));

    let signal = fence(&mut late, &late_window, &dmabuf);
    let held = late.commit(&late_window.surface, &buffer);
    let frames: Vec<_> = (0..FRAMES).map(|_| steady.queue(&steady_window, &small)).collect();
    let shown: Vec<_> = frames.into_iter().map(|frame| steady.answer(frame).unwrap()).collect();
    let (first, last) = (shown[0], shown[shown.len() - 1]);
    assert_eq!(last.seq - first.seq, FRAMES - 1);
    assert!(!late.is_answered(held), "latched before it was ready");
    signal();
    assert!(late.answer(held).unwrap().seq > last.seq);

    let frame = session.stop().recording.frames_of("late")[0];
    let after_last_flip = frame.ready.unwrap() - flipscope::timing::Time::from_nanos(last.nanos);
    assert!((Span::ZERO..Span::from_millis(5)).contains(&after_last_flip), "{after_last_flip}");
}

/// Makes the window's next commit wait for a sync point. The returned function signals it.
fn sync_point(client: &mut Client, window: &Window) -> Box<dyn FnOnce()> {
    let node = Node::open("renderD128");
    let syncobj = node.create_syncobj(false).unwrap();
    let manager = client.bind::<WpLinuxDrmSyncobjManagerV1>();
    let timeline =
        manager.import_timeline(node.syncobj_to_fd(syncobj, false).unwrap().as_fd(), &client.handle, Noted);
    let points = manager.get_surface(&window.surface, &client.handle, Noted);
    points.set_acquire_point(&timeline, 0, 1);
    points.set_release_point(&timeline, 0, 2);
    Box::new(move || node.syncobj_timeline_signal(&[syncobj], &[1]).unwrap())
}

pub fn a_late_sync_point_holds_up_only_its_client() {
    for renderer in RENDERERS {
        holds_up_only_its_client(renderer, |client, window, _| sync_point(client, window));
    }
}

pub fn a_fence_that_never_signals_ends_with_its_surface() {
    let session = Session::kms(&["--renderer", "pixman"]);
    let mut client = Client::connect(&session);
    let window = client.window("stuck", false);
    let _never = sync_point(&mut client, &window);
    let frame = client.commit(&window.surface, &Node::open("card0").dmabuf(&client, (64, 64), GREEN).0);
    assert!(!client.is_answered(frame));
    window.toplevel.destroy();
    window.shell.destroy();
    window.surface.destroy();
    client.sync();
    assert!(client.answer(frame).is_none());
    let frame = session.stop().recording.frames_of("stuck")[0];
    assert_eq!((frame.outcome, frame.ready), (Outcome::Destroyed, None));
}

pub fn a_late_implicit_fence_holds_up_only_its_client() {
    holds_up_only_its_client("pixman", |_, _, dmabuf| Box::new(Node::fence(dmabuf)));
}

pub fn a_scanned_out_buffer_is_returned_on_another_vt() {
    let session = Session::kms(&["--renderer", "pixman"]);
    let (card, mut client) = (Node::open("card0"), Client::connect(&session));
    let window = client.window("direct", true);
    let [green, blue] = [GREEN, BLUE].map(|colour| card.dmabuf(&client, SCREEN, colour).0);
    client.show(&window.surface, &green);
    guest::shell("chvt 3");
    let frame = client.commit(&window.surface, &blue);
    assert!(client.answer(frame).is_none());
    client.expect(&["wl_buffer Release"]);
    guest::shell("chvt 1");
    let shown = wait_for("the display", || {
        Some(client.commit(&window.surface, &green)).and_then(|frame| client.answer(frame))
    });
    assert!(shown.flags.contains(Kind::ZeroCopy));
}
