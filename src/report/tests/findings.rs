//! Tests of how reasons, gaps, stacks and the quoted figures reach the summary and the exports.

use std::collections::HashMap;

use super::{export_entry, failure, summarise};
use crate::analysis::test_app::Step::{self, *};
use crate::analysis::test_app::{MAIN, PID, SECOND, TestApp};
use crate::analysis::test_frames::{at, header, ms, vulkan_frame};
use crate::record::ThreadState::{Polling, Sleeping};
use crate::record::{CallKind, Entry, Frame, GpuWork, Stack, Surface};
use crate::report::bound::Bound;
use crate::report::compare::{ComparedRun, side_by_side};
use crate::report::{Csv, Export, FrameStory, Stats, Summariser, SurfaceSummary};

const WORK: Step = Compute(2.0);

fn surface(app: &TestApp) -> SurfaceSummary {
    summarise(app.entries.clone()).surfaces.remove(0)
}

/// 100 frames, of which number 40 stalls from 492 to 792 ms.
fn with_one_hitch(stall: Step) -> TestApp {
    let mut app = TestApp::steady(true);
    app.frame_around_acquire(&[stall], &[WORK]);
    app.frames(59, &[WORK]);
    app
}

fn export(mut export: Box<dyn Export + '_>, entries: &[Entry]) {
    let mut summariser = Summariser::new(&header());
    entries.iter().for_each(|entry| export_entry(&mut *export, entry, summariser.push(entry)));
    export.finish(&summariser.finish()).unwrap();
}

#[test]
fn no_reason_is_called_the_commonest_when_another_is_as_common() {
    let mut app = with_one_hitch(Call(CallKind::Pipeline, 300.0));
    app.frame_around_acquire(&[Compute(200.0)], &[WORK]);
    app.frames(59, &[WORK]);
    let SurfaceSummary { verdict, advice, .. } = surface(&app);
    assert!(advice[0].starts_with("Create pipelines while loading"), "{advice:?}");
    assert!(verdict.contains(", for several reasons: pipeline_compile, computing. Otherwise"), "{verdict}");
}

#[test]
fn a_freeze_is_in_the_headline_the_rate_the_lows_and_the_gates() {
    let summary = summarise(with_one_hitch(Call(CallKind::Pipeline, 300.0)).entries);
    let surface = &summary.surfaces[0];
    assert_eq!(
        surface.verdict,
        "1 hitch of 300 ms in 1.28 s, while creating pipelines. Otherwise a steady 100 fps."
    );
    assert_eq!([surface.fps, surface.fps_low_1, surface.fps_low_01], [77.344, 3.333, 3.333].map(Some));
    assert_eq!(surface.stutter_share, Some(0.234375));
    for gate in
        ["late>0", "reasons.pipeline_compile>0", "fps_low_1<30fps", "stutter_share>20%", "stutter_share>0.2"]
    {
        assert!(failure(gate, &summary).is_some(), "{gate}");
    }
    for gate in ["reasons.io>0", "patterns.periodic>0", "stutter_share>25%", "final_freeze.duration_s>0"] {
        assert_eq!(failure(gate, &summary), None, "{gate}");
    }
}

#[test]
fn commoner_small_misses_do_not_keep_a_freeze_out_of_the_headline() {
    let mut app = with_one_hitch(Call(CallKind::Pipeline, 2_000.0));
    for _ in 0..3 {
        app.gpu_time = ms(15.0);
        app.frame(&[WORK]);
        app.gpu_time = ms(0.0);
        app.frames(20, &[WORK]);
    }
    let verdict = surface(&app).verdict;
    let expected = "GPU work finished late. The longest freeze took 2.0 s, while creating pipelines.";
    assert!(verdict.contains(expected), "{verdict}");
}

#[test]
fn the_lows_are_the_mean_rate_of_the_slowest_frames() {
    let mut app = TestApp::steady(true);
    for millis in [15.0, 25.0, 35.0, 95.0] {
        app.frame(&[Compute(millis)]);
        app.frames(89, &[WORK]);
    }
    assert_eq!([surface(&app).fps_low_1, surface(&app).fps_low_01], [21.053, 10.0].map(Some));
}

