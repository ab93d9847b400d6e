//! Tests of the summary, the gates and the exports on constructed frames.

mod findings;
mod generated;

use std::io::sink;
use std::iter::repeat_n;

use serde_json::Value;

use super::gate::{Gate, failures};
use super::*;
use crate::analysis::FrameAnalysis;
use crate::analysis::test_frames::{at, frames_at_intervals, header, ms, vulkan_frame};
use crate::record::{Entry, Frame, Input, Reader, StartSource, Surface};
use crate::timing::Period;

fn summarise(entries: impl IntoIterator<Item = Entry>) -> Summary {
    let mut summariser = Summariser::new(&header());
    entries.into_iter().for_each(|entry| _ = summariser.push(&entry));
    summariser.finish()
}

fn export_entry(export: &mut dyn Export, entry: &Entry, analysis: Option<FrameAnalysis>) {
    let written = match (entry, analysis) {
        (Entry::Frame(frame), Some(analysis)) => export.frame(frame, &analysis),
        (Entry::Surface(surface), _) => export.surface(surface),
        (Entry::Input(input), _) => export.input(input),
        _ => export.evidence(entry),
    };
    written.unwrap();
}

/// 100 frames of which one is late.
fn one_hitch() -> Vec<Entry> {
    frames_at_intervals(vulkan_frame, repeat_n(1, 49).chain([3]).chain(repeat_n(1, 49)))
        .into_iter()
        .map(Entry::Frame)
        .collect()
}

#[test]
fn the_summary_gives_the_figures_of_known_frames() {
    let surface = &summarise(one_hitch()).surfaces[0];
    assert_eq!(surface.verdict, "1 of 100 frames (1.0%) was late: the app presented late.");
    assert_eq!((surface.fps, surface.latency_ms.p99), (Some(98.02), Some(9.0)));
    assert_eq!(surface.cadence, [(1, 98), (3, 1)].into());
    let stages = FrameStage::LATENCY.map(|stage| surface.stage(stage).p50);
    assert_eq!(stages, [Some(2.0), None, Some(2.0), Some(4.0), Some(0.5), Some(0.5)]);
    assert_eq!((surface.worst[0].frame, surface.worst[0].late_ms), (50, 20.0));
}

#[test]
fn the_summary_says_when_ticks_were_emulated() {
    for (backend, words) in
        [("headless", "up to 100 Hz on a tick of 200 Hz"), ("kms", "on an emulated tick of 200 Hz")]
    {
        let mut header = header();
        (header.backend, header.mode.tick) = (backend.to_owned(), Some(Period::from_hz(200.0)));
        let recorded = Summariser::new(&header).finish().recording.to_string();
        assert!(recorded.contains(words), "{recorded}");
    }
}

#[test]
fn an_unexplained_gap_is_left_out_of_the_rate() {
    let frames = frames_at_intervals(vulkan_frame, repeat_n(1, 20).chain([500]).chain(repeat_n(1, 20)));
    let surface = &summarise(frames.into_iter().map(Entry::Frame)).surfaces[0];
    assert_eq!((surface.fps, surface.counts.unexplained_gaps, surface.counts.late), (Some(100.0), 1, 0));
}

#[test]
fn input_latency_runs_to_the_first_frame_that_began_after_its_delivery() {
    let input = |time, delivered| {
        Entry::Input(Input { time: at(time), delivered: at(delivered), ..Input::default() })
    };
    let frame = |index, msc| Entry::Frame(vulkan_frame(index, msc));
    // Frames begin at 91, 101 and 111 ms. The last input gets no frame for seconds.
    let entries = [
        frame(0, 10),
        input(99.0, 100.0),
        input(100.5, 101.5),
        frame(1, 11),
        frame(2, 12),
        input(125.0, 125.0),
        frame(3, 500),
    ];
    let latency = summarise(entries).surfaces[0].input_latency_ms;
    assert_eq!((latency.count, latency.min, latency.max), (2, Some(11.0), Some(19.5)));
}

#[test]
fn a_thousand_restarts_are_summed_and_the_main_app_is_kept() {
    let app_run = |id: u64, frames: u64| {
        let surface = Entry::Surface(Surface { id, app: format!("app {id}"), ..Surface::default() });
        let frame =
            move |index| Entry::Frame(Frame { surface: id, ..vulkan_frame(index, 10 + id * 50 + index) });
        [surface].into_iter().chain((0..frames).map(frame))
    };
    let summary = summarise(app_run(0, 40).chain((1..=1_000).flat_map(|id| app_run(id, 3))));
    assert!(summary.surfaces.len() <= 65, "{}", summary.surfaces.len());
    assert_eq!(summary.surfaces.iter().map(|surface| surface.counts.frames).sum::<u64>(), 3_040);
    assert_eq!((summary.surfaces[0].app.as_str(), summary.surfaces[0].counts.frames), ("app 0", 40));
    assert!(summary.to_string().lines().count() <= 24, "{summary}");
}

