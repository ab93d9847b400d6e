//! A real display: atomic page flips, with the kernel's own sequence and timestamp.

mod card;
mod choose;
mod drivers;
mod flipper;
#[cfg(test)]
mod flipper_tests;
mod framebuffer;
mod libinput;
mod modes;
mod pipe;
mod screen;
mod seat;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::anyhow;
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::drm::DrmNode;
use tracing::warn;

pub use self::card::{Card, Connector};
use self::screen::Screen;
use self::seat::Seat;
use super::{Backend, Composed, Event, Input, InputEvent, Options, OutputInfo};
use crate::render::{Gpu, Renderer, RendererChoice, Scene};
use crate::scheduler::FlipRequest;
use crate::sys::TimerFd;
use crate::sys::now;
use crate::timing::{Msc, Span, Time};

const LINK_IS_BAD: u64 = 1;

/// Dropping it gives the console back: first the buffers, then the device, then the seat.
pub struct Kms {
    screen: Screen,
    card: Card,
    node: DrmNode,
    seat: Seat,
    options: Options,
    alarm: TimerFd,
    /// Whether `screen` is what the monitor shows.
    is_lit: bool,
    /// The connectors must be looked at again, once no flip is pending.
    is_in_doubt: bool,
}

impl Kms {
    pub fn open(options: &Options) -> anyhow::Result<(Self, Renderer)> {
        let paths = choose::candidates(options)?;
        let mut seat = Seat::open()?;
        let (card, connector) = choose::card(&mut seat, &paths, options)?;
        let node = DrmNode::from_file(&card.fd)?;
        let has_gpu = options.renderer != RendererChoice::Auto || !Gpu::nodes("renderD").is_empty();
        let mut renderer = Renderer::new(
            if has_gpu { options.renderer } else { RendererChoice::Pixman },
            Some(card.fd.clone()),
        )?;
        let (path, name) = (card.path.display(), connector.name.clone());
        let screen = Screen::light(&card, connector, options, &mut renderer).map_err(|error| {
            if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
                anyhow!("{path} is busy: another program has the display; switch to a free console, or use --backend nested")
            } else {
                anyhow!("cannot use {name} on {path}: {error:#}")
            }
        })?;
        let alarm = TimerFd::new()?;
        seat.watch(card.fd.as_fd(), |_| ())?;
        seat.watch(alarm.as_fd(), |_| ())?;
        Ok((
            Self {
                screen,
                card,
                node,
                seat,
                options: options.clone(),
                alarm,
                is_lit: true,
                is_in_doubt: false,
            },
            renderer,
        ))
    }

    /// Lights whichever connector is right now. Returns whether that took a modeset.
    fn relight(&mut self, renderer: &mut Renderer) -> anyhow::Result<bool> {
        let was_lit = std::mem::take(&mut self.is_lit);
        let connector = choose::connector(&self.card, &self.options, Some(&self.screen.connector))?;
        let is_intact = was_lit
            && connector.name == self.screen.connector
            && connector.modes.contains(&self.screen.mode)
            && connector.properties.value("link-status") != Some(LINK_IS_BAD);
        if !is_intact {
            // Another monitor may lack the mode that was asked for, and a picture is better than none.
            let mode = Some(self.options.mode).filter(|&mode| modes::choose(&connector.modes, mode).is_ok());
            let options = Options { mode: mode.unwrap_or_default(), ..self.options.clone() };
            self.screen = Screen::light(&self.card, connector, &options, renderer)?;
        }
        self.is_lit = true;
        Ok(!is_intact)
    }
}

impl Backend for Kms {
    fn output(&self) -> OutputInfo {
        self.screen.output()
    }

    fn notes(&self) -> Vec<String> {
        let is_refused = self.options.vrr.is_some() && !self.output().display.refresh.is_variable();
        is_refused
            .then(|| {
                format!(
                    "{} cannot vary its refresh in this mode, so the rate is fixed",
                    self.screen.connector
                )
            })
            .into_iter()
            .collect()
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.seat.as_fd()
    }

    fn dispatch(&mut self, renderer: &mut Renderer, events: &mut Vec<Event>) -> anyhow::Result<()> {
        let news = self.seat.news()?;
        self.screen.poll(events)?;
        if news.has_input {
            let size = self.screen.mode.size();
            events.extend(
                self.seat
                    .libinput
                    .by_ref()
                    .filter_map(|event| libinput::translate(event, size))
                    .map(Event::Input),
            );
        }
        if news.paused {
            self.is_lit = false;
            events.push(Event::Input(InputEvent { time: now(), input: Input::KeyboardLeft }));
        }
        self.is_in_doubt |= news.resumed || news.changed.contains(&self.node.dev_id());
        if self.is_in_doubt && self.seat.is_active() && self.screen.flipper.is_idle() {
            self.is_in_doubt = false;
            match self.relight(renderer) {
                Ok(changed) => events.extend(changed.then_some(Event::OutputChanged)),
                Err(error) => warn!("nothing is shown: {error:#}"),
            }
        }
        if !self.is_lit && self.screen.flipper.is_idle() {
            self.screen.return_buffers();
        }
        Ok(self.alarm.set(self.screen.flipper.wake())?)
    }

    fn latest_vblank(&mut self) -> Option<(Msc, Time)> {
        self.is_lit.then(|| self.screen.flipper.latest_vblank(now()))?
    }

    fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composed> {
        if self.is_lit { self.screen.compose(scene, renderer) } else { Ok(Composed::Unseen) }
    }

    fn submit(&mut self, submit: FlipRequest, may_block: bool) -> anyhow::Result<bool> {
        if self.is_lit {
            self.screen.submit(submit.tear, may_block)?;
            self.alarm.set(self.screen.flipper.wake())?;
        }
        Ok(self.is_lit)
    }

    fn commit_worker_delay(&self) -> Span {
        drivers::PICK_UP
    }

    fn scanout_formats(&self) -> Option<(DrmNode, FormatSet)> {
        (!self.options.no_scanout).then(|| (self.node, self.screen.formats.clone()))
    }

    fn switch_vt(&mut self, vt: i32) {
        self.seat.switch_vt(vt);
    }
}
