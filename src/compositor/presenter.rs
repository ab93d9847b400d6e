//! Drives the scheduler: carries out its steps, composes and submits flips, and passes it the backend's events.

use smithay::backend::renderer::utils::Buffer;
use tracing::debug_span;

use super::Compositor;
use super::composition_fence::CompositionFence;
use super::protocols::advertise_mode;
use crate::backend::{BackendEvent, Composition, FlipReport};
use crate::record::{Entry, Fallback, Mode, ModeChange};
use crate::render::SceneElement;
use crate::scenario::inject::{FaultKind, Injector};
use crate::scheduler::{FlipRequest, Step, commit_worker};
use crate::sys::{now, sleep_until};
use crate::timing::{Span, Time};

/// What an injected fault or an unfinished composition is delaying.
enum Delayed {
    FlipRequest { request: FlipRequest, is_injected: bool },
    FlipReport(FlipReport),
}

/// The state of the vblank clock that was last reported to clients and the recording.
#[derive(Clone, Copy)]
struct AnnouncedClock {
    epoch: u32,
    was_anchored: bool,
    mode: Mode,
}

/// The state of the output's frame between composition and page flip.
pub struct Presenter {
    injector: Injector,
    /// What is being delayed, and until when.
    delayed: Option<(Time, Delayed)>,
    /// Whether something was composed that no flip has been submitted for yet.
    has_unsubmitted_damage: bool,
    /// How the frame was composed whose flip is submitted and not yet reported.
    pending_flip: Option<Composition>,
    /// The fence of that frame's composition.
    fence: Option<CompositionFence>,
    submitted_vblank: Option<Time>,
    /// The latest flip, from which the feedback for its commits is filled in.
    pub last_flip: Option<(FlipReport, Composition)>,
    /// Client buffers that the GPU may read until the flip. With explicit sync, dropping one would signal its release
    /// point at once.
    /// <https://wayland.app/protocols/linux-drm-syncobj-v1#wp_linux_drm_syncobj_surface_v1:request:set_release_point>
    buffers_in_use: Vec<Buffer>,
    announced_clock: Option<AnnouncedClock>,
    /// Empty between dispatches, and kept for its allocation.
    backend_events: Vec<BackendEvent>,
}

impl Presenter {
    pub fn new(injector: Injector) -> Self {
        Self {
            injector,
            delayed: None,
            has_unsubmitted_damage: false,
            pending_flip: None,
            fence: None,
            submitted_vblank: None,
            last_flip: None,
            buffers_in_use: Vec::new(),
            announced_clock: None,
            backend_events: Vec::new(),
        }
    }

    /// The predicted time of the vblank for which a flip was submitted since the last call.
    pub fn take_submitted_vblank(&mut self) -> Option<Time> {
        self.submitted_vblank.take()
    }

    pub fn is_flip_pending(&self) -> bool {
        self.pending_flip.is_some()
    }

    /// When the delay is over. `None` also while it waits for the GPU, whose fence wakes the event loop.
    fn end_of_delay(&self) -> Option<Time> {
        let (until, _) = self.delayed.as_ref()?;
        (!self.fence.as_ref().is_some_and(CompositionFence::holds_flip)).then_some(*until)
    }
}

impl Compositor {
    /// Carries out every step that is due. Returns when the next one will be.
    pub(super) fn run_scheduler(&mut self) -> anyhow::Result<Option<Time>> {
        self.deliver_delayed()?;
        let mut has_latched = false;
        let scheduler_wake = loop {
            match self.scheduler.poll(now()) {
                Step::Apply { surface } => self.apply_commit(surface),
                Step::Skip { surface, commit } => self.skip_commit(surface, commit),
                Step::Complete(completion) => self.complete_commit(&completion),
                Step::QueryVblank => self.query_vblank(now()),
                // Return to the event loop first, or a display that refuses every flip would starve the clients.
                Step::Latch if has_latched => break Some(Time::ZERO),
                Step::Latch => {
                    // The feedback for the last flip should not wait for this composition.
                    self.flush_clients();
                    self.latch()?;
                    has_latched = true;
                }
                Step::Sleep(wake) => break wake,
            }
        };
        let delayed_wake = self.presenter.end_of_delay();
        let now = now();
        let callbacks_wake = self.frame_callbacks.poll(now);
        let wake = [scheduler_wake, delayed_wake, callbacks_wake].into_iter().flatten().min();
        self.flood.scheduler_polled(wake, now);
        Ok(wake)
    }

    /// Passes on what was delayed, once the delay is over.
    fn deliver_delayed(&mut self) -> anyhow::Result<()> {
        let is_over = self.presenter.end_of_delay().is_some_and(|until| until <= now());
        match self.presenter.delayed.take_if(|_| is_over) {
            Some((_, Delayed::FlipRequest { request, is_injected })) => {
                let is_accepted = self.backend.submit(request, false)?;
                if let Some(fence) = self.presenter.fence.as_mut().filter(|_| !is_injected) {
                    fence.late_submit = Some(now());
                }
                self.flip_sent(request, is_accepted);
            }
            Some((_, Delayed::FlipReport(report))) => self.handle_flip(report),
            None => {}
        }
        Ok(())
    }

