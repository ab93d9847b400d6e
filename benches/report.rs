//! The time and memory that `flipscope report` takes for an hour at 240 Hz, and for ten.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Instant;

const HOUR: u64 = 864_000;
const MOST_SECONDS: f64 = 5.0;
const MOST_MEGABYTES: f64 = 200.0;
const MOST_GROWTH: f64 = 12.0;
const LOAD: &str = "--mode 240 --pacer locked --interval 1 --cpu 1.5ms --cpu-jitter 1ms --gpu 2ms --gpu-jitter 1ms \
                    --inject slow-cpu=9ms@0.05%,slow-gpu=9ms@0.05%,missed-flip@0.05%";

fn flipscope() -> Command {
    Command::new(env!("CARGO_BIN_EXE_flipscope"))
}

fn simulate(frames: u64, path: &Path) {
    let mut command = flipscope();
    command
        .args(["sim", "--force", "--frames", &frames.to_string(), "-o"])
        .arg(path)
        .args(LOAD.split_whitespace());
    assert!(
        command.stdout(Stdio::null()).stderr(Stdio::null()).status().expect("flipscope starts").success()
    );
    // Otherwise the kernel would write it out while the report is timed.
    File::open(path).and_then(|file| file.sync_all()).expect("the recording reaches the disk");
}

/// Waits for `child`, and returns its peak resident memory in megabytes.
fn peak_memory(child: Child) -> f64 {
    let (mut status, mut usage) = (0, std::mem::MaybeUninit::<libc::rusage>::zeroed());
    // SAFETY: both pointers are valid, and all zeroes are a valid `rusage`.
    let usage = unsafe {
        libc::wait4(child.id() as _, &mut status, 0, usage.as_mut_ptr());
        usage.assume_init()
    };
    assert!(status == 0 && usage.ru_maxrss > 0, "the report failed");
    usage.ru_maxrss as f64 * 1_024.0 / 1e6
}

/// The seconds and megabytes of a report on `frames` frames.
fn measure(recording: &Path, frames: u64, format: &str, output: &Path) -> (f64, f64) {
    let mut command = flipscope();
    command.arg("report").arg(recording).args([
        "--format",
        format,
        "--fail-on",
        &format!("frames!={frames}"),
        "-o",
    ]);
    let began = Instant::now();
    let megabytes = peak_memory(command.arg(output).spawn().expect("flipscope starts"));
    let seconds = began.elapsed().as_secs_f64();
    println!("{frames:>9} frames as {format:<9}{seconds:>7.2} s{megabytes:>7.1} MB");
    (seconds, megabytes)
}

/// The same file copied line by line, which is the least that any reader has to do.
fn baseline(recording: &Path) -> std::io::Result<f64> {
    let (began, mut sink) = (Instant::now(), BufWriter::new(std::io::sink()));
    BufReader::new(File::open(recording)?).lines().try_for_each(|line| sink.write_all(line?.as_bytes()))?;
    Ok(began.elapsed().as_secs_f64())
}

fn main() -> std::io::Result<ExitCode> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let [recording, long, page] =
        ["hour.jsonl", "long.jsonl", "run.html"].map(|name| folder.path().join(name));
    let nowhere = Path::new("/dev/null");

    simulate(HOUR, &recording);
    println!("{:>26}{:>7.2} s", "only reading its lines", baseline(&recording)?);
    for format in ["csv", "perfetto"] {
        measure(&recording, HOUR, format, nowhere);
    }

    simulate(1_000_000, &long);
    measure(&long, 1_000_000, "html", &page);
    print!("The page has {:.1} MB and ", page.metadata()?.len() as f64 / 1e6);
    std::io::stdout().flush()?;
    let browser = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/outside/run"))
        .arg("time")
        .arg(&page)
        .status()?;

    simulate(HOUR * 10, &long);
    // In turns, and the fastest of each: a shared machine's speed drifts, and noise only ever adds time.
    let turns = [(); 3]
        .map(|()| [measure(&recording, HOUR, "text", nowhere), measure(&long, HOUR * 10, "text", nowhere)]);
    let fastest = |size: usize| turns.iter().map(|turn| turn[size].0).fold(f64::INFINITY, f64::min);
    let (seconds, growth) = (fastest(0), fastest(1) / fastest(0));
    let megabytes = turns.as_flattened().iter().map(|run| run.1).fold(0.0, f64::max);
    println!(
        "An hour takes {seconds:.2} s of the {MOST_SECONDS} allowed and {megabytes:.1} MB of {MOST_MEGABYTES}; \
         ten take {growth:.1} times as long, of {MOST_GROWTH}."
    );
    let met = seconds <= MOST_SECONDS && megabytes <= MOST_MEGABYTES && growth <= MOST_GROWTH;
    Ok(ExitCode::from(u8::from(!met || !browser.success())))
}
