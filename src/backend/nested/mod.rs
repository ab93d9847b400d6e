//! The nested backend: a window of another Wayland compositor, the host. A flip is a commit to the host, and
//! the host's presentation feedback reports when it was shown.

mod buffers;
mod dmabuf;
mod feedback;
mod host;
mod seat;
mod timing;
mod window;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::epoll;

use super::{Backend, BackendEvent, BackendOptions, Composition, FlipReport, OutputInfo};
use crate::record::{Fallback, FallbackKind, PathReason, Source};
use crate::render::{Gpu, Renderer, Scene, Size};
use crate::scheduler::{FlipRequest, Sequence};
use crate::sys::TimerFd;
use crate::sys::now;
use crate::timing::{Msc, Span, Time};
use buffers::BufferPool;
use dmabuf::DmabufSupport;
pub use feedback::host_has_presentation_time;
use feedback::{FeedbackOutcome, HostFeedback};
use host::{Host, HostState};
use seat::HostSeat;
use timing::HostTiming;
use window::HostWindow;

const DEFAULT_SIZE: (u32, u32) = (1280, 720);
/// If no feedback comes for this long after a commit's vblank, the window is assumed to be hidden.
const FEEDBACK_TIMEOUT: Span = Span::from_millis(250);
/// While feedback is overdue, a new buffer is committed no more often than this.
const HIDDEN_COMMIT_INTERVAL: Span = Span::from_millis(1_000);
/// How long, and for how many commits, a new window may take to appear.
const FIRST_FLIP_TIMEOUT: Span = Span::from_millis(2_000);
const MAX_INITIAL_COMMITS: usize = 3;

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
    size: Size,
    pending: Option<PendingFlip>,
    /// When the outstanding feedback request was made.
    feedback_requested_at: Option<Time>,
    /// The newest buffer has been submitted as a flip, but has not been committed to the host.
    needs_commit: bool,
    /// The flip of the window's first buffer, until `latest_vblank` hands it to the scheduler.
    first_vblank: Option<(Msc, Time)>,
    notes: Vec<String>,
    timer: TimerFd,
    /// Readable when the host's socket or the timer is.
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
        let (width, height) = options.mode.size.unwrap_or(DEFAULT_SIZE);
        let window = HostWindow::open(&mut host, (width as i32, height as i32).into())?;
        host.state.feedback = HostFeedback::bind(&host);
        host.roundtrip()?;

        let timer = TimerFd::new()?;
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        for source in [host.as_fd(), timer.as_fd()] {
            epoll::add(&epoll, source, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        }
        let mut nested = Self {
            timing: HostTiming::new(host.state.window.output_period()),
            size: host.state.window.size,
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
        nested.map_window(&mut renderer)?;
        nested.notes = nested.limitations(options);
        // Events that arrived during start-up, such as the keymap, need a `dispatch` to pass them on.
        nested.timer.set(Some(now()))?;
        Ok((nested, renderer))
    }

    /// Shows an empty buffer, to learn the host's refresh timing and the window's real size before any client
    /// starts.
    fn map_window(&mut self, renderer: &mut Renderer) -> anyhow::Result<()> {
        for _ in 0..MAX_INITIAL_COMMITS {
            self.size = self.host.state.window.size;
            self.buffers.draw(&Scene::default(), self.size, renderer)?;
            renderer.finish();
            self.request_feedback();
            self.commit();
            if self.feedback_requested_at.is_none() {
                break;
            }
            let has_outcome_or_resized =
                |state: &HostState| state.feedback.outcome.is_some() || state.window.size != self.size;
            let has_responded = self.host.wait(FIRST_FLIP_TIMEOUT, has_outcome_or_resized)?;
            if !has_responded {
                break;
            }
            let outcome = self.host.state.feedback.outcome.take();
            if outcome.is_some() {
                self.feedback_requested_at = None;
            }
            if let Some(FeedbackOutcome::Presented(presented)) = outcome {
                let flip = self.timing.presented(presented, self.host.state.window.output_period()).flip;
                let msc = if let Sequence::Full(msc) = flip.sequence { msc } else { Msc(1) };
                self.first_vblank = Some((msc, flip.time));
                break;
            }
        }
        self.size = self.host.state.window.size;
        self.host.flush()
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
        let window_state = &self.host.state.window;
        self.buffers.commit_newest(|buffer, size, damage| {
            self.window.commit_buffer(buffer, size, damage, window_state)
        });
        self.needs_commit = false;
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
                return Some(self.timing.presented(presented, self.host.state.window.output_period()));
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
            size: self.size,
            display: self.timing.display(),
            timestamps,
        }
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }

    fn dispatch(&mut self, _: &mut Renderer, events: &mut Vec<BackendEvent>) -> anyhow::Result<()> {
        self.host.receive()?;
        let before = (self.size, self.timing.display());
        events.extend(self.poll_flip().map(BackendEvent::Flipped));
        self.size = self.host.state.window.size;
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
            None if self.needs_commit && self.buffers.can_commit() => self.commit(),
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
        self.buffers.draw(scene, self.size, renderer)?;
        // New content must not be committed before it is submitted.
        self.needs_commit &= scene.damage().is_empty();
        Ok(Composition::Rendered(PathReason::Backend))
    }

    fn submit(&mut self, FlipRequest { vblank, .. }: FlipRequest, _: bool) -> anyhow::Result<bool> {
        let now = now();
        let is_feedback_overdue = self.feedback_requested_at.is_some();
        let should_commit = self.buffers.can_commit()
            && self
                .feedback_requested_at
                .is_none_or(|requested_at| now - requested_at >= HIDDEN_COMMIT_INTERVAL);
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
        ])
    }

    fn lock_pointer(&mut self, locked: bool) {
        self.host.state.seat.lock_pointer(locked.then_some(&self.window.surface), &self.host.handle);
        // A broken connection is reported by the next `dispatch`.
        let _ = self.host.flush();
    }
}
