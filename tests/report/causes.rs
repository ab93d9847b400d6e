//! Checks the reported causes against injected faults.
//!
//! Which frame a fault affected, and whether it made that frame late, is worked out here from the recording's raw
//! times and the app's known rate, independently of the analysis under test.

use std::collections::BTreeMap;
use std::path::Path;

use flipscope::record::{Entry, Fault, Frame};
use tempfile::TempDir;

use super::support::Recording;
use super::{csv_rows, stdout};

const LIGHT_LOAD: &str = "--cpu 3ms --gpu 4ms --cpu-jitter 1ms --gpu-jitter 1ms";

/// Options, and the longest that a frame stays on screen in a clean run, in milliseconds.
const SETUPS: [(&str, f64); 14] = [
    ("--images 2", 16.7),
    ("--images 3", 16.7),
    ("--images 3 --mode 100", 10.0),
    ("--pacer waitable", 16.7),
    ("--pacer low-latency --margin 3ms", 16.7),
    ("--pacer locked --interval 1 --images 2", 16.7),
    ("--pacer locked --images 2", 33.4),
    ("--pacer video --images 2", 50.0),
    ("--present-mode mailbox", 16.7),
    ("--vrr 10-100 --images 2", 10.0),
    ("--arr 120/60 --images 2", 16.7),
    ("--arr 180/60 --pacer locked --interval 4 --images 2", 22.3),
    ("--arr 240/120 --pacer locked --interval 3 --images 2", 12.5),
    ("--arr 120/60 --present-mode mailbox", 16.7),
];

fn cause_of(fault: &Fault) -> &'static str {
    match fault.kind.as_str() {
        "slow-cpu" => "app_late",
        "slow-gpu" => "gpu_late",
        "past-target" => "target_passed",
        "late-wake" => "wake_late",
        "slow-compose" => "compose_late",
        "missed-flip" => "flip_late",
        "late-feedback" => "feedback_late",
        "rate" => "clock_changed",
        other => panic!("an unknown fault, {other}"),
    }
}

/// The index in `shown` of the first frame that the fault could delay.
fn first_affected(fault: &Fault, shown: &[Frame]) -> usize {
    match cause_of(fault) {
        "app_late" | "gpu_late" | "target_passed" => {
            shown.partition_point(|frame| frame.present < Some(fault.time))
        }
        "feedback_late" => shown.partition_point(|frame| frame.submit <= Some(fault.time)),
        _ => shown.partition_point(|frame| frame.submit < Some(fault.time)),
    }
}

/// How well the reported causes match the injected faults, over one or more recordings.
#[derive(Debug, Default)]
pub struct CauseScore {
    /// The faults that made their frame late, by the cause that they should get.
    by_cause: BTreeMap<&'static str, FaultCount>,
    /// Frames that a fault made late, but that got another cause or none.
    wrong: Vec<String>,
    /// Frames that got a cause without a fault, apart from the knock-on causes that follow a miss.
    false_positives: Vec<String>,
}

#[derive(Debug, Default)]
struct FaultCount {
    total: u32,
    identified: u32,
}

impl CauseScore {
    pub fn add(&mut self, path: &Path, longest_hold_ms: f64, name: &str) {
        let recording = Recording::read(path);
        let (shown, causes): (Vec<Frame>, Vec<String>) = recording
            .frames()
            .zip(csv_rows(path))
            .filter(|(frame, _)| frame.flip.is_some())
            .map(|(frame, row)| (*frame, row["Cause"].clone()))
            .unzip();
        let mut faults_by_frame: BTreeMap<usize, Vec<&'static str>> = BTreeMap::new();
        for entry in &recording.entries {
            if let Entry::Fault(fault) = entry {
                faults_by_frame.entry(first_affected(fault, &shown)).or_default().push(cause_of(fault));
            }
        }
        // The first frames are skipped, as an app without targets has no established cadence to miss yet.
        for index in 10..shown.len() {
            let frame = &shown[index];
            let found = causes[index].as_str();
            let held = (frame.flip.unwrap() - shown[index - 1].flip.unwrap()).as_millis_f64();
            let is_late =
                frame.target_msc.map_or(held > longest_hold_ms + 5.0, |target| frame.msc > Some(target));
            let note = |expected| {
                format!("{name}: frame {} got {found}, but its faults were {expected:?}", frame.index)
            };
            let knock_on = ["queued", "target_passed"].contains(&found) && causes[index - 1] != "NA";
            match faults_by_frame.get(&index) {
                Some(expected) if is_late => {
                    // A frame has one cause, so with two faults on it either is right.
                    let count = self.by_cause.entry(expected[0]).or_default();
                    count.total += 1;
                    if expected.contains(&found) {
                        count.identified += 1;
                    } else {
                        self.wrong.push(note(expected.clone()));
                    }
                }
                _ if found == "NA" || knock_on => {}
                // A delayed frame that is still on time can make one of the next two late.
                _ if faults_by_frame
                    .range(index - 2..=index)
                    .any(|(_, expected)| expected.contains(&found)) => {}
                _ => self.false_positives.push(note(Vec::new())),
            }
        }
    }

