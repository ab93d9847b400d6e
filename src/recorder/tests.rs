//! Tests of the recorder with real files, pipes and threads.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{CWD, Mode as Permissions, mkfifoat};
use tempfile::TempDir;

use super::*;
use crate::record::{Ending, Frame, Mode, Reader, Source, Surface};
use crate::timing::Period;

const NAMES: [&str; 2] = ["a.jsonl", "a.jsonl.zst"];
const FRAME_INTERVAL: Span = Span::from_millis(10);

fn header() -> Header {
    Header::new("headless", Source::Simulated, Mode::default(), Time::ZERO)
}

fn start(path: &Path, force: bool, keep_last: Option<Span>) -> anyhow::Result<Recorder> {
    Recorder::start(Destination::named(path, force)?, &header(), keep_last)
}

fn flip_time(index: u64) -> Time {
    Time::ZERO + FRAME_INTERVAL * (index as i64 + 1)
}

fn frame(index: u64) -> Entry {
    let flip = flip_time(index);
    let period = Period::from_span(FRAME_INTERVAL);
    Entry::Frame(Frame {
        index,
        commit: flip - FRAME_INTERVAL,
        flip: Some(flip),
        answered: flip,
        period,
        ..Frame::default()
    })
}

fn surface(app: &str) -> Entry {
    Entry::Surface(Surface { app: app.to_owned(), ..Surface::default() })
}

fn read(input: impl Read) -> (Vec<Entry>, Ending) {
    let mut reader = Reader::new(input).unwrap();
    (reader.by_ref().map(Result::unwrap).collect(), reader.ending())
}

fn read_file(path: &Path) -> (Vec<Entry>, Ending) {
    read(fs::File::open(path).unwrap())
}

fn wait_for<T>(mut poll: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = poll() {
            return value;
        }
        assert!(start.elapsed() < Duration::from_secs(120), "gave up waiting");
        thread::sleep(Duration::from_millis(5));
    }
}

fn named_pipe(folder: &TempDir) -> PathBuf {
    let path = folder.path().join("pipe");
    mkfifoat(CWD, &path, Permissions::RWXU).unwrap();
    path
}

#[test]
fn entries_reach_the_file_during_the_session() {
    NAMES.into_iter().for_each(check_entries_reach_the_file);
}

fn check_entries_reach_the_file(name: &str) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(name);
    let mut recorder = start(&path, false, None).unwrap();
    for index in 0..3 {
        recorder.record(frame(index));
        wait_for(|| (read_file(&path).0.last() == Some(&frame(index))).then_some(()));
    }
    let finished = recorder.finish(flip_time(3)).unwrap();
    assert_eq!((finished.summary.surfaces[0].counts.presented, finished.write_outcome.error), (3, None));
    assert_eq!(read_file(&path).1, Ending::Complete);
}

#[test]
fn a_file_is_replaced_only_with_force_and_only_by_a_session_that_started() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("a.jsonl");
    start(&path, false, None).unwrap().discard();
    assert!(!path.exists());

    let old = "precious\n".repeat(1_000);
    fs::write(&path, &old).unwrap();
    assert!(start(&path, false, None).err().unwrap().to_string().contains("--force"));
    assert!(RecordingFile::create(&path, false, &header()).is_err());
    start(&path, true, None).unwrap().discard();
    assert_eq!(fs::read_to_string(&path).unwrap(), old);

    start(&path, true, None).unwrap().finish(Time::ZERO).unwrap();
    assert_eq!(read_file(&path), (vec![Entry::End(End::default())], Ending::Complete));
}

#[test]
fn an_unwritable_output_is_refused_at_the_start() {
    let folder = TempDir::new().unwrap();
    for path in [folder.path(), &folder.path().join("no/such/folder"), Path::new("/dev/full")] {
        let error = start(path, false, None).err().unwrap().to_string();
        assert!(error.starts_with(&format!("cannot write {}", path.display())), "{error}");
    }
    assert_eq!(
        start(Path::new("/dev/null"), false, None).unwrap().finish(Time::ZERO).unwrap().write_outcome.error,
        None
    );
}

