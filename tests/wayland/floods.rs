//! Clients that send too much, for the tests in `misbehaviour`.

use wayland_client::Proxy;
use wayland_client::backend::protocol::Interface;
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

use crate::SMALL_MODE;
use crate::raw_client::{
    DISPLAY, RawClient, WL_COMPOSITOR_INTERFACE, WL_DATA_DEVICE_MANAGER_INTERFACE, WL_SEAT_INTERFACE,
    WL_SHM_INTERFACE,
};
use crate::support::{Session, Usage, wait_for};

/// More than any limit of the compositor's allows.
const MAX_REPEATS: usize = 400_000;
static WL_SHM_WITHOUT_RELEASE: Interface = Interface { version: 1, ..WL_SHM_INTERFACE };

/// Repeats `send` until the compositor ends the connection, which it must with an error that contains `message`.
pub fn repeat_until_error(client: &mut RawClient, message: &str, mut send: impl FnMut(&mut RawClient)) {
    for _ in 0..MAX_REPEATS {
        if client.is_closed {
            break;
        }
        send(client);
    }
    client.assert_protocol_error(message);
}

/// An app may commit as fast as it likes, so this one must not be disconnected.
pub fn replaced_frames(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    let presentation = client.bind(WpPresentation::interface());
    for _ in 0..100 {
        for _ in 0..200 {
            client.request(presentation, "feedback", &[window.surface.id]);
            client.commit_buffer(window.surface, window.buffer);
        }
        client.assert_accepted();
    }
}

pub fn queued_commits(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    client.assert_accepted();
    client.set_timestamp_an_hour_ahead(window.surface);
    (0..1_023).for_each(|_| client.commit_buffer(window.surface, window.buffer));
    client.assert_accepted();
    (0..2).for_each(|_| client.commit_buffer(window.surface, window.buffer));
    client.assert_protocol_error("at most 1024 commits");
}

pub fn cached_commits(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    let (child, _) = client.create_subsurface(window.surface);
    // A newer buffer replaces the cached one.
    (0..2_000).for_each(|_| client.commit_buffer(child, window.buffer));
    client.assert_accepted();
    repeat_until_error(&mut client, "commits", |client| _ = client.request(child, "commit", &[]));
}

pub fn feedbacks(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    let presentation = client.bind(WpPresentation::interface());
    repeat_until_error(&mut client, "feedbacks", |client| {
        client.request(presentation, "feedback", &[window.surface.id]);
    });
}

pub fn frame_callbacks(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    repeat_until_error(&mut client, "callbacks", |client| _ = client.request(window.surface, "frame", &[]));
}

pub fn surfaces(session: &Session) {
    let mut client = RawClient::connect(session);
    let compositor = client.bind(&WL_COMPOSITOR_INTERFACE);
    repeat_until_error(&mut client, "surfaces", |client| {
        _ = client.request(compositor, "create_surface", &[])
    });
}

pub fn swapchains(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    repeat_until_error(&mut client, "swapchains", |client| _ = client.create_swapchain(window.surface));
}

pub fn pools(session: &Session) {
    repeat_until_error(&mut RawClient::connect(session), "pools", |client| _ = client.create_buffer(1));
}

pub fn objects(session: &Session) {
    let mut client = RawClient::connect(session);
    let compositor = client.bind(&WL_COMPOSITOR_INTERFACE);
    repeat_until_error(&mut client, "objects", |client| _ = client.request(compositor, "create_region", &[]));
}

pub fn data_devices(session: &Session) {
    let mut client = RawClient::connect(session);
    let [manager, seat] = [&WL_DATA_DEVICE_MANAGER_INTERFACE, &WL_SEAT_INTERFACE].map(|it| client.bind(it));
    for _ in 0..100 {
        let device = client.request(manager, "get_data_device", &[seat.id]);
        client.request(device, "release", &[]);
    }
    client.assert_accepted();
    repeat_until_error(&mut client, "data devices", |client| {
        client.request(manager, "get_data_device", &[seat.id]);
    });
}

pub fn syncs(session: &Session) {
    let mut client = RawClient::connect(session);
    for _ in 0..50 {
        (0..1_000).for_each(|_| _ = client.request(DISPLAY, "sync", &[]));
        client.assert_accepted();
    }
}

pub fn registries(session: &Session) {
    repeat_until_error(&mut RawClient::connect(session), "32 registries at once", |client| {
        client.request(DISPLAY, "get_registry", &[]);
    });
    let mut client = RawClient::connect(session);
    for _ in 0..50 {
        (0..32).for_each(|_| _ = client.request(DISPLAY, "get_registry", &[]));
        client.assert_accepted();
    }
}

/// A test of its own, as the misbehaviours also run in the guest, where this one would take minutes.
#[test]
fn the_total_of_registries_is_limited() {
    let session = Session::headless(&SMALL_MODE);
    repeat_until_error(&mut RawClient::connect(&session), "65536 registries", |client| {
        (0..32).for_each(|_| _ = client.request(DISPLAY, "get_registry", &[]));
        client.roundtrip();
    });
}

/// As Mesa does at each query of a surface. This too would take minutes in the guest.
#[test]
fn a_client_may_forget_any_number_of_registries_and_shms() {
    let session = Session::headless(&SMALL_MODE);
    let (mut client, window) = RawClient::with_window(&session);
    let shm = client.bind(&WL_SHM_INTERFACE);
    let forget = |client: &mut RawClient, count| {
        for _ in 0..count / 16 {
            for _ in 0..16 {
                client.request(DISPLAY, "get_registry", &[]);
                client.bind(&WL_SHM_WITHOUT_RELEASE);
            }
            client.assert_accepted();
        }
        Usage::of(session.pid()).private_memory
    };
    let settled_memory = forget(&mut client, 10_000);
    let growth = forget(&mut client, 60_000).saturating_sub(settled_memory);
    assert!(growth < 1 << 20, "the compositor grew by {growth} bytes");
    client.request(shm, "create_pool", &[4_096]);
    client.commit_buffer(window.surface, window.buffer);
    client.assert_accepted();
}

pub fn damage(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    client.request(window.surface, "attach", &[window.buffer.id, 0, 0]);
    for index in 0..100_000 {
        client.request(window.surface, "damage", &[index % 317 * 2, index / 317 * 2, 1, 1]);
    }
    client.request(window.surface, "commit", &[]);
    client.assert_accepted();
}

pub fn region_rectangles(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    let compositor = client.bind(&WL_COMPOSITOR_INTERFACE);
    let region = client.request(compositor, "create_region", &[]);
    for index in 0..4_000 {
        client.request(region, "add", &[index % 64 * 2, index / 64 * 2, 1, 1]);
    }
    client.request(window.surface, "set_opaque_region", &[region.id]);
    (0..100).for_each(|_| client.commit_buffer(window.surface, window.buffer));
    repeat_until_error(&mut client, "rectangles", |client| _ = client.request(region, "add", &[0, 0, 1, 1]));
}

pub fn frames_without_reading_events(session: &Session) {
    let (mut client, window) = RawClient::with_window(session);
    let presentation = client.bind(WpPresentation::interface());
    client.ignores_events = true;
    wait_for("the compositor to disconnect a client whose socket is full", || {
        for _ in 0..500 {
            client.request(presentation, "feedback", &[window.surface.id]);
            client.commit_buffer(window.surface, window.buffer);
        }
        client.is_closed.then_some(())
    });
}
