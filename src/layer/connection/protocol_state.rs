//! Sends the tracker's frames as flipscope-timing-v1 requests, and feeds the events back to the tracker.

use std::collections::BTreeMap;

use wayland_client::protocol::wl_callback::{self, WlCallback};
use wayland_client::protocol::wl_registry::{self, WlRegistry};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, Proxy, QueueHandle, WEnum, delegate_noop};

use super::X11Globals;
use super::frame_requests::{send_description, send_work, wire_mode};
use crate::layer::logic::{
    DisplayClock, FrameEvidence, PresentOutcome, PresentRequest, PresentStages, PresentTracker, Presentation,
    QueueFull, Serial, SurfaceKey, SwapchainKey, WhatIfSettings,
};
use crate::protocol::client::MODES;
use crate::protocol::client::flipscope_observer_v1::FlipscopeObserverV1;
use crate::protocol::client::flipscope_swapchain_v1::{self as swapchain, FlipscopeSwapchainV1, Stage};
use crate::protocol::client::flipscope_timing_manager_v1::{
    self as manager, ClockFlags, FlipscopeTimingManagerV1, Setting,
};
use crate::protocol::client::flipscope_x11_observer_v1::FlipscopeX11ObserverV1;
use crate::protocol::{join, split};
use crate::timing::{Grid, Msc, Period, PresentMode, Span, Time};

struct SwapchainProxy {
    proxy: FlipscopeSwapchainV1,
    app_image_count: u32,
    /// The app's own present mode, as the compositor was last told it.
    sent_app_mode: Option<PresentMode>,
}

/// What a swapchain presents to.
pub enum PresentSurface {
    Wayland(WlSurface),
    /// Only under `flipscope observe`.
    X11 {
        display: u32,
        window: u32,
    },
}

/// The layer's protocol objects on one connection, and the state that their events update.
pub struct ProtocolState {
    pub tracker: PresentTracker,
    pub(super) queue: QueueHandle<Self>,
    /// How many `wl_display.sync` requests have been sent, and how many answered.
    syncs: (u64, u64),
    pub x11: X11Globals,
    manager: Option<FlipscopeTimingManagerV1>,
    /// In place of `manager` under `flipscope observe`.
    observer: Option<FlipscopeObserverV1>,
    /// In place of both on `flipscope observe`'s socket for X11 apps.
    x11_observer: Option<FlipscopeX11ObserverV1>,
    swapchains: BTreeMap<SwapchainKey, SwapchainProxy>,
    /// Swapchains that the app has destroyed, kept until the events of their queued frames have come.
    destroyed_swapchains: Vec<(SwapchainKey, FlipscopeSwapchainV1)>,
}

impl ProtocolState {
    pub(super) fn new(connection: &Connection, queue: QueueHandle<Self>) -> Self {
        connection.display().get_registry(&queue, ());
        connection.display().sync(&queue, ());
        Self {
            tracker: PresentTracker::default(),
            queue,
            syncs: (1, 0),
            x11: X11Globals::default(),
            manager: None,
            observer: None,
            x11_observer: None,
            swapchains: BTreeMap::new(),
            destroyed_swapchains: Vec::new(),
        }
    }

    /// Whether the compositor is flipscope, or `None` until it has sent its globals and its first clock.
    pub(super) fn is_flipscope(&self) -> Option<bool> {
        match self.manager {
            _ if !self.is_synced() => None,
            Some(_) => (self.tracker.display.timing_revision() > 0).then_some(true),
            None => Some(self.is_observed()),
        }
    }

    pub(super) fn sync(&mut self, connection: &Connection) {
        connection.display().sync(&self.queue, ());
        self.syncs.0 += 1;
    }

    pub(super) fn is_synced(&self) -> bool {
        self.syncs.0 == self.syncs.1
    }

    /// Whether the connection leads through flipscope's proxy to another compositor.
    pub fn is_observed(&self) -> bool {
        self.observer.is_some() || self.observes_x11()
    }

    pub fn observes_x11(&self) -> bool {
        self.x11_observer.is_some()
    }

    /// Completes the frames that are due, and destroys the proxies that expect no more events.
    pub(super) fn advance(&mut self, now: Time) {
        self.tracker.advance(now);
        for (_, proxy) in self.destroyed_swapchains.extract_if(.., |(key, _)| !self.tracker.is_in_use(*key)) {
            proxy.destroy();
        }
    }

    pub(super) fn unbind(&mut self) {
        self.destroyed_swapchains.drain(..).for_each(|(_, proxy)| proxy.destroy());
        if let Some(manager) = self.manager.take() {
            manager.destroy();
        }
        if let Some(observer) = self.observer.take() {
            observer.destroy();
        }
    }

