//! A client that misbehaves costs only itself.

use flipscope::timing::Span;
use wayland_client::Proxy;
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1;
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

use crate::support::{Session, Usage, wait_for};
use crate::wire::{DISPLAY, Object, WL_COMPOSITOR_INTERFACE, WL_OUTPUT_INTERFACE, Window, Wire};
use crate::{MODE, neighbour, now};

/// Past every limit, so a flood that gets this far has met none.
const ENDLESS: usize = 400_000;
/// What all the floods together may add to the compositor's memory.
const MOST_GROWTH: u64 = 128 << 20;

macro_rules! misdeeds {
    ($($misdeed:ident),+ $(,)?) => { &[$((stringify!($misdeed), $misdeed)),+] };
}

type Misdeed = fn(&Session);

const MISDEEDS: &[(&str, Misdeed)] = misdeeds![
    floods_replaced_frames,
    floods_queued_commits,
    floods_cached_commits,
    floods_feedbacks,
    floods_frame_callbacks,
    floods_surfaces,
    floods_swapchains,
    floods_pools,
    floods_objects,
    floods_syncs,
    floods_registries,
    floods_damage,
    floods_a_region,
    nests_subsurfaces,
    aims_at_the_end_of_time,
    floods_and_stops_reading,
    truncates_its_pool,
    takes_the_cpu_when_a_latch_wakes_it,
    destroys_in_every_order,
    dies_with_frames_queued,
    talks_nonsense,
];

#[test]
fn a_neighbour_goes_on_and_memory_stays_bounded() {
    let session = Session::headless(&MODE);
    neighbour::beside(&session, || {});
    let before = Usage::of(session.pid());
    for (name, misdeed) in MISDEEDS {
        println!("a client {name}");
        assert!(neighbour::beside(&session, || misdeed(&session)).frames > 0);
        let growth = Usage::of(session.pid()).private_memory.saturating_sub(before.private_memory);
        assert!(growth < MOST_GROWTH, "the compositor grew by {growth} bytes");
    }
    wait_for("the descriptors to close", || {
        (Usage::of(session.pid()).descriptors <= before.descriptors).then_some(())
    });
    assert!(session.stop().status.success());
}

/// Runs in the guest, on the counted clock.
pub fn beside_a_timed_neighbour() {
    let session = Session::kms(&["--renderer", "pixman"]);
    let (mut frames, mut missed) = (0, 0);
    for (name, misdeed) in MISDEEDS {
        let score = neighbour::beside(&session, || misdeed(&session));
        println!("a client {name}: {score:?}");
        // One long step, such as answering thousands of frames at once, may overrun a latch.
        assert!(score.missed <= if name.starts_with("floods") { 3 } else { 0 });
        (frames, missed) = (frames + score.frames as u64, missed + score.missed);
    }
    assert!(missed * 200 <= frames, "{missed} refreshes missed in {frames} frames");
}

fn window(session: &Session) -> (Wire, Window) {
    let mut wire = Wire::connect(session);
    let window = wire.window();
    (wire, window)
}

/// Repeats `request` until the compositor ends the connection with an error that holds `complaint`.
fn flood(wire: &mut Wire, complaint: &str, mut request: impl FnMut(&mut Wire)) {
    for _ in 0..ENDLESS {
        if wire.is_closed {
            break;
        }
        request(wire);
    }
    assert_ends_with(wire, complaint);
}

fn assert_ends_with(wire: &mut Wire, complaint: &str) {
    assert!(!wire.roundtrip(), "the compositor did not object");
    assert!(wire.error.as_ref().is_some_and(|error| error.contains(complaint)), "{:?}", wire.error);
}

fn aim(wire: &mut Wire, surface: Object, seconds: u64, nanos: u32) -> Object {
    let timer = wire.extend::<WpCommitTimingManagerV1>("get_timer", surface);
    wire.call(timer, "set_timestamp", &[(seconds >> 32) as u32, seconds as u32, nanos])
}