    pub fn check(&self, min_faults: u32) {
        let total: u32 = self.by_cause.values().map(|count| count.total).sum();
        let identified: u32 = self.by_cause.values().map(|count| count.identified).sum();
        let false_positives = self.false_positives.len();
        println!(
            "{identified} of {total} identified, {false_positives} false positives: {:?}",
            self.by_cause
        );
        assert!(total >= min_faults && identified * 100 >= total * 99, "{self:#?}");
        assert!(false_positives * 200 <= total as usize, "{self:#?}");
    }
}

fn simulate(folder: &Path, options: &str) -> serde_json::Value {
    let command = format!("sim --force -o run.jsonl --format json {options}");
    let summary = stdout(folder, &command.split_whitespace().collect::<Vec<_>>());
    serde_json::from_str::<serde_json::Value>(&summary).unwrap()["surfaces"][0].take()
}

#[test]
fn injected_faults_get_the_right_cause() {
    let folder = TempDir::new().unwrap();
    let mut score = CauseScore::default();
    for (seed, (setup, hold)) in SETUPS.into_iter().enumerate() {
        let mut faults = "slow-cpu=55ms@1.5%,slow-gpu=55ms@1.5%,late-wake=22ms@1.5%,slow-compose=22ms@1.5%,\
                          missed-flip@1.5%,late-feedback=22ms@1.5%"
            .to_owned();
        if setup.contains("locked") {
            faults += ",past-target@2%";
        }
        simulate(
            folder.path(),
            &format!("{LIGHT_LOAD} {setup} --frames 1700 --seed {seed} --inject {faults}"),
        );
        score.add(&folder.path().join("run.jsonl"), hold, setup);
    }
    score.check(1_000);
    assert!(
        score.by_cause.len() == 7 && score.by_cause.values().all(|count| count.total >= 40),
        "{score:#?}"
    );
}

#[test]
fn a_clean_run_gets_no_cause() {
    let folder = TempDir::new().unwrap();
    let more = [
        "--pacer adaptive",
        "--pacer framegen",
        "--async-acquire",
        "--present-mode immediate",
        "--present-mode fifo-relaxed",
        "--present-mode fifo-latest-ready --pacer locked",
        "--pacer locked --inject drift=500ppm,jitter=200us",
        "--vrr 20-144 --pacer video",
    ];
    let light =
        SETUPS.map(|(setup, _)| setup).into_iter().chain(more).map(|setup| format!("{LIGHT_LOAD} {setup}"));
    let slow = [
        "--cpu 20ms --images 2",
        "--cpu 41.667ms",
        "--cpu 11ms --arr 240/120",
        "--cpu 11ms --arr 240/120 --pacer waitable",
        "--cpu 41.667ms --mode 75",
        "--cpu 25ms --cpu-jitter 2ms --vrr 48-144",
    ];
    for options in light.chain(slow.map(str::to_owned)) {
        let mut summary = simulate(folder.path(), &format!("{options} --frames 400"));
        let causes = summary["causes"].as_object_mut().unwrap();
        assert_eq!(causes.remove("replaced").is_some(), options.contains("mailbox"), "{options}");
        assert!(causes.is_empty(), "{options}: {causes:?}");
    }
}

