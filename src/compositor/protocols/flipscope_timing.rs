//! flipscope-timing-v1: takes each frame's present mode, target and timestamps from the Vulkan layer, and sends it the
//! vblank clock. The rules are in `protocols/flipscope-timing-v1.xml`.

use std::sync::{Arc, Mutex};

use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource, WEnum};

use super::client_work;
use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::clients::{ClientState, ClientUsage};
use crate::compositor::{Compositor, limits};
use crate::protocol::server::MODES;
use crate::protocol::server::flipscope_swapchain_v1::{
    Error, FlipscopeSwapchainV1, FrameType, Mode, Request, Stamp, StartSource, TargetKind,
};
use crate::protocol::server::flipscope_timing_manager_v1::{
    self as manager, ClockFlags, FlipscopeTimingManagerV1, Setting,
};
use crate::protocol::{join, split};
use crate::record::{self, Entry, Frame};
use crate::scheduler::{SurfaceId, Target};
use crate::sys::now;
use crate::timing::{Msc, PresentMode, Span, Time};

/// The what-if switches: settings that the layer uses in place of the app's own.
#[derive(Clone, Copy, Debug, Default)]
pub struct WhatIf {
    pub images: Option<u32>,
    pub present_mode: Option<PresentMode>,
    pub max_frame_latency: Option<u32>,
    pub swap_interval: Option<u32>,
    pub snap: Option<Span>,
    /// Not a what-if, but like them it makes the layer change what the app does.
    pub gpu_time: bool,
}

/// What a swapchain has said about its next frame, from `begin_frame` until the commit.
pub struct SwapchainFrame {
    pub swapchain: FlipscopeSwapchainV1,
    pub serial: u32,
    pub target: Target,
    pub min_interval: u32,
    call_count: u32,
    /// The start of the frame's record: its present mode, its present id and the client's timestamps.
    pub frame: Frame,
}

pub struct SwapchainData {
    surface: SurfaceId,
    usage: Arc<ClientUsage>,
    /// The app's own name for the swapchain.
    handle: Mutex<Option<u64>>,
}

global!(FlipscopeTimingManagerV1 => Compositor::bind_timing_manager);
route!(own: FlipscopeTimingManagerV1: (), FlipscopeSwapchainV1: SwapchainData);

impl Compositor {
    /// Sends a newly bound manager the what-if settings and the current clock.
    fn bind_timing_manager(&mut self, manager: FlipscopeTimingManagerV1) {
        let what_if = self.what_if;
        let mode = MODES.iter().find(|(_, mode)| Some(*mode) == what_if.present_mode);
        let settings = [
            (Setting::Images, what_if.images),
            (Setting::PresentMode, mode.map(|&(mode, _)| mode.into())),
            (Setting::MaxFrameLatency, what_if.max_frame_latency),
            (Setting::SwapInterval, what_if.swap_interval),
            (Setting::Snap, what_if.snap.map(|snap| snap.as_nanos().try_into().unwrap_or(u32::MAX))),
            (Setting::GpuTime, (what_if.gpu_time && manager.version() >= 3).then_some(1)),
        ];
        for (setting, value) in settings {
            if let Some(value) = value {
                manager.setting(setting, value);
            }
        }
        if let Some(client) = manager.client() {
            self.layer_check.note_layer_in(ClientState::of(&client).pid);
        }
        self.query_vblank(now());
        self.send_clock_to(&manager);
        self.protocols.timing_managers.insert(manager);
    }

    /// Sends the clock to the client that owns `swapchain`, or to every client.
    pub(in crate::compositor) fn send_clock(&self, swapchain: Option<&FlipscopeSwapchainV1>) {
        let swapchain = swapchain.map(Resource::id);
        for manager in &self.protocols.timing_managers {
            if swapchain.as_ref().is_none_or(|swapchain| swapchain.same_client_as(&manager.id())) {
                self.send_clock_to(manager);
            }
        }
    }