fn aim_an_hour_ahead(wire: &mut Wire, surface: Object) -> Object {
    aim(wire, surface, now().as_nanos() / 1_000_000_000 + 3_600, 0)
}

fn floods_replaced_frames(session: &Session) {
    let (mut wire, window) = window(session);
    let presentation = wire.bind(WpPresentation::interface());
    for _ in 0..100 {
        for _ in 0..200 {
            wire.call(presentation, "feedback", &[window.surface.id]);
            wire.draw(window.surface, window.buffer);
        }
        assert!(wire.roundtrip(), "an unthrottled app is within its rights: {:?}", wire.error);
    }
}

fn floods_queued_commits(session: &Session) {
    let (mut wire, window) = window(session);
    assert!(wire.roundtrip());
    aim_an_hour_ahead(&mut wire, window.surface);
    (0..1_023).for_each(|_| wire.draw(window.surface, window.buffer));
    assert!(wire.roundtrip(), "that was within the limit: {:?}", wire.error);
    (0..2).for_each(|_| wire.draw(window.surface, window.buffer));
    assert_ends_with(&mut wire, "at most 1024 commits");
}

fn floods_cached_commits(session: &Session) {
    let (mut wire, window) = window(session);
    let (child, _) = wire.subsurface(window.surface);
    flood(&mut wire, "commits", |wire| wire.draw(child, window.buffer));
}

fn floods_feedbacks(session: &Session) {
    let (mut wire, window) = window(session);
    let presentation = wire.bind(WpPresentation::interface());
    flood(&mut wire, "feedbacks", |wire| _ = wire.call(presentation, "feedback", &[window.surface.id]));
}

fn floods_frame_callbacks(session: &Session) {
    let (mut wire, window) = window(session);
    flood(&mut wire, "callbacks", |wire| _ = wire.call(window.surface, "frame", &[]));
}

fn floods_surfaces(session: &Session) {
    let mut wire = Wire::connect(session);
    let compositor = wire.bind(&WL_COMPOSITOR_INTERFACE);
    flood(&mut wire, "surfaces", |wire| _ = wire.call(compositor, "create_surface", &[]));
}

fn floods_pools(session: &Session) {
    flood(&mut Wire::connect(session), "pools", |wire| _ = wire.buffer(1));
}

fn floods_objects(session: &Session) {
    let mut wire = Wire::connect(session);
    let compositor = wire.bind(&WL_COMPOSITOR_INTERFACE);
    flood(&mut wire, "objects", |wire| _ = wire.call(compositor, "create_region", &[]));
}

fn floods_syncs(session: &Session) {
    let mut wire = Wire::connect(session);
    for _ in 0..50 {
        (0..1_000).for_each(|_| _ = wire.call(DISPLAY, "sync", &[]));
        assert!(wire.roundtrip(), "{:?}", wire.error);
    }
}

fn floods_registries(session: &Session) {
    flood(&mut Wire::connect(session), "32 registries at once", |wire| {
        _ = wire.call(DISPLAY, "get_registry", &[])
    });
    let mut wire = Wire::connect(session);
    for _ in 0..50 {
        (0..32).for_each(|_| _ = wire.call(DISPLAY, "get_registry", &[]));
        assert!(wire.roundtrip(), "that was within the limit: {:?}", wire.error);
    }
}

/// Not among the misdeeds, as it would take the guest minutes.
#[test]
fn registries_cannot_pile_up() {
    let session = Session::headless(&MODE);
    flood(&mut Wire::connect(&session), "65536 registries", |wire| {
        (0..32).for_each(|_| _ = wire.call(DISPLAY, "get_registry", &[]));
        wire.roundtrip();
    });
}

fn floods_damage(session: &Session) {
    let (mut wire, window) = window(session);
    wire.call(window.surface, "attach", &[window.buffer.id, 0, 0]);
    for index in 0..100_000 {
        wire.call(window.surface, "damage", &[index % 317 * 2, index / 317 * 2, 1, 1]);
    }
    wire.call(window.surface, "commit", &[]);
    assert!(wire.roundtrip(), "{:?}", wire.error);
}

