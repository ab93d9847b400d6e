//! Tests the simulator's command line. The pacing strategies themselves are tested in src/sim.

use std::fs;

use flipscope::record::{Entry, Source};

use crate::{TestDir, assert_one_line_error, figure};

/// A simulation that has jitter, steps, spikes and injected faults.
const NOISY_SIM: &str = "sim --frames 400 --pacer adaptive --cpu 9ms --cpu-jitter 3ms --cpu-step 20ms@2s,9ms@4s \
    --gpu 5ms --gpu-spike 20ms@2% --inject missed-flip,slow-cpu=9ms";

#[test]
fn the_same_seed_gives_the_same_recording() {
    let dir = TestDir::new();
    let [first, same_seed, other_seed] = [("a", 7), ("b", 7), ("c", 8)].map(|(name, seed)| {
        dir.stdout(&format!("{NOISY_SIM} --seed {seed} -o {name}"));
        dir.recording(name)
    });
    assert!(first.entries == same_seed.entries);
    assert!(!first.frames().eq(other_seed.frames()));
    assert_eq!((first.header().backend.as_str(), first.header().timestamps), ("sim", Source::Simulated));
    assert_eq!(first.frames().count(), 400);
    assert!(matches!(first.entries.last(), Some(Entry::End(_))));
}

#[test]
fn the_settings_in_a_report_reproduce_it() {
    let dir = TestDir::new();
    let summary =
        dir.json(&format!("{NOISY_SIM} --seed 3 --early-input --async-acquire --feedback-delay 40ms"));
    let settings = summary["recording"]["settings"].as_object().unwrap();
    let flags = settings.iter().map(|(name, value)| format!("--{name}={} ", value.as_str().unwrap()));
    // A switch takes no value.
    let flags = flags.collect::<String>().replace("=true", "");
    assert_eq!(dir.json(&format!("sim {flags}")), summary);
}

#[test]
fn a_sweep_marks_the_best_trade_offs() {
    const SWEEP: &str = "sim --images 2,3 --in-flight 1,2 --max-frame-latency 1,2,4 --cpu 10ms --gpu 12ms";
    let dir = TestDir::new();
    let sweep = dir.json(SWEEP)["sweep"].take();
    let rows = sweep.as_array().unwrap();
    let best = rows.iter().filter(|row| row["best"] == true).map(|row| {
        let settings =
            ["images", "in-flight", "max-frame-latency"].map(|name| row["settings"][name].as_str().unwrap());
        (settings.join(" "), figure(row, "fps").round())
    });
    // The first has slightly less latency at a lower, uneven rate. The second is the cheapest with the full rate.
    assert_eq!(best.collect::<Vec<_>>(), [("3 1 2".to_owned(), 45.0), ("3 2 2".to_owned(), 60.0)]);
    assert_eq!(rows.len(), 12);
    assert_eq!(dir.stdout(SWEEP).lines().filter(|line| line.ends_with('*')).count(), 2);

    let loads = dir.stdout("sim --cpu 2ms,20ms --images 2,4");
    assert_eq!(
        loads.lines().filter(|line| line.contains("20ms") && line.ends_with('*')).count(),
        2,
        "{loads}"
    );
}

#[test]
fn a_sweep_shows_where_generation_stops_paying() {
    const SWEEP: &str =
        "sim --pacer none,framegen --gpu 16ms --ui-gpu 1ms --generate-gpu 2ms,14ms,16ms --vrr 10-240";
    let dir = TestDir::new();
    let sweep = dir.json(SWEEP)["sweep"].take();
    let rows = sweep.as_array().unwrap().iter();
    let results = rows
        .map(|row| (figure(row, "fps").round(), figure(row, "application_fps").round(), row["best"] == true));
    assert_eq!(
        Vec::from_iter(results),
        [(59.0, 59.0, true), (100.0, 50.0, true), (62.0, 31.0, true), (59.0, 29.0, false)]
    );
    assert!(dir.stdout(SWEEP).contains("real fps") && !dir.stdout("sim --images 2,3").contains("real fps"));
}

