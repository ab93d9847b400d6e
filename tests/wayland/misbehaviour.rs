//! Tests that a misbehaving client affects neither the compositor nor other clients.

use flipscope::timing::Span;
use wayland_client::Proxy;
use wayland_protocols::wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1;
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

use crate::raw_client::{Object, RawClient, WL_OUTPUT_INTERFACE};
use crate::support::{Session, Usage, wait_for};
use crate::{SMALL_MODE, floods, neighbour, now};

/// How many bytes all the misbehaviours together may add to the compositor's memory.
const MAX_MEMORY_GROWTH: u64 = 128 << 20;

macro_rules! with_names {
    ($($function:path),+ $(,)?) => { &[$((stringify!($function), $function)),+] };
}

type Misbehaviour = fn(&Session);

const MISBEHAVIOURS: &[(&str, Misbehaviour)] = with_names![
    floods::replaced_frames,
    floods::queued_commits,
    floods::cached_commits,
    floods::feedbacks,
    floods::frame_callbacks,
    floods::surfaces,
    floods::swapchains,
    floods::pools,
    floods::objects,
    floods::data_devices,
    floods::syncs,
    floods::registries,
    floods::damage,
    floods::region_rectangles,
    nests_subsurfaces,
    sets_extreme_targets,
    floods::frames_without_reading_events,
    truncates_its_pool,
    takes_the_cpu_when_a_latch_wakes_it,
    destroys_objects_in_every_order,
    disconnects_with_frames_queued,
    sends_invalid_requests,
];

#[test]
fn a_stand_in_needs_a_free_surface_and_may_name_any_window() {
    let session = Session::headless(&SMALL_MODE);
    let x11_client = crate::support::x11::X11Client::connect(Some(&session.x11_display()));
    let toplevel = x11_client.show(x11_client.root, (0, 0, 9, 9), Default::default());
    let mut client = RawClient::connect(&session);
    let x11 = client.bind(&crate::raw_client::FLIPSCOPE_X11_V1_INTERFACE);
    let (_, buffer) = client.create_buffer(16);
    let screen_width = x11_client.rect(x11_client.root).2.into();
    for (window, width) in [(0, 0), (u32::MAX, 0), (toplevel, 9), (x11_client.root, screen_width)] {
        let surface = client.create_surface();
        let stand_in = client.request(x11, "get_stand_in", &[surface.id, window]);
        assert_eq!(client.expect_event(stand_in), width);
        client.commit_buffer(surface, buffer);
        client.request(surface, "destroy", &[]);
        client.request(stand_in, "withdraw", &[]);
    }
    client.assert_accepted();
    let window = client.create_window();
    client.request(x11, "get_stand_in", &[window.surface.id, toplevel]);
    client.assert_protocol_error("another role");
    // The window manager still gets its requests.
    x11_client.show(x11_client.root, (0, 0, 9, 9), Default::default());
    assert!(session.stop().status.success());
}

#[test]
fn a_neighbour_keeps_presenting_and_memory_stays_bounded() {
    let session = Session::headless(&SMALL_MODE);
    neighbour::run_during(&session, || {});
    let before = Usage::of(session.pid());
    for (name, misbehave) in MISBEHAVIOURS {
        println!("{name}");
        let counts = neighbour::run_during(&session, || misbehave(&session));
        assert!(counts.presented > 0);
        let growth = Usage::of(session.pid()).private_memory.saturating_sub(before.private_memory);
        assert!(growth < MAX_MEMORY_GROWTH, "the compositor grew by {growth} bytes");
    }
    wait_for("the descriptors to close", || {
        (Usage::of(session.pid()).descriptors <= before.descriptors).then_some(())
    });
    assert!(session.stop().status.success());
}

/// Runs in the guest, on the counted clock.
pub fn a_neighbour_keeps_its_targets() {
    let session = Session::kms(&["--renderer", "pixman"]);
    let mut presented = 0;
    let mut missed = 0;
    for (name, misbehave) in MISBEHAVIOURS {
        let counts = neighbour::run_during(&session, || misbehave(&session));
        println!("{name}: {counts:?}");
        // One long step, such as sending feedback for thousands of frames at once, may overrun a latch.
        let max_missed = if name.starts_with("floods") { 3 } else { 0 };
        assert!(counts.missed <= max_missed);
        presented += counts.presented;
        missed += counts.missed;
    }
    assert!(missed * 200 <= presented, "{missed} refreshes missed in {presented} frames");
}

fn nests_subsurfaces(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    let mut parent = window.surface;
    floods::repeat_until_error(&mut client, "levels", |client| parent = client.create_subsurface(parent).0);
}

fn sets_extreme_targets(session: &Session) {
    for seconds in [u64::MAX, i64::MAX as u64, u64::MAX / 1_000_000_000, i64::MAX as u64 / 1_000_000_000] {
        let (mut client, window) = RawClient::with_window(session);
        client.set_timestamp(window.surface, seconds, 999_999_999);
        client.commit_buffer(window.surface, window.buffer);
        client.assert_accepted();
    }
    // Every kind of target in flipscope's own protocol, with extreme values for its other numbers too.
    for (kind, value) in (0..4).flat_map(|kind| [0, i32::MAX as u32, u32::MAX].map(|value| (kind, value))) {
        let (mut client, window) = RawClient::with_window(session);
        let swapchain = client.create_swapchain(window.surface);
        for serial in 0..3 {
            client.request(swapchain, "begin_frame", &[serial, 0, value, value]);
            client.request(swapchain, "set_target", &[kind, value, u32::MAX, value]);
            client.request(swapchain, "set_mapped_msc", &[0, value, value]);
            client.request(swapchain, "set_min_interval", &[value]);
            (0..5).for_each(|stamp| _ = client.request(swapchain, "set_stamp", &[stamp, value, value]));
            client.commit_buffer(window.surface, window.buffer);
        }
        let callback = client.request(window.surface, "frame", &[]);
        client.request(window.surface, "commit", &[]);
        // A flush must unblock the surface, whatever its targets.
        client.request(swapchain, "flush", &[]);
        client.expect_event(callback);
    }
}