#[test]
fn a_stalled_file_loses_frames_but_the_summary_has_them_all() {
    const FRAMES: u64 = 60_000;
    let folder = TempDir::new().unwrap();
    let path = named_pipe(&folder);
    let mut recorder = start(&path, false, None).unwrap();
    let feed = recorder.hud();
    feed.set_enabled(true);
    for index in 0..FRAMES {
        recorder.record(frame(index));
        // Wait for two new pictures, as only the second is sure to be drawn after this frame is read.
        if index % 10_000 == 9_999 {
            for _ in 0..2 {
                feed.take();
                wait_for(|| {
                    feed.set_enabled(true);
                    feed.take()
                });
            }
        }
    }
    recorder.record(surface("described during the stall"));
    // Parsing waits until the end, because the recorder gives up on a reader that is slow.
    let reader = thread::spawn(move || fs::read(&path).unwrap());
    let FinishedRecording { summary, write_outcome, .. } = recorder.finish(flip_time(FRAMES)).unwrap();
    let (entries, ending) = read(&reader.join().unwrap()[..]);

    let kept = entries.iter().filter(|entry| matches!(entry, Entry::Frame(_))).count() as u64;
    let lost = entries.iter().map(|entry| if let Entry::Loss(loss) = entry { loss.entries } else { 0 }).sum();
    assert!(kept > 0 && lost > 0 && kept + lost == FRAMES, "{kept} kept, {lost} lost");
    assert_eq!(
        (write_outcome.lost_entries, write_outcome.error.as_deref()),
        (lost, Some("writing to it stalled"))
    );
    assert!(entries.contains(&surface("described during the stall")) && ending == Ending::Complete);
    assert_eq!(summary.surfaces[0].counts.frames, FRAMES);
}

#[test]
fn finishing_does_not_hang_on_a_pipe_without_a_reader() {
    let folder = TempDir::new().unwrap();
    let mut recorder = start(&named_pipe(&folder), false, None).unwrap();
    (0..5).for_each(|index| recorder.record(frame(index)));
    let FinishedRecording { summary, write_outcome, .. } = recorder.finish(flip_time(5)).unwrap();
    assert_eq!((summary.surfaces[0].counts.frames, write_outcome.lost_entries), (5, 5));
}

#[test]
fn keep_last_bounds_the_file_and_leaves_it_valid() {
    check_keep_last(NAMES[0], 15);
    check_keep_last(NAMES[1], 30);
}

/// The file is cut in steps of `step` frames.
fn check_keep_last(name: &str, step: u64) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(name);
    let destination = Destination::named(&path, false).unwrap();
    let mut sink = FileSink::new(destination, &header(), Some(Span::from_millis(2_000))).unwrap();
    let frames_kept = |newest: u64| {
        let (entries, _) = read_file(&path);
        let oldest = newest + 2 - entries.len() as u64;
        let expected: Vec<_> = [surface("game")].into_iter().chain((oldest..=newest).map(frame)).collect();
        assert!(entries == expected);
        newest + 1 - oldest
    };
    for first in (0..1_500).step_by(15) {
        let mut batch = batch::Batch::default();
        let entries = (first == 0).then(|| surface("game")).into_iter().chain((first..first + 15).map(frame));
        entries.for_each(|entry| batch.push(&entry));
        sink.write(batch).unwrap();
        sink.trim().unwrap();
        assert!(((first + 15).min(200)..=400 + 2 * step).contains(&frames_kept(first + 14)));
    }
    sink.finish().unwrap();
    assert!((200..=200 + step).contains(&frames_kept(1_499)));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    // Unlike the reader, this fails on a frame that has no end.
    assert_eq!(zstd::decode_all(fs::File::open(&path).unwrap()).is_ok(), name.ends_with(".zst"));
}

#[test]
fn the_hud_is_drawn_only_while_enabled_and_marks_a_miss() {
    let mut recorder = start(Path::new("/dev/null"), false, None).unwrap();
    let feed = recorder.hud();
    (0..50).for_each(|index| recorder.record(frame(index)));
    assert!(feed.take().is_none());
    feed.set_enabled(true);
    // Once a picture has `colour`, returns whether it also marks a miss of the app.
    let shows = |colour: u32| {
        let picture = feed.take()?;
        assert_eq!(picture.pixels.len(), HudPicture::WIDTH * HudPicture::HEIGHT * 4);
        let has = |colour: u32| picture.pixels.chunks(4).any(|pixel| pixel == colour.to_le_bytes());
        has(colour).then(|| has(crate::hud::picture::APP_MISS_COLOUR))
    };
    assert!(!wait_for(|| shows(crate::hud::picture::ON_TIME_COLOUR)));
    let Entry::Frame(late) = frame(52) else { unreachable!() };
    recorder.record(Entry::Frame(Frame { index: 50, ..late }));
    wait_for(|| shows(crate::hud::picture::APP_MISS_COLOUR));
    recorder.discard();
}