    /// Asks the display for its latest vblank, unless a pending flip is about to report one.
    pub(super) fn query_vblank(&mut self, query_time: Time) {
        if !self.presenter.is_flip_pending() {
            self.scheduler.vblank_queried(self.backend.latest_vblank(), query_time);
            self.announce_clock();
        }
    }

    fn latch(&mut self) -> anyhow::Result<()> {
        let _span = debug_span!("latch").entered();
        self.inject_stall(FaultKind::LateWake);
        self.scheduler.latch(now());
        let composed = self.compose()?;
        self.inject_stall(FaultKind::SlowCompose);

        let now = now();
        let surfaces = &self.surfaces;
        let has_changed = self.presenter.has_unsubmitted_damage && composed != Composition::NotShown;
        let request = self.scheduler.composed(has_changed, |surface| surfaces.is_visible(surface), now);
        let clock = self.scheduler.clock();
        let next_vblank =
            clock.grid().time_of(clock.grid().last_at_or_before(now) + clock.min_vblanks_between_flips());
        self.frame_callbacks.throttle(|surface| !surfaces.is_visible(surface), next_vblank);
        match request {
            Some(request) => self.submit_flip(request, composed),
            None => Ok(()),
        }
    }

    fn compose(&mut self) -> anyhow::Result<Composition> {
        let _span = debug_span!("compose").entered();
        self.update_layout();
        self.scene.collect_damage();
        let composed = self.backend.compose(&self.scene, &mut self.renderer)?;
        self.scheduler.set_drawn_pixels(self.renderer.take_drawn_pixels());
        self.presenter.has_unsubmitted_damage |= !self.scene.damage().is_empty();
        if self.renderer.gpu().is_some() && !self.scene.damage().is_empty() {
            self.presenter
                .buffers_in_use
                .extend(self.scene.elements().iter().filter_map(SceneElement::gpu_buffer));
        }
        self.scene.clear_damage();
        for element in self.scene.elements() {
            if let Some(surface) = element.surface.and_then(|id| self.surfaces.get_mut(id)) {
                surface.is_visible = composed != Composition::NotShown && element.is_visible();
            }
        }
        if composed == Composition::NotShown {
            self.presenter.buffers_in_use.clear();
        }
        Ok(composed)
    }

    fn submit_flip(&mut self, request: FlipRequest, composed: Composition) -> anyhow::Result<()> {
        let _span = debug_span!("submit", submit.tear = request.tear).entered();
        let start = now();
        let fence =
            if composed == Composition::Scanout { None } else { self.take_composition_fence(request)? };
        let may_block = fence.is_none()
            && self.flood.is_flooded(start)
            && commit_worker::may_block_during_flood(start, request.vblank, self.output.display.refresh);
        // To make a flip miss, it is given to the display only after its vblank.
        let injected_until =
            self.inject(FaultKind::MissedFlip).map(|period| request.vblank.max(now()) + period / 4);
        let is_held = fence.as_ref().is_some_and(|fence| !fence.is_handed_on);
        self.presenter.fence = fence;
        self.presenter.delayed = injected_until
            .or(is_held.then_some(start))
            .map(|until| (until, Delayed::FlipRequest { request, is_injected: injected_until.is_some() }));
        let is_accepted = match self.presenter.delayed {
            Some(_) => None,
            None => Some(self.backend.submit(request, may_block)?),
        };
        // A blocking commit returns after the vblank, long after the display had the flip.
        self.scheduler.submitted(if may_block { start } else { now() });
        self.frame_callbacks.submitted();
        self.presenter.pending_flip = Some(composed);
        self.presenter.has_unsubmitted_damage = false;
        if let Some(is_accepted) = is_accepted {
            self.flip_sent(request, is_accepted);
        }
        Ok(())
    }

    fn flip_sent(&mut self, request: FlipRequest, is_accepted: bool) {
        self.presenter.submitted_vblank = Some(request.vblank);
        if !is_accepted {
            self.flip_lost();
        } else if !request.tear {
            self.yield_to_commit_worker(request.vblank);
        }
    }

    fn yield_to_commit_worker(&self, vblank: Time) {
        let worker_delay = self.backend.commit_worker_delay();
        if let Some(until) =
            commit_worker::pause_after_submit(now(), vblank, self.output.display.guard, worker_delay)
        {
            sleep_until(until);
        }
    }

