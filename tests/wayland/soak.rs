//! Tests that memory and descriptors do not grow, however long a session lasts.

use std::process::Command;

use wayland_client::Proxy;
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

use crate::raw_client::RawClient;
use crate::support::{Session, Usage, rig, wait_for};

/// How many batches in a row memory is judged over.
const BATCHES: usize = 10;
/// What all batches together may add. The recorder's bounded buffers fill further whenever its threads wait for a CPU.
const MAX_TOTAL_GROWTH: u64 = 40 << 20;

fn start_session() -> Session {
    let flipscope = Command::new(rig::optimised_flipscope());
    Session::start_with(flipscope, "headless", &["--mode", "320x240@2000", "-o", "/dev/null"])
}

/// `memory` has a sample before each batch and after the last. Bounded buffers grow in a few batches, while a leak
/// grows in all, so the median batch decides.
fn is_level(memory: &[u64], max_batch_growth: u64) -> bool {
    let mut growth: Vec<_> = memory.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).collect();
    growth.sort();
    growth[BATCHES / 2 - 1] <= max_batch_growth
}

/// Runs batches until memory is level over the latest [`BATCHES`], which it never is with a leak. How long the
/// bounded buffers and histograms take to fill depends on the host's load, so no fixed warm-up is enough.
fn assert_no_leak(session: &Session, min_warm_up: usize, max_batch_growth: u64, mut run_batch: impl FnMut()) {
    let usage = || Usage::of(session.pid());
    (0..min_warm_up).for_each(|_| run_batch());
    let before = usage();
    let mut memory = vec![before.private_memory];
    let mut measure_batch = || {
        run_batch();
        let bytes = usage().private_memory;
        println!("{bytes} bytes");
        bytes
    };
    memory.extend((1..BATCHES).map(|_| measure_batch()));
    wait_for("memory to stop growing", || {
        memory.push(measure_batch());
        is_level(memory.last_chunk::<{ BATCHES + 1 }>()?, max_batch_growth).then_some(())
    });
    assert!(*memory.last().unwrap() < memory[0] + MAX_TOTAL_GROWTH, "{memory:?}");
    wait_for("descriptors to close", || (usage().descriptors <= before.descriptors).then_some(()));
}

#[test]
fn over_a_million_frames_on_many_surfaces() {
    present_a_million_frames(50);
}

#[test]
fn over_a_million_frames_that_are_mostly_replaced() {
    present_a_million_frames(4);
}

fn present_a_million_frames(surface_count: u32) {
    let session = start_session();
    let (mut client, window) = RawClient::with_window(&session);
    let presentation = client.bind(WpPresentation::interface());
    let (_, buffer) = client.create_buffer(2);
    let surfaces = (0..surface_count).map(|index| {
        let (surface, subsurface) = client.create_subsurface(window.surface);
        client.request(subsurface, "set_desync", &[]);
        client.request(subsurface, "set_position", &[index % 10 * 3, index / 10 * 3]);
        surface
    });
    let surfaces: Vec<_> = surfaces.collect();
    client.request(window.surface, "commit", &[]);
    // The limit is a byte a frame. In each round every surface has one frame presented and its others replaced.
    assert_no_leak(&session, 1, 100_000, || {
        for _ in 0..1_000 {
            for &surface in surfaces.iter().cycle().take(100) {
                client.request(presentation, "feedback", &[surface.id]);
                client.commit_buffer(surface, buffer);
            }
            let callback = client.request(window.surface, "frame", &[]);
            client.request(window.surface, "commit", &[]);
            client.expect_event(callback);
        }
    });
}

#[test]
fn over_a_thousand_restarts() {
    let session = start_session();
    // The limit is 64 bytes a client, once the recorder's table of the latest 1,024 surfaces is full.
    assert_no_leak(&session, 12, 6_400, || {
        for _ in 0..100 {
            let (mut client, window) = RawClient::with_window(&session);
            let swapchain = client.create_swapchain(window.surface);
            let callback = client.request(window.surface, "frame", &[]);
            for serial in 0..4 {
                client.request(swapchain, "begin_frame", &[serial, 0, 0, serial]);
                client.commit_buffer(window.surface, window.buffer);
            }
            client.expect_event(callback);
        }
    });
}
