//! Tests that memory and descriptors do not grow, however long a session lasts.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Command;

use rustix::fs::{CWD, Mode, mkfifoat};
use tempfile::TempDir;
use wayland_client::Proxy;
use wayland_protocols::wp::presentation_time::client::wp_presentation::WpPresentation;

use crate::raw_client::RawClient;
use crate::support::{Session, Usage, rig, wait_for};

/// How many batches in a row memory is judged over.
const BATCHES: usize = 10;
/// What all batches together may add, as the summary's histograms fill.
const MAX_TOTAL_GROWTH: u64 = 10 << 20;
/// How many frames a client may be ahead of the recording. It is more than the recorder collects before it wakes.
const MAX_UNRECORDED_FRAMES: usize = 1_024;
const PIPE: &str = "pipe";

/// The pipe that a session records to. A client waits for it, because a recorder that gets too little CPU fills its
/// buffers, and memory would then depend on the host's load.
struct RecordingPipe {
    folder: TempDir,
    /// Opened at the first read, as opening blocks until the session has something to write.
    reader: Option<BufReader<File>>,
    unrecorded_frames: usize,
}

impl RecordingPipe {
    /// Counts `new_frames`, and waits until the recording has all but the latest frames.
    fn keep_up_with(&mut self, new_frames: usize) {
        self.unrecorded_frames += new_frames;
        let mut line = String::new();
        while self.unrecorded_frames > MAX_UNRECORDED_FRAMES {
            let open = || BufReader::new(File::open(self.folder.path().join(PIPE)).unwrap());
            line.clear();
            let length = self.reader.get_or_insert_with(open).read_line(&mut line).unwrap();
            assert!(length > 0, "the recording ended");
            assert!(!line.starts_with(r#"{"type":"loss""#), "{line}");
            self.unrecorded_frames -= usize::from(line.starts_with(r#"{"type":"frame""#));
        }
    }
}

fn start_session() -> (Session, RecordingPipe) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(PIPE);
    mkfifoat(CWD, &path, Mode::RWXU).unwrap();
    let flipscope = Command::new(rig::optimised_flipscope());
    let arguments = ["--mode", "320x240@2000", "-o", path.to_str().unwrap()];
    let session = Session::start_with(flipscope, "headless", &arguments);
    (session, RecordingPipe { folder, reader: None, unrecorded_frames: 0 })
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
    let (session, mut recording) = start_session();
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
            recording.keep_up_with(100);
        }
    });
}

#[test]
fn over_a_thousand_restarts() {
    let (session, mut recording) = start_session();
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
            // Mapping the window was a frame too.
            recording.keep_up_with(5);
        }
    });
}
