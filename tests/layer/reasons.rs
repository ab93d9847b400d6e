//! Tests the evidence of what an app was doing, from the layer and the sampler through to the summary.
//!
//! The public functions are cases that run on the guest's counted clock, at 75 Hz.

use std::hint::black_box;
use std::{ptr, thread};

use flipscope::record::{CallKind, Entry, GpuWork};
use flipscope::timing::Span;
use serde_json::{Value, json};

use crate::client::*;
use crate::scenario::Scenario;
use crate::stalls::{self, compute, sleep};
use crate::support::mesa::Mesa;
use crate::support::{Finished, Recording};
use crate::test_on_each_mesa;
use crate::validation::has_validation_messages;

test_on_each_mesa![timed_calls_and_gpu_time_pass_validation];

const STALL: u64 = 120 * MS;
/// Enough for a rhythm to return after a stall or a pause.
const FRAMES_BETWEEN: u64 = 16;

/// Runs `app` in the guest with a swapchain of three images. `None` in the app's own process.
fn record(name: &str, scenario: Scenario, app: impl FnOnce(&Swapchain)) -> Option<Finished> {
    scenario.named(name).finish_on_kms(|| with_swapchain(&[], SwapchainOptions::fifo(3), app))
}

fn with_options(options: &str) -> Scenario {
    Scenario::new(Mesa::Host).options(options)
}

fn frames(swapchain: &Swapchain, count: u64) {
    (0..count).for_each(|_| swapchain.draw_and_present(PresentArgs::default()));
}

fn surface(finished: &Finished) -> Value {
    finished.recording.summary()["surfaces"][0].take()
}

fn stall_in_every_way(swapchain: &Swapchain) {
    let ways: [fn(u64); 6] = [
        compute,
        sleep,
        stalls::join_sleeping_thread,
        stalls::read_cached_file,
        stalls::share_the_cpu,
        stalls::wait_for_events,
    ];
    frames(swapchain, FRAMES_BETWEEN * 2);
    for stall in ways {
        stall(STALL);
        frames(swapchain, FRAMES_BETWEEN);
    }
}

pub fn a_threads_state_gives_the_reason_with_or_without_the_layer() {
    for (name, scenario) in
        [("with", with_options("")), ("without", with_options("").app_env("FLIPSCOPE_NO_LAYER", "1"))]
    {
        let Some(finished) = record(name, scenario, stall_in_every_way) else { continue };
        let surface = surface(&finished);
        let expected = json!({ "computing": 1, "starved": 1, "io": 1, "sleeping": 1, "blocked": 1 });
        assert_eq!(
            (&surface["reasons"], &surface["pauses"]),
            (&expected, &json!(1)),
            "{name}: {}",
            finished.output
        );
    }
}

/// Without the layer its frames go through Xwayland, as those of OpenGL do.
pub fn x11_apps_get_the_same_reasons_and_stacks() {
    let app = |swapchain: &Swapchain| {
        for stall in [|| (), pack_saved_game, || sleep(STALL), wait_for_the_loader] {
            stall();
            // The software driver does not wait for vblanks on X11.
            (0..FRAMES_BETWEEN * 10).for_each(|_| {
                frames(swapchain, 1);
                sleep(4 * MS);
            });
        }
    };
    for (role, scenario) in [
        ("x11_stand_in", with_options("--stacks")),
        ("x11_window", with_options("--stacks").app_env("FLIPSCOPE_NO_LAYER", "1")),
    ] {
        let Some(finished) = record(role, scenario.on_x11(), app) else { continue };
        let (surface, output) = (surface(&finished), finished.unwrapped_output());
        let expected = json!({ "computing": 1, "sleeping": 1, "blocked": 1 });
        assert_eq!((&surface["role"], &surface["reasons"]), (&json!(role), &expected), "{output}");
        assert!(output.contains("pack_saved_game"), "{output}");
    }
}