#[test]
fn following_the_advice_on_generation_that_fills_the_display_cuts_the_latency() {
    let [many, fewer, limited] =
        ["--cpu 12ms --generate 3", "--cpu 12ms --generate 1", "--cpu 33.5ms --generate 3"]
            .map(|load| TestDir::new().surface_summary(&format!("sim --pacer framegen --mode 120 {load}")));
    assert!(many["advice"][0].as_str().unwrap().contains("holds real frames to 30 fps"), "{many}");
    for better in [&fewer, &limited] {
        assert!(figure(better, "latency_ms.p50") < figure(&many, "latency_ms.p50") * 0.6, "{better}");
    }
    assert!(!limited["advice"].to_string().contains("holds real frames"), "{limited}");
}

#[test]
fn fail_on_sets_the_exit_status() {
    let status =
        |cpu| TestDir::new().run(&format!("sim --frames 100 --cpu {cpu} --fail-on fps<59")).status.code();
    assert_eq!([status("5ms"), status("20ms")], [Some(0), Some(1)]);
}

#[test]
fn impossible_settings_get_one_clear_line() {
    let dir = TestDir::new();
    fs::write(dir.path().join("existing"), "existing content").unwrap();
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
        ("--arr 240", "such as 240/120"),
        ("--arr 240/100", "a whole number"),
        ("--arr 240/120 --mode 60", "--arr sets the rate"),
        ("--arr 240/120 --vrr 48-144", "--vrr"),
        ("--frames 0", "--frames"),
        ("--pacer smooth", "low-latency"),
        ("--interval 3", "needs --pacer locked"),
        ("--pacer framegen --async-acquire", "leave out --async-acquire"),
        ("--pacer framegen --generate 0", "from 1 to 3"),
        ("--pacer framegen --generate 4", "from 1 to 3"),
        ("--generate 2", "--generate needs --pacer framegen"),
        ("--generate-gpu 2ms", "--generate-gpu needs --pacer framegen"),
        ("--ui-gpu -1ms", "cannot be negative"),
        ("--latch-early 5ms --present-mode immediate", "cannot tear"),
        ("--images 2,3 -o new", "one set-up"),
        ("-o existing", "--force"),
        ("-o no/such/folder", "no/such/folder"),
    ] {
        assert_one_line_error(&dir.run(&format!("sim {options}")), cause);
    }
    assert_eq!(fs::read_to_string(dir.path().join("existing")).unwrap(), "existing content");
    assert_eq!(dir.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_report_of_the_recording_is_what_the_simulator_printed() {
    let dir = TestDir::new();
    assert_eq!(dir.json(&format!("{NOISY_SIM} -o noisy")), dir.json("report noisy"));
    for format in ["html", "csv", "perfetto"] {
        dir.stdout(&format!("report noisy --format {format} -o {format}"));
        assert!(fs::metadata(dir.path().join(format)).unwrap().len() > 10_000, "{format}");
    }
}

#[test]
fn a_replayed_load_gives_the_same_frames_and_can_run_with_other_settings() {
    let dir = TestDir::new();
    dir.stdout("sim --frames 500 --cpu 8ms --cpu-jitter 4ms --gpu 9ms --gpu-spike 30ms@3% -o game");
    dir.stdout("sim --replay game --seed 9 -o replayed");
    let [game, replayed] = ["game", "replayed"].map(|name| dir.recording(name));
    assert!(game.frames().eq(replayed.frames()));
    assert!(figure(&dir.surface_summary("sim --replay game --images 2"), "fps") < 45.0);

    // A recording made without the layer has no present times.
    let text = fs::read_to_string(dir.path().join("game")).unwrap();
    fs::write(dir.path().join("no-layer"), text.replace("\"present\":", "\"other\":")).unwrap();
    assert_one_line_error(&dir.run("sim --replay no-layer"), "record a Vulkan app");
    dir.stdout("sim --pacer framegen --frames 20 -o generated");
    assert_one_line_error(&dir.run("sim --replay generated"), "record with generation off");
    assert_one_line_error(&dir.run("sim --replay absent"), "cannot open absent");
    assert_one_line_error(&dir.run("sim --replay game --cpu 1ms"), "--cpu");
}
