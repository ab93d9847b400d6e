//! Tests the recorder in a live session. Whatever depends on timing is checked in the VM, on the counted clock.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use flipscope::record::{Ending, Entry, Frame, Reader};
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use rustix::time::{ClockId, clock_gettime};
use tempfile::TempDir;

use super::causes::CauseScore;
use super::hints::{hint, paste};
use super::support::vm::Vm;
use super::support::{self, Process, Session, Usage, flipscope_path, wait_for};
use super::{run, text};
use crate::cases;

const CLIENT: &str = "weston-simple-shm";
const NAMES: [&str; 2] = ["run.jsonl", "run.jsonl.zst"];
const HEADLESS: [&str; 4] = ["--backend", "headless", "--mode", "320x240@100"];

fn read(path: &Path) -> (Vec<Entry>, Ending) {
    let mut reader = Reader::open(path).unwrap();
    (reader.by_ref().map(Result::unwrap).collect(), reader.ending())
}

/// The frames recorded so far. There are none until the session has written its header.
fn frames(path: &Path) -> Vec<Frame> {
    if path.metadata().map_or(0, |found| found.len()) == 0 {
        return Vec::new();
    }

    read(path)
        .0
        .into_iter()
        .filter_map(|entry| if let Entry::Frame(frame) = entry { Some(frame) } else { None })
        .collect()
}

fn wait_for_frame(path: &Path, index: u64) {
    wait_for("frames in the file", || frames(path).last().filter(|frame| frame.index >= index).map(drop));
}

/// Whether the first frames are missing, and no others.
fn is_consecutive_tail(frames: &[Frame]) -> bool {
    frames.first().is_none_or(|first| first.index > 0)
        && frames.windows(2).all(|pair| pair[1].index == pair[0].index + 1)
}

