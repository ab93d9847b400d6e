//! One lit connector: its mode, its buffers, and the choice between composing and direct scan-out.

use std::os::fd::OwnedFd;
use std::rc::Rc;

use anyhow::Context;
use smithay::backend::allocator::Modifier;
use smithay::backend::allocator::dmabuf::{Dmabuf, WeakDmabuf};
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::renderer::utils::Buffer;
use tracing::warn;

use super::card::{Card, Connector};
use super::flipper::{Device, Flipper, Request};
use super::framebuffer::Framebuffer;
use super::modes::{self, Mode};
use super::pipe::Pipe;
use crate::backend::{Composed, Event, Options, OutputInfo};
use crate::record::PathReason;
use crate::render::{Canvas, Rect, Renderer, Scene};
use crate::sys::now;
use crate::timing::{Period, Refresh};

/// Assumed where neither the monitor nor the user gives a range.
const USUAL_LOWEST_HZ: f64 = 48.0;

#[derive(Clone)]
enum Content {
    Own(usize),
    /// The client gets its buffer back when the display has left it.
    Client {
        framebuffer: Rc<Framebuffer>,
        buffer: Option<Buffer>,
    },
}

pub struct Screen {
    pub connector: String,
    pub mode: Mode,
    pub formats: FormatSet,
    pub flipper: Flipper<Pipe>,
    card: Card,
    allows_scanout: bool,
    own: [(Framebuffer, Canvas); 2],
    /// Clients' dmabufs that have been tried, with a framebuffer for each that can be shown.
    imports: Vec<(WeakDmabuf, Option<Rc<Framebuffer>>)>,
    showing: Content,
    /// What was last composed, and what is being flipped to.
    next: Content,
    fence: Option<OwnedFd>,
    damage: Option<Rect>,
}

impl Screen {
    pub fn light(
        card: &Card,
        connector: Connector,
        options: &Options,
        renderer: &mut Renderer,
    ) -> anyhow::Result<Self> {
        let mode = modes::choose(&connector.modes, options.mode)?;
        let route = card.route(&connector)?;
        let formats = card.formats(route.1)?;
        let lowest = options
            .vrr
            .flatten()
            .or(connector.range)
            .map_or(Period::from_hz(USUAL_LOWEST_HZ), |range| range.longest);
        let longest = Some(lowest)
            .filter(|&longest| options.vrr.is_some() && connector.can_vary() && longest > mode.period());

        let name = connector.name.clone();
        let mut pipe = Pipe::new(card, connector, route, mode)?;
        let own = own_buffers(card, &mut pipe, mode, &formats, renderer)?;
        let flipper = Flipper::start(
            pipe,
            own[0].0.id,
            Refresh { period: mode.period(), longest },
            card.habits(mode),
            now(),
        )?;
        Ok(Self {
            connector: name,
            mode,
            formats,
            flipper,
            card: card.clone(),
            allows_scanout: !options.no_scanout,
            own,
            imports: Vec::new(),
            showing: Content::Own(0),
            next: Content::Own(0),
            fence: None,
            damage: None,
        })
    }

    pub fn output(&self) -> OutputInfo {
        let (width, height) = self.mode.size();
        let (display, timestamps) = (self.flipper.display(), self.flipper.timestamps());
        OutputInfo {
            name: self.connector.clone(),
            size: (width as i32, height as i32).into(),
            display,
            timestamps,
        }
    }

    pub fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composed> {
        self.own.iter_mut().for_each(|(_, canvas)| canvas.invalidate(scene.damage()));
        self.damage = scene.damage().rects().iter().copied().chain(self.damage).reduce(Rect::merge);
        let sole = if self.allows_scanout { scene.sole_dmabuf() } else { Err(PathReason::Forbidden) };
        let direct = sole.and_then(|(dmabuf, buffer)| {
            let framebuffer = self.import(&dmabuf, renderer).ok_or(PathReason::Refused)?;
            Ok(Content::Client { framebuffer, buffer: Some(buffer) })
        });
        let reason = match direct {
            Ok(content) => {
                (self.next, self.fence) = (content, None);
                return Ok(Composed::Scanout);
            }
            Err(reason) => reason,
        };
        let index = match self.showing {
            Content::Own(front) if self.own[front].1.is_stale() => 1 - front,
            Content::Own(front) => front,
            Content::Client { .. } => 0,
        };
        self.next = Content::Own(index);
        if self.own[index].1.is_stale() {
            let drawn = renderer.paint(scene, &mut self.own[index].1)?;
            self.fence = drawn.export().filter(|_| self.flipper.device.takes_fences());
            if self.fence.is_none() {
                drawn.wait().context("the GPU did not finish composing")?;
            }
        }
        Ok(Composed::Painted(reason))
    }

