//! Encodes what the layer knows of a frame as flipscope-timing-v1 requests. An installed layer may meet an older
//! compositor, so newer requests are sent only where the version allows them.

use wayland_client::Proxy;

use crate::layer::logic::{
    CallKind, ClientTimestamps, FrameDescription, FrameEvidence, MappedTarget, PresentTarget, StartSource,
};
use crate::protocol::client::MODES;
use crate::protocol::client::flipscope_swapchain_v1::{
    self as swapchain, FlipscopeSwapchainV1, Mode, Stamp, TargetKind,
};
use crate::protocol::{UNKNOWN, split};
use crate::timing::{PresentMode, Span, Time};

pub fn wire_mode(mode: PresentMode) -> Mode {
    MODES.iter().find(|(_, known)| *known == mode).map_or(Mode::Fifo, |(wire, _)| *wire)
}

pub fn send_description(proxy: &FlipscopeSwapchainV1, description: &FrameDescription) {
    let FrameDescription { serial, mode, label, target, min_interval, stamps, is_generated, .. } =
        *description;
    let (high, low) = split(label);
    proxy.begin_frame(serial, wire_mode(mode), high, low);
    if let Some(target) = target {
        send_target(proxy, target);
    }
    if let Some(vblanks) = min_interval {
        proxy.set_min_interval(vblanks);
    }
    if is_generated && proxy.version() >= swapchain::REQ_SET_FRAME_TYPE_SINCE {
        proxy.set_frame_type(swapchain::FrameType::Generated);
    }
    let has_set_work = proxy.version() >= swapchain::REQ_SET_WORK_SINCE;
    for (stamp, time) in [
        (Stamp::AcquireBegin, stamps.acquire_begin.filter(|_| !has_set_work)),
        (Stamp::Acquire, stamps.acquire.filter(|_| !has_set_work)),
        (Stamp::Input, stamps.input),
        (Stamp::Animation, stamps.animation),
        (Stamp::Present, stamps.present.filter(|_| !has_set_work)),
    ] {
        if let Some((high, low)) = time.map(Time::as_nanos).map(split) {
            proxy.set_stamp(stamp, high, low);
        }
    }
    if let Some((source, time)) = stamps.start.filter(|_| proxy.version() >= swapchain::REQ_SET_START_SINCE) {
        let source = match source {
            StartSource::LatencyMarker => swapchain::StartSource::LatencyMarker,
            StartSource::AntiLag => swapchain::StartSource::AntiLag,
            StartSource::PresentWait => swapchain::StartSource::PresentWait,
            StartSource::Submit => swapchain::StartSource::Submit,
        };
        let (high, low) = split(time.as_nanos());
        proxy.set_start(source, high, low);
    }
}

fn send_target(proxy: &FlipscopeSwapchainV1, target: MappedTarget) {
    let (kind, value) = match target.requested {
        PresentTarget::At { time, .. } => (TargetKind::Time, time.as_nanos()),
        PresentTarget::After { span, .. } => (TargetKind::RelativeTime, span.as_nanos().unsigned_abs()),
        PresentTarget::Msc(msc) => (TargetKind::Msc, msc.0),
        PresentTarget::AfterVblanks(count) => (TargetKind::RelativeMsc, count),
    };
    let (high, low) = split(value);
    proxy.set_target(kind, high, low, target.tolerance.as_nanos().try_into().unwrap_or(u32::MAX));
    if let Some((epoch, msc)) = target.vblank {
        let (high, low) = split(msc.0);
        proxy.set_mapped_msc(epoch, high, low);
    }
}

fn split_time(time: impl Into<Option<Time>>) -> (u32, u32) {
    split(time.into().map_or(UNKNOWN, Time::as_nanos))
}

fn split_span(span: impl Into<Option<Span>>) -> (u32, u32) {
    split(span.into().map_or(UNKNOWN, |span| span.as_nanos().max(0).unsigned_abs()))
}

pub fn send_work(
    proxy: &FlipscopeSwapchainV1,
    work: &FrameEvidence,
    stamps: &ClientTimestamps,
    first_submit: Option<Time>,
) {
    if proxy.version() < swapchain::REQ_SET_WORK_SINCE {
        return;
    }
    let start = split_time(work.usage.map(|usage| usage.since));
    let cpu = split_span(work.usage.map(|usage| usage.cpu_time));
    let runqueue = split_span(work.usage.and_then(|usage| usage.runqueue_time));
    let [asked, acquire, submit, present] =
        [stamps.acquire_begin, stamps.acquire, first_submit, stamps.present].map(split_time);
    #[rustfmt::skip]
    proxy.set_work(
        work.thread, start.0, start.1, cpu.0, cpu.1, runqueue.0, runqueue.1,
        asked.0, asked.1, acquire.0, acquire.1, submit.0, submit.1, present.0, present.1,
    );
    for run in &work.calls {
        let kind = match run.kind {
            CallKind::Pipeline => swapchain::CallKind::Pipeline,
            CallKind::Memory => swapchain::CallKind::Memory,
            CallKind::GpuWait => swapchain::CallKind::GpuWait,
            CallKind::Swapchain => swapchain::CallKind::Swapchain,
        };
        let [begin, end, busy] = [split_time(run.begin), split_time(run.end), split_span(run.busy)];
        proxy.add_calls(kind, run.thread, begin.0, begin.1, end.0, end.1, busy.0, busy.1);
    }
    for gpu in &work.gpu {
        let [present, begin] = [split_time(gpu.present), split_time(gpu.begin)];
        let [duration, busy] = [gpu.duration, gpu.busy].map(split_span);
        proxy.report_gpu_work(present.0, present.1, begin.0, begin.1, duration.0, duration.1, busy.0, busy.1);
    }
}