fn failure(gate: &str, summary: &Summary) -> Option<String> {
    failures(&[gate.parse().unwrap_or_else(|error| panic!("{gate}: {error}"))], summary).pop()
}

#[test]
fn gates_compare_any_number() {
    let summary = summarise(one_hitch());
    let failing = [
        "late>0",
        " LATE >= 1 % ",
        "latency_ms.p99>8.5ms",
        "fps<99",
        "causes.app_late=1",
        "cadence.3!=0",
        "surfaces[0].stages_ms.gpu.max>1",
        "worst.0.late_ms>19",
        "recording.refresh_hz<=100",
    ];
    for gate in failing {
        assert!(failure(gate, &summary).is_some(), "{gate}");
    }
    for gate in [
        "late>1%",
        "early>0",
        "latency_ms.p99>20",
        "causes.flip_late>0",
        "cadence.2>0",
        "recording.lost_entries>0",
    ] {
        assert_eq!(failure(gate, &summary), None);
    }
    assert_eq!(
        failure("late>0.5%", &summary).unwrap(),
        "failed on 'late>0.5%': it is 1 of 100 frames (1.00%) for surface 0"
    );
}

#[test]
fn a_gate_with_nothing_to_measure_fails() {
    assert!(failure("late>0", &summarise([])).unwrap().contains("no frame"));
    assert!(failure("input_latency_ms.p50>50", &summarise(one_hitch())).is_some());
}

#[test]
fn a_gate_that_could_never_fail_is_refused() {
    let cases = [
        ("lates>1", "missed_target"),
        ("latency_ms>1", "p99"),
        ("causes.gpu>1", "gpu_late"),
        ("app>1", "no number"),
        ("late", "in quotes"),
        ("late>nan", "in quotes"),
        ("late>", "in quotes"),
        ("latency_ms.p50>1%", "without the %"),
    ];
    for (gate, expected) in cases {
        assert!(gate.parse::<Gate>().unwrap_err().contains(expected), "{gate}");
    }
}

/// Collects every number in `value`, with its dotted path.
fn collect_numbers<'a>(value: &'a mut Value, path: String, found: &mut Vec<(String, &'a mut Value)>) {
    match value {
        Value::Number(_) => found.push((path, value)),
        Value::Array(items) => items
            .iter_mut()
            .enumerate()
            .for_each(|(at, it)| collect_numbers(it, format!("{path}.{at}"), found)),
        Value::Object(fields) => {
            fields.iter_mut().for_each(|(name, it)| collect_numbers(it, format!("{path}.{name}"), found))
        }
        _ => {}
    }
}

#[test]
fn every_number_of_the_summary_can_be_gated() {
    let summary = summarise(one_hitch());
    let mut json = summary.to_value();
    let mut found = Vec::new();
    collect_numbers(&mut json, String::new(), &mut found);
    assert!(found.len() > 100);
    for (path, value) in found {
        assert_eq!(failure(&format!("{}!={value}", &path[1..]), &summary), None);
        assert!(
            failure(&format!("{}=={value}", &path[1..]), &summary).is_some_and(|line| line.contains("it is"))
        );
    }
}