    fn import(&mut self, dmabuf: &Dmabuf, renderer: &Renderer) -> Option<Rc<Framebuffer>> {
        let weak = dmabuf.weak();
        if let Some((_, framebuffer)) = self.imports.iter().find(|(known, _)| *known == weak) {
            return framebuffer.clone();
        }
        let imported = Framebuffer::import(&self.card, renderer.gpu(), dmabuf, &self.formats);
        let imported = imported.inspect_err(|error| warn!("cannot scan a dmabuf out: {error}")).ok();
        let framebuffer =
            imported.filter(|framebuffer| self.flipper.device.accepts(framebuffer.id)).map(Rc::new);
        self.imports.push((weak, framebuffer.clone()));
        framebuffer
    }

    pub fn submit(&mut self, tear: bool, blocks: bool) -> anyhow::Result<()> {
        let framebuffer = match &self.next {
            Content::Own(index) => self.own[*index].0.id,
            Content::Client { framebuffer, .. } => framebuffer.id,
        };
        // No damage at all would be read as all of it.
        let damage = self.damage.or(Some(Rect::from_size((1, 1).into())));
        self.flipper.submit(Request { framebuffer, fence: self.fence.take(), damage, blocks }, tear, now())
    }

    /// The display shows something else now, and a client with two buffers could not go on without them.
    pub fn return_buffers(&mut self) {
        for content in [&mut self.showing, &mut self.next] {
            if let Content::Client { buffer, .. } = content {
                *buffer = None;
            }
        }
    }

    pub fn poll(&mut self, events: &mut Vec<Event>) -> anyhow::Result<()> {
        let before = events.len();
        self.flipper.poll(now(), events)?;
        match (events.get(before), &self.next) {
            (Some(Event::Flipped(_)), _) => {
                (self.showing, self.damage) = (self.next.clone(), None);
                self.imports.retain(|(dmabuf, _)| !dmabuf.is_gone());
            }
            // It passed the test but not the flip, so it is composed from now on.
            (Some(Event::FlipLost), Content::Client { framebuffer, .. }) => {
                self.imports
                    .iter_mut()
                    .for_each(|(_, known)| _ = known.take_if(|known| Rc::ptr_eq(known, framebuffer)));
            }
            _ => {}
        }
        Ok(())
    }
}

/// Two are enough, as nothing is drawn while a flip is pending. A layout that the GPU likes may be too much for the
/// display at this mode, so plainer ones are tried after it, down to dumb buffers that GLES is read back into.
fn own_buffers(
    card: &Card,
    pipe: &mut Pipe,
    mode: Mode,
    showable: &FormatSet,
    renderer: &mut Renderer,
) -> anyhow::Result<[(Framebuffer, Canvas); 2]> {
    let drawable = renderer.target_formats();
    let shared: FormatSet = showable.intersection(&drawable).copied().collect();
    let implicit: FormatSet =
        shared.iter().copied().filter(|format| format.modifier == Modifier::Invalid).collect();
    let mut blank = Scene::default();
    blank.arrange((mode.size().0 as i32, mode.size().1 as i32).into(), Vec::new());
    let mut pair = |formats: Option<&FormatSet>| {
        let mut make = || {
            let (framebuffer, mut canvas) = match renderer.gpu().zip(formats) {
                Some((gpu, formats)) => Framebuffer::on_gpu(card, gpu, mode.size(), formats)?,
                None => Framebuffer::dumb(card, mode.size())?,
            };
            // This also takes the page faults that the first frames would otherwise pay for.
            renderer.paint(&blank, &mut canvas)?.wait()?;
            anyhow::Ok((framebuffer, canvas))
        };
        anyhow::Ok([make()?, make()?])
    };
    for formats in [shared, implicit].iter().filter(|formats| formats.iter().next().is_some()) {
        match pair(Some(formats)) {
            Ok(own) if pipe.could_show(own[0].0.id) => return Ok(own),
            Ok(_) => warn!("the display refuses the GPU's buffers"),
            Err(error) => warn!("{error:#}"),
        }
    }
    pair(None)
}
