//! flipscope-timing-v1.

use std::sync::Arc;

use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource, WEnum};

use super::guard::{Init, Requests, global, route};
use crate::compositor::clients::{ClientState, Usage};
use crate::compositor::{Compositor, limits};
use crate::protocol::server::flipscope_swapchain_v1::{
    Error, FlipscopeSwapchainV1, Mode, Request, Stamp, TargetKind,
};
use crate::protocol::server::flipscope_timing_manager_v1::{
    self as manager, ClockFlags, FlipscopeTimingManagerV1, Setting,
};
use crate::protocol::{join, split};
use crate::record::Frame;
use crate::scheduler::{SurfaceId, Target};
use crate::sys::now;
use crate::timing::{Msc, PresentMode, Span, Time};

const MODES: [(Mode, PresentMode); 5] = [
    (Mode::Fifo, PresentMode::Fifo),
    (Mode::FifoRelaxed, PresentMode::FifoRelaxed),
    (Mode::FifoLatestReady, PresentMode::FifoLatestReady),
    (Mode::Mailbox, PresentMode::Mailbox),
    (Mode::Immediate, PresentMode::Immediate),
];

/// What the layer is asked to do differently from its app.
#[derive(Clone, Copy, Debug, Default)]
pub struct WhatIf {
    pub images: Option<u32>,
    pub present_mode: Option<PresentMode>,
    pub max_frame_latency: Option<u32>,
    pub swap_interval: Option<u32>,
    pub snap: Option<Span>,
}

/// A frame as its client described it.
pub struct Described {
    pub swapchain: FlipscopeSwapchainV1,
    pub serial: u32,
    pub target: Target,
    pub min_interval: u32,
    /// The mode, the id and the client's stamps.
    pub frame: Frame,
}

pub struct Swapchain {
    surface: SurfaceId,
    usage: Arc<Usage>,
}

global!(FlipscopeTimingManagerV1 => Compositor::greet);
route!(own: FlipscopeTimingManagerV1: (), FlipscopeSwapchainV1: Swapchain);

impl Compositor {
    fn greet(&mut self, manager: FlipscopeTimingManagerV1) {
        let what_if = self.what_if;
        let mode = MODES.iter().find(|(_, mode)| Some(*mode) == what_if.present_mode);
        let settings = [
            (Setting::Images, what_if.images),
            (Setting::PresentMode, mode.map(|&(mode, _)| mode.into())),
            (Setting::MaxFrameLatency, what_if.max_frame_latency),
            (Setting::SwapInterval, what_if.swap_interval),
            (Setting::Snap, what_if.snap.map(|snap| snap.as_nanos().try_into().unwrap_or(u32::MAX))),
        ];
        for (setting, value) in settings {
            value.into_iter().for_each(|value| manager.setting(setting, value));
        }
        self.refresh_clock(now());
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
        let (grid, refresh) = (clock.grid(), clock.refresh());
        let mut flags = ClockFlags::empty();
        flags.set(ClockFlags::Variable, refresh.is_variable());
        flags.set(ClockFlags::Tearing, self.output.display.can_tear);
        let [msc, time, period, nominal] =
            [grid.msc.0, grid.time.as_nanos(), grid.period.as_picos(), refresh.period.as_picos()].map(split);
        manager.clock(
            clock.epoch(),
            msc.0,
            msc.1,
            time.0,
            time.1,
            period.0,
            period.1,
            nominal.0,
            nominal.1,
            flags,
        );
    }
}

impl Requests<FlipscopeTimingManagerV1, ()> for Compositor {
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
        if usage.swapchains.raise() > limits::SWAPCHAINS.most {
            resource.post_error(manager::Error::TooManySwapchains, limits::SWAPCHAINS.complaint());
        }
        let surface = self.surfaces.find_mut(&surface).map(|surface| {
            (surface.images, surface.vulkan_app) =
                ((images > 0).then_some(images), app.filter(|app| !app.is_empty()));
            surface.id
        });
        init.init(id, Swapchain { surface: surface.unwrap_or_default(), usage });
    }

    fn destroyed(&mut self, resource: &FlipscopeTimingManagerV1, (): &(), _: ClientId) {
        self.protocols.timing_managers.remove(resource);
    }
}

impl Requests<FlipscopeSwapchainV1, Swapchain> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        swapchain: &FlipscopeSwapchainV1,
        request: Request,
        data: &Swapchain,
        _: &mut Init,
    ) {
        let Some(open) = self.surfaces.get_mut(data.surface).map(|surface| &mut surface.described) else {
            return;
        };
        let outcome = match request {
            Request::BeginFrame { serial, mode, id_hi, id_lo } => {
                let mode =
                    MODES.iter().find(|(known, _)| WEnum::Value(*known) == mode).ok_or(Error::InvalidValue);
                mode.map(|&(_, mode)| {
                    let frame = Frame {
                        mode,
                        present_id: Some(join(id_hi, id_lo)).filter(|&id| id != 0),
                        ..Frame::default()
                    };
                    *open = Some(Described {
                        swapchain: swapchain.clone(),
                        serial,
                        target: Target::None,
                        min_interval: 0,
                        frame,
                    });
                })
            }
            Request::CancelFrame | Request::Destroy => {
                open.take_if(|open| open.swapchain == *swapchain);
                Ok(())
            }
            Request::Flush => {
                self.scheduler.flush(data.surface, |reply| reply.is_from(swapchain), now());
                Ok(())
            }
            request => {
                let open = open.as_mut().filter(|open| open.swapchain == *swapchain);
                open.ok_or(Error::NoFrame).and_then(|open| open.set(request))
            }
        };
        match outcome {
            Err(Error::NoFrame) => swapchain.post_error(Error::NoFrame, "begin_frame must come first"),
            Err(error) => swapchain.post_error(error, "no such mode, target kind or stamp"),
            Ok(()) => {}
        }
    }

    fn destroyed(&mut self, _: &FlipscopeSwapchainV1, data: &Swapchain, _: ClientId) {
        data.usage.swapchains.lower();
    }
}

impl Described {
    fn set(&mut self, request: Request) -> Result<(), Error> {
        match request {
            Request::SetTarget { kind, value_hi, value_lo, tolerance } => {
                let (value, tolerance) = (join(value_hi, value_lo), Span::from_nanos(tolerance.into()));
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
                *match stamp.into_result().or(Err(Error::InvalidValue))? {
                    Stamp::AcquireBegin => &mut self.frame.acquire_begin,
                    Stamp::Acquire => &mut self.frame.acquire,
                    Stamp::Input => &mut self.frame.input,
                    Stamp::Animation => &mut self.frame.animation,
                    Stamp::Present => &mut self.frame.present,
                } = Some(Time::from_nanos(join(time_hi, time_lo)));
            }
            _ => {}
        }
        Ok(())
    }
}
