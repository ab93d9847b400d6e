//! Ways for a test app to lose time.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use ash::vk;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::time::{ClockId, clock_gettime};

use crate::client::{Gpu, MS, ffi, now};

fn repeat_for(nanos: u64, mut action: impl FnMut()) {
    let end = now() + nanos;
    while now() < end {
        action();
    }
}

/// Uses that much CPU time, however long that takes.
#[inline(never)]
pub fn compute(nanos: u64) {
    let cpu_time = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let end = cpu_time() + Duration::from_nanos(nanos);
    while cpu_time() < end {
        // Arithmetic is quicker to emulate than system calls.
        let mut sum = 0u32;
        while sum < 2_000 {
            sum = std::hint::black_box(sum) + 1;
        }
    }
}

pub fn sleep(nanos: u64) {
    thread::sleep(Duration::from_nanos(nanos));
}

pub fn join_sleeping_thread(nanos: u64) {
    thread::spawn(move || sleep(nanos)).join().unwrap();
}

/// Waits as a toolkit does when it has nothing to draw.
pub fn wait_for_events(nanos: u64) {
    let source = eventfd(0, EventfdFlags::CLOEXEC).unwrap();
    let timeout = Timespec::try_from(Duration::from_nanos(nanos)).unwrap();
    poll(&mut [PollFd::new(&source, PollFlags::IN)], Some(&timeout)).unwrap();
}

pub fn read_cached_file(nanos: u64) {
    let file = tempfile::tempfile().unwrap();
    let mut buffer = vec![1; 1 << 18];
    file.write_all_at(&buffer, 0).unwrap();
    repeat_for(nanos, || file.read_exact_at(&mut buffer, 0).unwrap());
}

/// Computes for a fifth of the time, on a CPU that four other threads want too. The machine must have only that one.
pub fn share_the_cpu(nanos: u64) {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    compute(MS / 10);
                }
            });
        }
        compute(nanos / 5);
        is_done.store(true, Ordering::Relaxed);
    });
}

/// The header and body of a compute shader called `main` that does nothing.
#[rustfmt::skip]
const EMPTY_SHADER: [u32; 35] = [
    0x0723_0203, 0x1_0000, 0, 5, 0, // SPIR-V 1.0, with ids below 5
    0x2_0011, 1, 0x3_000e, 0, 1, // OpCapability Shader; OpMemoryModel Logical GLSL450
    0x5_000f, 5, 3, 0x6e69_616d, 0, // OpEntryPoint GLCompute %3 "main"
    0x6_0010, 3, 17, 1, 1, 1, // OpExecutionMode %3 LocalSize 1 1 1
    0x2_0013, 1, 0x3_0021, 2, 1, // %1 = OpTypeVoid; %2 = OpTypeFunction %1
    0x5_0036, 1, 3, 0, 2, 0x2_00f8, 4, // %3 = OpFunction %1 None %2; %4 = OpLabel
    0x1_00fd, 0x1_0038, // OpReturn; OpFunctionEnd
];

pub fn create_pipelines(device: &ash::Device, nanos: u64) {
    let layout = ffi!(device.create_pipeline_layout(&Default::default(), None)).unwrap();
    let module_info = vk::ShaderModuleCreateInfo::default().code(&EMPTY_SHADER);
    let module = ffi!(device.create_shader_module(&module_info, None)).unwrap();
    let stage = vk::PipelineShaderStageCreateInfo::default()
        .stage(vk::ShaderStageFlags::COMPUTE)
        .module(module)
        .name(c"main");
    let infos = [vk::ComputePipelineCreateInfo::default().layout(layout).stage(stage); 8];
    repeat_for(nanos, || {
        for pipeline in
            ffi!(device.create_compute_pipelines(vk::PipelineCache::null(), &infos, None)).unwrap()
        {
            ffi!(device.destroy_pipeline(pipeline, None));
        }
    });
    ffi!(device.destroy_shader_module(module, None));
    ffi!(device.destroy_pipeline_layout(layout, None));
}

pub fn allocate(gpu: &Gpu, nanos: u64) {
    let info = vk::MemoryAllocateInfo::default().allocation_size(64 << 20);
    repeat_for(nanos, || {
        let memory = ffi!(gpu.device.allocate_memory(&info, None)).unwrap();
        ffi!(gpu.device.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default())).unwrap();
        ffi!(gpu.device.unmap_memory(memory));
        ffi!(gpu.device.free_memory(memory, None));
    });
}

pub fn wait_for_fence(gpu: &Gpu, nanos: u64) {
    let fence = gpu.create_fence();
    assert_eq!(ffi!(gpu.device.wait_for_fences(&[fence], true, nanos)), Err(vk::Result::TIMEOUT));
    ffi!(gpu.device.destroy_fence(fence, None));
}
