//! The headless backend: a simulated display on the real clock, whose frames are composed into an off-screen
//! buffer.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Error, bail};
use smithay::backend::allocator::dmabuf::AsDmabuf;
use smithay::backend::allocator::gbm::{GbmAllocator, GbmBufferFlags};
use smithay::backend::allocator::{Allocator, Fourcc, Modifier};
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use super::{Backend, BackendEvent, BackendOptions, Composition, FlipReport, OutputInfo};
use crate::record::{Fallback, FallbackKind, PathReason, Source};
use crate::render::{Canvas, Gpu, Renderer, Scale, Scene, Size};
use crate::scenario::inject::Injector;
use crate::scenario::values::simulated_refresh;
use crate::scheduler::{FlipRequest, PageFlip, SimulatedDisplay};
use crate::sys::TimerFd;
use crate::sys::now;
use crate::timing::{Msc, Refresh, Time};

const DEFAULT_SIZE: (u32, u32) = (1920, 1080);

pub struct Headless {
    size: Size,
    display: SimulatedDisplay,
    injector: Injector,
    canvas: Canvas,
    pending_flip: Option<PageFlip>,
    timer: TimerFd,
}

impl Headless {
    pub fn open(options: &BackendOptions) -> anyhow::Result<(Self, Renderer)> {
        if options.vrr == Some(None) {
            bail!("a simulated display has no range of its own; give one, such as --vrr 48-144");
        }
        let (refresh, tick) =
            simulated_refresh(options.mode, options.vrr.flatten(), options.arr).map_err(Error::msg)?;
        let (width, height) = options.mode.size.unwrap_or(DEFAULT_SIZE);
        let size = Size::from((width as i32, height as i32));
        let renderer = Renderer::new(options.renderer, Gpu::open_render_node(None))?;
        let canvas = renderer
            .gpu()
            .and_then(|gpu| gpu_canvas(gpu, width, height))
            .map_or_else(|| Canvas::in_memory(size), Ok)?;
        let start = now();
        let injector = Injector::new(&options.injections, options.seed, start);
        let display = injector.apply_to(SimulatedDisplay::new(refresh, Msc(1), start).with_tick(tick));
        Ok((Self { size, display, injector, canvas, pending_flip: None, timer: TimerFd::new()? }, renderer))
    }
}

/// A canvas in GPU memory, which avoids reading each frame back.
fn gpu_canvas(gpu: &Gpu, width: u32, height: u32) -> Option<Canvas> {
    let mut allocator = GbmAllocator::new(gpu.gbm.clone(), GbmBufferFlags::RENDERING);
    let buffer = allocator.create_buffer(width, height, Fourcc::Xrgb8888, &[Modifier::Invalid]).ok()?;
    buffer.export().ok().map(Canvas::dmabuf)
}

impl Backend for Headless {
    fn output(&self) -> OutputInfo {
        let display = self.display.timing();
        OutputInfo {
            name: "HEADLESS-1".to_owned(),
            size: self.size,
            scale: Scale::ONE,
            display,
            timestamps: Source::Simulated,
        }
    }

    fn fallbacks(&self, renderer: &Renderer) -> Vec<Fallback> {
        let detail = "GBM has no buffer to compose into, so each frame is copied from the GPU to memory";
        FallbackKind::those_that_apply([(renderer.reads_back(&self.canvas), FallbackKind::ReadBack, detail)])
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }

    fn dispatch(&mut self, _: &mut Renderer, events: &mut Vec<BackendEvent>) -> anyhow::Result<()> {
        let now = now();
        let Some(flip) = self.pending_flip.take_if(|flip| flip.time <= now) else { return Ok(()) };
        self.timer.set(None)?;
        let scanline = flip.torn.then(|| self.display.scanline(flip.time, self.size.h as u32));
        let timestamps = Source::Simulated;
        events.push(BackendEvent::Flipped(FlipReport {
            flip,
            timestamps,
            flags: Kind::empty(),
            has_vblank_counter: true,
            scanline,
        }));
        if let Some((period, fault)) = self.injector.take_rate_change(now) {
            self.display.set_refresh(Refresh::fixed(period), now);
            events.extend([BackendEvent::Record(Box::new(fault)), BackendEvent::OutputChanged]);
        }
        Ok(())
    }

    fn latest_vblank(&mut self) -> Option<(Msc, Time)> {
        Some(self.display.latest_vblank(now()))
    }

    fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composition> {
        self.canvas.invalidate(scene.damage());
        renderer.paint(scene, &mut self.canvas)?;
        Ok(Composition::Rendered(PathReason::Backend))
    }

    fn submit(&mut self, request: FlipRequest, _: bool) -> anyhow::Result<bool> {
        let flip = self.display.flip(now(), request.tear, 0);
        self.pending_flip = Some(flip);
        self.timer.set(Some(flip.time))?;
        Ok(true)
    }
}
