//! Times the Vulkan commands that can hold up a frame. No command that records into a command buffer is among them.

use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::mem;
use std::sync::Mutex;

use ash::vk::{self, PFN_vkVoidFunction};

use super::objects::DeviceData;
use crate::layer::lock;
use crate::layer::logic::{CallKind, CallLog, CallRun};
use crate::sys::now;
use crate::timing::{Span, Time};

/// One log for the process, as a frame can wait for a thread that uses another device.
static LOG: Mutex<CallLog> = Mutex::new(CallLog::new());

thread_local! {
    // They have no destructors, which would keep the library from being unloaded.
    static THREAD_ID: Cell<u32> = const { Cell::new(0) };
    static TIME_IN_CALLS: Cell<Span> = const { Cell::new(Span::ZERO) };
}

/// The calling thread's id, without a system call after the first time.
pub fn thread_id() -> u32 {
    if THREAD_ID.get() == 0 {
        THREAD_ID.set(rustix::thread::gettid().as_raw_pid().unsigned_abs());
    }
    THREAD_ID.get()
}

/// All the time that the calling thread has spent in timed calls and in acquire.
pub fn time_in_calls() -> Span {
    TIME_IN_CALLS.get()
}

pub fn add_time_in_call(time: Span) {
    TIME_IN_CALLS.set(TIME_IN_CALLS.get() + time);
}

/// Counts the time until it is dropped as a call.
pub struct TimedCall(Time);

impl TimedCall {
    pub fn begin(kind: CallKind) -> Self {
        let begin = now();
        lock(&LOG).begin(thread_id(), kind, begin);
        Self(begin)
    }
}

impl Drop for TimedCall {
    fn drop(&mut self) {
        let end = now();
        lock(&LOG).end(thread_id(), end);
        add_time_in_call(end - self.0);
    }
}

/// The calls since the process's last present.
pub fn take_runs() -> Vec<CallRun> {
    lock(&LOG).take(now())
}

/// What a hook returns if the device is unknown, which valid usage rules out.
trait Failure {
    const VALUE: Self;
}

impl Failure for vk::Result {
    const VALUE: Self = Self::ERROR_DEVICE_LOST;
}

impl Failure for () {
    const VALUE: Self = ();
}

/// A pointer that the layer only passes on.
type Pointer = *mut c_void;
/// A handle that is not dispatchable, or a size.
type Wide = u64;

/// Defines a hook for each command, given the arguments that follow its device. An alias gets a hook of its own, so
/// that the next layer sees the name that the app used.
macro_rules! timed_commands {
    ($($kind:ident: [$($name:ident),+] $arguments:tt -> $result:ty;)*) => {
        /// The next layer's functions for the timed commands.
        #[allow(non_snake_case, reason = "the fields have the names of the commands")]
        pub struct NextFunctions { $($($name: PFN_vkVoidFunction,)+)* }

        impl NextFunctions {
            pub fn load(find: impl Fn(&CStr) -> PFN_vkVoidFunction) -> Self {
                let find = |name: &str| find(CStr::from_bytes_with_nul(name.as_bytes()).ok()?);
                Self { $($($name: find(concat!(stringify!($name), "\0")),)+)* }
            }
        }

        /// The layer's function for a command, if it is timed.
        pub fn hook(name: &CStr) -> Option<*const ()> {
            match name.to_str() {
                $($(Ok(stringify!($name)) => Some($name as *const ()),)+)*
                _ => None,
            }
        }

        $($(timed_commands!(@hook $kind $name $arguments $result);)+)*
    };
    (@hook $kind:ident $name:ident ($($argument:ident: $type:ty),*) $result:ty) => {
        #[allow(non_snake_case, reason = "it has the name of the command")]
        unsafe extern "system" fn $name(device: vk::Device, $($argument: $type),*) -> $result {
            type Command = unsafe extern "system" fn(vk::Device, $($type),*) -> $result;
            let Some(next) = DeviceData::lookup(device).ok().and_then(|data| data.timed.$name) else {
                return <$result>::VALUE;
            };
            let _call = TimedCall::begin(CallKind::$kind);
            // SAFETY: the command has this signature, and gets the app's arguments.
            unsafe { mem::transmute::<unsafe extern "system" fn(), Command>(next)(device, $($argument),*) }
        }
    };
}

timed_commands! {
    Pipeline: [vkCreateGraphicsPipelines, vkCreateComputePipelines, vkCreateRayTracingPipelinesNV]
        (cache: Wide, count: u32, infos: Pointer, allocator: Pointer, created: Pointer) -> vk::Result;
    Pipeline: [vkCreateRayTracingPipelinesKHR]
        (operation: Wide, cache: Wide, count: u32, infos: Pointer, allocator: Pointer, created: Pointer) -> vk::Result;
    Pipeline: [vkCreateShaderModule] (info: Pointer, allocator: Pointer, created: Pointer) -> vk::Result;
    Pipeline: [vkCreateShadersEXT] (count: u32, infos: Pointer, allocator: Pointer, created: Pointer) -> vk::Result;

    Memory: [vkAllocateMemory] (info: Pointer, allocator: Pointer, created: Pointer) -> vk::Result;
    Memory: [vkFreeMemory] (memory: Wide, allocator: Pointer) -> ();
    Memory: [vkMapMemory] (memory: Wide, offset: Wide, size: Wide, flags: u32, mapped: Pointer) -> vk::Result;
    Memory: [vkMapMemory2, vkMapMemory2KHR] (info: Pointer, mapped: Pointer) -> vk::Result;
    Memory: [vkUnmapMemory] (memory: Wide) -> ();
    Memory: [vkUnmapMemory2, vkUnmapMemory2KHR] (info: Pointer) -> vk::Result;
    Memory: [vkBindBufferMemory, vkBindImageMemory] (resource: Wide, memory: Wide, offset: Wide) -> vk::Result;
    Memory: [vkBindBufferMemory2, vkBindBufferMemory2KHR, vkBindImageMemory2, vkBindImageMemory2KHR]
        (count: u32, infos: Pointer) -> vk::Result;

    GpuWait: [vkWaitForFences] (count: u32, fences: Pointer, waits_for_all: u32, timeout: Wide) -> vk::Result;
    GpuWait: [vkWaitSemaphores, vkWaitSemaphoresKHR] (info: Pointer, timeout: Wide) -> vk::Result;
    GpuWait: [vkGetQueryPoolResults]
        (pool: Wide, first: u32, count: u32, size: usize, data: Pointer, stride: Wide, flags: u32) -> vk::Result;
}
