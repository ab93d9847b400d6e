//! The nested backend: a window of another Wayland compositor, the host. A flip is a commit to the host, and
//! the host's presentation feedback reports when it was shown.

mod buffers;
mod dmabuf;
mod feedback;
mod host;
mod outputs;
mod passthrough;
mod read_fences;
mod seat;
mod timing;
mod window;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::epoll;
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::drm::DrmNode;

use super::{Backend, BackendEvent, BackendOptions, Composition, FlipReport, OutputInfo};
use crate::record::{Fallback, FallbackKind, PathReason, Source};
use crate::render::{Gpu, Rect, Renderer, Scene, Size, SurfaceView};
use crate::scheduler::{FlipRequest, Sequence};
use crate::sys::TimerFd;
use crate::sys::now;
use crate::timing::{Msc, Span, Time};
use buffers::BufferPool;
use dmabuf::DmabufSupport;
pub use feedback::host_has_presentation_time;
use feedback::{FeedbackOutcome, HostFeedback};
use host::{Host, HostState};
use passthrough::ClientFrame;
use read_fences::ReadFences;
use seat::HostSeat;
pub use timing::{HostTiming, Presented};
use window::{HostWindow, WindowSize};

/// If no feedback comes for this long after a commit's vblank, the window is assumed to be hidden.
const FEEDBACK_TIMEOUT: Span = Span::from_millis(250);
/// While feedback is overdue, a new buffer is committed no more often than this.
const HIDDEN_COMMIT_INTERVAL: Span = Span::from_millis(1_000);
/// How long, and for how many commits, a new window may take to appear.
const FIRST_FLIP_TIMEOUT: Span = Span::from_millis(2_000);
const MAX_INITIAL_COMMITS: usize = 4;

/// A submitted flip that has not yet been reported to the compositor.
#[derive(Clone, Copy)]
struct PendingFlip {
    /// When the flip is reported with an estimated time, unless the host's feedback comes first.
    estimated_time: Time,
    /// The vblank that the flip is aimed at, which anchors the estimate if the host discards the commit.
    vblank: Time,
    /// Whether the outstanding feedback request is for this flip's commit.
    awaits_feedback: bool,
}

pub struct Nested {
    buffers: BufferPool,
    window: HostWindow,
    host: Host,
    timing: HostTiming,
    size: WindowSize,
    /// The window's size at the last composition.
    composed_size: WindowSize,
    /// What the last composition chose in place of the pool's newest buffer.
    client_frame: Option<ClientFrame>,
    read_fences: ReadFences,
    allows_passthrough: bool,
    scanout_formats: Option<(DrmNode, FormatSet)>,
    pending: Option<PendingFlip>,
    /// When the outstanding feedback request was made.
    feedback_requested_at: Option<Time>,
    /// The newest buffer has been submitted as a flip, but has not been committed to the host.
    needs_commit: bool,
    /// The flip of the window's first buffer, until `latest_vblank` hands it to the scheduler.
    first_vblank: Option<(Msc, Time)>,
    notes: Vec<String>,
    timer: TimerFd,
    /// Readable when the host's socket or the timer is, or when a fence of `read_fences` has signalled.
    epoll: OwnedFd,
}