fn truncates_its_pool(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    client.assert_accepted();
    client.shm_file.set_len(0).unwrap();
    let callback = client.request(window.surface, "frame", &[]);
    client.commit_buffer(window.surface, window.buffer);
    client.wait_for_event(callback);
    client.assert_protocol_error("");
}

/// A new window gets `wl_surface.enter` at the latch, when the kernel has yet to program the flip.
fn takes_the_cpu_when_a_latch_wakes_it(session: &Session) {
    let open_windows = || {
        // Where it is permitted, this priority makes the thread run before the kernel's commit worker every time.
        let _ = rustix::process::setpriority_process(None, -20);
        for _ in 0..10 {
            let mut client = RawClient::connect(session);
            client.bind(&WL_OUTPUT_INTERFACE);
            let window = client.create_window();
            client.expect_event(window.surface);
            let spin_end = now() + Span::from_millis(2);
            while now() < spin_end {
                std::hint::spin_loop();
            }
        }
    };
    // A thread of its own, as the priority stays with the thread.
    std::thread::scope(|scope| _ = scope.spawn(open_windows));
}

fn destroys_objects_in_every_order(session: &Session) {
    const GROUPS: usize = 6;
    for mut permutation in 0..(1..=GROUPS).product() {
        let (mut client, window) = RawClient::with_window(session);
        let (child, subsurface) = client.create_subsurface(window.surface);
        let fifo = client.create_extension::<WpFifoManagerV1>("get_fifo", window.surface);
        let swapchain = client.create_swapchain(window.surface);
        client.commit_buffer(child, window.buffer);
        client.request(fifo, "set_barrier", &[]);
        client.request(swapchain, "begin_frame", &[1, 0, 0, 1]);
        client.commit_buffer(window.surface, window.buffer);
        let timer = client.set_timestamp_an_hour_ahead(window.surface);
        let presentation = client.bind(WpPresentation::interface());
        client.request(presentation, "feedback", &[window.surface.id]);
        client.commit_buffer(window.surface, window.buffer);
        let mut groups = vec![
            vec![window.surface],
            vec![window.toplevel, window.xdg_surface],
            vec![child],
            vec![subsurface],
            vec![window.pool, window.buffer],
            vec![timer, fifo, swapchain],
        ];
        for remaining in (1..=GROUPS).rev() {
            for object in groups.remove(permutation % remaining) {
                client.request(object, "destroy", &[]);
            }
            permutation /= remaining;
        }
        // Some orders are protocol errors, but none may make a handler panic.
        client.roundtrip();
        let has_panicked = client.error.as_ref().is_some_and(|error| error.contains("could not handle"));
        assert!(!has_panicked, "{:?}", client.error);
    }
}

fn disconnects_with_frames_queued(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    let fifo = client.create_extension::<WpFifoManagerV1>("get_fifo", window.surface);
    let presentation = client.bind(WpPresentation::interface());
    // Reading events meanwhile could free the id of the awaited feedback, and a much later one would take it.
    client.ignores_events = true;
    let feedbacks = [(); 1_000].map(|()| {
        client.request(fifo, "set_barrier", &[]);
        client.request(fifo, "wait_barrier", &[]);
        let feedback = client.request(presentation, "feedback", &[window.surface.id]);
        client.commit_buffer(window.surface, window.buffer);
        feedback
    });
    client.expect_event(feedbacks[4]);
    client.assert_accepted();
    // The socket closes in the middle of a frame, which is all that the compositor sees of a killed client.
    client.request(window.surface, "attach", &[window.buffer.id, 0, 0]);
    client.flush();
}

fn sends_invalid_requests(session: &Session) {
    type InvalidRequest = fn(&mut RawClient, Object);
    let requests_and_errors: [(InvalidRequest, &str); 6] = [
        (|client, swapchain| _ = client.request(swapchain, "set_target", &[0, 0, 0, 0]), "begin_frame"),
        (|client, swapchain| _ = client.request(swapchain, "begin_frame", &[0, 99, 0, 0]), "no such mode"),
        (
            |client, swapchain| {
                client.request(swapchain, "begin_frame", &[0, 0, 0, 0]);
                client.request(swapchain, "set_stamp", &[99, 0, 0]);
            },
            "no such",
        ),
        (|client, swapchain| client.send_message(swapchain, 99, &[]), "invalid method"),
        (|client, swapchain| client.send_message(swapchain, 1, &[1]), "invalid arguments"),
        (|client, swapchain| _ = client.create_swapchain(swapchain), "invalid arguments"),
    ];
    for (send, error) in requests_and_errors {
        let (mut client, window) = RawClient::with_window(session);
        let swapchain = client.create_swapchain(window.surface);
        send(&mut client, swapchain);
        client.assert_protocol_error(error);
    }
}
