//! The requests of flipscope-timing-v1 by which a client says how it spent its time.

use wayland_server::WEnum;

use crate::protocol::server::flipscope_swapchain_v1::{self as swapchain, Error, Request};
use crate::protocol::{UNKNOWN, join};
use crate::record::{CallKind, Calls, Frame, GpuWork};
use crate::scheduler::SurfaceId;
use crate::timing::{Span, Time};

/// The protocol's limit on `add_calls` for one frame.
pub const MAX_CALLS: u32 = 64;

fn time(high: u32, low: u32) -> Time {
    Time::from_nanos(join(high, low))
}

fn span(high: u32, low: u32) -> Span {
    time(high, low) - Time::ZERO
}

fn if_known<T>(convert: fn(u32, u32) -> T, high: u32, low: u32) -> Option<T> {
    (join(high, low) != UNKNOWN).then(|| convert(high, low))
}

/// Applies a `set_work` request.
pub fn set_work(frame: &mut Frame, request: &Request) {
    if let Request::SetWork {
        thread,
        start_hi,
        start_lo,
        cpu_time_hi,
        cpu_time_lo,
        runqueue_time_hi,
        runqueue_time_lo,
        acquire_begin_hi,
        acquire_begin_lo,
        acquire_hi,
        acquire_lo,
        submit_hi,
        submit_lo,
        present_hi,
        present_lo,
    } = *request
    {
        frame.thread = Some(thread);
        frame.cpu_start = if_known(time, start_hi, start_lo);
        frame.cpu_time = if_known(span, cpu_time_hi, cpu_time_lo);
        frame.runqueue_time = if_known(span, runqueue_time_hi, runqueue_time_lo);
        frame.acquire_begin = if_known(time, acquire_begin_hi, acquire_begin_lo);
        frame.acquire = if_known(time, acquire_hi, acquire_lo);
        frame.present = if_known(time, present_hi, present_lo);
        frame.first_submit = if_known(time, submit_hi, submit_lo);
    }
}

/// The entry for an `add_calls` request.
pub fn calls(pid: u32, request: &Request) -> Result<Calls, Error> {
    let Request::AddCalls {
        kind: WEnum::Value(kind),
        thread,
        begin_hi,
        begin_lo,
        end_hi,
        end_lo,
        busy_hi,
        busy_lo,
    } = *request
    else {
        return Err(Error::InvalidValue);
    };
    let kind = match kind {
        swapchain::CallKind::Pipeline => CallKind::Pipeline,
        swapchain::CallKind::Memory => CallKind::Memory,
        swapchain::CallKind::GpuWait => CallKind::GpuWait,
        swapchain::CallKind::Swapchain => CallKind::Swapchain,
    };
    let [begin, end] = [time(begin_hi, begin_lo), time(end_hi, end_lo)];
    Ok(Calls { pid, thread, kind, begin, end, busy: span(busy_hi, busy_lo) })
}

/// The entry for a `report_gpu_work` request.
pub fn gpu_work(surface: SurfaceId, request: &Request) -> Result<GpuWork, Error> {
    let Request::ReportGpuWork {
        present_hi,
        present_lo,
        begin_hi,
        begin_lo,
        duration_hi,
        duration_lo,
        busy_hi,
        busy_lo,
    } = *request
    else {
        return Err(Error::InvalidValue);
    };
    Ok(GpuWork {
        surface,
        present: time(present_hi, present_lo),
        begin: if_known(time, begin_hi, begin_lo),
        duration: span(duration_hi, duration_lo),
        busy: span(busy_hi, busy_lo),
    })
}