    fn send_clock_to(&self, manager: &FlipscopeTimingManagerV1) {
        let clock = self.scheduler.clock();
        let grid = clock.grid();
        let refresh = clock.refresh();
        let mut flags = ClockFlags::empty();
        flags.set(ClockFlags::Variable, refresh.is_variable());
        flags.set(ClockFlags::Tearing, self.output.display.can_tear);
        flags.set(ClockFlags::Ticks, clock.tick().is_some() && manager.version() >= 4);
        let (msc_hi, msc_lo) = split(grid.msc.0);
        let (time_hi, time_lo) = split(grid.time.as_nanos());
        let (period_hi, period_lo) = split(grid.period.as_picos());
        let (nominal_hi, nominal_lo) = split(refresh.period.as_picos());
        manager.clock(
            clock.epoch(),
            msc_hi,
            msc_lo,
            time_hi,
            time_lo,
            period_hi,
            period_lo,
            nominal_hi,
            nominal_lo,
            flags,
        );
    }
}

impl RequestHandler<FlipscopeTimingManagerV1, ()> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        resource: &FlipscopeTimingManagerV1,
        request: manager::Request,
        (): &(),
        init: &mut Init,
    ) {
        let manager::Request::GetSwapchain { id, surface, images, app } = request else { return };
        let usage = ClientState::of(client).usage.clone();
        let swapchain_count = usage.swapchains.increment();
        if swapchain_count > limits::SWAPCHAINS.max {
            resource.post_error(manager::Error::TooManySwapchains, limits::SWAPCHAINS.error_message());
        }
        let mut surface_id = SurfaceId::default();
        if let Some(surface) = self.surfaces.find_mut(&surface) {
            surface.swapchain_images = (images > 0).then_some(images);
            surface.vulkan_app = app.filter(|app| !app.is_empty());
            surface_id = surface.id;
        }
        init.init(id, SwapchainData { surface: surface_id, usage, handle: Mutex::default() });
    }

    fn destroyed(&mut self, resource: &FlipscopeTimingManagerV1, (): &(), _: ClientId) {
        self.protocols.timing_managers.remove(resource);
    }
}

impl RequestHandler<FlipscopeSwapchainV1, SwapchainData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        swapchain: &FlipscopeSwapchainV1,
        request: Request,
        data: &SwapchainData,
        _: &mut Init,
    ) {
        let Some(surface) = self.surfaces.get_mut(data.surface) else { return };
        let next_frame = &mut surface.swapchain_frame;
        let result = match request {
            Request::BeginFrame { serial, mode, id_hi, id_lo } => match present_mode(mode) {
                Some(mode) => {
                    let present_id = Some(join(id_hi, id_lo)).filter(|&id| id != 0);
                    *next_frame = Some(SwapchainFrame {
                        swapchain: swapchain.clone(),
                        serial,
                        target: Target::None,
                        min_interval: 0,
                        call_count: 0,
                        frame: Frame {
                            mode,
                            present_id,
                            swapchain: data.handle.lock().ok().and_then(|handle| *handle),
                            ..Frame::default()
                        },
                    });
                    Ok(())
                }
                None => Err(Error::InvalidValue),
            },
            Request::SetAppChoice { images, mode } => {
                surface.app_images = self.what_if.images.and(Some(images));
                surface.app_present_mode = self.what_if.present_mode.and(present_mode(mode));
                present_mode(mode).map(drop).ok_or(Error::InvalidValue)
            }
            Request::CancelFrame | Request::Destroy => {
                next_frame.take_if(|frame| frame.swapchain == *swapchain);
                Ok(())
            }
            Request::Flush => {
                self.scheduler.flush(data.surface, |payload| payload.is_from(swapchain), now());
                Ok(())
            }
            Request::SetHandle { handle_hi, handle_lo } => {
                if let Ok(mut handle) = data.handle.lock() {
                    *handle = Some(join(handle_hi, handle_lo));
                }
                Ok(())
            }
            Request::ReportGpuWork { .. } => client_work::gpu_work(data.surface, &request)
                .map(|work| self.recorder.record(Entry::GpuWork(work))),
            request => match (next_frame.as_mut().filter(|frame| frame.swapchain == *swapchain), request) {
                (None, _) => Err(Error::NoFrame),
                (Some(frame), request @ Request::AddCalls { .. }) => {
                    client_work::calls(ClientState::of(client).pid.unwrap_or(0), &request).map(|calls| {
                        if frame.call_count < client_work::MAX_CALLS {
                            frame.call_count += 1;
                            self.recorder.record(Entry::Calls(calls));
                        }
                    })
                }
                (Some(frame), request) => frame.apply_request(request),
            },
        };
        match result {
            Err(Error::NoFrame) => swapchain.post_error(Error::NoFrame, "begin_frame must come first"),
            Err(error) => swapchain
                .post_error(error, "no such mode, target kind, stamp, start source, call kind or frame type"),
            Ok(()) => {}
        }
    }

    fn destroyed(&mut self, _: &FlipscopeSwapchainV1, data: &SwapchainData, _: ClientId) {
        data.usage.swapchains.decrement();
    }
}

