//! Translates between the ledger and flipscope-timing-v1.

use std::collections::BTreeMap;

use wayland_client::protocol::wl_callback::{self, WlCallback};
use wayland_client::protocol::wl_registry::{self, WlRegistry};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, Proxy, QueueHandle, WEnum};

use crate::layer::logic::{
    Aim, Clock, Description, Flip, Ledger, Outcome, Present, QueueFull, Serial, Settings, Stages, SurfaceKey,
    SwapchainKey, Target,
};
use crate::protocol::client::flipscope_swapchain_v1::{
    self as swapchain, FlipscopeSwapchainV1, Mode, Stage, Stamp, TargetKind,
};
use crate::protocol::client::flipscope_timing_manager_v1::{
    self as manager, ClockFlags, FlipscopeTimingManagerV1, Setting,
};
use crate::protocol::{join, split};
use crate::timing::{Grid, Msc, Period, PresentMode, Span, Time};

const MODES: [(PresentMode, Mode); 5] = [
    (PresentMode::Fifo, Mode::Fifo),
    (PresentMode::FifoRelaxed, Mode::FifoRelaxed),
    (PresentMode::FifoLatestReady, Mode::FifoLatestReady),
    (PresentMode::Mailbox, Mode::Mailbox),
    (PresentMode::Immediate, Mode::Immediate),
];

pub struct Session {
    pub ledger: Ledger,
    queue: QueueHandle<Self>,
    globals_listed: bool,
    manager: Option<FlipscopeTimingManagerV1>,
    swapchains: BTreeMap<SwapchainKey, FlipscopeSwapchainV1>,
    /// Destroyed swapchains whose answers are still to come.
    closed: Vec<(SwapchainKey, FlipscopeSwapchainV1)>,
}

impl Session {
    pub(super) fn new(connection: &Connection, queue: QueueHandle<Self>) -> Self {
        connection.display().get_registry(&queue, ());
        connection.display().sync(&queue, ());
        let (ledger, swapchains, closed) = Default::default();
        Self { ledger, queue, globals_listed: false, manager: None, swapchains, closed }
    }

    /// `None` until the compositor has said enough to tell.
    pub(super) fn is_flipscope(&self) -> Option<bool> {
        match self.manager {
            Some(_) => (self.ledger.display.revision() > 0).then_some(true),
            None => self.globals_listed.then_some(false),
        }
    }

    pub(super) fn advance(&mut self, now: Time) {
        self.ledger.advance(now);
        for (_, proxy) in self.closed.extract_if(.., |(key, _)| !self.ledger.is_in_use(*key)) {
            proxy.destroy();
        }
    }

    pub(super) fn unbind(&mut self) {
        self.closed.drain(..).for_each(|(_, proxy)| proxy.destroy());
        if let Some(manager) = self.manager.take() {
            manager.destroy();
        }
    }

    pub fn open(&mut self, surface: &WlSurface, images: u32, mode: PresentMode, app: &str) -> SwapchainKey {
        let key = self.ledger.open(surface.id().as_ptr() as SurfaceKey, images, mode);
        if let Some(manager) = &self.manager {
            let proxy = manager.get_swapchain(surface, images, Some(app.into()), &self.queue, ());
            self.swapchains.insert(key, proxy);
        }
        key
    }

    pub fn retire(&mut self, key: SwapchainKey, now: Time) {
        self.ledger.retire(key);
        if self.ledger.needs_flush(key, now)
            && let Some(proxy) = self.swapchains.get(&key)
        {
            proxy.flush();
        }
    }

    pub fn close(&mut self, key: SwapchainKey, now: Time) {
        self.retire(key, now);
        self.ledger.close(key);
        self.closed.extend(self.swapchains.remove_entry(&key));
        self.advance(now);
    }

    /// Describes the frame that the driver is about to commit, which also flushes the connection.
    pub fn present(&mut self, key: SwapchainKey, present: &Present) -> Result<Option<Serial>, QueueFull> {
        let described = self.ledger.present(key, present)?.zip(self.swapchains.get(&key));
        Ok(described.map(|(description, proxy)| {
            describe(proxy, &description);
            description.serial
        }))
    }

    pub fn cancel(&mut self, key: SwapchainKey, serial: Serial, out_of_date: bool) {
        self.ledger.cancel(key, serial, out_of_date);
        if let Some(proxy) = self.swapchains.get(&key) {
            proxy.cancel_frame();
        }
    }
}