    pub(super) fn dispatch_backend(&mut self) -> anyhow::Result<()> {
        let mut events = std::mem::take(&mut self.presenter.backend_events);
        self.backend.dispatch(&mut self.renderer, &mut events)?;
        for event in events.drain(..) {
            match event {
                BackendEvent::Flipped(report) => match self.inject(FaultKind::LateFeedback) {
                    Some(delay) => {
                        self.presenter.delayed = Some((now() + delay, Delayed::FlipReport(report)))
                    }
                    None => self.handle_flip(report),
                },
                BackendEvent::FlipLost => {
                    self.flip_lost();
                    // Otherwise the screen stays stale until the next commit.
                    self.scene.damage_all();
                    self.invalidate_layout();
                }
                BackendEvent::OutputChanged => self.output_changed(),
                BackendEvent::CanTear(can_tear) => {
                    self.output.display.can_tear = can_tear;
                    self.scheduler.set_can_tear(can_tear);
                }
                BackendEvent::Fallback(fallback) => self.record_fallback(fallback),
                BackendEvent::Input(event) => self.handle_input(event),
                BackendEvent::Keymap(keymap) => self.set_keymap(keymap),
                BackendEvent::Record(entry) => self.recorder.record(*entry),
                BackendEvent::Closed => self.is_quit_requested = true,
            }
        }
        self.presenter.backend_events = events;
        Ok(())
    }

    pub(super) fn record_fallback(&mut self, fallback: Fallback) {
        self.recorder.record(Entry::Fallback(Fallback { time: Some(now()), ..fallback }));
    }

    fn handle_flip(&mut self, report: FlipReport) {
        let _span = debug_span!("flip", time = report.flip.time.as_nanos()).entered();
        let Some(composed) = self.presenter.pending_flip.take() else { return };
        self.presenter.last_flip = Some((report, composed));
        if let Some(fence) = self.presenter.fence.take() {
            self.report_gpu_time(&fence);
        }
        self.scheduler.flipped(report.flip);
        self.announce_clock();
        self.finish_flip(report.flip.time);
    }

    fn flip_lost(&mut self) {
        self.presenter.pending_flip = None;
        self.presenter.fence = None;
        self.scheduler.abandon_flip();
        self.finish_flip(now());
    }

    /// Sends feedback before frame callbacks, so that a client knows the last frame's timing when it starts the next.
    fn finish_flip(&mut self, time: Time) {
        self.drain_steps();
        self.presenter.buffers_in_use.clear();
        self.frame_callbacks.flipped(time);
        // The objects of those events are freed by the next dispatch. If the flush came first, wayland-backend would set
        // a timer for that dispatch, which is one more wake-up for each frame.
        self.should_dispatch_clients = true;
    }

    /// Carries out the steps that the scheduler has already decided, without starting a latch.
    pub(super) fn drain_steps(&mut self) {
        while let Some(step) = self.scheduler.next_step() {
            match step {
                Step::Apply { surface } => self.apply_commit(surface),
                Step::Skip { surface, commit } => self.skip_commit(surface, commit),
                Step::Complete(completion) => self.complete_commit(&completion),
                _ => {}
            }
        }
    }

    fn output_changed(&mut self) {
        match self.presenter.delayed.take() {
            // A flip that happened in the old mode must reach the vblank clock before that is reconfigured.
            Some((_, Delayed::FlipReport(report))) => self.handle_flip(report),
            // What was composed for the old mode cannot be shown in the new one.
            Some((_, Delayed::FlipRequest { .. })) => self.flip_lost(),
            None => {}
        }
        let previous = std::mem::replace(&mut self.output, self.backend.output());
        // Resizing a nested window leaves the host's clock as it was.
        let is_only_resized = previous.display == self.output.display
            && (previous.size, previous.scale) != (self.output.size, self.output.scale);
        if !is_only_resized {
            self.scheduler.reconfigure(self.output.display, now());
        }
        advertise_mode(&self.wl_output, &self.output);
        if previous.scale != self.output.scale {
            self.apply_output_scale();
        }
        self.fit_windows();
        self.scene.damage_all();
        self.invalidate_layout();
        self.query_vblank(now());
    }

    /// Tells clients and the recording if the clock has jumped or the mode has changed.
    fn announce_clock(&mut self) {
        let clock = self.scheduler.clock();
        let current = AnnouncedClock {
            epoch: clock.epoch(),
            was_anchored: clock.is_anchored(),
            mode: self.output.mode(),
        };
        let Some(previous) = self.presenter.announced_clock.replace(current) else { return };
        let is_new_epoch = previous.epoch != current.epoch;
        if is_new_epoch {
            self.send_clock(None);
        }
        if previous.mode != current.mode || (is_new_epoch && previous.was_anchored) {
            self.recorder.record(Entry::Mode(ModeChange { time: now(), mode: current.mode }));
        }
    }

    /// Decides whether a fault of this kind is injected now. If so, records it and returns its delay.
    fn inject(&mut self, kind: FaultKind) -> Option<Span> {
        let (delay, fault) = self.presenter.injector.inject(kind, self.output.display.msc_period(), now())?;
        self.recorder.record(fault);
        Some(delay)
    }

    fn inject_stall(&mut self, kind: FaultKind) {
        let delay = self.inject(kind);
        if let Some(delay) = delay {
            sleep_until(now() + delay);
        }
    }
}
