//! Tests the demo on the guest's KMS device and counted clock.

use std::process::Command;

use flipscope::record::{Frame, FrameType};
use flipscope::timing::{Span, Time};

use crate::demo::{PACERS, WITHOUT_QUEUING};
use crate::support::guest::Screenshot;
use crate::support::mesa::Mesa;
use crate::support::vm::Vm;
use crate::support::{self, Process, Recording, wait_for};
use crate::{TestDir, cases, figure};

type Rgb = [u8; 3];

const BACKGROUND: Rgb = [16, 20, 28];
const BAR: Rgb = [240, 240, 240];
const MISS_BACKGROUND: Rgb = [200, 24, 24];
const GENERATED_BADGE: Rgb = [208, 152, 24];

#[test]
fn in_the_guest() {
    Vm::counted().run(cases![
        the_default_hits_half_rate,
        every_pacer_shows_every_frame,
        latency_limits_keep_frames_from_queuing,
        the_simulator_agrees_with_the_demo,
        adaptive_finds_a_step_that_a_fixed_rate_lacks,
        a_miss_flashes_red,
        a_generated_frame_shows_the_moment_that_it_is_recorded_with,
    ]);
}

/// The backend is KMS, unless `options` name another.
fn demo_command(dir: &TestDir, options: &str) -> Command {
    let backend = ["--backend", "kms"].into_iter().filter(|_| !options.contains("--backend"));
    let mut command = Mesa::Host.command(support::flipscope_path());
    support::isolate(&mut command, dir.path())
        .args(["demo", "--renderer", "pixman"])
        .args(backend.chain(options.split_whitespace()));
    command
}

/// Runs the demo, and leaves its recording in the file `live`.
fn record_demo(dir: &TestDir, options: &str) -> Recording {
    let output = demo_command(dir, &format!("-o live --force {options}")).output().unwrap();
    assert!(output.status.success(), "{options}: {}", String::from_utf8_lossy(&output.stderr));
    dir.recording("live")
}

fn the_default_hits_half_rate() {
    let frames = record_demo(&TestDir::new(), "--frames 1001").frames_of("flipscope-demo");
    let hits = frames.iter().filter(|frame| frame.msc.is_some() && frame.msc == frame.target_msc).count();
    let at_half_rate = frames.windows(2).filter(|pair| pair[1].msc == pair[0].msc.map(|msc| msc + 2)).count();
    println!("{hits} of 1000 on target, {at_half_rate} two vblanks after the last");
    assert_eq!(frames.len(), 1_001);
    assert!(hits >= 999 && at_half_rate >= 998 && frames.iter().all(|frame| frame.msc >= frame.target_msc));
    assert!(frames.iter().all(|frame| frame.animation.unwrap() - frame.flip.unwrap() < Span::from_millis(1)));
}

fn every_pacer_shows_every_frame() {
    for pacer in PACERS {
        let options = format!("--pacer {pacer} --frames 11 --cpu 3ms --gpu 2ms");
        let frames = record_demo(&TestDir::new(), &options).frames_of("flipscope-demo");
        assert!(
            frames.len() == 11 && frames.iter().all(|frame| frame.flip.is_some()),
            "{pacer}: {frames:#?}"
        );
    }
}

fn latency_limits_keep_frames_from_queuing() {
    for options in WITHOUT_QUEUING {
        let frames =
            record_demo(&TestDir::new(), &format!("--frames 10 {options}")).frames_of("flipscope-demo");
        assert!(frames.len() == 10 && frames.iter().all(|frame| frame.queued == 0), "{options}: {frames:#?}");
    }
}

/// Runs each set-up in the manual's table live and simulated, with the same options.
fn the_simulator_agrees_with_the_demo() {
    let rows =
        include_str!("../../docs/figures.md").lines().filter_map(|line| line.strip_prefix("| `--pacer "));
    let setups: Vec<_> =
        rows.filter_map(|row| Some(format!("--pacer {} --duration 4s", row.split_once('`')?.0))).collect();
    assert!(setups.len() >= 5);
    let dir = TestDir::new();
    let mut all_agree = true;
    for options in setups {
        let rate = record_demo(&dir, &options).header().mode.refresh.period.as_hz();
        let live_summary = dir.surface_summary("report live");
        let simulated_summary = dir.surface_summary(&format!("sim --mode {rate} {options}"));
        print!("{options}");
        for (key, tolerance) in [("fps", 0.02), ("latency_ms.p50", 0.1)] {
            let live = figure(&live_summary, key);
            let simulated = figure(&simulated_summary, key);
            let difference = live / simulated - 1.0;
            print!(" | {key} {live:.1} live, {simulated:.1} simulated ({:+.1}%)", 100.0 * difference);
            all_agree &= difference.abs() <= tolerance;
        }
        println!();
    }
    assert!(all_agree);
}