impl Nested {
    pub fn open(options: &BackendOptions) -> anyhow::Result<(Self, Renderer)> {
        let mut host = Host::connect()?;
        DmabufSupport::query(&mut host)?;
        let mut renderer =
            Renderer::new(options.renderer, Gpu::open_render_node(host.state.dmabuf.main_device))?;
        let buffers = BufferPool::new(&mut host, &mut renderer)?;
        host.state.seat = HostSeat::bind(&host);
        let window = HostWindow::open(&mut host)?;
        host.state.feedback = HostFeedback::bind(&host);
        host.roundtrip()?;

        let timer = TimerFd::new()?;
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        for source in [host.as_fd(), timer.as_fd()] {
            epoll::add(&epoll, source, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        }
        let mut nested = Self {
            timing: HostTiming::new(host.state.window.outputs.period()),
            size: host.state.window.size(),
            composed_size: host.state.window.size(),
            client_frame: None,
            read_fences: ReadFences::default(),
            allows_passthrough: !options.no_scanout,
            scanout_formats: host.state.dmabuf.passthrough_formats(&renderer).filter(|_| !options.no_scanout),
            buffers,
            window,
            host,
            pending: None,
            feedback_requested_at: None,
            needs_commit: false,
            first_vblank: None,
            notes: Vec::new(),
            timer,
            epoll,
        };
        let wanted_pixels = options.mode.size.map(|(width, height)| (width as i32, height as i32).into());
        nested.map_window(wanted_pixels, &mut renderer)?;
        nested.notes = nested.limitations(options);
        // Events that arrived during start-up, such as the keymap, need a `dispatch` to pass them on.
        nested.timer.set(Some(now()))?;
        Ok((nested, renderer))
    }

    /// Shows an empty buffer, to learn the host's refresh timing and the window's real size and scale before any
    /// client starts.
    fn map_window(&mut self, wanted_pixels: Option<Size>, renderer: &mut Renderer) -> anyhow::Result<()> {
        for _ in 0..MAX_INITIAL_COMMITS {
            self.update_first_size(wanted_pixels);
            self.composed_size = self.size;
            self.buffers.draw(&Scene::default(), self.size.pixels(), renderer)?;
            renderer.finish();
            self.request_feedback();
            self.commit();
            if self.feedback_requested_at.is_none() {
                break;
            }
            let has_outcome_or_resized =
                |state: &HostState| state.feedback.outcome.is_some() || state.window.size() != self.size;
            let has_responded = self.host.wait(FIRST_FLIP_TIMEOUT, has_outcome_or_resized)?;
            if !has_responded {
                break;
            }
            let outcome = self.host.state.feedback.outcome.take();
            if outcome.is_some() {
                self.feedback_requested_at = None;
            }
            if let Some(FeedbackOutcome::Presented(presented)) = outcome {
                let flip = self.timing.presented(presented, self.host.state.window.outputs.period()).flip;
                let msc = if let Sequence::Full(msc) = flip.sequence { msc } else { Msc(1) };
                self.first_vblank = Some((msc, flip.time));
                break;
            }
        }
        self.update_first_size(wanted_pixels);
        self.host.flush()
    }

    /// Some hosts tell the scale only once the window is shown, and `--mode` is in pixels.
    fn update_first_size(&mut self, wanted_pixels: Option<Size>) {
        if let Some(pixels) = wanted_pixels {
            self.host.state.window.prefer_pixels(pixels);
        }
        self.size = self.host.state.window.size();
    }

    /// Notes for the user on what this host cannot do.
    fn limitations(&self, options: &BackendOptions) -> Vec<String> {
        let is_offered = self.host.state.feedback.is_offered();
        let notes = [
            (
                is_offered && self.first_vblank.is_none(),
                "the host does not show the window yet; flip times are estimates while it is hidden",
            ),
            (
                self.timing.display().refresh.is_variable(),
                "the host keeps no steady refresh, so frames are aimed by time, as under variable refresh",
            ),
            (
                options.mode.period.is_some() || options.vrr.is_some(),
                "the host sets the refresh rate; choose one with --backend headless or kms",
            ),
        ];
        notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()).collect()
    }

    fn request_feedback(&mut self) {
        let feedback = &mut self.host.state.feedback;
        feedback.request(&self.window.surface, &self.host.handle);
        self.feedback_requested_at = feedback.is_offered().then(now);
    }