#[test]
fn a_steady_overload_or_a_changed_display_gets_its_cause() {
    let folder = TempDir::new().unwrap();
    let cases = [
        ("--cpu 20ms --gpu 2ms", "app_late"),
        ("--cpu 2ms --gpu 20ms", "gpu_late"),
        ("--cpu 2ms --gpu 20ms --present-mode mailbox", "gpu_late"),
        ("--cpu 15ms --cpu-jitter 4ms --gpu 1ms --images 2", "app_late"),
        ("--cpu 1ms --gpu 15ms --gpu-jitter 4ms --images 2", "gpu_late"),
        ("--cpu 9ms --arr 240/120", "app_late"),
        ("--cpu 1ms --gpu 9ms --arr 240/120", "gpu_late"),
        ("--compose 20ms", "compose_late"),
        ("--pacer video --vrr 48-144", "display_repeat"),
        ("--present-mode mailbox --cpu 3ms --gpu 3ms --inject rate=50@1005ms", "clock_changed"),
    ];
    for (options, cause) in cases {
        let summary = simulate(folder.path(), &format!("{options} --frames 400"));
        let causes = summary["causes"].as_object().unwrap().keys().filter(|&name| name != "replaced");
        assert_eq!(causes.collect::<Vec<_>>(), [cause], "{options}");
    }
}

#[test]
fn amounts_are_those_injected() {
    let folder = TempDir::new().unwrap();
    // A frame's 7 ms and 20 more overrun a refresh by 10.3, and the deadline is up to 1.1 ms before the vblank.
    let cases = [
        ("slow-cpu=20ms", "app_late", 10.3..11.5),
        ("slow-gpu=20ms", "gpu_late", 10.3..11.5),
        ("late-wake=13ms", "wake_late", 12.9..13.1),
        ("slow-compose=14ms", "compose_late", 13.9..14.1),
        ("late-feedback=15ms", "feedback_late", 14.9..15.1),
        ("missed-flip", "flip_late", 16.6..16.7),
    ];
    for (fault, cause, range) in cases {
        let summary = simulate(
            folder.path(),
            &format!("--cpu 3ms --gpu 4ms --images 2 --frames 400 --inject {fault}@3%"),
        );
        let amount = summary["cause_amounts_ms"][cause]["p50"].as_f64().unwrap();
        assert!(range.contains(&amount), "{fault}: {amount}");
    }
}

#[test]
fn under_adaptive_refresh_lateness_and_cadence_are_in_ticks() {
    let folder = TempDir::new().unwrap();
    for load in ["--cpu-spike 3ms@2%", "--pacer locked --cpu-spike 3ms@2%", "--inject missed-flip@2%"] {
        let summary = simulate(
            folder.path(),
            &format!("--arr 240/120 --images 2 --cpu 6ms --frames 1001 --seed 2 {load}"),
        );
        let late = summary["late"].as_u64().unwrap();
        assert!(
            late > 10 && summary["cadence"]["3"] == late && summary["cadence"]["2"] == 1_000 - late,
            "{summary}"
        );
        let worst = summary["worst"][0]["late_ms"].as_f64().unwrap();
        assert!((worst - 1e3 / 240.0).abs() < 0.001, "{load}: {worst}");
    }
    let overloaded = simulate(folder.path(), "--arr 240/120 --cpu 9ms");
    assert!(overloaded["advice"][0].as_str().unwrap().contains("every 3 ticks"), "{overloaded}");
    let slow = simulate(folder.path(), "--arr 480/120 --pacer video --frames 100");
    assert!(slow["cadence"]["20"].as_u64() >= Some(98), "{slow}");
}

#[test]
fn following_the_advice_saves_what_it_says() {
    let folder = TempDir::new().unwrap();
    let [three, two] =
        [3, 2].map(|images| simulate(folder.path(), &format!("{LIGHT_LOAD} --frames 300 --images {images}")));
    assert!(three["advice"][0].as_str().unwrap().contains("2 images would save 16.7 ms"), "{three}");
    let saved = three["latency_ms"]["p50"].as_f64().unwrap() - two["latency_ms"]["p50"].as_f64().unwrap();
    assert!((saved - 16.7).abs() < 0.1 && two["fps"] == three["fps"]);
    // Here two images would halve the rate.
    let heavy = simulate(folder.path(), "--cpu 10ms --gpu 12ms --frames 300");
    assert!(!heavy["advice"].to_string().contains("images"), "{heavy}");
}