pub fn vulkan_calls_give_the_reason_on_the_frames_thread_or_one_that_it_waited_for() {
    let app = || {
        let app = App::default();
        let window = app.window();
        let gpu = Gpu::new(&app, &[]);
        let device = &gpu.device;
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3));
        let ways: [&dyn Fn(); 4] = [
            &|| stalls::create_pipelines(device, STALL),
            &|| thread::scope(|scope| drop(scope.spawn(|| stalls::create_pipelines(device, STALL)))),
            &|| stalls::allocate(&gpu, STALL),
            &|| stalls::wait_for_fence(&gpu, STALL),
        ];
        for stall in ways {
            frames(&swapchain, FRAMES_BETWEEN);
            stall();
        }
        frames(&swapchain, FRAMES_BETWEEN);
        let new = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3).replacing(&swapchain));
        compute(STALL);
        frames(&new, FRAMES_BETWEEN);
    };
    let Some(finished) = with_options("").finish_on_kms(app) else { return };
    let expected = json!({ "pipeline_compile": 2, "allocation": 1, "gpu_wait": 1, "swapchain_rebuild": 1 });
    assert_eq!(surface(&finished)["reasons"], expected, "{}", finished.output);
}

#[inline(never)]
fn pack_saved_game() {
    compute(STALL * 2);
    // A call in the last place would leave no frame of this function on the stack.
    black_box(());
}

#[inline(never)]
fn wait_for_the_loader() {
    stalls::join_sleeping_thread(STALL);
    black_box(());
}

pub fn stacks_name_the_function_and_are_taken_only_while_a_frame_is_overdue() {
    let app = |swapchain: &Swapchain| {
        for stall in [pack_saved_game, wait_for_the_loader, || ()] {
            frames(swapchain, FRAMES_BETWEEN * 3);
            stall();
        }
    };
    if let Some(finished) = record("plain", with_options(""), app) {
        assert!(finished.unwrapped_output().contains("record again with --stacks"), "{}", finished.output);
        assert!(!finished.recording.entries.iter().any(|entry| matches!(entry, Entry::Stack(_))));
    }
    let Some(finished) = record("stacks", with_options("--stacks"), app) else { return };
    let surface = surface(&finished);
    for (worst, function) in ["pack_saved_game", "wait_for_the_loader"].into_iter().enumerate() {
        assert!(surface["worst"][worst]["stack"].to_string().contains(function), "{}", surface["worst"]);
    }
    let frames: Vec<_> = finished.recording.frames().collect();
    let sample_times = finished.recording.entries.iter().filter_map(|entry| match entry {
        Entry::Sample(sample) => Some(sample.time),
        Entry::Stack(stack) => Some(stack.time),
        _ => None,
    });
    // The app is also slow to start and to exit.
    let awaited_frames = sample_times.map(|time| frames.partition_point(|frame| frame.commit < time));
    let mut awaited_frames: Vec<_> =
        awaited_frames.filter(|frame| (5..frames.len()).contains(frame)).collect();
    awaited_frames.sort_unstable();
    awaited_frames.dedup();
    assert_eq!(awaited_frames, [48, 96]);
}

pub fn where_tracing_is_forbidden_the_summary_says_so_and_still_gives_the_reason() {
    let app = |swapchain: &Swapchain| {
        // A thread can have only one tracer.
        assert_eq!(ffi!(libc::ptrace(libc::PTRACE_TRACEME, 0, ptr::null::<u8>(), ptr::null::<u8>())), 0);
        frames(swapchain, FRAMES_BETWEEN);
        sleep(STALL);
        frames(swapchain, FRAMES_BETWEEN);
    };
    let Some(finished) = record("traced", with_options("--stacks"), app) else { return };
    assert!(finished.unwrapped_output().contains("tracing it is forbidden"), "{}", finished.output);
    assert_eq!(surface(&finished)["reasons"], json!({ "sleeping": 1 }));
}

/// The shares of the frames that were not held for the commonest number of refreshes, and that were late.
fn unevenness(surface: &Value) -> [f64; 2] {
    let holds = surface["cadence"].as_object().unwrap().values().map(|frames| frames.as_f64().unwrap());
    let total: f64 = holds.clone().sum();
    [1.0 - holds.fold(0.0, f64::max) / total, surface["late"].as_f64().unwrap() / total]
}

