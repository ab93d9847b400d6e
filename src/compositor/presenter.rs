//! Drives the scheduler: applies, latches, composes, flips and answers when it says so.

use smithay::backend::renderer::utils::Buffer;
use tracing::debug_span;

use super::Compositor;
use super::protocols::describe_output;
use crate::backend::{Composed, Event, FlipReport};
use crate::record::{Entry, Mode, ModeChange};
use crate::render::Layer;
use crate::scenario::inject::{FaultKind, Injector};
use crate::scheduler::{FlipRequest, Step};
use crate::sys::{now, sleep_until};
use crate::timing::{Span, Time};

/// How long the kernel may let one ordinary thread run while another waits.
const TIME_SLICE: Span = Span::from_millis(4);

/// What an injected fault is holding back.
enum Delayed {
    FlipRequest(FlipRequest),
    News(FlipReport),
}

/// The last clock that clients and the recording were told of.
#[derive(Clone, Copy)]
struct Announced {
    epoch: u32,
    was_anchored: bool,
    mode: Mode,
}

pub struct Presenter {
    injector: Injector,
    delayed: Option<(Time, Delayed)>,
    /// Whether something was composed that no flip has taken yet.
    unsubmitted: bool,
    in_flight: Option<Composed>,
    aim: Option<Time>,
    /// The last flip, for the answers that follow it.
    pub landed: Option<(FlipReport, Composed)>,
    /// The GPU may read these until the flip, and explicit sync would release them at once.
    being_read: Vec<Buffer>,
    announced: Option<Announced>,
    news: Vec<Event>,
}

impl Presenter {
    pub fn new(injector: Injector) -> Self {
        let (being_read, news) = (Vec::new(), Vec::new());
        Self {
            injector,
            delayed: None,
            unsubmitted: false,
            in_flight: None,
            aim: None,
            landed: None,
            being_read,
            announced: None,
            news,
        }
    }

    /// The vblank of a flip that was submitted since the last call.
    pub fn take_aim(&mut self) -> Option<Time> {
        self.aim.take()
    }

    pub fn is_flipping(&self) -> bool {
        self.in_flight.is_some()
    }
}

impl Compositor {
    /// Does all that is due. Returns when something next will be.
    pub(super) fn advance(&mut self) -> anyhow::Result<Option<Time>> {
        match self.presenter.delayed.take_if(|(until, _)| *until <= now()) {
            Some((_, Delayed::FlipRequest(submit))) if !self.backend.submit(submit, false)? => {
                self.flip_lost()
            }
            Some((_, Delayed::News(flipped))) => self.flipped(flipped),
            _ => {}
        }
        let mut has_latched = false;
        let wake = loop {
            match self.scheduler.poll(now()) {
                Step::Apply { surface } => self.apply_commit(surface),
                Step::Complete(answer) => self.answer(&answer),
                Step::QueryVblank => self.refresh_clock(now()),
                // A display that refuses every flip must not keep the clients from being heard.
                Step::Latch if has_latched => break Some(Time::ZERO),
                Step::Latch => {
                    // Clients should not wait for a composition to hear of the last flip.
                    self.flush_clients();
                    self.latch()?;
                    has_latched = true;
                }
                Step::Sleep(wake) => break wake,
            }
        };
        let delayed = self.presenter.delayed.as_ref().map(|(until, _)| *until);
        let now = now();
        let wake = [wake, delayed, self.callbacks.poll(now)].into_iter().flatten().min();
        self.flood.expect_work(wake, now);
        Ok(wake)
    }

    /// Asks the display where it is, unless a flip will soon say.
    pub(super) fn refresh_clock(&mut self, asked: Time) {
        if !self.presenter.is_flipping() {
            self.scheduler.vblank_queried(self.backend.latest_vblank(), asked);
            self.announce_clock();
        }
    }

    fn latch(&mut self) -> anyhow::Result<()> {
        let _span = debug_span!("latch").entered();
        self.stall(FaultKind::LateWake);
        self.scheduler.latch(now());
        let composed = self.compose()?;
        self.stall(FaultKind::SlowCompose);

        let (now, surfaces) = (now(), &self.surfaces);
        let changed = self.presenter.unsubmitted && composed != Composed::Unseen;
        let submit = self.scheduler.composed(changed, |surface| surfaces.is_seen(surface), now);
        let grid = self.scheduler.clock().grid();
        self.callbacks
            .throttle(|surface| !surfaces.is_seen(surface), grid.time_of(grid.last_at_or_before(now) + 1));
        submit.map_or(Ok(()), |submit| self.submit(submit, composed))
    }

    fn compose(&mut self) -> anyhow::Result<Composed> {
        let _span = debug_span!("compose").entered();
        self.arrange();
        self.scene.collect_damage();
        let composed = self.backend.compose(&self.scene, &mut self.renderer)?;
        self.presenter.unsubmitted |= !self.scene.damage().is_empty();
        if self.renderer.gpu().is_some() && !self.scene.damage().is_empty() {
            self.presenter.being_read.extend(self.scene.layers().iter().filter_map(Layer::gpu_buffer));
        }
        self.scene.clear_damage();
        for layer in self.scene.layers() {
            if let Some(surface) = layer.surface.and_then(|id| self.surfaces.get_mut(id)) {
                surface.is_seen = composed != Composed::Unseen && layer.is_seen();
            }
        }
        if composed == Composed::Unseen {
            self.presenter.being_read.clear();
        }
        Ok(composed)
    }