fn floods_a_region(session: &Session) {
    let (mut wire, window) = window(session);
    let compositor = wire.bind(&WL_COMPOSITOR_INTERFACE);
    let region = wire.call(compositor, "create_region", &[]);
    for index in 0..4_000 {
        wire.call(region, "add", &[index % 64 * 2, index / 64 * 2, 1, 1]);
    }
    wire.call(window.surface, "set_opaque_region", &[region.id]);
    (0..100).for_each(|_| wire.draw(window.surface, window.buffer));
    flood(&mut wire, "rectangles", |wire| _ = wire.call(region, "add", &[0, 0, 1, 1]));
}

fn nests_subsurfaces(session: &Session) {
    let (mut wire, window) = window(session);
    let mut parent = window.surface;
    flood(&mut wire, "levels", |wire| parent = wire.subsurface(parent).0);
}

fn aims_at_the_end_of_time(session: &Session) {
    for seconds in [u64::MAX, i64::MAX as u64, u64::MAX / 1_000_000_000, i64::MAX as u64 / 1_000_000_000] {
        let (mut wire, window) = window(session);
        aim(&mut wire, window.surface, seconds, 999_999_999);
        wire.draw(window.surface, window.buffer);
        assert!(wire.roundtrip(), "{:?}", wire.error);
    }
    // Every kind of target of the private protocol, and every other number in it.
    for (kind, value) in (0..4).flat_map(|kind| [0, i32::MAX as u32, u32::MAX].map(|value| (kind, value))) {
        let (mut wire, window) = window(session);
        let swapchain = wire.swapchain(window.surface);
        for serial in 0..3 {
            wire.call(swapchain, "begin_frame", &[serial, 0, value, value]);
            wire.call(swapchain, "set_target", &[kind, value, u32::MAX, value]);
            wire.call(swapchain, "set_mapped_msc", &[0, value, value]);
            wire.call(swapchain, "set_min_interval", &[value]);
            (0..5).for_each(|stamp| _ = wire.call(swapchain, "set_stamp", &[stamp, value, value]));
            wire.draw(window.surface, window.buffer);
        }
        let callback = wire.call(window.surface, "frame", &[]);
        wire.call(window.surface, "commit", &[]);
        wire.call(swapchain, "flush", &[]);
        assert!(wire.hear(callback).is_some(), "a flush frees the surface: {:?}", wire.error);
    }
}

fn floods_and_stops_reading(session: &Session) {
    let (mut wire, window) = window(session);
    let presentation = wire.bind(WpPresentation::interface());
    wire.is_deaf = true;
    wait_for("the compositor to give up on a client whose socket is full", || {
        for _ in 0..500 {
            wire.call(presentation, "feedback", &[window.surface.id]);
            wire.draw(window.surface, window.buffer);
        }
        wire.is_closed.then_some(())
    });
}

fn truncates_its_pool(session: &Session) {
    let (mut wire, window) = window(session);
    assert!(wire.roundtrip());
    wire.file.set_len(0).unwrap();
    let callback = wire.call(window.surface, "frame", &[]);
    wire.draw(window.surface, window.buffer);
    wire.hear(callback);
    assert_ends_with(&mut wire, "");
}

/// A new window is told of its output by the latch, when the kernel has yet to program the flip.
fn takes_the_cpu_when_a_latch_wakes_it(session: &Session) {
    let open_windows = || {
        // Where this is permitted, the thread always runs before the kernel's worker, not just now and then.
        let _ = rustix::process::setpriority_process(None, -20);
        for _ in 0..10 {
            let mut wire = Wire::connect(session);
            wire.bind(&WL_OUTPUT_INTERFACE);
            let window = wire.window();
            assert!(wire.hear(window.surface).is_some(), "{:?}", wire.error);
            let until = now() + Span::from_millis(2);
            while now() < until {
                std::hint::spin_loop();
            }
        }
    };
    std::thread::scope(|scope| _ = scope.spawn(open_windows));
}

