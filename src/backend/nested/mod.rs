//! A window of another Wayland compositor, the host. A flip is a commit, and the host's feedback is its news.

mod dmabuf;
mod feedback;
mod host;
mod pictures;
mod rhythm;
mod seat;
mod window;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::epoll;

use super::{Backend, Composed, Event, FlipReport, Options, OutputInfo};
use crate::record::{PathReason, Source};
use crate::render::{Gpu, Renderer, Scene, Size};
use crate::scheduler::{FlipRequest, Sequence};
use crate::sys::TimerFd;
use crate::sys::now;
use crate::timing::{Msc, Span, Time};
use dmabuf::Offer;
pub use feedback::host_has_presentation_time;
use feedback::{Feedback, Verdict};
use host::{Heard, Host};
use pictures::Pictures;
use rhythm::Rhythm;
use seat::Seat;
use window::Window;

const DEFAULT_SIZE: (u32, u32) = (1280, 720);
/// A host that says nothing for this long after a commit's vblank is taken not to show the window.
const SILENCE: Span = Span::from_millis(250);
/// A silent host is sent a new picture no more often than this.
const ASK_AGAIN: Span = Span::from_millis(1_000);
/// How long, and for how many commits, a new window may take to appear.
const FIRST_FLIP: Span = Span::from_millis(2_000);
const FIRST_COMMITS: usize = 3;

/// A flip that has not been reported.
#[derive(Clone, Copy)]
struct Pending {
    /// When it is reported as an estimate, unless the host speaks first.
    estimate: Time,
    /// When it would be estimated to happen if the host discarded it now.
    vblank: Time,
    /// Whether it is the last commit that the host was asked about.
    is_asked_about: bool,
}

pub struct Nested {
    pictures: Pictures,
    window: Window,
    host: Host,
    rhythm: Rhythm,
    size: Size,
    pending: Option<Pending>,
    /// When the commit was made whose feedback has not come.
    asked: Option<Time>,
    /// The newest picture counts as flipped, but the host has not been given it.
    is_behind: bool,
    /// The first picture's flip, until the scheduler has heard of it.
    first_vblank: Option<(Msc, Time)>,
    notes: Vec<String>,
    alarm: TimerFd,
    /// Readable when the host's socket or the alarm is.
    epoll: OwnedFd,
}

impl Nested {
    pub fn open(options: &Options) -> anyhow::Result<(Self, Renderer)> {
        let mut host = Host::connect()?;
        Offer::hear(&mut host)?;
        let mut renderer =
            Renderer::new(options.renderer, Gpu::open_render_node(host.heard.offer.main_device))?;
        let pictures = Pictures::new(&mut host, &mut renderer)?;
        host.heard.seat = Seat::bind(&host);
        let (width, height) = options.mode.size.unwrap_or(DEFAULT_SIZE);
        let window = Window::open(&mut host, (width as i32, height as i32).into())?;
        host.heard.feedback = Feedback::bind(&host, &window.surface);
        host.roundtrip()?;

        let (alarm, epoll) = (TimerFd::new()?, epoll::create(epoll::CreateFlags::CLOEXEC)?);
        for source in [host.as_fd(), alarm.as_fd()] {
            epoll::add(&epoll, source, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        }
        let mut nested = Self {
            rhythm: Rhythm::new(host.heard.wishes.period()),
            size: host.heard.wishes.size,
            pictures,
            window,
            host,
            pending: None,
            asked: None,
            is_behind: false,
            first_vblank: None,
            notes: Vec::new(),
            alarm,
            epoll,
        };
        nested.appear(&mut renderer)?;
        nested.notes = nested.shortcomings(options, &renderer);
        // What the host has said meanwhile, such as its keymap, has yet to be passed on.
        nested.alarm.set(Some(now()))?;
        Ok((nested, renderer))
    }

    /// Shows an empty picture, to learn the host's rhythm and the window's real size before any client starts.
    fn appear(&mut self, renderer: &mut Renderer) -> anyhow::Result<()> {
        for _ in 0..FIRST_COMMITS {
            self.size = self.host.heard.wishes.size;
            self.pictures.draw(&Scene::default(), self.size, renderer)?;
            self.ask(None);
            self.commit();
            let is_news = |heard: &Heard| heard.feedback.verdict.is_some() || heard.wishes.size != self.size;
            if self.asked.is_none() || !self.host.wait(FIRST_FLIP, is_news)? {
                break;
            }
            self.asked.take_if(|_| self.host.heard.feedback.verdict.is_some());
            if let Some(Verdict::Presented(presented)) = self.host.heard.feedback.verdict.take() {
                let flip = self.rhythm.presented(presented, self.host.heard.wishes.period()).flip;
                let msc = if let Sequence::Full(msc) = flip.sequence { msc } else { Msc(1) };
                self.first_vblank = Some((msc, flip.time));
                break;
            }
        }
        self.size = self.host.heard.wishes.size;
        self.host.flush()
    }

    fn shortcomings(&self, options: &Options, renderer: &Renderer) -> Vec<String> {
        let is_offered = self.host.heard.feedback.is_offered();
        let notes = [
            (!is_offered, "the host has no wp_presentation, so every flip time is an estimate"),
            (
                is_offered && self.first_vblank.is_none(),
                "the host does not show the window yet; flip times are estimates while it is hidden",
            ),
            (
                self.rhythm.display().refresh.is_variable(),
                "the host keeps no steady refresh, so frames are aimed by time, as under variable refresh",
            ),
            (
                renderer.gpu().is_some() && !self.pictures.are_dmabufs(),
                "the host and the GPU share no buffers, so each picture is copied through memory",
            ),
            (
                options.mode.period.is_some() || options.vrr.is_some(),
                "the host sets the refresh rate; choose one with --backend headless or kms",
            ),
        ];
        notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()).collect()
    }

