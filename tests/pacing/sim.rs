//! The simulator's command line. The strategies themselves are tested in src/sim.

use std::fs;

use flipscope::record::{Entry, Source};

use crate::support::Recording;
use crate::{Desk, assert_refused, figure};

const ROUGH: &str = "sim --frames 400 --pacer adaptive --cpu 9ms --cpu-jitter 3ms --cpu-step 20ms@2s,9ms@4s \
    --gpu 5ms --gpu-spike 20ms@2% --inject missed-flip,slow-cpu=9ms";

#[test]
fn a_seed_decides_the_whole_recording() {
    let desk = Desk::new();
    let [first, again, other] = [("a", 7), ("b", 7), ("c", 8)].map(|(name, seed)| {
        desk.text(&format!("{ROUGH} --seed {seed} -o {name}"));
        Recording::read(&desk.0.path().join(name))
    });
    assert!(first.entries == again.entries && !first.frames().eq(other.frames()));
    assert_eq!((first.header().backend.as_str(), first.header().timestamps), ("sim", Source::Simulated));
    assert_eq!(first.frames().count(), 400);
    assert!(matches!(first.entries.last(), Some(Entry::End(_))));
}

#[test]
fn the_settings_in_a_recording_give_it_again() {
    let desk = Desk::new();
    let summary = desk.json(&format!("{ROUGH} --seed 3 --early-input --async-acquire --feedback-delay 40ms"));
    let settings = summary["recording"]["settings"].as_object().unwrap();
    let flags = settings.iter().map(|(name, value)| format!("--{name}={} ", value.as_str().unwrap()));
    assert_eq!(desk.json(&format!("sim {}", flags.collect::<String>().replace("=true", ""))), summary);
}

#[test]
fn a_sweep_marks_the_best_trade_offs() {
    const SWEEP: &str = "sim --images 2,3 --in-flight 1,2 --max-frame-latency 1,2,4 --cpu 10ms --gpu 12ms";
    let desk = Desk::new();
    let sweep = desk.json(SWEEP)["sweep"].take();
    let rows = sweep.as_array().unwrap();
    let best = rows.iter().filter(|row| row["best"] == true).map(|row| {
        let settings =
            ["images", "in-flight", "max-frame-latency"].map(|name| row["settings"][name].as_str().unwrap());
        (settings.join(" "), figure(row, "fps").round())
    });
    // One is the cheapest way to full rate; the other gives up rate and smoothness for a little latency.
    assert_eq!(best.collect::<Vec<_>>(), [("3 1 2".to_owned(), 45.0), ("3 2 2".to_owned(), 60.0)]);
    assert_eq!(rows.len(), 12);
    assert_eq!(desk.text(SWEEP).lines().filter(|line| line.ends_with('*')).count(), 2);

    let loads = desk.text("sim --cpu 2ms,20ms --images 2,4");
    assert_eq!(
        loads.lines().filter(|line| line.contains("20ms") && line.ends_with('*')).count(),
        2,
        "{loads}"
    );
}

#[test]
fn a_gate_sets_the_exit_status() {
    let status =
        |cpu| Desk::new().run(&format!("sim --frames 100 --cpu {cpu} --fail-on fps<59")).status.code();
    assert_eq!([status("5ms"), status("20ms")], [Some(0), Some(1)]);
}

#[test]
fn impossible_settings_get_one_clear_line() {
    let desk = Desk::new();
    fs::write(desk.0.path().join("kept"), "precious").unwrap();
    for (options, cause) in [
        ("--images 1", "one image is always on the display"),
        ("--images 2,1", "from 2 to 16"),
        ("--in-flight 0", "from 1 to 16"),
        ("--max-frame-latency 0", "from 1 to 16"),
        ("--cpu -1ms", "cannot be negative"),
        ("--gpu=-1ms", "cannot be negative"),
        ("--cpu 10", "a number and a unit"),
        ("--cpu-step 5ms", "such as 25ms@2s"),
        ("--gpu-spike 5ms@200%", "0% to 100%"),
        ("--vrr 60-60", "the range is empty"),
        ("--vrr 48-144 --mode 60", "--vrr sets the rate"),
        ("--frames 0", "--frames"),
        ("--pacer smooth", "low-latency"),
        ("--interval 3", "needs --pacer locked"),
        ("--pacer framegen --async-acquire", "leave out --async-acquire"),
        ("--latch-early 5ms --present-mode immediate", "cannot tear"),
        ("--images 2,3 -o new", "one set-up"),
        ("-o kept", "--force"),
        ("-o no/such/folder", "no/such/folder"),
    ] {
        assert_refused(&desk.run(&format!("sim {options}")), cause);
    }
    assert_eq!(fs::read_to_string(desk.0.path().join("kept")).unwrap(), "precious");
    assert_eq!(desk.0.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_report_of_the_recording_is_what_the_simulator_printed() {
    let desk = Desk::new();
    assert_eq!(desk.json(&format!("{ROUGH} -o rough")), desk.json("report rough"));
    for format in ["html", "csv", "perfetto"] {
        desk.text(&format!("report rough --format {format} -o {format}"));
        assert!(fs::metadata(desk.0.path().join(format)).unwrap().len() > 10_000, "{format}");
    }
}

#[test]
fn a_replayed_load_gives_the_same_frames_and_answers_what_if() {
    let desk = Desk::new();
    desk.text("sim --frames 500 --cpu 8ms --cpu-jitter 4ms --gpu 9ms --gpu-spike 30ms@3% -o game");
    desk.text("sim --replay game --seed 9 -o again");
    let [game, again] = ["game", "again"].map(|name| Recording::read(&desk.0.path().join(name)));
    assert!(game.frames().eq(again.frames()));
    assert!(figure(&desk.surface("sim --replay game --images 2"), "fps") < 45.0);

    let text = fs::read_to_string(desk.0.path().join("game")).unwrap();
    fs::write(desk.0.path().join("no-layer"), text.replace("\"present\":", "\"other\":")).unwrap();
    assert_refused(&desk.run("sim --replay no-layer"), "record a Vulkan app");
    assert_refused(&desk.run("sim --replay absent"), "cannot open absent");
    assert_refused(&desk.run("sim --replay game --cpu 1ms"), "--cpu");
}