#[test]
fn the_signed_animation_error_is_positive_if_the_animation_ran_ahead() {
    let with_step = |index, ahead: f64| Frame {
        animation: Some(at(index as f64 * 10.0 + ahead)),
        ..vulkan_frame(index, 10 + index)
    };
    let frames = [with_step(0, 0.0), with_step(1, 2.0), with_step(2, -3.0), with_step(3, -3.0)];
    let surface = summarise(frames.map(Entry::Frame)).surfaces.remove(0);
    let figures = |stats: Stats| [stats.min, stats.p50, stats.max].map(Option::unwrap);
    assert_eq!(figures(surface.signed_animation_error_ms), [-5.0, 0.0, 2.0]);
    assert_eq!(figures(surface.animation_error_ms), [0.0, 2.0, 5.0]);
}

#[test]
fn the_headline_says_on_time_only_if_there_is_nothing_else_to_say() {
    assert_eq!(surface(&TestApp::steady(true)).verdict, "On time: 40 frames shown, none late.");

    let mut app = with_one_hitch(Wait(Polling, 300.0));
    assert_eq!(
        surface(&app).verdict,
        "100 frames shown, none late. It had nothing to draw for 0.30 s, in 1 pause."
    );
    app.entries.retain(|entry| !matches!(entry, Entry::Sample(_)));
    assert!(surface(&app).verdict.starts_with("100 frames shown, none late. 1 unexplained gap took 0.30 s"));

    let mut app = TestApp::steady(true);
    app.run(&[Compute(2_000.0)]);
    assert!(
        surface(&app)
            .verdict
            .ends_with("none late. After its last frame it froze for 2.0 s or more, while computing.")
    );

    let mut app = with_one_hitch(Compute(300.0));
    app.entries.push(Entry::Surface(Surface { id: 1, pid: Some(PID), ..Surface::default() }));
    app.entries
        .extend((0..200).map(|index| Entry::Frame(Frame { surface: 1, ..vulkan_frame(index, 200 + index) })));
    assert_eq!(
        surface(&app).verdict,
        "200 frames shown, none late. Another window of the app (surface 0) stuttered, with 1 late frame."
    );
}

fn stack(thread: u32, millis: f64, functions: &str) -> Entry {
    let functions = functions.split(' ').map(str::to_owned).collect();
    Entry::Stack(Stack { pid: PID, thread, time: at(millis), functions, in_libraries: 1, error: None })
}

/// A short run with a freeze, a pause, and an entry of each kind that bears on them.
pub fn every_kind_of_evidence() -> Vec<Entry> {
    let mut app = TestApp::new(true);
    app.frames(8, &[WORK]);
    app.frame(&[Call(CallKind::Pipeline, 4.0), Wait(Sleeping, 20.0)]);
    app.input();
    app.frame(&[Wait(Polling, 20.0)]);
    let gpu_work = GpuWork { present: at(102.0), begin: Some(at(102.0)), ..GpuWork::default() };
    app.entries.extend([
        stack(MAIN, 190.0, "sleep main"),
        stack(MAIN, 195.0, "sleep main"),
        Entry::GpuWork(gpu_work),
    ]);
    app.entries
}

#[test]
fn a_frame_gets_the_calls_that_its_thread_was_mostly_in_whenever_the_stacks_come() {
    let stacks = [
        stack(MAIN, 100.0, "memcpy earlier_hitch main"),
        stack(MAIN, 510.0, "malloc prepare main"),
        stack(MAIN, 515.0, "malloc prepare main"),
        stack(MAIN, 600.0, "memcpy deflate save\x1b main"),
        stack(SECOND, 650.0, "memcpy mix_audio"),
        stack(MAIN, 690.0, "memcpy checksum save\x1b main"),
        stack(MAIN, 780.0, "memcpy encode save\x1b main"),
    ];
    let frames = with_one_hitch(Compute(300.0)).entries;
    for entries in [[&stacks[..], &frames].concat(), [&frames, &stacks[..]].concat()] {
        let summary = summarise(entries.clone());
        assert_eq!(summary.surfaces[0].worst[0].stack.as_deref().unwrap(), ["save\x1b", "main"]);
        assert!(summary.surfaces[0].verdict.contains("while computing, in save\\u{1b} < main."));
        let mut story = Vec::new();
        export(Box::new(FrameStory::new(&mut story, &header(), 40, false)), &entries);
        let expected =
            "Thread 40 lost 300.0 ms while computing (computing), mostly in:\n    save\\u{1b}\n    main\n";
        assert!(String::from_utf8_lossy(&story).contains(expected), "{}", String::from_utf8_lossy(&story));
    }
}

