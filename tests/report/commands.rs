//! Tests `report` and `compare` as a user runs them, mostly on the version 1 fixture.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{run, stdout, support, text};

const FIXTURE: &str = include_str!("../fixtures/version-1.jsonl");

/// A folder with `contents` in a.jsonl.
fn folder_with(contents: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("a.jsonl"), contents).unwrap();
    folder
}

#[test]
fn the_version_1_fixture_gives_its_known_summary() {
    let folder = folder_with(FIXTURE);
    let summary: Value =
        serde_json::from_str(&stdout(folder.path(), &["report", "a.jsonl", "--format", "json"])).unwrap();
    let surface = &summary["surfaces"][0];
    let expected = json!({
        "app": "flipscope-sim", "frames": 48, "presented": 48, "discarded": 0, "on_target": 42, "early": 0, "late": 5,
        "causes": { "app_late": 1, "gpu_late": 1, "flip_late": 2, "clock_changed": 1 },
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&surface[key], value, "{key}");
    }
    assert_eq!((&surface["latency_ms"]["p50"], &surface["latency_ms"]["p99"]), (&json!(10.0), &json!(33.0)));
    assert_eq!((&surface["fps"], &surface["input_latency_ms"]["max"]), (&json!(82.024), &json!(13.0)));
}

#[test]
fn the_text_begins_with_the_verdict_and_fits_a_screen() {
    let summary = stdout(folder_with(FIXTURE).path(), &["report", "a.jsonl"]);
    assert!(summary.starts_with("flipscope-sim: 5 of 48 frames (10.4%) were late"), "{summary}");
    assert!(
        summary.lines().count() <= 35 && summary.lines().all(|line| line.chars().count() <= 100),
        "{summary}"
    );
}

#[test]
fn a_frames_events_are_listed_in_order() {
    let folder = folder_with(FIXTURE);
    let story = stdout(folder.path(), &["report", "a.jsonl", "--frame", "8"]);
    let parts = [
        "missed its target by 10.0 ms: the app presented late",
        "the deadline",
        "10.000 ms  the app called present",
        "20.000 ms  SHOWN",
    ];
    assert!(parts.map(|part| story.find(part).unwrap_or_else(|| panic!("no {part} in {story}"))).is_sorted());
    let story: Value = serde_json::from_str(&stdout(
        folder.path(),
        &["report", "a.jsonl", "--frame", "41", "--format", "json"],
    ))
    .unwrap();
    assert_eq!((&story["cause"], &story["frame"]["index"]), (&json!("gpu_late"), &json!(41)));
}

#[test]
fn gates_decide_the_exit_status() {
    let folder = folder_with(FIXTURE);
    let gated =
        |second| run(folder.path(), &["report", "a.jsonl", "--fail-on", "early>0", "--fail-on", second]);
    assert_eq!(gated("late>11%").status.code(), Some(0));
    let failed = gated("late>10%");
    assert_eq!(failed.status.code(), Some(1));
    assert!(text(&failed.stderr).contains("'late>10%': it is 5 of 48") && !failed.stdout.is_empty());
}

#[test]
fn a_closed_pipe_does_not_change_the_exit_status() {
    let folder = folder_with(FIXTURE);
    for (gate, status) in [("early>0", 0), ("late>0", 1)] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = support::flipscope(folder.path());
        command
            .args(["report", "a.jsonl", "--format", "csv", "--fail-on", gate])
            .stdout(writer)
            .stderr(Stdio::null());
        assert_eq!(command.status().unwrap().code(), Some(status));
    }
}

#[test]
fn compressed_recordings_are_read_from_standard_input() {
    let folder = folder_with(FIXTURE);
    let expected = stdout(folder.path(), &["report", "a.jsonl"]);
    for (program, level) in [("gzip", "-9"), ("zstd", "-19"), ("pzstd", "-3")] {
        let compressed = folder.path().join(program);
        let mut compressor = Command::new(program);
        compressor
            .args(["-qc", level, "a.jsonl"])
            .current_dir(folder.path())
            .stdout(File::create(&compressed).unwrap());
        assert!(compressor.status().unwrap().success());
        let output = support::flipscope(folder.path())
            .args(["report", "-"])
            .stdin(File::open(compressed).unwrap())
            .output()
            .unwrap();
        assert_eq!(
            (text(&output.stdout), text(&output.stderr)),
            (expected.clone(), String::new()),
            "{program}"
        );
    }
}

#[test]
fn a_zst_recording_takes_60_bytes_a_frame_and_unpacks_to_the_plain_one() {
    let folder = TempDir::new().unwrap();
    for name in ["a.jsonl", "b.jsonl.zst"] {
        let sim = "sim --frames 2000 --mode 240 --pacer locked --interval 1 --cpu 1.5ms --cpu-jitter 1ms --gpu 2ms \
                   --gpu-jitter 1ms -o";
        stdout(folder.path(), &Vec::from_iter(sim.split(' ').chain([name])));
    }
    let packed = folder.path().join("b.jsonl.zst");
    let unpacked = Command::new("zstd").arg("-dc").arg(&packed).output().unwrap();
    assert!(unpacked.status.success() && unpacked.stdout == fs::read(folder.path().join("a.jsonl")).unwrap());
    let size = packed.metadata().unwrap().len();
    assert!(size <= 60 * 2_000, "{size}");
}