/// The reader accepts any number in a well-formed line, so the analysis and the exports must handle extremes.
#[test]
fn extreme_numbers_never_panic() {
    let fixture = include_str!("../../../tests/fixtures/version-1.jsonl");
    let original: Vec<Value> =
        fixture.lines().take(14).map(|line| serde_json::from_str(line).unwrap()).collect();
    let with_evidence =
        findings::every_kind_of_evidence().into_iter().map(|entry| serde_json::to_value(entry).unwrap());
    let with_evidence: Vec<_> = original[..1].iter().cloned().chain(with_evidence).collect();
    let mut random = fastrand::Rng::with_seed(5);
    let mut finished_exports = 0;
    for round in 0..600 {
        let mut lines = Value::Array(if round % 2 == 0 { original.clone() } else { with_evidence.clone() });
        if round % 3 == 0 {
            lines[0]["mode"]["longest_period_ps"] = 20_000_000_000_u64.into();
        }
        let mut found = Vec::new();
        collect_numbers(&mut lines, String::new(), &mut found);
        found.retain(|(path, _)| {
            let narrow =
                ["version", "width", "height", "images", "queued", "pid", "thread", "id", "in_libraries"];
            !narrow.iter().any(|key| path.ends_with(key))
        });
        for _ in 0..random.usize(1..40) {
            let at = random.usize(..found.len());
            let extremes = [0, 1, random.u64(..1 << 31), i64::MAX as u64, u64::MAX];
            let spans = [
                "lead",
                "guard",
                "margin",
                "amount",
                "cpu_time",
                "system_time",
                "runqueue_time",
                "busy",
                "duration",
            ];
            let signed = spans.iter().any(|key| found[at].0.ends_with(key));
            let value = extremes[random.usize(..extremes.len())];
            *found[at].1 =
                if signed { (value as i64).wrapping_add(random.i64(0..2)).into() } else { value.into() };
        }
        let text: String = lines.as_array().unwrap().iter().map(|line| format!("{line}\n")).collect();
        let reader = Reader::new(text.as_bytes()).unwrap();
        let header = reader.header().clone();
        let mut summariser = Summariser::new(&header);
        let mut exports: Vec<Box<dyn Export>> = vec![
            Box::new(SummaryExport { output: sink(), json: false }),
            Box::new(FrameStory::new(sink(), &header, 2, false)),
            Box::new(Csv::new(sink(), &header).unwrap()),
            Box::new(Perfetto::new(sink(), &header).unwrap()),
            Box::new(Html::new(sink(), &header).unwrap()),
        ];
        for entry in reader.map(Result::unwrap) {
            let analysis = summariser.push(&entry);
            exports.iter_mut().for_each(|export| export_entry(&mut **export, &entry, analysis));
        }
        let summary = summariser.finish();
        finished_exports += exports.into_iter().filter_map(|export| export.finish(&summary).ok()).count();
    }
    assert!(finished_exports > 2_800, "{finished_exports}");
}

#[test]
fn cursors_drag_icons_and_popups_stay_out_of_verdicts_and_gates() {
    let gates: [Gate; 1] = ["late>0".parse().unwrap()];
    let roles = [("xdg_toplevel", false), ("cursor_image", true), ("dnd_icon", true), ("xdg_popup", true)];
    for (root, is_left_out) in roles {
        for (role, root_role) in [(root, None), ("subsurface", Some(root.to_owned()))] {
            let stuttering = Surface { role: Some(role.to_owned()), root_role, ..Surface::default() };
            let steady = (0..10).map(|index| Frame { surface: 1, ..vulkan_frame(index, 200 + index) });
            let entries = [Entry::Surface(stuttering)].into_iter().chain(one_hitch());
            let summary = summarise(entries.chain(steady.map(Entry::Frame)));
            assert_eq!(summary.recording.auxiliary_surfaces, u64::from(is_left_out), "{role} of {root}");
            assert_eq!(summary.surfaces.len(), if is_left_out { 1 } else { 2 });
            assert_eq!(failures(&gates, &summary).is_empty(), is_left_out);
        }
    }
}

#[test]
fn advice_asks_for_real_time_priority_only_where_it_was_lacking() {
    for was_lacking in [false, true] {
        let mut header = header();
        header.settings.extend(was_lacking.then(|| ("no-realtime".to_owned(), "true".to_owned())));
        let mut frames = frames_at_intervals(vulkan_frame, repeat_n(1, 20));
        let (on_time, late) = (vulkan_frame(21, 31), vulkan_frame(21, 32));
        let Frame { latch, composed, submit, flip, answered, msc, .. } = late;
        frames.push(Frame { latch, composed, submit, flip, answered, msc, ..on_time });
        let mut summariser = Summariser::new(&header);
        frames.into_iter().for_each(|frame| _ = summariser.push(&Entry::Frame(frame)));
        let advice = summariser.finish().surfaces[0].advice.concat();
        assert!(advice.contains("the compositor was held up"), "{advice}");
        assert_eq!(advice.contains("allow real-time priority"), was_lacking, "{advice}");
    }
}

#[test]
fn a_wait_in_acquire_after_the_frames_start_is_not_cpu_work() {
    let work_then_acquire = |frame: Frame| Frame {
        began: frame.acquire.map(|acquire| acquire - ms(16.0)),
        start_source: Some(StartSource::Submit),
        acquire_begin: frame.acquire.map(|acquire| acquire - ms(15.0)),
        ..frame
    };
    let frames = frames_at_intervals(vulkan_frame, repeat_n(2, 50)).into_iter().map(work_then_acquire);
    let surface = &summarise(frames.map(Entry::Frame)).surfaces[0];
    assert_eq!((surface.stage(FrameStage::App).p50, surface.cpu_time_ms.p50), (Some(18.0), Some(3.0)));
    assert!(!surface.advice.concat().contains("CPU work"), "{:?}", surface.advice);
}
