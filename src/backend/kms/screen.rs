//! One enabled connector: its mode, its framebuffers, and the choice between composition and direct scan-out.

use std::os::fd::OwnedFd;
use std::rc::Rc;

use anyhow::{Context, anyhow};
use smithay::backend::allocator::Modifier;
use smithay::backend::allocator::dmabuf::{Dmabuf, WeakDmabuf};
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::renderer::utils::Buffer;
use tracing::warn;

use super::card::{Card, Connector};
use super::flipper::{FlipCommit, FlipDevice, Flipper};
use super::framebuffer::Framebuffer;
use super::modes::{self, DrmMode};
use super::pipe::Pipe;
use crate::backend::{BackendEvent, BackendOptions, Composition, OutputInfo};
use crate::record::PathReason;
use crate::render::{Canvas, Rect, Renderer, Scene};
use crate::sys::now;
use crate::timing::{Period, Refresh};

/// The lowest variable refresh rate, where neither the monitor nor the user gives a range.
const DEFAULT_MIN_VRR_HZ: f64 = 48.0;

#[derive(Clone)]
enum PlaneContent {
    /// An index into `Screen::render_targets`.
    Composited(usize),
    /// A client's buffer, scanned out directly. Holding `buffer` delays its release until the display stops
    /// reading it.
    /// <https://wayland.app/protocols/wayland#wl_buffer:event:release>
    Client { framebuffer: Rc<Framebuffer>, buffer: Option<Buffer> },
}

pub struct Screen {
    pub connector: String,
    pub mode: DrmMode,
    pub formats: FormatSet,
    pub flipper: Flipper<Pipe>,
    card: Card,
    allows_scanout: bool,
    render_targets: [(Framebuffer, Canvas); 2],
    /// Each client dmabuf whose import has been tried, with its framebuffer if it can be scanned out.
    imports: Vec<(WeakDmabuf, Option<Rc<Framebuffer>>)>,
    current: PlaneContent,
    /// What was last composed, which is also what a pending flip will show.
    next: PlaneContent,
    fence: Option<OwnedFd>,
    damage: Option<Rect>,
}

impl Screen {
    /// Chooses a mode, allocates framebuffers and performs the modeset.
    pub fn enable(
        card: &Card,
        connector: Connector,
        options: &BackendOptions,
        renderer: &mut Renderer,
    ) -> anyhow::Result<Self> {
        let mode = modes::choose(&connector.modes, options.mode)?;
        let (crtc, plane) = card.find_crtc_and_plane(&connector)?;
        let formats = card.formats(plane)?;
        let vrr_range = options.vrr.flatten().or(connector.refresh_range);
        let max_period = vrr_range.map_or(Period::from_hz(DEFAULT_MIN_VRR_HZ), |range| range.longest);
        let wants_vrr = options.vrr.is_some() || options.arr.is_some();
        let uses_vrr = wants_vrr && connector.is_vrr_capable() && max_period > mode.period();
        let longest = uses_vrr.then_some(max_period);

        let name = connector.name.clone();
        let mut pipe = Pipe::new(card, connector, crtc, plane, mode)?;
        let render_targets = create_render_targets(card, &mut pipe, mode, &formats, renderer)?;
        let flipper = Flipper::start(
            pipe,
            render_targets[0].0.id,
            Refresh { period: mode.period(), longest },
            card.quirks(mode),
            now(),
        )?;
        Ok(Self {
            connector: name,
            mode,
            formats,
            flipper,
            card: card.clone(),
            allows_scanout: !options.no_scanout,
            render_targets,
            imports: Vec::new(),
            current: PlaneContent::Composited(0),
            next: PlaneContent::Composited(0),
            fence: None,
            damage: None,
        })
    }

    /// Starts to emulate adaptive refresh, if the options ask for it.
    pub fn emulate_ticks(&mut self, options: &BackendOptions) -> anyhow::Result<()> {
        let emulated = options.arr.map_or(Ok(()), |steps| self.flipper.emulate_ticks(steps, now()));
        emulated.map_err(|error| anyhow!("cannot use {}: {error}", self.connector))
    }

    pub fn output(&self) -> OutputInfo {
        let (width, height) = self.mode.size();
        OutputInfo {
            name: self.connector.clone(),
            size: (width as i32, height as i32).into(),
            display: self.flipper.display(),
            timestamps: self.flipper.timestamps(),
        }
    }

    pub fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composition> {
        self.render_targets.iter_mut().for_each(|(_, canvas)| canvas.invalidate(scene.damage()));
        self.damage = scene.damage().rects().iter().copied().chain(self.damage).reduce(Rect::merge);
        let scanout_candidate =
            if self.allows_scanout { scene.scanout_candidate() } else { Err(PathReason::Forbidden) };
        let scanout = scanout_candidate.and_then(|(dmabuf, buffer)| {
            let framebuffer = self.import(&dmabuf, renderer).ok_or(PathReason::Refused)?;
            Ok(PlaneContent::Client { framebuffer, buffer: Some(buffer) })
        });
        let reason = match scanout {
            Ok(content) => {
                self.next = content;
                self.fence = None;
                return Ok(Composition::Scanout);
            }
            Err(reason) => reason,
        };
        let index = match self.current {
            PlaneContent::Composited(front) if self.render_targets[front].1.is_stale() => 1 - front,
            PlaneContent::Composited(front) => front,
            PlaneContent::Client { .. } => 0,
        };
        self.next = PlaneContent::Composited(index);
        if self.render_targets[index].1.is_stale() {
            let render_sync = renderer.paint(scene, &mut self.render_targets[index].1)?;
            self.fence = if self.flipper.device.supports_in_fence() { render_sync.export() } else { None };
            if self.fence.is_none() {
                render_sync.wait().context("the GPU did not finish composing")?;
            }
        }
        Ok(Composition::Rendered(reason))
    }