pub fn following_each_switch_that_the_advice_names_makes_the_frames_more_even() {
    type Loop = fn(&Swapchain);
    let jittery_limiter: Loop = |swapchain| {
        for frame in 0..80 {
            let start = now();
            frames(swapchain, 1);
            sleep((start + (22 + frame * 7 % 10) * MS).saturating_sub(now()));
        }
    };
    let overload: Loop = |swapchain| {
        for _ in 0..50 {
            compute(17 * MS);
            frames(swapchain, 1);
        }
    };
    let short_hitches: Loop = |swapchain| {
        for _ in 0..4 {
            frames(swapchain, 30);
            sleep(45 * MS);
        }
    };
    let cases = [
        ("limiter", jittery_limiter, "--swap-interval 2"),
        ("overload", overload, "--swap-interval 2"),
        ("hitches", short_hitches, "--images 4"),
    ];
    for (name, app, switch) in cases {
        let runs = [record(name, with_options(""), app), record(name, with_options(switch), app)];
        let [Some(before), Some(after)] = runs.each_ref().map(|run| run.as_ref().map(surface)) else {
            continue;
        };
        assert!(before["advice"].to_string().contains(switch), "{name}: {before}");
        let [before, after] = [&before, &after].map(unevenness);
        println!("{name}: uneven and late {before:.3?}, with {switch} {after:.3?}");
        assert!(after[0] < before[0] / 2.0 && after[1] <= before[1] / 2.0, "{name}");
    }
}

fn gpu_work(recording: &Recording) -> Vec<GpuWork> {
    recording
        .entries
        .iter()
        .filter_map(|entry| if let Entry::GpuWork(work) = entry { Some(*work) } else { None })
        .collect()
}

/// Each frame has two batches, and between them the GPU has nothing to do for 3 ms.
fn frames_with_two_batches(swapchain: &Swapchain) {
    for _ in 0..FRAMES_BETWEEN {
        swapchain.submit_offscreen_work();
        sleep(3 * MS);
        frames(swapchain, 1);
    }
}

pub fn gpu_work_lies_between_the_first_submit_and_the_present() {
    let Some(finished) = record("gpu", with_options("--gpu-time"), frames_with_two_batches) else { return };
    let measured = gpu_work(&finished.recording);
    assert!(measured.len() as u64 >= FRAMES_BETWEEN - 2, "{}", finished.output);
    for work in measured {
        let frame = finished.recording.frames().find(|frame| frame.present == Some(work.present)).unwrap();
        let begin = work.begin.unwrap();
        // This app waits for each batch before it goes on.
        assert!(
            frame.first_submit.unwrap() < begin && begin + work.duration < work.present,
            "{work:?} {frame:?}"
        );
        assert!(work.busy > Span::ZERO && work.duration - work.busy >= Span::from_millis(3), "{work:?}");
    }
}

fn timed_calls_and_gpu_time_pass_validation(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        stalls::create_pipelines(&swapchain.gpu.device, 20 * MS);
        stalls::allocate(swapchain.gpu, 20 * MS);
        stalls::wait_for_fence(swapchain.gpu, 20 * MS);
        frames_with_two_batches(swapchain);
    };
    let app = || with_swapchain(&[], SwapchainOptions::fifo(3), app);
    Scenario::new(mesa).options("--gpu-time").run_raw(app, |_, finished| {
        assert!(!has_validation_messages(&finished.output), "{}", finished.output);
        assert!(gpu_work(&finished.recording).iter().any(|work| work.busy <= work.duration));
        let is_long_wait = |entry: &Entry| {
            matches!(entry, Entry::Calls(calls) if calls.kind == CallKind::GpuWait && calls.busy >= Span::from_millis(20))
        };
        assert!(finished.recording.entries.iter().any(is_long_wait));
    });
}
