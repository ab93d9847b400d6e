//! Measures the time and memory that `flipscope report` takes for one hour of frames at 240 Hz, and for ten.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Instant;

use flipscope::record::{CallKind, Calls, Entry, GpuWork, Reader};

const FRAMES_PER_HOUR: u64 = 864_000;
const MAX_SECONDS: f64 = 1.0;
/// The evidence triples the number of lines.
const MAX_SECONDS_WITH_EVIDENCE: f64 = 2.0;
const MAX_COMPRESSED_BYTES_PER_FRAME: f64 = 60.0;
const MAX_MEGABYTES: f64 = 200.0;
/// How many times longer ten hours may take than one.
const MAX_GROWTH: f64 = 12.0;
const PID: u32 = 4_000;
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

/// Copies a simulated recording, and adds what the layer and `--gpu-time` record for each frame of an app that waits
/// for a fence in each.
fn add_evidence(simulated: &Path, path: &Path) -> std::io::Result<()> {
    let mut output = BufWriter::new(File::create(path)?);
    let reader = Reader::open(simulated).expect("the recording opens");
    Entry::Header(reader.header().clone()).write_line(&mut output)?;
    for mut entry in reader.map(|entry| entry.expect("the recording is whole")) {
        if let Entry::Surface(surface) = &mut entry {
            surface.pid = Some(PID);
        } else if let Entry::Frame(frame) = &mut entry {
            let work = frame.presented() - frame.start();
            (frame.thread, frame.swapchain) = (Some(PID), Some(0x5555_5555_5555));
            (frame.cpu_start, frame.first_submit) = (frame.acquire_begin, frame.present);
            (frame.cpu_time, frame.runqueue_time) = (Some(work * 3 / 4), Some(work / 100));
            let mut calls = Calls::default();
            (calls.pid, calls.thread, calls.kind) = (PID, PID, CallKind::GpuWait);
            (calls.begin, calls.end, calls.busy) = (frame.start(), frame.start() + work / 5, work / 5);
            let mut gpu = GpuWork::default();
            (gpu.surface, gpu.present, gpu.begin) = (frame.surface, frame.presented(), frame.present);
            (gpu.duration, gpu.busy) = (work, work);
            Entry::Calls(calls).write_line(&mut output)?;
            Entry::GpuWork(gpu).write_line(&mut output)?;
        }
        entry.write_line(&mut output)?;
    }
    output.into_inner()?.sync_all()
}

/// Waits for `child`, and returns its peak resident memory in megabytes.
fn peak_memory(child: Child) -> f64 {
    let mut status = 0;
    let mut usage = std::mem::MaybeUninit::<libc::rusage>::zeroed();
    // SAFETY: both pointers are valid, and all zeroes are a valid `rusage`.
    let usage = unsafe {
        libc::wait4(child.id() as _, &mut status, 0, usage.as_mut_ptr());
        usage.assume_init()
    };
    assert!(status == 0 && usage.ru_maxrss > 0, "the report failed");
    usage.ru_maxrss as f64 * 1_024.0 / 1e6
}

struct Cost {
    seconds: f64,
    megabytes: f64,
}

/// Runs a report on a recording of `frames` frames.
fn measure(recording: &Path, frames: u64, format: &str, output: &Path) -> Cost {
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
    Cost { seconds, megabytes }
}

/// The seconds that it takes to copy the file line by line, which is a lower bound for any reader.
fn baseline(recording: &Path) -> std::io::Result<f64> {
    let began = Instant::now();
    let mut sink = BufWriter::new(std::io::sink());
    BufReader::new(File::open(recording)?).lines().try_for_each(|line| sink.write_all(line?.as_bytes()))?;
    Ok(began.elapsed().as_secs_f64())
}

fn main() -> std::io::Result<ExitCode> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let [recording, compressed, long, page] =
        ["hour.jsonl", "hour.jsonl.zst", "long.jsonl", "run.html"].map(|name| folder.path().join(name));
    let dev_null = Path::new("/dev/null");

    simulate(FRAMES_PER_HOUR, &recording);
    println!("{:>26}{:>7.2} s", "only reading its lines", baseline(&recording)?);
    for format in ["csv", "perfetto"] {
        measure(&recording, FRAMES_PER_HOUR, format, dev_null);
    }

    simulate(FRAMES_PER_HOUR, &compressed);
    let [plain_bytes, compressed_bytes] = [recording.metadata()?, compressed.metadata()?]
        .map(|file| file.len() as f64 / FRAMES_PER_HOUR as f64);
    println!(
        "Compressed from {plain_bytes:.0} to {compressed_bytes:.1} bytes a frame, of {MAX_COMPRESSED_BYTES_PER_FRAME}:"
    );
    measure(&compressed, FRAMES_PER_HOUR, "text", dev_null);

    add_evidence(&recording, &long)?;
    println!("With the layer's evidence:");
    let with_evidence = [(); 3].map(|()| measure(&long, FRAMES_PER_HOUR, "text", dev_null).seconds);
    let with_evidence = with_evidence.into_iter().fold(f64::INFINITY, f64::min);

    simulate(1_000_000, &long);
    measure(&long, 1_000_000, "html", &page);
    print!("The page has {:.1} MB and ", page.metadata()?.len() as f64 / 1e6);
    std::io::stdout().flush()?;
    let browser = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/outside/run"))
        .arg("time")
        .arg(&page)
        .status()?;

    simulate(FRAMES_PER_HOUR * 10, &long);
    // The sizes alternate because a shared machine's speed drifts, and the fastest run counts because noise only
    // adds time.
    let rounds = [(); 3].map(|()| {
        [
            measure(&recording, FRAMES_PER_HOUR, "text", dev_null),
            measure(&long, FRAMES_PER_HOUR * 10, "text", dev_null),
        ]
    });
    let fastest = |size: usize| rounds.iter().map(|round| round[size].seconds).fold(f64::INFINITY, f64::min);
    let seconds = fastest(0);
    let growth = fastest(1) / seconds;
    let megabytes = rounds.as_flattened().iter().map(|run| run.megabytes).fold(0.0, f64::max);
    println!(
        "An hour takes {seconds:.2} s of {MAX_SECONDS}, or {with_evidence:.2} s of {MAX_SECONDS_WITH_EVIDENCE} with the layer's evidence, \
         and {megabytes:.1} MB of {MAX_MEGABYTES}; ten take {growth:.1} times as long, of {MAX_GROWTH}."
    );
    let within_limits = seconds <= MAX_SECONDS
        && with_evidence <= MAX_SECONDS_WITH_EVIDENCE
        && megabytes <= MAX_MEGABYTES
        && growth <= MAX_GROWTH
        && compressed_bytes <= MAX_COMPRESSED_BYTES_PER_FRAME;
    Ok(ExitCode::from(u8::from(!within_limits || !browser.success())))
}