/// The guest's display has a fixed rate, so this runs headless.
fn adaptive_finds_a_step_that_a_fixed_rate_lacks() {
    for (display, ticks, fps) in [("--mode 640x360 --arr 240/120", 3, 80.0), ("--mode 640x360@120", 2, 60.0)]
    {
        let options = format!("--backend headless {display} --pacer adaptive --cpu 11ms --frames 200");
        let frames = record_demo(&TestDir::new(), &options).frames_of("flipscope-demo");
        assert!(frames.len() == 200 && frames.iter().all(|frame| frame.msc >= frame.target_msc));
        let settled = &frames[99..];
        let rate = 100.0 / (settled[100].flip.unwrap() - settled[0].flip.unwrap()).as_secs_f64();
        assert!((rate - fps).abs() < 0.01, "{display}: {rate}");
        assert!(
            settled.windows(2).all(|pair| pair[1].msc.unwrap() - pair[0].msc.unwrap() == ticks),
            "{display}"
        );
    }
}

/// Whether at least 1,000 pixels have `colour`, to within 1 in each channel.
fn shows_colour(screenshot: &Screenshot, colour: Rgb) -> bool {
    // Iterating over the channels would be slow in an unoptimised test under emulation.
    let is_close = |[red, green, blue]: Rgb| {
        red.abs_diff(colour[0]) <= 1 && green.abs_diff(colour[1]) <= 1 && blue.abs_diff(colour[2]) <= 1
    };
    screenshot.count(is_close) >= 1_000
}

/// Runs the demo until each of `colours` has been on the screen.
fn assert_demo_shows(screenshot_name: &str, options: &str, colours: &[Rgb]) {
    const MAX_SCREENSHOTS: usize = 200;
    let dir = TestDir::new();
    let mut demo =
        Process::spawn(&mut demo_command(&dir, &format!("-o /dev/null --duration 1000h {options}")));
    let mut unseen = colours.to_vec();
    let mut screenshots = 0;
    wait_for("every colour", || {
        screenshots += 1;
        assert!(demo.is_running() && screenshots < MAX_SCREENSHOTS, "{unseen:?} never appeared");
        let screenshot = Screenshot::take(screenshot_name);
        unseen.retain(|&colour| !shows_colour(&screenshot, colour));
        unseen.is_empty().then_some(())
    });
    demo.terminate();
}

fn a_miss_flashes_red() {
    assert_demo_shows("demo", "--cpu 0", &[BACKGROUND, BAR]);
    assert_demo_shows("miss", "--inject missed-flip@50%", &[MISS_BACKGROUND]);
}

/// With 0.3 s between real frames, a generated frame's bar is far from theirs.
fn a_generated_frame_shows_the_moment_that_it_is_recorded_with() {
    const SECONDS_PER_CROSSING: f64 = 2.0;
    let dir = TestDir::new();
    let options = "-o live --duration 1000h --fullscreen --pacer framegen --generate 2 --cpu 300ms";
    let mut demo = Process::spawn(&mut demo_command(&dir, options));
    let screenshot = wait_for("a generated frame", || {
        assert!(demo.is_running());
        Some(Screenshot::take("generated")).filter(|screenshot| screenshot.at(0, 0) == GENERATED_BADGE)
    });
    demo.terminate();

    let (width, y) = (screenshot.width, screenshot.height - 1);
    let is_left_edge =
        |&x: &usize| screenshot.at(x, y) == BAR && screenshot.at((x + width - 1) % width, y) != BAR;
    let left_edge = (0..width).find(is_left_edge).unwrap();
    let shows_it = |frame: &Frame| {
        let phase = ((frame.animation.unwrap() - Time::ZERO).as_secs_f64() / SECONDS_PER_CROSSING).fract();
        frame.frame_type == FrameType::Generated && (phase * width as f64) as usize == left_edge
    };
    assert!(dir.recording("live").frames().any(shows_it), "the bar is at {left_edge}");
}
