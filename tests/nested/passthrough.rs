//! Tests, in the guest, that a lone full-window dmabuf goes to the host without being composed.

use std::os::fd::AsFd;
use std::path::Path as FilePath;

use flipscope::record::{Path, PathReason};
use rustix::process::Signal;
use smithay::backend::allocator::Fourcc;
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::Flags;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1;
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;

use crate::from_session_tests::client::{LogEvents, Presentation, TestClient, TestWindow, rgb};
use crate::from_session_tests::drm::DrmNode;
use crate::host::HostCompositor;
use crate::support::guest::{SCREEN_SIZE, Screenshot};
use crate::support::{Session, wait_for};
use crate::timed_client::parse_host_flips;
use crate::timing::Time;
use crate::{connect, start_nested};

const APP_ID: &str = "direct";
const COLOURS: [u32; 2] = [0x20_c0_40, 0x20_40_e0];
const RED: u32 = 0xff_00_00;

/// A nested session whose client shows two dmabufs in turn, in a full-screen window.
struct Game {
    session: Session,
    client: TestClient,
    window: TestWindow,
    buffers: [WlBuffer; 2],
    /// The frames whose path is checked at the end, with their reasons.
    expected: Vec<(Presentation, Option<PathReason>)>,
}

impl Game {
    fn start(host: &FilePath, arguments: &[&str], buffer_size: (u32, u32), logical_size: (i32, i32)) -> Self {
        let session = start_nested(host, arguments);
        let mut client = TestClient::connect(&session);
        let window = client.full_screen_window(APP_ID);
        let viewport = client.bind::<WpViewporter>().get_viewport(&window.surface, &client.handle, LogEvents);
        viewport.set_destination(logical_size.0, logical_size.1);
        client.bind::<ZwpLinuxDmabufV1>().get_surface_feedback(&window.surface, &client.handle, LogEvents);
        let buffers = COLOURS.map(|colour| DrmNode::open("card0").dmabuf(&client, buffer_size, colour).0);
        Self { session, client, window, buffers, expected: Vec::new() }
    }

    fn present(&mut self, index: usize) -> Presentation {
        self.client.present_and_wait(&self.window.surface, &self.buffers[index])
    }

    /// Presents until the host has had each buffer for long enough to import it, and keeps up.
    fn settle(&mut self) {
        wait_for("the host's own times", || {
            [0, 1, 0, 1]
                .map(|index| self.present(index))
                .iter()
                .all(|frame| !frame.flags.is_empty())
                .then_some(())
        });
    }

    /// Presents a frame that must be composed for this reason.
    fn present_composed(&mut self, index: usize, reason: PathReason) {
        let frame = self.present(index);
        assert!(!frame.flags.contains(Kind::ZeroCopy));
        self.expected.push((frame, Some(reason)));
    }

    /// Presents a frame that must go to the host, and returns whether the host scanned it out.
    fn present_passed_through(&mut self, index: usize) -> bool {
        let frame = self.present(index);
        let (_, host_flags) = parse_host_flips(&self.session.output())[&Time::from_nanos(frame.nanos)];
        assert_eq!(frame.flags.bits(), host_flags);
        let is_scanned_out = frame.flags.contains(Kind::ZeroCopy);
        self.expected.push((frame, (!is_scanned_out).then_some(PathReason::PassedThrough)));
        is_scanned_out
    }

    /// How many releases have come since the last call.
    fn take_releases(&mut self) -> usize {
        self.client.roundtrip();
        self.client.state.event_log.drain(..).filter(|event| event == "wl_buffer Release").count()
    }

    /// Asserts that both buffers reach every corner of the screen without being composed.
    fn assert_passes_through(&mut self, screenshot_name: &str) {
        self.settle();
        for index in [0, 1] {
            let is_scanned_out = self.present_passed_through(index);
            println!("{screenshot_name}: scanned out by the host: {is_scanned_out}");
            let screenshot = Screenshot::take(&format!("{screenshot_name}-{index}"));
            let corners = [(0, 0), (1022, 0), (0, 767), (1022, 767)].map(|(x, y)| screenshot.at(x, y));
            assert_eq!(corners, [rgb(COLOURS[index]); 4]);
        }
    }

    fn finish(self) {
        let frames = self.session.stop().recording.frames_of(APP_ID);
        for (presentation, reason) in self.expected {
            let frame = frames.iter().find(|frame| frame.flip == Some(Time::from_nanos(presentation.nanos)));
            let path = if reason.is_some() { Path::Composed } else { Path::Scanout };
            assert_eq!(frame.map(|frame| (frame.path, frame.path_reason)), Some((Some(path), reason)));
        }
    }
}

pub fn dmabufs_pass_through_to_weston() {
    let host = HostCompositor::weston_on_kms(2, &["--renderer=gl", "--shell=kiosk"]);
    for renderer in ["pixman", "gles"] {
        let mut game = Game::start(&host.socket(), &["--renderer", renderer], SCREEN_SIZE, (512, 384));
        game.assert_passes_through(&format!("through-weston-{renderer}"));
        game.client.expect_event(&["TrancheFlags", "Scanout"]);

        let above = game.client.window("above");
        game.client.present_and_wait(&above.surface, &game.client.shm_buffer(64, 64, |_| RED));
        game.present_composed(0, PathReason::Overlapped);
        let screenshot = Screenshot::take(&format!("overlapped-{renderer}"));
        assert_eq!((screenshot.at(5, 5), screenshot.at(500, 500)), (rgb(RED), rgb(COLOURS[0])));
        above.toplevel.destroy();
        game.present_passed_through(1);
        game.finish();
    }
    let arguments = ["--renderer", "pixman", "--no-scanout"];
    let mut game = Game::start(&host.socket(), &arguments, SCREEN_SIZE, (512, 384));
    game.settle();
    game.present_composed(0, PathReason::Forbidden);
    assert!(!game.client.state.event_log.iter().any(|event| event.contains("Scanout")));
    game.finish();
}