    fn ask(&mut self, floor: Option<Time>) {
        let feedback = &mut self.host.heard.feedback;
        feedback.ask(&self.window.surface, floor, &self.host.handle);
        self.asked = feedback.is_offered().then(now);
    }

    fn commit(&mut self) {
        let wishes = &self.host.heard.wishes;
        self.pictures.lend(|buffer, size, damage| self.window.show(buffer, size, damage, wishes));
        self.is_behind = false;
    }

    /// The pending flip, if the host has spoken of it or its estimate is due.
    fn news(&mut self) -> Option<FlipReport> {
        let (now, verdict) = (now(), self.host.heard.feedback.verdict.take());
        let asked = self.asked.take_if(|_| verdict.is_some());
        let pending = self.pending.as_mut()?;
        match verdict.zip(asked).filter(|_| pending.is_asked_about) {
            Some((Verdict::Presented(presented), sent))
                if self.rhythm.is_possible(presented.time, sent, now) =>
            {
                self.pending = None;
                return Some(self.rhythm.presented(presented, self.host.heard.wishes.period()));
            }
            Some(_) => pending.estimate = pending.estimate.min(self.rhythm.estimate(pending.vblank, now)),
            None => {}
        }
        let due = self.pending.take_if(|pending| pending.estimate <= now)?;
        Some(self.rhythm.estimated(due.estimate))
    }
}

impl Backend for Nested {
    fn output(&self) -> OutputInfo {
        let timestamps = if self.host.heard.feedback.is_offered() { Source::Host } else { Source::Estimated };
        OutputInfo {
            name: "NESTED-1".to_owned(),
            size: self.size,
            display: self.rhythm.display(),
            timestamps,
        }
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }

    fn dispatch(&mut self, _: &mut Renderer, events: &mut Vec<Event>) -> anyhow::Result<()> {
        self.host.receive()?;
        let before = (self.size, self.rhythm.display());
        events.extend(self.news().map(Event::Flipped));
        self.size = self.host.heard.wishes.size;
        if before != (self.size, self.rhythm.display()) {
            // A picture of the old size could be refused, and a new one follows.
            self.is_behind = false;
            events.push(Event::OutputChanged);
        }
        events.append(&mut self.host.heard.events);

        let is_acknowledged = self.window.acknowledge(&self.host.heard.wishes);
        match self.asked {
            // Another commit could make the host discard the one that it was asked about.
            Some(_) => {}
            None if self.is_behind && self.pictures.can_lend() => self.commit(),
            None if is_acknowledged => self.window.surface.commit(),
            None => {}
        }
        self.alarm.set(self.pending.map(|pending| pending.estimate))?;
        self.host.flush()
    }

    /// A host speaks only of the vblanks at which it shows a commit.
    fn latest_vblank(&mut self) -> Option<(Msc, Time)> {
        self.first_vblank.take()
    }

    fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composed> {
        self.pictures.draw(scene, self.size, renderer)?;
        // This picture may not be shown until it is submitted.
        self.is_behind &= scene.damage().is_empty();
        Ok(Composed::Painted(PathReason::Backend))
    }

    fn submit(&mut self, FlipRequest { vblank, .. }: FlipRequest, _: bool) -> anyhow::Result<bool> {
        let (now, was_silent) = (now(), self.asked.is_some());
        let is_sent = self.pictures.can_lend() && self.asked.is_none_or(|asked| now - asked >= ASK_AGAIN);
        self.is_behind = !is_sent;
        if is_sent {
            // Midway between two vblanks, where an error in the prediction matters least.
            self.ask(Some(vblank - self.rhythm.display().refresh.period.span() / 2));
            self.commit();
        }
        let is_asked_about = is_sent && self.asked.is_some();
        let wait_until = if is_asked_about && !was_silent { vblank.max(now) + SILENCE } else { now };
        let estimate = self.rhythm.estimate(vblank, wait_until);
        self.pending = Some(Pending { estimate, vblank, is_asked_about });
        self.host.flush()?;
        self.alarm.set(Some(estimate))?;
        Ok(true)
    }

    fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }

    fn lock_pointer(&mut self, locked: bool) {
        self.host.heard.seat.lock_pointer(locked.then_some(&self.window.surface), &self.host.handle);
        // A broken connection is reported by the next `dispatch`.
        let _ = self.host.flush();
    }
}