fn destroys_in_every_order(session: &Session) {
    const OBJECTS: usize = 6;
    for mut order in 0..(1..=OBJECTS).product() {
        let (mut wire, window) = window(session);
        let (child, role) = wire.subsurface(window.surface);
        let fifo = wire.extend::<WpFifoManagerV1>("get_fifo", window.surface);
        let swapchain = wire.swapchain(window.surface);
        wire.draw(child, window.buffer);
        wire.call(fifo, "set_barrier", &[]);
        wire.call(swapchain, "begin_frame", &[1, 0, 0, 1]);
        wire.draw(window.surface, window.buffer);
        let timer = aim_an_hour_ahead(&mut wire, window.surface);
        let presentation = wire.bind(WpPresentation::interface());
        wire.call(presentation, "feedback", &[window.surface.id]);
        wire.draw(window.surface, window.buffer);
        let mut groups = vec![
            vec![window.surface],
            vec![window.toplevel, window.xdg],
            vec![child],
            vec![role],
            vec![window.pool, window.buffer],
            vec![timer, fifo, swapchain],
        ];
        for left in (1..=OBJECTS).rev() {
            groups.remove(order % left).into_iter().for_each(|object| _ = wire.call(object, "destroy", &[]));
            order /= left;
        }
        // Some orders are protocol errors, but none may trip a handler.
        wire.roundtrip();
        assert!(
            wire.error.as_ref().is_none_or(|error| !error.contains("could not handle")),
            "{:?}",
            wire.error
        );
    }
}

fn dies_with_frames_queued(session: &Session) {
    let (mut wire, window) = window(session);
    let fifo = wire.extend::<WpFifoManagerV1>("get_fifo", window.surface);
    let presentation = wire.bind(WpPresentation::interface());
    let feedbacks = [(); 1_000].map(|()| {
        wire.call(fifo, "set_barrier", &[]);
        wire.call(fifo, "wait_barrier", &[]);
        let feedback = wire.call(presentation, "feedback", &[window.surface.id]);
        wire.draw(window.surface, window.buffer);
        feedback
    });
    assert!(wire.hear(feedbacks[4]).is_some() && wire.roundtrip());
    // To the compositor, a kill is the socket closing, here in the middle of a frame.
    wire.call(window.surface, "attach", &[window.buffer.id, 0, 0]);
    wire.flush();
}

fn talks_nonsense(session: &Session) {
    type Nonsense = fn(&mut Wire, Object);
    let nonsense: [(Nonsense, &str); 6] = [
        (|wire, swapchain| _ = wire.call(swapchain, "set_target", &[0, 0, 0, 0]), "begin_frame"),
        (|wire, swapchain| _ = wire.call(swapchain, "begin_frame", &[0, 99, 0, 0]), "no such mode"),
        (
            |wire, swapchain| {
                wire.call(swapchain, "begin_frame", &[0, 0, 0, 0]);
                wire.call(swapchain, "set_stamp", &[99, 0, 0]);
            },
            "no such",
        ),
        (|wire, swapchain| wire.send(swapchain, 99, &[]), "invalid method"),
        (|wire, swapchain| wire.send(swapchain, 1, &[1]), "invalid arguments"),
        (|wire, swapchain| _ = wire.swapchain(swapchain), "invalid arguments"),
    ];
    for (talk, complaint) in nonsense {
        let (mut wire, window) = window(session);
        let swapchain = wire.swapchain(window.surface);
        talk(&mut wire, swapchain);
        assert_ends_with(&mut wire, complaint);
    }
}

fn floods_swapchains(session: &Session) {
    let (mut wire, window) = window(session);
    flood(&mut wire, "swapchains", |wire| _ = wire.swapchain(window.surface));
}
