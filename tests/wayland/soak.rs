//! Memory and descriptors stay flat, however long a session lasts.

use std::process::Command;

use wayland_client::Proxy;
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

use crate::support::{Session, Usage, rig, wait_for};
use crate::wire::Wire;

fn session() -> Session {
    let flipscope = Command::new(rig::optimised_flipscope());
    Session::start_with(flipscope, "headless", &["--mode", "320x240@2000", "-o", "/dev/null"])
}

/// Does `work` until the compositor has warmed up, and then again; the second time it may grow by `allowed` bytes.
fn assert_flat(session: &Session, allowed: u64, mut work: impl FnMut()) {
    work();
    let before = Usage::of(session.pid());
    (0..4).for_each(|_| work());
    wait_for("descriptors to close", || {
        (Usage::of(session.pid()).descriptors <= before.descriptors).then_some(())
    });
    let after = Usage::of(session.pid());
    println!("{before:?}\n{after:?}");
    assert!(after.private_memory <= before.private_memory + allowed, "from {before:?} to {after:?}");
}

#[test]
fn over_a_million_frames() {
    let session = session();
    let mut wire = Wire::connect(&session);
    let window = wire.window();
    let presentation = wire.bind(WpPresentation::interface());
    let (_, dot) = wire.buffer(2);
    let surfaces = (0..50).map(|index| {
        let (surface, role) = wire.subsurface(window.surface);
        wire.call(role, "set_desync", &[]);
        wire.call(role, "set_position", &[index % 10 * 3, index / 10 * 3]);
        surface
    });
    let surfaces: Vec<_> = surfaces.collect();
    wire.call(window.surface, "commit", &[]);
    // Two bytes a frame. In each round every surface has a frame replaced and one shown.
    assert_flat(&session, 2_000_000, || {
        for _ in 0..2_500 {
            for &surface in surfaces.iter().chain(&surfaces) {
                wire.call(presentation, "feedback", &[surface.id]);
                wire.draw(surface, dot);
            }
            let callback = wire.call(window.surface, "frame", &[]);
            wire.call(window.surface, "commit", &[]);
            assert!(wire.hear(callback).is_some(), "{:?}", wire.error);
        }
    });
}

#[test]
fn over_a_thousand_restarts() {
    let session = session();
    // Half a kilobyte a client.
    assert_flat(&session, 500_000, || {
        for _ in 0..250 {
            let mut wire = Wire::connect(&session);
            let window = wire.window();
            let swapchain = wire.swapchain(window.surface);
            let callback = wire.call(window.surface, "frame", &[]);
            for serial in 0..4 {
                wire.call(swapchain, "begin_frame", &[serial, 0, 0, serial]);
                wire.draw(window.surface, window.buffer);
            }
            assert!(wire.hear(callback).is_some(), "{:?}", wire.error);
        }
    });
}