    fn import(&mut self, dmabuf: &Dmabuf, renderer: &Renderer) -> Option<Rc<Framebuffer>> {
        let weak = dmabuf.weak();
        if let Some((_, framebuffer)) = self.imports.iter().find(|(cached, _)| *cached == weak) {
            return framebuffer.clone();
        }
        let imported = Framebuffer::import(&self.card, renderer.gpu(), dmabuf, &self.formats);
        let imported = imported.inspect_err(|error| warn!("cannot scan a dmabuf out: {error}")).ok();
        let framebuffer = imported.and_then(|framebuffer| {
            let is_accepted = self.flipper.device.test_framebuffer(framebuffer.id);
            is_accepted.then(|| Rc::new(framebuffer))
        });
        self.imports.push((weak, framebuffer.clone()));
        framebuffer
    }

    pub fn submit(&mut self, tear: bool, is_blocking: bool) -> anyhow::Result<()> {
        let framebuffer = match &self.next {
            PlaneContent::Composited(index) => self.render_targets[*index].0.id,
            PlaneContent::Client { framebuffer, .. } => framebuffer.id,
        };
        // If nothing changed, one pixel is named, as the kernel treats a flip without clips as fully damaged.
        // https://docs.kernel.org/gpu/drm-kms.html#damage-tracking-properties
        let damage = self.damage.or(Some(Rect::from_size((1, 1).into())));
        self.flipper.submit(
            FlipCommit { framebuffer, fence: self.fence.take(), damage, is_blocking },
            tear,
            now(),
        )
    }

    /// Releases client buffers while the display shows something else, because a client with only two buffers
    /// would stall without them.
    pub fn release_client_buffers(&mut self) {
        for content in [&mut self.current, &mut self.next] {
            if let PlaneContent::Client { buffer, .. } = content {
                *buffer = None;
            }
        }
    }

    pub fn poll(&mut self, events: &mut Vec<BackendEvent>) -> anyhow::Result<()> {
        let first_new_event = events.len();
        self.flipper.poll(now(), events)?;
        match (events.get(first_new_event), &self.next) {
            (Some(BackendEvent::Flipped(_)), _) => {
                self.current = self.next.clone();
                self.damage = None;
                self.imports.retain(|(dmabuf, _)| !dmabuf.is_gone());
            }
            // The buffer passed the test-only commit but failed the real one, so it is composed in future.
            (Some(BackendEvent::FlipLost), PlaneContent::Client { framebuffer, .. }) => {
                for (_, cached) in &mut self.imports {
                    if cached.as_ref().is_some_and(|cached| Rc::ptr_eq(cached, framebuffer)) {
                        *cached = None;
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// Allocates the buffers to compose into. Two are enough, as nothing is drawn while a flip is pending.
///
/// The display may reject the GPU's preferred modifier in this mode, so the implicit modifier is tried next,
/// and finally dumb buffers, into which GLES output is read back.
fn create_render_targets(
    card: &Card,
    pipe: &mut Pipe,
    mode: DrmMode,
    plane_formats: &FormatSet,
    renderer: &mut Renderer,
) -> anyhow::Result<[(Framebuffer, Canvas); 2]> {
    let render_formats = renderer.target_formats();
    let shared_formats: FormatSet = plane_formats.intersection(&render_formats).copied().collect();
    let implicit_formats: FormatSet =
        shared_formats.iter().copied().filter(|format| format.modifier == Modifier::Invalid).collect();
    let mut blank = Scene::default();
    blank.arrange((mode.size().0 as i32, mode.size().1 as i32).into(), Vec::new());
    let mut create_pair = |formats: Option<&FormatSet>| {
        let mut create_target = || {
            let (framebuffer, mut canvas) = match renderer.gpu().zip(formats) {
                Some((gpu, formats)) => Framebuffer::on_gpu(card, gpu, mode.size(), formats)?,
                None => Framebuffer::dumb(card, mode.size())?,
            };
            // Painting also triggers the page faults that would otherwise delay the first frames.
            renderer.paint(&blank, &mut canvas)?.wait()?;
            anyhow::Ok((framebuffer, canvas))
        };
        anyhow::Ok([create_target()?, create_target()?])
    };
    for formats in [shared_formats, implicit_formats].iter().filter(|formats| formats.iter().next().is_some())
    {
        match create_pair(Some(formats)) {
            Ok(render_targets) => {
                let is_accepted = pipe.test_modeset(render_targets[0].0.id);
                if is_accepted {
                    return Ok(render_targets);
                }
                warn!("the display refuses the GPU's buffers");
            }
            Err(error) => warn!("{error:#}"),
        }
    }
    create_pair(None)
}