fn sleep(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

#[test]
fn sessions_never_share_or_replace_a_default_file() {
    let folder = TempDir::new().unwrap();
    let stderr: String = (0..3)
        .map(|_| text(&run(folder.path(), &[&["run"], &HEADLESS[..], &["--", "true"]].concat()).stderr))
        .collect();
    let names =
        fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let names: Vec<_> = names.filter(|name| name.ends_with(".jsonl")).collect();
    assert_eq!(names.len(), 3);
    for name in names {
        assert!(stderr.contains(&name) && read(&folder.path().join(name)).1 == Ending::Complete, "{stderr}");
    }
}

#[test]
fn a_live_summary_is_the_one_that_report_gives_and_gates_apply() {
    let folder = TempDir::new().unwrap();
    let demo = |gate| {
        let options = ["--frames", "20", "--force", "-o", "a.jsonl", "--fail-on", gate];
        run(folder.path(), &[&["demo"], &HEADLESS[..], &options].concat())
    };
    assert_eq!(demo("early>0").status.code(), Some(0));
    let live = demo("frames>0");
    assert_eq!(live.status.code(), Some(1));
    assert!(text(&live.stderr).contains(&super::stdout(folder.path(), &["report", "a.jsonl"])));
}

#[test]
fn a_file_size_limit_is_reported_and_leaves_a_readable_file() {
    let mut session = Session::headless(&["--mode", "320x240@100"]);
    let _client = Process::spawn(&mut session.client(CLIENT));
    let path = session.recording_path();
    wait_for_frame(&path, 20);
    let size = Some(path.metadata().unwrap().len());
    let limit = Rlimit { current: size, maximum: size };
    prlimit(Some(Pid::from_child(&session.process.0)), Resource::Fsize, limit).unwrap();
    let status = session.process.terminate();
    assert!(status.code() == Some(2) && session.output().contains("File too large"), "{}", session.output());
    assert_eq!(read(&path).1, Ending::Unfinished);
}

#[test]
fn keep_last_drops_the_beginning_and_keeps_the_names() {
    let session = Session::headless(&["--mode", "320x240@100", "--keep-last", "500ms"]);
    let _client = Process::spawn(&mut session.client(CLIENT));
    let path = session.recording_path();
    wait_for("a trimmed file", || frames(&path).first().filter(|frame| frame.index > 0).map(drop));
    let (entries, _) = read(&path);
    assert!(
        entries
            .iter()
            .any(|entry| matches!(entry, Entry::Surface(surface) if surface.app.contains("simple-shm")))
    );
    assert!(is_consecutive_tail(&frames(&path)));

    // A stalled host can leave no frame in the last 500 ms, so only the VM checks that there are some.
    let finished = session.stop();
    let kept = finished.recording.frames_of("simple-shm");
    assert!(kept.len() == finished.recording.frames().count() && is_consecutive_tail(&kept));
    assert!(finished.status.success() && finished.output.contains("(its last 0.5 s)"), "{}", finished.output);
}

#[test]
fn a_status_line_is_drawn_on_a_terminal_and_erased_before_the_summary() {
    let folder = TempDir::new().unwrap();
    // The session outlasts the demo until the line has been seen, however late the recorder's thread draws it.
    let program = flipscope_path();
    let client =
        format!("{} demo --client --frames 40 && until [ -e seen ]; do sleep 0.01; done", program.display());
    let session =
        format!("{} run {} -o /dev/null -- sh -c '{client}'", program.display(), HEADLESS.join(" "));
    let screen_path = folder.path().join("screen");
    let mut script = Command::new("script");
    script.args(["--quiet", "--return", "--command", &session, "/dev/null"]).env("TERM", "xterm");
    script.stdout(File::create(&screen_path).unwrap());
    let mut terminal = Process::spawn(support::isolate(&mut script, folder.path()));
    let read_screen = || text(&fs::read(&screen_path).unwrap());
    wait_for("the status line", || read_screen().contains(" fps  latency ").then_some(()));
    fs::write(folder.path().join("seen"), "").unwrap();
    terminal.wait();

    let screen = read_screen();
    let (live, summary) = screen.rsplit_once("\r\x1b[K").unwrap_or_else(|| panic!("{screen:?}"));
    assert!(
        live.contains(" fps  latency ") && summary.contains(" frame") && summary.contains("Rate"),
        "{screen:?}"
    );
}

#[test]
fn in_the_guest() {
    Vm::counted().run(cases![
        injected_faults_get_the_right_cause,
        a_clean_run_gets_no_cause,
        the_demos_hitches_are_found_and_named,
        the_suggested_command_follows_the_advice,
        a_kill_loses_less_than_250_ms,
        a_full_disk_disturbs_no_flip_and_recording_resumes,
        a_stalled_file_disturbs_no_flip,
        an_idle_recorder_never_wakes,
        keep_last_keeps_the_frames_before_the_end,
    ]);
}

fn kms(arguments: &[&str]) -> Session {
    Session::kms(&[&["--renderer", "pixman"], arguments].concat())
}

/// Runs the demo on KMS, and returns its exit status and standard error.
fn demo(options: &str) -> (Option<i32>, String) {
    let words: Vec<_> =
        "demo --backend kms --renderer pixman --force".split(' ').chain(options.split_whitespace()).collect();
    let output = run(&std::env::current_dir().unwrap(), &words);
    (output.status.code(), text(&output.stderr))
}

fn injected_faults_get_the_right_cause() {
    const FAULTS: &str = "late-wake=16ms@3%,slow-compose=16ms@3%,missed-flip@3%,late-feedback=16ms@3%";
    const REFRESH_MS: f64 = 13.4;
    let mut score = CauseScore::default();
    let path = std::env::current_dir().unwrap().join("run.jsonl");
    for pacing in ["--pacer none --images 3", "--pacer locked --interval 1 --images 2"] {
        let (status, stderr) = demo(&format!("{pacing} --frames 400 --inject {FAULTS} -o run.jsonl"));
        assert_eq!(status, Some(0), "{stderr}");
        score.add(&path, REFRESH_MS, pacing);
    }
    let mut session =
        kms(&["--inject", FAULTS, "-o", path.to_str().unwrap(), "--force", "--", "timeout", "12", CLIENT]);
    session.process.wait();
    score.add(&path, REFRESH_MS, CLIENT);
    score.check(120);

    demo("--pacer locked --interval 1 --images 2 --frames 200 --cpu-spike 20ms@10% -o run.jsonl");
    let spiked =
        |row: &std::collections::HashMap<String, String>| row["MsApp"].parse::<f64>().unwrap() > 20.0;
    let rows = &super::csv_rows(&path)[10..190];
    assert!(rows.iter().filter(|row| spiked(row)).count() > 10);
    rows.iter()
        .for_each(|row| assert_eq!(row["Cause"], if spiked(row) { "app_late" } else { "NA" }, "{row:?}"));
}

fn a_clean_run_gets_no_cause() {
    for pacing in ["--pacer none", "--pacer locked", "--pacer video"] {
        let (status, stderr) =
            demo(&format!("{pacing} --frames 80 -o /dev/null --fail-on late>0 --fail-on early>0"));
        assert!(status == Some(0) && !stderr.contains("Causes"), "{stderr}");
    }
    let output = kms(&["--", "timeout", "3", CLIENT]).wait().output;
    assert!(output.contains("none late") && !output.contains("Causes"), "{output}");
}

fn the_demos_hitches_are_found_and_named() {
    let (status, stderr) = demo("--hitches -o run.jsonl --fail-on late!=3");
    assert_eq!(status, Some(0), "{stderr}");
    let json = super::stdout(Path::new("."), &["report", "run.jsonl", "--format", "json"]);
    let summary: serde_json::Value = serde_json::from_str(&json).unwrap();
    let planted = [("computing", "find_paths"), ("sleeping", "poll_server"), ("blocked", "load_texture")];
    for (index, (reason, function)) in planted.into_iter().enumerate() {
        let hitch = &summary["surfaces"][0]["worst"][index];
        assert!(hitch["reason"] == reason && hitch["stack"].to_string().contains(function), "{hitch}");
    }
}

fn the_suggested_command_follows_the_advice() {
    let folder = std::env::current_dir().unwrap();
    let first =
        "flipscope run --backend kms --renderer pixman -o first.jsonl -- flipscope demo --client --hitches";
    let first = text(&paste(&folder, first).stderr);
    let second = text(&paste(&folder, hint(&first, "Try next")).stderr);
    assert!(
        !first.contains("hitches::poll_server") && second.contains("hitches::poll_server"),
        "{first}{second}"
    );
}

fn a_kill_loses_less_than_250_ms() {
    for (extra, name) in (0..160).step_by(37).flat_map(|extra| NAMES.map(|name| (extra, name))) {
        let mut session = kms(&["-o", name, "--keep-last", "300ms"][..if extra > 100 { 4 } else { 2 }]);
        let path = session.folder().join(name);
        let _client = Process::spawn(&mut session.client(CLIENT));
        wait_for_frame(&path, if extra > 100 { 120 } else { 20 });
        sleep(extra);
        let killed = clock_gettime(ClockId::Monotonic);
        session.process.signal(Signal::KILL);
        session.process.wait();
        let last = frames(&path).last().unwrap().answered;
        let lost = Duration::try_from(killed).unwrap().saturating_sub(Duration::from_nanos(last.as_nanos()));
        assert!(lost < Duration::from_millis(250), "{lost:?}");
    }
}

fn a_full_disk_disturbs_no_flip_and_recording_resumes() {
    fs::create_dir("small").unwrap();
    assert!(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=256k", "small", "small"])
            .status()
            .unwrap()
            .success()
    );
    NAMES.into_iter().for_each(record_to_a_full_disk);
}

fn record_to_a_full_disk(name: &str) {
    fs::write("small/filler", [1; 252 << 10]).unwrap();
    let path = std::env::current_dir().unwrap().join("small").join(name);
    let mut session = kms(&["-o", path.to_str().unwrap()]);
    let _client = Process::spawn(&mut session.client(CLIENT));
    sleep(2_500);
    fs::remove_file("small/filler").unwrap();
    // Polling the file instead would take the guest's only CPU from the kernel's flip work.
    sleep(1_000);
    let status = session.process.terminate();
    let output = session.output();

    let (entries, ending) = read(&path);
    let kept = frames(&path);
    let lost: u64 =
        entries.iter().map(|entry| if let Entry::Loss(loss) = entry { loss.entries } else { 0 }).sum();
    assert!(
        lost > 50 && kept.len() as u64 + lost == kept.last().unwrap().index + 1 && ending == Ending::Complete
    );
    assert!(output.contains(&format!("{lost} entries missing: No space left")), "{output}");
    assert!(status.code() == Some(2) && output.contains("none late"), "{output}");
    fs::remove_file(path).unwrap();
}

fn a_stalled_file_disturbs_no_flip() {
    mkfifoat(CWD, "pipe", Mode::RWXU).unwrap();
    let _never_read = File::options().read(true).write(true).open("pipe").unwrap();
    let (status, stderr) = demo("--interval 1 --frames 150 -o pipe");
    assert!(status == Some(2) && stderr.contains("writing to it stalled"), "{stderr}");
    assert!(stderr.contains("On time: 150 frames shown"), "{stderr}");
}

fn an_idle_recorder_never_wakes() {
    let session = kms(&["--hud"]);
    let client = Process::spawn(&mut session.client(CLIENT));
    wait_for_frame(&session.recording_path(), 20);
    drop(client);
    sleep(1_000);
    let before = Usage::of(session.pid()).wake_ups;
    sleep(3_000);
    assert_eq!(Usage::of(session.pid()).wake_ups, before);
}

fn keep_last_keeps_the_frames_before_the_end() {
    let session = kms(&["--keep-last", "500ms"]);
    let _client = Process::spawn(&mut session.client(CLIENT));
    sleep(2_000);
    let kept = session.stop().recording.frames_of("simple-shm");
    assert!(!kept.is_empty() && is_consecutive_tail(&kept), "{kept:?}");
}