    fn commit(&mut self) {
        let HostState { window: window_state, passthrough, .. } = &mut self.host.state;
        // A host that copies only the damage has no copy of a buffer that it read in place.
        if passthrough.is_client_buffer_attached() != self.client_frame.is_some() {
            self.window.damage.add_damage(Rect::from_size(self.composed_size.pixels()));
        }
        let mut commit =
            |buffer: &_, size| self.window.commit_buffer(buffer, size, self.composed_size, window_state);
        match &self.client_frame {
            Some(frame) => commit(&frame.host_buffer, frame.size),
            None => self.buffers.commit_newest(commit),
        }
        passthrough.committed(self.client_frame.as_ref());
        self.needs_commit = false;
    }

    fn can_commit(&self) -> bool {
        self.client_frame.is_some() || self.buffers.can_commit()
    }

    /// The client's frame that the host can show in place of a composed one, or why there is none.
    fn find_client_frame(&mut self, scene: &Scene) -> Result<ClientFrame, PathReason> {
        if !self.allows_passthrough {
            return Err(PathReason::Forbidden);
        }
        // Without feedback a window that is hidden, or a host that has stopped, would go unnoticed.
        if !self.host.state.feedback.is_offered() {
            return Err(PathReason::Backend);
        }
        let can_show =
            if self.window.can_stretch() { SurfaceView::is_whole_buffer } else { SurfaceView::is_identity };
        let candidate = scene.lone_dmabuf(can_show)?;
        // A hidden window gets few commits, so the host would keep a buffer that its client needs.
        if self.feedback_requested_at.is_some() {
            return Err(PathReason::HostNotReady);
        }
        let HostState { passthrough, dmabuf, .. } = &mut self.host.state;
        passthrough.prepare(candidate, dmabuf, &self.host.handle)
    }

    fn release_client_buffers(&mut self) {
        self.read_fences.release_signalled(&self.epoll);
        for buffer in self.host.state.passthrough.released.drain(..) {
            self.read_fences.release_when_signalled(buffer, &self.epoll);
        }
        self.host.state.passthrough.destroy_unused_imports();
    }

    /// Completes the pending flip if the host has reported it or its estimated time has come.
    fn poll_flip(&mut self) -> Option<FlipReport> {
        let now = now();
        let outcome = self.host.state.feedback.outcome.take();
        let committed_at = if outcome.is_some() { self.feedback_requested_at.take() } else { None };
        let pending = self.pending.as_mut()?;
        match outcome.zip(committed_at).filter(|_| pending.awaits_feedback) {
            Some((FeedbackOutcome::Presented(presented), committed_at))
                if self.timing.is_plausible(presented.time, committed_at, now) =>
            {
                self.pending = None;
                return Some(self.timing.presented(presented, self.host.state.window.outputs.period()));
            }
            // The commit was discarded or its time is implausible, so no better feedback will come.
            Some(_) => {
                pending.estimated_time =
                    pending.estimated_time.min(self.timing.estimate_flip_time(pending.vblank, now))
            }
            None => {}
        }
        let due = self.pending.take_if(|pending| pending.estimated_time <= now)?;
        Some(self.timing.estimated(due.estimated_time))
    }
}

impl Backend for Nested {
    fn output(&self) -> OutputInfo {
        let timestamps = if self.host.state.feedback.is_offered() { Source::Host } else { Source::Estimated };
        OutputInfo {
            name: "NESTED-1".to_owned(),
            size: self.size.pixels(),
            scale: self.size.scale,
            display: self.timing.display(),
            timestamps,
        }
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }

    fn dispatch(&mut self, _: &mut Renderer, events: &mut Vec<BackendEvent>) -> anyhow::Result<()> {
        self.host.receive()?;
        self.release_client_buffers();
        let before = (self.size, self.timing.display());
        events.extend(self.poll_flip().map(BackendEvent::Flipped));
        self.size = self.host.state.window.size();
        if before != (self.size, self.timing.display()) {
            // The host could refuse a buffer of the old size, and `OutputChanged` causes a redraw anyway.
            self.needs_commit = false;
            events.push(BackendEvent::OutputChanged);
        }
        events.append(&mut self.host.state.events);

        let was_acked = self.window.ack_configure(&self.host.state.window);
        match self.feedback_requested_at {
            // Another commit could make the host discard the one whose feedback is outstanding.
            Some(_) => {}
            None if self.needs_commit && self.can_commit() => self.commit(),
            None if was_acked => self.window.surface.commit(),
            None => {}
        }
        self.timer.set(self.pending.map(|pending| pending.estimated_time))?;
        self.host.flush()
    }

    /// The host reports only the vblanks at which it shows a commit, so there is nothing to query after the
    /// first.
    fn latest_vblank(&mut self) -> Option<(Msc, Time)> {
        self.first_vblank.take()
    }

    fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composition> {
        self.buffers.invalidate(scene.damage());
        self.window.damage.add_damage_region(scene.damage());
        self.composed_size = self.size;
        // New content must not be committed before it is submitted.
        self.needs_commit &= scene.damage().is_empty();
        match self.find_client_frame(scene) {
            Ok(frame) => {
                self.client_frame = Some(frame);
                Ok(Composition::PassedThrough)
            }
            Err(reason) => {
                self.client_frame = None;
                self.buffers.draw(scene, self.size.pixels(), renderer)?;
                Ok(Composition::Rendered(reason))
            }
        }
    }

    fn submit(&mut self, FlipRequest { vblank, .. }: FlipRequest, _: bool) -> anyhow::Result<bool> {
        let now = now();
        let is_feedback_overdue = self.feedback_requested_at.is_some();
        let is_due = self
            .feedback_requested_at
            .is_none_or(|requested_at| now - requested_at >= HIDDEN_COMMIT_INTERVAL);
        // The host releases a client's buffer only when another replaces it.
        let should_commit =
            self.can_commit() && (is_due || self.host.state.passthrough.is_client_buffer_attached());
        self.needs_commit = !should_commit;
        if should_commit {
            // The scheduler submits only after the vblank before, so the commit needs no timestamp. With one,
            // Mutter 50 would hold it on an idle output until the next commit.
            self.request_feedback();
            self.commit();
        }
        let awaits_feedback = should_commit && self.feedback_requested_at.is_some();
        let wait_until =
            if awaits_feedback && !is_feedback_overdue { vblank.max(now) + FEEDBACK_TIMEOUT } else { now };
        let estimated_time = self.timing.estimate_flip_time(vblank, wait_until);
        self.pending = Some(PendingFlip { estimated_time, vblank, awaits_feedback });
        self.host.flush()?;
        self.timer.set(Some(estimated_time))?;
        Ok(true)
    }

    fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }

    fn fallbacks(&self, renderer: &Renderer) -> Vec<Fallback> {
        FallbackKind::those_that_apply([
            (
                !self.host.state.feedback.is_offered(),
                FallbackKind::EstimatedTimes,
                "the host has no wp_presentation, so every flip time is an estimate",
            ),
            (
                renderer.gpu().is_some() && !self.buffers.uses_dmabufs(),
                FallbackKind::ReadBack,
                "the host and the GPU share no buffers, so each frame is copied through memory",
            ),
            (
                self.allows_passthrough
                    && self.scanout_formats.as_ref().is_none_or(|(_, formats)| formats.indexset().is_empty()),
                FallbackKind::NoScanout,
                "the host takes no dmabufs from clients, so each frame is composed here and again by the host",
            ),
        ])
    }

    fn scanout_formats(&self) -> Option<(DrmNode, FormatSet)> {
        self.scanout_formats.clone()
    }

    fn lock_pointer(&mut self, locked: bool) {
        self.host.state.seat.lock_pointer(locked.then_some(&self.window.surface), &self.host.handle);
        // A broken connection is reported by the next `dispatch`.
        let _ = self.host.flush();
    }
}