    fn submit(&mut self, submit: FlipRequest, composed: Composed) -> anyhow::Result<()> {
        let _span = debug_span!("submit", submit.tear).entered();
        let began = now();
        let may_block = self.flood.may_block(began, submit.vblank, self.output.display.refresh);
        let taken = match self.inject(FaultKind::MissedFlip) {
            // The display hears of the flip only once its vblank has gone.
            Some(period) => {
                self.presenter.delayed =
                    Some((submit.vblank.max(now()) + period / 4, Delayed::FlipRequest(submit)));
                true
            }
            None => self.backend.submit(submit, may_block)?,
        };
        self.scheduler.submitted(if may_block { began } else { now() });
        self.callbacks.submitted();
        self.presenter.aim = Some(submit.vblank);
        (self.presenter.in_flight, self.presenter.unsubmitted) = (Some(composed), false);
        if !taken {
            self.flip_lost();
        } else if !submit.tear {
            self.make_way_for_flip(submit.vblank);
        }
        Ok(())
    }

    /// Leaves the CPU to the kernel's worker. A client that the latch's events woke could keep it until the vblank.
    fn make_way_for_flip(&self, vblank: Time) {
        let (now, commit_worker_delay) = (now(), self.backend.commit_worker_delay());
        if commit_worker_delay > Span::ZERO
            && vblank > now
            && vblank - now < self.output.display.guard + TIME_SLICE
        {
            sleep_until(vblank.min(now + commit_worker_delay));
        }
    }

    pub(super) fn dispatch_backend(&mut self) -> anyhow::Result<()> {
        let mut news = std::mem::take(&mut self.presenter.news);
        self.backend.dispatch(&mut self.renderer, &mut news)?;
        for event in news.drain(..) {
            match event {
                Event::Flipped(flipped) => match self.inject(FaultKind::LateFeedback) {
                    Some(delay) => self.presenter.delayed = Some((now() + delay, Delayed::News(flipped))),
                    None => self.flipped(flipped),
                },
                Event::FlipLost => {
                    self.flip_lost();
                    // Otherwise the screen stays stale until the next commit.
                    self.scene.damage_all();
                    self.rearrange();
                }
                Event::OutputChanged => self.output_changed(),
                Event::Input(event) => self.handle_input(event),
                Event::Keymap(keymap) => self.set_keymap(keymap),
                Event::Record(entry) => self.recorder.record(*entry),
                Event::Closed => self.is_asked_to_quit = true,
            }
        }
        self.presenter.news = news;
        Ok(())
    }

    fn flipped(&mut self, flipped: FlipReport) {
        let _span = debug_span!("flip", time = flipped.flip.time.as_nanos()).entered();
        let Some(composed) = self.presenter.in_flight.take() else { return };
        self.presenter.landed = Some((flipped, composed));
        self.scheduler.flipped(flipped.flip);
        self.announce_clock();
        self.finish_flip(flipped.flip.time);
    }

    fn flip_lost(&mut self) {
        self.presenter.in_flight = None;
        self.scheduler.abandon_flip();
        self.finish_flip(now());
    }

    /// Feedback goes before the frame callbacks, so that a client knows of its last frame when it starts the next.
    fn finish_flip(&mut self, time: Time) {
        self.drain_answers();
        self.presenter.being_read.clear();
        self.callbacks.flipped(time);
    }

    pub(super) fn drain_answers(&mut self) {
        while let Some(step) = self.scheduler.next_step() {
            match step {
                Step::Apply { surface } => self.apply_commit(surface),
                Step::Complete(answer) => self.answer(&answer),
                _ => {}
            }
        }
    }

    fn output_changed(&mut self) {
        // The old clock must judge the flip that happened under it.
        if let Some((_, Delayed::News(flipped))) =
            self.presenter.delayed.take_if(|(_, held)| matches!(held, Delayed::News(_)))
        {
            self.flipped(flipped);
        }
        let before = std::mem::replace(&mut self.output, self.backend.output());
        // Resizing a nested window leaves the host's clock as it was.
        if before.display != self.output.display || before.size == self.output.size {
            self.scheduler.reconfigure(self.output.display, now());
        }
        describe_output(&self.wl_output, &self.output);
        self.fit_windows();
        self.scene.damage_all();
        self.rearrange();
        self.refresh_clock(now());
    }

    /// Tells clients and the recording if the clock has jumped or the mode has changed.
    fn announce_clock(&mut self) {
        let clock = self.scheduler.clock();
        let current =
            Announced { epoch: clock.epoch(), was_anchored: clock.is_anchored(), mode: self.output.mode() };
        let Some(old) = self.presenter.announced.replace(current) else { return };
        if old.epoch != current.epoch {
            self.send_clock(None);
        }
        if old.mode != current.mode || old.epoch != current.epoch && old.was_anchored {
            self.recorder.record(Entry::Mode(ModeChange { time: now(), mode: current.mode }));
        }
    }

    /// The delay, if this injected fault strikes now.
    fn inject(&mut self, kind: FaultKind) -> Option<Span> {
        let (delay, fault) =
            self.presenter.injector.inject(kind, self.output.display.refresh.period, now())?;
        self.recorder.record(fault);
        Some(delay)
    }

    fn stall(&mut self, kind: FaultKind) {
        if let Some(delay) = self.inject(kind) {
            sleep_until(now() + delay);
        }
    }
}
