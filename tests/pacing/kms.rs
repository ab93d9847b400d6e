//! The demo on a real KMS device, on the guest's counted clock.

use flipscope::record::Frame;
use flipscope::timing::Span;

use crate::support::guest::Screenshot;
use crate::support::vm::Vm;
use crate::support::{self, Process, Recording, wait_for};
use crate::{Desk, cases, figure};

#[test]
fn on_kms() {
    Vm::counted().run(cases![
        the_default_hits_half_rate,
        the_simulator_agrees_with_the_demo,
        a_miss_flashes_red,
        generated_frames_are_blends,
    ]);
}

fn live(desk: &Desk, options: &str) -> Recording {
    desk.text(&format!("demo --backend kms --renderer pixman -o live --force {options}"));
    Recording::read(&desk.0.path().join("live"))
}

fn the_default_hits_half_rate() {
    let frames: Vec<Frame> = live(&Desk::new(), "--frames 1001").frames_of("flipscope-demo");
    let hits = frames.iter().filter(|frame| frame.msc.is_some() && frame.msc == frame.target_msc).count();
    let halved = frames.windows(2).filter(|pair| pair[1].msc == pair[0].msc.map(|msc| msc + 2)).count();
    println!("{hits} of 1000 on target, {halved} two vblanks after the last");
    assert!(hits >= 999 && halved >= 998 && frames.iter().all(|frame| frame.msc >= frame.target_msc));
    assert!(frames.iter().all(|frame| frame.animation.unwrap() - frame.flip.unwrap() < Span::from_millis(1)));
}

/// Each set-up is a row of the manual, and both sides get just its options.
fn the_simulator_agrees_with_the_demo() {
    let rows =
        include_str!("../../docs/pacing.md").lines().filter_map(|line| line.strip_prefix("| `--pacer "));
    let setups: Vec<_> =
        rows.filter_map(|row| Some(format!("--pacer {} --duration 4s", row.split_once('`')?.0))).collect();
    assert!(setups.len() >= 5);
    let (desk, mut agreed) = (Desk::new(), true);
    for options in setups {
        let rate = live(&desk, &options).header().mode.refresh.period.as_hz();
        let (live, simulated) =
            (desk.surface("report live"), desk.surface(&format!("sim --mode {rate} {options}")));
        print!("{options}");
        for (key, tolerance) in [("fps", 0.02), ("latency_ms.p50", 0.1)] {
            let (live, simulated) = (figure(&live, key), figure(&simulated, key));
            print!(
                " | {key} {live:.1} live, {simulated:.1} simulated ({:+.1}%)",
                100.0 * (live / simulated - 1.0)
            );
            agreed &= (live / simulated - 1.0).abs() <= tolerance;
        }
        println!();
    }
    assert!(agreed);
}

/// Runs the demo until the screen has shown a thousand pixels of each colour.
fn expect_on_screen(name: &str, options: &str, colours: &[[u8; 3]]) {
    let desk = Desk::new();
    let line = format!("demo --backend kms --renderer pixman -o /dev/null --duration 1000h {options}");
    let mut demo = Process::spawn(support::flipscope(desk.0.path()).args(line.split(' ')));
    for colour in colours {
        let is_close =
            |pixel: [u8; 3]| pixel.iter().zip(colour).all(|(found, wanted)| found.abs_diff(*wanted) <= 1);
        let mut tries = 0;
        wait_for("a colour", || {
            tries += 1;
            assert!(demo.is_running() && tries < 200, "{colour:?} never came");
            (Screenshot::take(name).count(is_close) >= 1_000).then_some(())
        });
    }
    demo.terminate();
}

fn a_miss_flashes_red() {
    expect_on_screen("demo", "--cpu 0", &[[16, 20, 28], [240, 240, 240]]);
    expect_on_screen("miss", "--inject missed-flip@50%", &[[200, 24, 24]]);
}

fn generated_frames_are_blends() {
    // Half way between the bar and the background.
    expect_on_screen("blend", "--pacer framegen --cpu 100ms", &[[128, 130, 134]]);
}