#[test]
fn a_cut_off_file_is_summarised_with_a_warning() {
    let output = run(folder_with(&FIXTURE[..FIXTURE.len() - 100]).path(), &["report", "a.jsonl"]);
    assert!(output.status.success() && text(&output.stdout).contains("47 frames"));
    assert_eq!(
        text(&output.stderr),
        "flipscope: warning: a.jsonl is cut off in line 59; using what there is\n"
    );
}

#[test]
fn entries_of_an_unknown_type_are_skipped_with_a_warning() {
    let output =
        run(folder_with(&FIXTURE.replace("\"fault\"", "\"weather\"")).path(), &["report", "a.jsonl"]);
    assert!(output.status.success() && text(&output.stdout).contains("48 frames"));
    assert!(text(&output.stderr).contains("skipped 6 lines of unknown type in a.jsonl, from line 5 on"));
}

#[test]
fn each_error_is_one_line_and_changes_no_file() {
    let folder = folder_with(FIXTURE);
    fs::write(folder.path().join("old.csv"), "old").unwrap();
    fs::write(folder.path().join("bad.jsonl"), FIXTURE.replacen("\"index\":30,", "\"index\":?,", 1)).unwrap();
    let cases = [
        ("report missing.jsonl", "cannot open missing.jsonl"),
        ("report .", "is a folder"),
        ("report old.csv", "old.csv: line 1: this is text of some other kind"),
        ("report /dev/zero", "line 1 is longer than"),
        ("report bad.jsonl -o old.csv", "bad.jsonl: line 37:"),
        ("report a.jsonl -o a.jsonl", "a.jsonl is a recording"),
        ("report a.jsonl -o no/such.html", "cannot write no/such.html"),
        ("report a.jsonl -o /dev/full", "cannot write /dev/full"),
        ("report a.jsonl --format csv -o /dev/full", "cannot write /dev/full"),
        ("report a.jsonl --frame 48", "they run from 0 to 47"),
        ("report a.jsonl --frame 1 --format csv", "--frame gives text or JSON"),
        ("report a.jsonl --surface 7", "no frames of surface 7"),
        ("report a.jsonl --fail-on lat>1", "no number 'lat'"),
        ("compare a.jsonl old.csv", "old.csv: line 1"),
    ];
    for (command, expected) in cases {
        let output = run(folder.path(), &command.split(' ').collect::<Vec<_>>());
        let message = text(&output.stderr);
        assert_eq!((output.status.code(), message.lines().count()), (Some(2), 1), "{command}: {message}");
        assert!(message.contains(expected), "{command}: {message}");
    }
    let contents = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(contents("old.csv") == "old" && contents("a.jsonl") == FIXTURE);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 3);
}

#[test]
fn the_extension_of_the_output_file_chooses_the_format() {
    let folder = folder_with(FIXTURE);
    for (name, start) in
        [("a.HTML", "<!doctype"), ("a.csv", "Application,"), ("a.json", "{\n"), ("a.txt", "flipscope-sim:")]
    {
        fs::write(folder.path().join(name), "an earlier report").unwrap();
        assert_eq!(stdout(folder.path(), &["report", "a.jsonl", "-o", name]), "");
        assert!(fs::read_to_string(folder.path().join(name)).unwrap().starts_with(start), "{name}");
    }
}

#[test]
fn control_characters_in_a_recording_are_escaped() {
    let hostile = r#""\u001b]0;x\u0007\u009b2J\u202e\r""#;
    let named = FIXTURE
        .replace("\"flipscope-sim\"", hostile)
        .replace("\"sim\"", hostile)
        .replace("\"locked\"", hostile);
    let folder = folder_with(&named);
    fs::write(folder.path().join("bad.jsonl"), FIXTURE.replace("\"presented\"", hostile)).unwrap();
    let commands = [
        "report a.jsonl --fail-on late>0",
        "report a.jsonl --format json",
        "report a.jsonl --format csv",
        "report a.jsonl --frame 1",
        "compare a.jsonl a.jsonl",
        "report bad.jsonl",
    ];
    for command in commands {
        let output = run(folder.path(), &command.split(' ').collect::<Vec<_>>());
        let printed = text(&[output.stdout, output.stderr].concat());
        assert!(
            printed.contains("]0;x") && !printed.contains(['\x1b', '\x07', '\u{9b}', '\u{202e}', '\r']),
            "{command}"
        );
    }
}

#[test]
fn compare_shows_what_the_advised_shorter_queue_saves() {
    let folder = TempDir::new().unwrap();
    for images in ["3", "2"] {
        stdout(folder.path(), &["sim", "--frames", "100", "--cpu", "2ms", "--images", images, "-o", images]);
    }
    assert!(stdout(folder.path(), &["report", "3", "--format", "json"]).contains("try --images 2"));
    let table = stdout(folder.path(), &["compare", "3", "2"]);
    let row = |label| {
        table
            .lines()
            .find_map(|line| line.trim().strip_prefix(label))
            .unwrap()
            .split_whitespace()
            .collect::<Vec<_>>()
    };
    assert_eq!(row("latency p50 ms"), ["33.33", "16.67", "-16.67"]);
    assert_eq!(row("fps"), ["60.00", "60.00"]);
}