fn present_mode(wire_mode: WEnum<Mode>) -> Option<PresentMode> {
    MODES.iter().find(|(known, _)| WEnum::Value(*known) == wire_mode).map(|&(_, mode)| mode)
}

impl SwapchainFrame {
    fn apply_request(&mut self, request: Request) -> Result<(), Error> {
        match request {
            Request::SetTarget { kind, value_hi, value_lo, tolerance } => {
                let value = join(value_hi, value_lo);
                let tolerance = Span::from_nanos(tolerance.into());
                let count = value.try_into().unwrap_or(i64::MAX);
                self.target = match kind.into_result().or(Err(Error::InvalidValue))? {
                    TargetKind::Time => {
                        Target::Time { time: Time::from_nanos(value), tolerance, mapped: None }
                    }
                    TargetKind::Msc => Target::Msc(Msc(value)),
                    TargetKind::RelativeTime => {
                        Target::AfterTime { span: Span::from_nanos(count), tolerance }
                    }
                    TargetKind::RelativeMsc => Target::AfterVblanks(count),
                };
            }
            Request::SetMappedMsc { epoch, msc_hi, msc_lo } => {
                if let Target::Time { mapped, .. } = &mut self.target {
                    *mapped = Some((epoch, Msc(join(msc_hi, msc_lo))));
                }
            }
            Request::SetMinInterval { vblanks } => self.min_interval = vblanks,
            Request::SetStamp { stamp, time_hi, time_lo } => {
                let field = match stamp.into_result().or(Err(Error::InvalidValue))? {
                    Stamp::AcquireBegin => &mut self.frame.acquire_begin,
                    Stamp::Acquire => &mut self.frame.acquire,
                    Stamp::Input => &mut self.frame.input,
                    Stamp::Animation => &mut self.frame.animation,
                    Stamp::Present => &mut self.frame.present,
                };
                *field = Some(Time::from_nanos(join(time_hi, time_lo)));
            }
            Request::SetStart { source, time_hi, time_lo } => {
                self.frame.began = Some(Time::from_nanos(join(time_hi, time_lo)));
                self.frame.start_source = Some(match source.into_result().or(Err(Error::InvalidValue))? {
                    StartSource::LatencyMarker => record::StartSource::LatencyMarker,
                    StartSource::AntiLag => record::StartSource::AntiLag,
                    StartSource::PresentWait => record::StartSource::PresentWait,
                    StartSource::Submit => record::StartSource::Submit,
                });
            }
            Request::SetFrameType { frame_type } => {
                self.frame.frame_type = match frame_type.into_result().or(Err(Error::InvalidValue))? {
                    FrameType::Application => record::FrameType::Application,
                    FrameType::Generated => record::FrameType::Generated,
                };
            }
            request => client_work::set_work(&mut self.frame, &request),
        }
        Ok(())
    }
}