/// A pointer over the window would make flipscope draw a cursor above the buffer.
fn sway_without_pointer(renderer: &str) -> HostCompositor {
    let host = HostCompositor::sway(renderer);
    host.swaymsg("seat - hide_cursor 100");
    std::thread::sleep(std::time::Duration::from_millis(200));
    host
}

pub fn dmabufs_pass_through_to_sway() {
    let host = sway_without_pointer("gles2");
    host.swaymsg("output * scale 1.5");
    // The first client follows the scale. The second does not, so the host enlarges its buffers.
    for (width, height) in [(1023, 768), (682, 512)] {
        let mut game = Game::start(&host.socket(), &["--renderer", "pixman"], (width, height), (682, 512));
        game.assert_passes_through(&format!("through-sway-{width}"));
        // sway would answer this with a protocol error.
        game.buffers[0] = dmabuf_with_stride_zero(&game.client);
        game.present_composed(0, PathReason::Refused);
        game.present_passed_through(1);
        game.finish();
    }
}

fn dmabuf_with_stride_zero(client: &TestClient) -> WlBuffer {
    let (_, dmabuf) = DrmNode::open("card0").dmabuf(client, (16, 16), RED);
    let params = client.bind::<ZwpLinuxDmabufV1>().create_params(&client.handle, LogEvents);
    params.add(dmabuf.as_fd(), 0, 0, 0, 0, 0);
    params.create_immed(16, 16, Fourcc::Xrgb8888 as u32, Flags::empty(), &client.handle, LogEvents)
}

pub fn a_host_without_dmabufs_gets_composed_frames() {
    let host = sway_without_pointer("pixman");
    let mut game = Game::start(&host.socket(), &["--renderer", "pixman"], SCREEN_SIZE, (1024, 768));
    game.settle();
    game.present_composed(0, PathReason::Refused);
    assert_eq!(Screenshot::take("refused").at(5, 5), rgb(COLOURS[0]));
    assert!(game.session.output().contains("flipscope: no_scanout: the host takes no dmabufs"));
    game.finish();
}

/// flipscope is the host, because it is known to scan the buffer out, and when it releases one.
fn start_under_flipscope() -> (Session, Game) {
    let host = Session::kms(&["--renderer", "pixman"]);
    connect(&host.socket());
    let arguments = ["--renderer", "pixman", "--mode", "1024x768"];
    let mut game = Game::start(&host.socket(), &arguments, SCREEN_SIZE, (1024, 768));
    game.present_composed(0, PathReason::HostNotReady);
    game.settle();
    assert!(game.present_passed_through(0));
    (host, game)
}

pub fn a_buffer_is_held_until_the_host_releases_it() {
    let (host, mut game) = start_under_flipscope();
    game.present_passed_through(0);
    game.take_releases();

    host.process.signal(Signal::STOP);
    assert!(game.present(1).flags.is_empty());
    // The host has both dmabufs now, and frames go on without it.
    let third = DrmNode::open("card0").dmabuf(&game.client, SCREEN_SIZE, RED).0;
    let frame = game.client.present_and_wait(&game.window.surface, &third);
    game.expected.push((frame, Some(PathReason::HostNotReady)));
    assert_eq!(game.take_releases(), 0);

    host.process.signal(Signal::CONT);
    (0..2).for_each(|_| _ = game.client.expect_event(&["wl_buffer Release"]));
    game.settle();
    assert!(game.present_passed_through(0));
    game.finish();
}

pub fn a_buffer_is_held_until_the_hosts_fence_signals() {
    let (_host, mut game) = start_under_flipscope();
    let (buffer, dmabuf) = DrmNode::open("card0").dmabuf(&game.client, SCREEN_SIZE, RED);
    game.buffers[1] = buffer;
    game.settle();
    // It stands for the host's GPU, which the guest does not have.
    let signal = DrmNode::attach_write_fence(&dmabuf);
    game.take_releases();
    for _ in 0..3 {
        game.present_passed_through(0);
    }
    assert_eq!(game.take_releases(), 0);
    signal();
    game.client.expect_event(&["wl_buffer Release"]);
    game.finish();
}

pub fn imports_are_limited_and_end_with_their_buffers() {
    let (_host, mut game) = start_under_flipscope();
    let count_imports = |session: &Session| {
        let log = session.output();
        let created = log.lines().filter_map(|line| line.split_once(".created(new id ")?.1.strip_suffix(')'));
        let mut names: Vec<_> = created.collect();
        let count = names.len();
        names.sort_unstable();
        names.dedup();
        count - names.iter().map(|name| log.matches(&format!("{name}.destroy()")).count()).sum::<usize>()
    };
    let card = DrmNode::open("card0");
    let buffers: Vec<_> = (0..40).map(|_| card.dmabuf(&game.client, (16, 16), RED).0).collect();
    for buffer in &buffers {
        game.client.present_and_wait(&game.window.surface, buffer);
    }
    game.settle();
    assert_eq!(count_imports(&game.session), 16);
    buffers.iter().for_each(WlBuffer::destroy);
    game.settle();
    assert_eq!(count_imports(&game.session), 2);
    game.finish();
}
