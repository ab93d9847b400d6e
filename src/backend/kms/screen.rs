//! One enabled connector: its mode, its framebuffers, and the choice between composition and direct scan-out.

use std::mem::discriminant;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::rc::Rc;

use anyhow::anyhow;
use smallvec::SmallVec;
use smithay::backend::allocator::dmabuf::{Dmabuf, WeakDmabuf};
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::allocator::{Buffer as _, Format};
use smithay::backend::renderer::utils::Buffer;
use smithay::reexports::drm::DriverCapability;

use super::card::{Card, Connector};
use super::device::{FlipCommit, FlipDevice};
use super::flipper::Flipper;
use super::framebuffer::Framebuffer;
use super::modes::{self, DrmMode};
use super::pipe::Pipe;
use super::planes::Planes;
use super::quirks::DriverQuirks;
use super::render_targets;
use crate::backend::{BackendEvent, BackendOptions, Composition, OutputInfo};
use crate::record::{Fallback, FallbackKind, PathReason};
use crate::render::{Canvas, Rect, Renderer, Scale, Scene};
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
    pub async_flip_formats: Option<FormatSet>,
    pub flipper: Flipper<Pipe>,
    card: Card,
    allows_scanout: bool,
    /// Whether variable refresh was asked of a monitor that does not offer it.
    lacks_vrr: bool,
    planes: Planes,
    render_targets: [(Framebuffer, Canvas); 2],
    /// Each client dmabuf whose import has been tried, with its framebuffer if it can be scanned out.
    imports: Vec<(WeakDmabuf, Option<Rc<Framebuffer>>)>,
    current: PlaneContent,
    /// What was last composed, which is also what a pending flip will show.
    next: PlaneContent,
    fence: Option<OwnedFd>,
    damage: Option<Rect>,
    /// The fallbacks that began after the start, of which each kind is reported once.
    late_fallbacks: Vec<Fallback>,
    reported_fallbacks: usize,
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
        let async_flip_formats = card.async_flip_formats(plane, &formats);
        let preferences = async_flip_formats.iter().chain([&formats]);
        let render_targets = render_targets::create(card, &mut pipe, mode, preferences, renderer)?;
        let Framebuffer { id: framebuffer, format, .. } = render_targets[0].0;
        let first = FlipCommit {
            framebuffer,
            format,
            planes: Vec::new(),
            fence: None,
            damage: None,
            is_blocking: false,
        };
        let can_tear = card.has_capability(DriverCapability::AtomicASyncPageFlip);
        let quirks = DriverQuirks::of(&card.driver, mode.blanking(), can_tear);
        let flipper =
            Flipper::start(pipe, &first, Refresh { period: mode.period(), longest }, quirks, now())?;
        Ok(Self {
            connector: name,
            mode,
            formats,
            async_flip_formats,
            flipper,
            card: card.clone(),
            allows_scanout: !options.no_scanout,
            lacks_vrr: wants_vrr && !uses_vrr,
            planes: Planes::new(mode.output_size()),
            render_targets,
            imports: Vec::new(),
            current: PlaneContent::Composited(0),
            next: PlaneContent::Composited(0),
            fence: None,
            damage: None,
            late_fallbacks: Vec::new(),
            reported_fallbacks: 0,
        })
    }

    pub fn fallbacks(&self, renderer: &Renderer) -> Vec<Fallback> {
        let no_vrr = format!("{} cannot vary its refresh in this mode, so the rate is fixed", self.connector);
        let shares_formats = self.formats.intersection(&renderer.texture_formats()).next().is_some();
        let own = FallbackKind::those_that_apply([
            (self.lacks_vrr, FallbackKind::NoVariableRefresh, &*no_vrr),
            (
                renderer.reads_back(&self.render_targets[0].1),
                FallbackKind::ReadBack,
                "the display takes none of the GPU's buffers, so each composed frame is copied through memory",
            ),
            (
                self.allows_scanout && !shares_formats,
                FallbackKind::NoScanout,
                "the display and the renderer have no format in common, so every frame is composed",
            ),
        ]);
        [self.flipper.fallbacks(), own].concat()
    }

    fn add_late_fallback(&mut self, kind: FallbackKind, detail: impl FnOnce() -> String) {
        if !self.late_fallbacks.iter().any(|fallback| fallback.is(kind)) {
            self.late_fallbacks.push(kind.because(detail()));
        }
    }

    /// Starts to emulate adaptive refresh, if the options ask for it.
    pub fn emulate_ticks(&mut self, options: &BackendOptions) -> anyhow::Result<()> {
        let emulated = options.arr.map_or(Ok(()), |steps| self.flipper.emulate_ticks(steps, now()));
        emulated.map_err(|error| anyhow!("cannot use {}: {error}", self.connector))
    }

    pub fn output(&self) -> OutputInfo {
        OutputInfo {
            name: self.connector.clone(),
            size: self.mode.output_size(),
            scale: Scale::ONE,
            display: self.flipper.display(),
            timestamps: self.flipper.timestamps(),
        }
    }

    pub fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composition> {
        self.render_targets.iter_mut().for_each(|(_, canvas)| canvas.invalidate(scene.damage()));
        self.damage = scene.damage().rects().iter().copied().chain(self.damage).reduce(Rect::merge);
        let reason = match self.prepare_scanout(scene, renderer) {
            Ok(content) => {
                self.next = content;
                return Ok(Composition::Scanout);
            }
            Err(reason) => reason,
        };
        self.planes.clear();
        let index = match self.current {
            PlaneContent::Composited(front) if self.render_targets[front].1.is_stale() => 1 - front,
            PlaneContent::Composited(front) => front,
            PlaneContent::Client { .. } => 0,
        };
        self.next = PlaneContent::Composited(index);
        renderer.paint(scene, &mut self.render_targets[index].1)?;
        Ok(Composition::Rendered(reason))
    }

    fn prepare_scanout(&mut self, scene: &Scene, renderer: &Renderer) -> Result<PlaneContent, PathReason> {
        if !self.allows_scanout {
            return Err(PathReason::Forbidden);
        }
        let (dmabuf, buffer) = scene.scanout_candidate()?;
        let framebuffer = self.import(&dmabuf, renderer).ok_or(PathReason::Refused)?;
        let overlays: SmallVec<[_; 2]> = scene.overlays().collect();
        if let Err(why) = self.planes.assign(&mut self.flipper.device, framebuffer.id, &overlays, now()) {
            let detail = || format!("{why}, so the cursor or the HUD ends direct scan-out while it is shown");
            self.add_late_fallback(FallbackKind::NoPlanes, detail);
            return Err(PathReason::Overlapped);
        }
        Ok(PlaneContent::Client { framebuffer, buffer: Some(buffer) })
    }

    fn import(&mut self, dmabuf: &Dmabuf, renderer: &Renderer) -> Option<Rc<Framebuffer>> {
        let weak = dmabuf.weak();
        if let Some((_, framebuffer)) = self.imports.iter().find(|(cached, _)| *cached == weak) {
            return framebuffer.clone();
        }
        let imported =
            Framebuffer::import(&self.card, renderer.gpu(), dmabuf, &self.formats).and_then(|framebuffer| {
                let is_accepted = self.flipper.device.test(framebuffer.id, &Vec::new());
                is_accepted
                    .then(|| Rc::new(framebuffer))
                    .ok_or_else(|| std::io::Error::other("a test commit failed"))
            });
        if let Err(error) = &imported {
            let Format { code, modifier } = dmabuf.format();
            self.add_late_fallback(FallbackKind::NoScanout, || {
                format!("the display does not take a full-screen buffer of {code} and {modifier:?} ({error}), so it is composed")
            });
        }
        self.imports.push((weak, imported.as_ref().ok().cloned()));
        imported.ok()
    }

    pub fn attach_fence(&mut self, fence: BorrowedFd, tear: bool) -> bool {
        self.fence = self.flipper.accepts_fence(tear).then(|| fence.try_clone_to_owned().ok()).flatten();
        self.fence.is_some()
    }

    pub fn submit(&mut self, tear: bool, is_blocking: bool) -> anyhow::Result<()> {
        let &Framebuffer { id: framebuffer, format, .. } = match &self.next {
            PlaneContent::Composited(index) => &self.render_targets[*index].0,
            PlaneContent::Client { framebuffer, .. } => framebuffer,
        };
        if tear {
            self.planes.tearing_requested(now());
        }
        // The kernel treats a flip without clips as fully damaged, so if nothing changed, one pixel is named. A switch
        // between composition and scan-out has no clips, because it moves the overlays into or out of the primary plane.
        // https://docs.kernel.org/gpu/drm-kms.html#damage-tracking-properties
        let is_same_path = discriminant(&self.current) == discriminant(&self.next);
        let damage = is_same_path.then(|| self.damage.unwrap_or(Rect::from_size((1, 1).into())));
        let planes = self.planes.changes();
        let commit =
            FlipCommit { framebuffer, format, planes, fence: self.fence.take(), damage, is_blocking };
        self.flipper.submit(commit, tear, now())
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
        match events.get(first_new_event) {
            Some(BackendEvent::Flipped(_)) => {
                self.current = self.next.clone();
                self.planes.flipped();
                self.damage = None;
                self.imports.retain(|(dmabuf, _)| !dmabuf.is_gone());
            }
            Some(BackendEvent::FlipLost) => self.avoid_lost_content(),
            _ => {}
        }
        events.extend(
            self.late_fallbacks[self.reported_fallbacks..].iter().cloned().map(BackendEvent::Fallback),
        );
        self.reported_fallbacks = self.late_fallbacks.len();
        Ok(())
    }

    /// What passed the test-only commit but failed the real one is composed in future: first the planes, then the
    /// client's buffer.
    fn avoid_lost_content(&mut self) {
        let used_plane = self.planes.flip_lost();
        if let PlaneContent::Client { framebuffer, .. } = &self.next
            && !used_plane
        {
            for (_, cached) in &mut self.imports {
                cached.take_if(|cached| Rc::ptr_eq(cached, framebuffer));
            }
        }
    }
}