#[test]
fn the_summary_says_what_bounds_the_rate() {
    let bound = |steps: &[Step], gpu_millis| {
        let mut app = TestApp::new(true);
        app.gpu_time = ms(gpu_millis);
        app.frames(100, steps);
        surface(&app).bound_by
    };
    assert_eq!(bound(&[WORK], 3.0), Some(Bound::Display));
    assert_eq!(bound(&[Compute(14.0)], 3.0), Some(Bound::Cpu));
    assert_eq!(bound(&[WORK], 14.0), Some(Bound::Gpu));
    assert_eq!(bound(&[WORK, Wait(Sleeping, 14.0)], 1.0), Some(Bound::App));
}

#[test]
fn an_app_with_hitches_is_not_told_to_shorten_its_queue() {
    let advice = |hitch_millis| {
        let mut app = TestApp::new(true);
        app.max_queued = 2;
        app.entries.push(Entry::Surface(Surface { pid: Some(PID), images: Some(3), ..Surface::default() }));
        app.frames(200, &[WORK]);
        app.frame(&[Compute(hitch_millis)]);
        surface(&app).advice.concat()
    };
    assert!(advice(2.0).contains("--images 2"));
    // The queue covers the first of these hitches, and shortens the second.
    assert!(!advice(15.0).contains("--images") && !advice(45.0).contains("--images"));
}

#[test]
fn compare_has_a_row_for_each_reason_of_either_run() {
    let summaries =
        [Compute(300.0), Wait(Sleeping, 300.0)].map(|stall| summarise(with_one_hitch(stall).entries));
    let table = side_by_side(&summaries.each_ref().map(|summary| ComparedRun {
        name: String::new(),
        summary,
        surface: &summary.surfaces[0],
    }));
    let rows: Vec<_> =
        table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(rows[rows.len() - 2..], ["computing % 1.00 0.00 -1.00", "sleeping % 0.00 1.00 +1.00"]);
}

#[test]
fn presentmons_columns_join_a_frame_with_what_comes_before_and_after_it() {
    let mut app = TestApp::steady(true);
    app.input();
    app.frames(2, &[WORK]);
    // Frame 39 was presented at 492 ms and frame 40 at 502 ms. Their calls returned 40 and 27 µs later.
    let work =
        GpuWork { surface: 0, present: at(502.0), begin: Some(at(503.0)), duration: ms(4.0), busy: ms(3.0) };
    for position in [1, app.entries.len()] {
        let mut entries = app.entries.clone();
        entries.insert(position, Entry::GpuWork(work));
        let mut text = Vec::new();
        export(Box::new(Csv::new(&mut text, &header()).unwrap()), &entries);
        let mut reader = csv::Reader::from_reader(&text[..]);
        let row: HashMap<String, String> = reader.deserialize().nth(40).unwrap().unwrap();
        let expected = "SwapChainAddress=0x0000000000000ABC SyncInterval=1 AllowsTearing=0 FrameType=Application \
                        CPUStartTimeInMs=492.040000 MsBetweenSimulationStart=10.000000 MsInPresentAPI=0.027000 \
                        MsCPUBusy=9.960000 MsCPUWait=0.027000 MsGPULatency=10.960000 MsGPUTime=4.000000 \
                        MsGPUBusy=3.000000 MsGPUWait=1.000000 AnimationTime=500.000000 \
                        MsAllInputToPhotonLatency=17.960000 Reason=NA";
        for (column, value) in expected.split(' ').filter_map(|pair| pair.split_once('=')) {
            assert_eq!(row[column], value, "{column}");
        }
    }
}
