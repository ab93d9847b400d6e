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

const BATCHES: usize = 10;
/// The recorder's bounded buffers fill further whenever its threads are kept waiting.
const BUFFERS: u64 = 40 << 20;

/// Does `work` until the compositor is warm, then `BATCHES` times more. Buffers grow in a few of those, while a leak
/// grows in all, so it is the median batch that may add no more than `allowed` bytes.
fn assert_flat(session: &Session, warm_up: usize, allowed: u64, mut work: impl FnMut()) {
    let usage = || Usage::of(session.pid());
    (0..warm_up).for_each(|_| work());
    let (before, mut memory) = (usage(), vec![usage().private_memory]);
    for _ in 0..BATCHES {
        work();
        memory.push(usage().private_memory);
    }
    wait_for("descriptors to close", || (usage().descriptors <= before.descriptors).then_some(()));
    let mut growth: Vec<_> = memory.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).collect();
    growth.sort();
    println!("{memory:?}");
    assert!(growth[BATCHES / 2 - 1] <= allowed && memory[BATCHES] < memory[0] + BUFFERS, "{memory:?}");
}

#[test]
fn over_a_million_frames_on_many_surfaces() {
    a_million_frames(50);
}

#[test]
fn over_a_million_frames_that_are_mostly_replaced() {
    a_million_frames(4);
}

fn a_million_frames(surfaces: u32) {
    let session = session();
    let mut wire = Wire::connect(&session);
    let window = wire.window();
    let presentation = wire.bind(WpPresentation::interface());
    let (_, dot) = wire.buffer(2);
    let surfaces = (0..surfaces).map(|index| {
        let (surface, role) = wire.subsurface(window.surface);
        wire.call(role, "set_desync", &[]);
        wire.call(role, "set_position", &[index % 10 * 3, index / 10 * 3]);
        surface
    });
    let surfaces: Vec<_> = surfaces.collect();
    wire.call(window.surface, "commit", &[]);
    // A byte a frame. In each round every surface has one frame shown and its others replaced.
    assert_flat(&session, 1, 100_000, || {
        for _ in 0..1_000 {
            for &surface in surfaces.iter().cycle().take(100) {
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
    // 64 bytes a client, once the recorder's table of the latest 1,024 surfaces is full.
    assert_flat(&session, 12, 6_400, || {
        for _ in 0..100 {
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