    pub fn create_swapchain(
        &mut self,
        handle: u64,
        surface: &PresentSurface,
        image_count: u32,
        app_image_count: u32,
        mode: PresentMode,
        app_name: &str,
    ) -> SwapchainKey {
        let (app, queue) = (Some(app_name.into()), &self.queue);
        let (surface_key, proxy) = match (surface, &self.manager) {
            (PresentSurface::Wayland(surface), Some(manager)) => (
                surface.id().as_ptr() as SurfaceKey,
                Some(manager.get_swapchain(surface, image_count, app, queue, ())),
            ),
            (PresentSurface::Wayland(surface), None) => (
                surface.id().as_ptr() as SurfaceKey,
                self.observer.as_ref().map(|it| it.get_swapchain(surface, image_count, app, queue, ())),
            ),
            (&PresentSurface::X11 { display, window }, _) => (
                window as SurfaceKey,
                self.x11_observer
                    .as_ref()
                    .map(|it| it.get_swapchain(window, image_count, app, display, queue, ())),
            ),
        };
        let key = self.tracker.add_swapchain(surface_key, image_count, mode);
        if let Some(proxy) = proxy {
            if proxy.version() >= swapchain::REQ_SET_HANDLE_SINCE {
                let (high, low) = split(handle);
                proxy.set_handle(high, low);
            }
            self.swapchains.insert(key, SwapchainProxy { proxy, app_image_count, sent_app_mode: None });
        }
        key
    }

    /// Retires a swapchain, and has the compositor drop any targets that would delay its replacement.
    pub fn retire_swapchain(&mut self, key: SwapchainKey, now: Time) {
        self.tracker.retire(key);
        let needs_flush = self.tracker.drop_distant_targets(key, now);
        if needs_flush && let Some(swapchain) = self.swapchains.get(&key) {
            swapchain.proxy.flush();
        }
    }

    pub fn destroy_swapchain(&mut self, key: SwapchainKey, now: Time) {
        self.retire_swapchain(key, now);
        self.tracker.remove_swapchain(key);
        self.destroyed_swapchains
            .extend(self.swapchains.remove(&key).map(|swapchain| (key, swapchain.proxy)));
        self.advance(now);
    }

    /// Describes the frame that the driver is about to commit. The driver's commit flushes the requests.
    pub fn present(
        &mut self,
        key: SwapchainKey,
        present: &PresentRequest,
        work: &FrameEvidence,
    ) -> Result<Option<Serial>, QueueFull> {
        let Some(description) = self.tracker.present(key, present)? else { return Ok(None) };
        let Some(swapchain) = self.swapchains.get_mut(&key) else { return Ok(None) };
        let proxy = &swapchain.proxy;
        let previous_mode = swapchain.sent_app_mode.replace(description.app_mode);
        if previous_mode != swapchain.sent_app_mode && proxy.version() >= swapchain::REQ_SET_APP_CHOICE_SINCE
        {
            proxy.set_app_choice(swapchain.app_image_count, wire_mode(description.app_mode));
        }
        send_description(proxy, &description);
        send_work(proxy, work, &description.stamps, present.start_evidence.queue.first_submit());
        Ok(Some(description.serial))
    }

    /// As [`Self::present`], for an observed swapchain. The driver handles the frame's target and its results, and no
    /// event will say what became of it.
    ///
    /// Returns whether the caller must flush the report, as no commit of the driver's will follow on this connection.
    pub fn report_present(
        &mut self,
        key: SwapchainKey,
        present: &PresentRequest,
        work: &FrameEvidence,
    ) -> bool {
        let untimed = PresentRequest { google: None, target: None, query: None, ..*present };
        if let Ok(Some(serial)) = self.present(key, &untimed, work) {
            self.tracker.record_outcome(serial, PresentOutcome::Discarded);
        }
        let x11 = self.x11_observer.as_ref().zip(self.swapchains.get(&key));
        x11.map(|(observer, swapchain)| observer.present(&swapchain.proxy)).is_some()
    }

    /// Withdraws the description of a frame that the driver failed to present.
    pub fn cancel_present(&mut self, key: SwapchainKey, serial: Serial, out_of_date: bool) {
        self.tracker.cancel(key, serial, out_of_date);
        self.withdraw_description(key);
    }

    /// Does nothing to a frame that has been committed.
    pub fn withdraw_description(&self, key: SwapchainKey) {
        if let Some(swapchain) = self.swapchains.get(&key) {
            swapchain.proxy.cancel_frame();
        }
    }
}

