//! Measures what it costs an app that flipscope collects evidence: the time added to each Vulkan call that is timed,
//! to draw calls and to a stall, and the samples that are taken while frames are on time.

#[path = "../tests/layer/client/mod.rs"]
pub mod client;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::env;
use std::ffi::CStr;
use std::process::{Command, ExitCode};

use ash::vk;
use client::{MS, PresentArgs, Swapchain, SwapchainOptions, ffi, now, with_swapchain};
use flipscope::record::Entry;
use serde::{Deserialize, Serialize};
use support::{Finished, Session, flipscope_path};

const CALLS: u32 = 20_000;
const ROUNDS: usize = 15;
const MAX_ADDED_NANOS: f64 = 1_000.0;
const STEADY_FRAMES: usize = 600;
/// Frames in which the app starts up, and may be late.
const WARM_UP_FRAMES: usize = 10;
/// The work of the stall, in steps of about a nanosecond.
const STALL_STEPS: u64 = 300_000_000;
/// Set in the app, which is this program started again.
const APP_VARIABLE: &str = "EVIDENCE_BENCH_APP";
const DRAW_COMMANDS: [&CStr; 5] =
    [c"vkCmdDraw", c"vkCmdDrawIndexed", c"vkCmdDrawIndirect", c"vkCmdDispatch", c"vkCmdBindPipeline"];

#[derive(Serialize, Deserialize)]
struct Measured {
    /// The nanoseconds of a wait for a signalled fence, and of mapping or unmapping memory.
    calls: [f64; 2],
    /// How many of `DRAW_COMMANDS` resolve to a function in the layer.
    hooked_draw_commands: usize,
    /// The share of the stalls in which the thread did not run.
    share_of_stall_lost: f64,
}

/// The median over several rounds, as the machine's speed varies.
fn nanos_per_call(call: impl Fn()) -> f64 {
    let mut rounds = [(); ROUNDS].map(|()| {
        let begin = now();
        (0..CALLS).for_each(|_| call());
        now() - begin
    });
    rounds.sort_unstable();
    rounds[ROUNDS / 2] as f64 / f64::from(CALLS)
}

fn is_in_layer(function: *const libc::c_void) -> bool {
    let mut info: libc::Dl_info = ffi!(std::mem::zeroed());
    assert_ne!(ffi!(libc::dladdr(function, &mut info)), 0);
    ffi!(CStr::from_ptr(info.dli_fname)).to_string_lossy().rsplit('/').next().unwrap().contains("flipscope")
}

fn cpu_time() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.tv_sec as u64 * 1_000 * MS + time.tv_nsec as u64
}

fn run_app(swapchain: &Swapchain) -> Measured {
    let frames = |count| (0..count).for_each(|_| swapchain.draw_and_present(PresentArgs::default()));
    frames(STEADY_FRAMES);
    let mut shares = [(); 5].map(|()| {
        let begin = [now(), cpu_time()];
        (0..STALL_STEPS).for_each(|step| _ = std::hint::black_box(step));
        let share = 1.0 - (cpu_time() - begin[1]) as f64 / (now() - begin[0]) as f64;
        frames(WARM_UP_FRAMES);
        share
    });
    shares.sort_by(f64::total_cmp);

    let device = &swapchain.gpu.device;
    let fence = ffi!(
        device.create_fence(&vk::FenceCreateInfo::default().flags(vk::FenceCreateFlags::SIGNALED), None)
    )
    .unwrap();
    let memory =
        ffi!(device.allocate_memory(&vk::MemoryAllocateInfo::default().allocation_size(4_096), None))
            .unwrap();
    let wait = nanos_per_call(|| ffi!(device.wait_for_fences(&[fence], true, 0)).unwrap());
    let map_and_unmap = nanos_per_call(|| {
        ffi!(device.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default())).unwrap();
        ffi!(device.unmap_memory(memory));
    });
    let is_hooked = |name: &CStr| is_in_layer(swapchain.gpu.proc_addr(name).unwrap());
    assert_eq!(is_hooked(c"vkWaitForFences"), env::var_os("FLIPSCOPE_NO_LAYER").is_none());
    Measured {
        calls: [wait, map_and_unmap / 2.0],
        hooked_draw_commands: DRAW_COMMANDS.into_iter().filter(|name| is_hooked(name)).count(),
        share_of_stall_lost: shares[shares.len() / 2],
    }
}

fn measure(has_layer: bool, options: &[&str]) -> (Measured, Finished) {
    let mut command = Command::new(flipscope_path());
    command.env(APP_VARIABLE, "1").envs((!has_layer).then_some(("FLIPSCOPE_NO_LAYER", "1")));
    let program = env::current_exe().unwrap();
    let arguments = [options, &["--mode", "320x240@60", "--", program.to_str().unwrap()]].concat();
    let finished = Session::start_with(command, "headless", &arguments).wait();
    let line = finished.output.lines().find(|line| line.starts_with('{'));
    (serde_json::from_str(line.unwrap_or_else(|| panic!("{}", finished.output))).unwrap(), finished)
}

/// The samples among the steady frames, other than while the machine happened to hold one up.
fn samples_while_on_time(finished: &Finished) -> usize {
    let frames: Vec<_> = finished.recording.frames().take(STEADY_FRAMES).skip(WARM_UP_FRAMES).collect();
    let on_time =
        frames.windows(2).filter(|pair| pair[1].commit - pair[0].commit <= pair[0].period.span() * 5 / 4);
    let is_on_time = |time| on_time.clone().any(|pair| (pair[0].commit..pair[1].commit).contains(&time));
    finished
        .recording
        .entries
        .iter()
        .filter(|entry| matches!(entry, Entry::Sample(sample) if is_on_time(sample.time)))
        .count()
}

fn main() -> ExitCode {
    if env::var_os(APP_VARIABLE).is_some() {
        println!(
            "{}",
            serde_json::to_string(&with_swapchain(&[], SwapchainOptions::fifo(3), run_app)).unwrap()
        );
        return ExitCode::SUCCESS;
    }
    let runs = [measure(false, &[]), measure(true, &[]), measure(true, &["--stacks"])];
    let [(without, _), (with, _), (with_stacks, _)] = &runs;
    println!("| Call | Without the layer, ns | With it, ns | Added, ns |\n|---|---|---|---|");
    let mut most_added = 0.0;
    for (index, name) in ["vkWaitForFences", "vkMapMemory or vkUnmapMemory"].into_iter().enumerate() {
        let [before, after] = [without.calls[index], with.calls[index]];
        println!("| {name} | {before:.0} | {after:.0} | {:.0} |", after - before);
        most_added = (after - before).max(most_added);
    }
    let samples: usize = runs.iter().map(|(_, finished)| samples_while_on_time(finished)).sum();
    println!(
        "\nA timed call takes at most {most_added:.0} ns longer; the limit is {MAX_ADDED_NANOS} ns.\n\
         Draw commands that pass through the layer: {} of {}.\n\
         Samples while frames were on time: {samples}.\n\
         A computing thread loses {:.1}% of a stall, and {:.1}% with --stacks.",
        with.hooked_draw_commands,
        DRAW_COMMANDS.len(),
        with.share_of_stall_lost * 100.0,
        with_stacks.share_of_stall_lost * 100.0
    );
    ExitCode::from(u8::from(most_added > MAX_ADDED_NANOS || with.hooked_draw_commands > 0 || samples > 0))
}