fn describe(proxy: &FlipscopeSwapchainV1, description: &Description) {
    let Description { serial, mode, label, aim, min_interval, stamps } = *description;
    let mode = MODES.iter().find(|(ours, _)| *ours == mode).map_or(Mode::Fifo, |(_, wire)| *wire);
    let (high, low) = split(label);
    proxy.begin_frame(serial, mode, high, low);
    if let Some(aim) = aim {
        set_target(proxy, aim);
    }
    if let Some(vblanks) = min_interval {
        proxy.set_min_interval(vblanks);
    }
    for (stamp, time) in [
        (Stamp::AcquireBegin, stamps.acquire_begin),
        (Stamp::Acquire, stamps.acquire),
        (Stamp::Input, stamps.input),
        (Stamp::Animation, stamps.animation),
        (Stamp::Present, stamps.present),
    ] {
        if let Some((high, low)) = time.map(Time::as_nanos).map(split) {
            proxy.set_stamp(stamp, high, low);
        }
    }
}

fn set_target(proxy: &FlipscopeSwapchainV1, aim: Aim) {
    let (kind, value) = match aim.target {
        Target::At { time, .. } => (TargetKind::Time, time.as_nanos()),
        Target::After { span, .. } => (TargetKind::RelativeTime, span.as_nanos().unsigned_abs()),
        Target::Msc(msc) => (TargetKind::Msc, msc.0),
        Target::AfterVblanks(count) => (TargetKind::RelativeMsc, count),
    };
    let (high, low) = split(value);
    proxy.set_target(kind, high, low, aim.tolerance.as_nanos().try_into().unwrap_or(u32::MAX));
    if let Some((epoch, msc)) = aim.mapped {
        let (high, low) = split(msc.0);
        proxy.set_mapped_msc(epoch, high, low);
    }
}

fn apply(settings: &mut Settings, setting: Setting, value: u32) {
    match setting {
        Setting::Images => settings.images = Some(value),
        Setting::PresentMode => {
            settings.mode = MODES.iter().find(|(_, wire)| *wire as u32 == value).map(|(ours, _)| *ours);
        }
        Setting::MaxFrameLatency => settings.max_frame_latency = Some(value),
        Setting::SwapInterval => settings.swap_interval = Some(value),
        Setting::Snap => settings.snap = Span::from_nanos(value.into()),
    }
}

fn time(high: u32, low: u32) -> Time {
    Time::from_nanos(join(high, low))
}

impl Dispatch<WlRegistry, ()> for Session {
    fn event(
        session: &mut Self,
        registry: &WlRegistry,
        event: wl_registry::Event,
        _: &(),
        _: &Connection,
        queue: &QueueHandle<Self>,
    ) {
        if let wl_registry::Event::Global { name, interface, .. } = event
            && interface == FlipscopeTimingManagerV1::interface().name
        {
            session.manager.get_or_insert_with(|| registry.bind(name, 1, queue, ()));
        }
    }
}

impl Dispatch<WlCallback, ()> for Session {
    fn event(
        session: &mut Self,
        _: &WlCallback,
        _: wl_callback::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        session.globals_listed = true;
    }
}

impl Dispatch<FlipscopeTimingManagerV1, ()> for Session {
    fn event(
        session: &mut Self,
        _: &FlipscopeTimingManagerV1,
        event: manager::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let display = &mut session.ledger.display;
        match event {
            manager::Event::Setting { setting: WEnum::Value(setting), value } => {
                apply(&mut display.settings, setting, value);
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
            } => display.set_clock(Clock {
                epoch,
                grid: Grid {
                    msc: Msc(join(msc_hi, msc_lo)),
                    time: time(time_hi, time_lo),
                    period: Period::from_picos(join(period_hi, period_lo)),
                },
                nominal: Period::from_picos(join(nominal_hi, nominal_lo)),
                variable: u32::from(flags) & ClockFlags::Variable.bits() != 0,
            }),
            _ => {}
        }
    }
}

impl Dispatch<FlipscopeSwapchainV1, ()> for Session {
    fn event(
        session: &mut Self,
        _: &FlipscopeSwapchainV1,
        event: swapchain::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        match event {
            swapchain::Event::Stage { serial, stage, time_hi, time_lo } => {
                let stage = match stage {
                    WEnum::Value(Stage::Ready) => Stages::QUEUE_OPERATIONS_END,
                    WEnum::Value(Stage::Latch) => Stages::REQUEST_DEQUEUED,
                    _ => return,
                };
                session.ledger.reach(serial, stage, time(time_hi, time_lo));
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
                let flip = Flip {
                    time: time(time_hi, time_lo),
                    msc: Msc(join(msc_hi, msc_lo)),
                    earliest: time(earliest_hi, earliest_lo),
                    margin: time(margin_hi, margin_lo) - Time::ZERO,
                    flags: flags.into(),
                };
                session.ledger.answer(serial, Outcome::Shown(flip));
            }
            swapchain::Event::Discarded { serial, .. } => session.ledger.answer(serial, Outcome::Discarded),
        }
    }
}