fn apply_setting(settings: &mut WhatIfSettings, setting: Setting, value: u32) {
    match setting {
        Setting::Images => settings.images = Some(value),
        Setting::PresentMode => {
            settings.mode = MODES.iter().find(|(wire, _)| *wire as u32 == value).map(|(_, mode)| *mode);
        }
        Setting::MaxFrameLatency => settings.max_frame_latency = Some(value),
        Setting::SwapInterval => settings.swap_interval = Some(value),
        Setting::Snap => settings.snap = Span::from_nanos(value.into()),
        Setting::GpuTime => settings.gpu_time = value != 0,
    }
}

fn join_time(high: u32, low: u32) -> Time {
    Time::from_nanos(join(high, low))
}

impl Dispatch<WlRegistry, ()> for ProtocolState {
    fn event(
        state: &mut Self,
        registry: &WlRegistry,
        event: wl_registry::Event,
        _: &(),
        _: &Connection,
        queue: &QueueHandle<Self>,
    ) {
        let wl_registry::Event::Global { name, interface, version } = event else { return };
        let (manager, observer) = (FlipscopeTimingManagerV1::interface(), FlipscopeObserverV1::interface());
        let x11_observer = FlipscopeX11ObserverV1::interface();
        if interface == manager.name {
            state.manager.get_or_insert_with(|| registry.bind(name, version.min(manager.version), queue, ()));
        } else if interface == observer.name {
            state
                .observer
                .get_or_insert_with(|| registry.bind(name, version.min(observer.version), queue, ()));
        } else if interface == x11_observer.name {
            state
                .x11_observer
                .get_or_insert_with(|| registry.bind(name, version.min(x11_observer.version), queue, ()));
        } else {
            state.x11.note_global(registry, name, &interface);
        }
    }
}

delegate_noop!(ProtocolState: FlipscopeObserverV1);
delegate_noop!(ProtocolState: FlipscopeX11ObserverV1);

impl Dispatch<WlCallback, ()> for ProtocolState {
    fn event(
        state: &mut Self,
        _: &WlCallback,
        _: wl_callback::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        state.syncs.1 += 1;
    }
}

impl Dispatch<FlipscopeTimingManagerV1, ()> for ProtocolState {
    fn event(
        state: &mut Self,
        _: &FlipscopeTimingManagerV1,
        event: manager::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let display = &mut state.tracker.display;
        match event {
            manager::Event::Setting { setting: WEnum::Value(setting), value } => {
                apply_setting(&mut display.settings, setting, value);
            }
            manager::Event::Clock {
                epoch,
                msc_hi,
                msc_lo,
                time_hi,
                time_lo,
                period_hi,
                period_lo,
                nominal_hi,
                nominal_lo,
                flags,
            } => display.set_clock(DisplayClock {
                epoch,
                grid: Grid {
                    msc: Msc(join(msc_hi, msc_lo)),
                    time: join_time(time_hi, time_lo),
                    period: Period::from_picos(join(period_hi, period_lo)),
                },
                nominal_period: Period::from_picos(join(nominal_hi, nominal_lo)),
                variable: u32::from(flags) & ClockFlags::Variable.bits() != 0,
                has_ticks: u32::from(flags) & ClockFlags::Ticks.bits() != 0,
            }),
            _ => {}
        }
    }
}

impl Dispatch<FlipscopeSwapchainV1, ()> for ProtocolState {
    fn event(
        state: &mut Self,
        _: &FlipscopeSwapchainV1,
        event: swapchain::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        match event {
            swapchain::Event::Stage { serial, stage, time_hi, time_lo } => {
                let time = join_time(time_hi, time_lo);
                let stage = match stage {
                    WEnum::Value(Stage::Cached) => return state.tracker.record_cached(serial, time),
                    WEnum::Value(Stage::Ready) => PresentStages::QUEUE_OPERATIONS_END,
                    WEnum::Value(Stage::Latch) => PresentStages::REQUEST_DEQUEUED,
                    _ => return,
                };
                state.tracker.record_stage(serial, stage, time);
            }
            swapchain::Event::Presented {
                serial,
                time_hi,
                time_lo,
                msc_hi,
                msc_lo,
                earliest_hi,
                earliest_lo,
                margin_hi,
                margin_lo,
                flags,
            } => {
                let presentation = Presentation {
                    time: join_time(time_hi, time_lo),
                    msc: Msc(join(msc_hi, msc_lo)),
                    earliest: join_time(earliest_hi, earliest_lo),
                    margin: join_time(margin_hi, margin_lo) - Time::ZERO,
                    flags: flags.into(),
                };
                state.tracker.record_outcome(serial, PresentOutcome::Presented(presentation));
            }
            swapchain::Event::Discarded { serial, .. } => {
                state.tracker.record_outcome(serial, PresentOutcome::Discarded)
            }
        }
    }
}
