//! The KMS backend: atomic page flips on a real display, with the kernel's vblank sequence and timestamps.
//! <https://docs.kernel.org/gpu/drm-kms.html#atomic-mode-setting>

mod card;
mod flipper;
#[cfg(test)]
mod flipper_tests;
mod framebuffer;
mod libinput;
mod modes;
mod pipe;
mod quirks;
mod screen;
mod seat;
mod select;
mod ticks;
#[cfg(test)]
mod ticks_tests;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::anyhow;
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::drm::DrmNode;
use tracing::warn;

pub use self::card::{Card, Connector};
use self::screen::Screen;
use self::seat::KmsSeat;
use super::{Backend, BackendEvent, BackendOptions, Composition, DeviceInput, InputEvent, OutputInfo};
use crate::render::{Gpu, Renderer, RendererChoice, Scene};
use crate::scheduler::FlipRequest;
use crate::sys::TimerFd;
use crate::sys::now;
use crate::timing::{Msc, Span, Time};

/// The value of a connector's `link-status` when the link has failed and needs a modeset.
/// <https://docs.kernel.org/gpu/drm-kms.html#standard-connector-properties>
const LINK_STATUS_BAD: u64 = 1;

/// Dropping this restores the console. The field order matters: the buffers go first, then the device, then
/// the seat.
pub struct Kms {
    screen: Screen,
    card: Card,
    node: DrmNode,
    seat: KmsSeat,
    options: BackendOptions,
    timer: TimerFd,
    /// Whether the monitor shows `screen`. False after a VT switch or an unplug.
    is_active: bool,
    /// The connectors must be probed again as soon as no flip is pending.
    needs_rescan: bool,
}

impl Kms {
    pub fn open(options: &BackendOptions) -> anyhow::Result<(Self, Renderer)> {
        let paths = select::candidate_paths(options)?;
        let mut seat = KmsSeat::open()?;
        let (card, connector) = select::open_card(&mut seat, &paths, options)?;
        let node = DrmNode::from_file(&card.fd)?;
        let has_gpu = options.renderer != RendererChoice::Auto || !Gpu::nodes("renderD").is_empty();
        let mut renderer = Renderer::new(
            if has_gpu { options.renderer } else { RendererChoice::Pixman },
            Some(card.fd.clone()),
        )?;
        let path = card.path.display();
        let name = connector.name.clone();
        let mut screen = Screen::enable(&card, connector, options, &mut renderer).map_err(|error| {
            let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
            if kind == Some(io::ErrorKind::PermissionDenied) {
                anyhow!("{path} is busy: another program has the display; switch to a free console, or use --backend nested")
            } else {
                anyhow!("cannot use {name} on {path}: {error:#}")
            }
        })?;
        screen.emulate_ticks(options)?;
        let timer = TimerFd::new()?;
        seat.watch(card.fd.as_fd(), |_| ())?;
        seat.watch(timer.as_fd(), |_| ())?;
        Ok((
            Self {
                screen,
                card,
                node,
                seat,
                options: options.clone(),
                timer,
                is_active: true,
                needs_rescan: false,
            },
            renderer,
        ))
    }

    /// Chooses a connector again after a hotplug or a VT switch, and enables it. Returns whether that needed
    /// a modeset.
    fn rescan_connectors(&mut self, renderer: &mut Renderer) -> anyhow::Result<bool> {
        let was_active = std::mem::take(&mut self.is_active);
        let connector = select::choose_connector(&self.card, &self.options, Some(&self.screen.connector))?;
        let is_unchanged = was_active
            && connector.name == self.screen.connector
            && connector.modes.contains(&self.screen.mode)
            && connector.properties.value("link-status") != Some(LINK_STATUS_BAD);
        if !is_unchanged {
            // Another monitor may lack the requested mode, and its preferred mode is better than a blank
            // screen.
            let mode = Some(self.options.mode).filter(|&mode| modes::choose(&connector.modes, mode).is_ok());
            let options = BackendOptions { mode: mode.unwrap_or_default(), ..self.options.clone() };
            self.screen = Screen::enable(&self.card, connector, &options, renderer)?;
            if let Err(error) = self.screen.emulate_ticks(&options) {
                warn!("going on without --arr: {error}");
            }
        }
        self.is_active = true;
        Ok(!is_unchanged)
    }
}

impl Backend for Kms {
    fn output(&self) -> OutputInfo {
        self.screen.output()
    }

    fn notes(&self) -> Vec<String> {
        let OutputInfo { name, display, .. } = self.output();
        if display.ticks.is_some() {
            vec![format!(
                "adaptive refresh is emulated: {name} has variable refresh, and each flip is held until a tick"
            )]
        } else if self.options.vrr.is_some() && !display.refresh.is_variable() {
            vec![format!("{name} cannot vary its refresh in this mode, so the rate is fixed")]
        } else {
            Vec::new()
        }
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.seat.as_fd()
    }

    fn dispatch(&mut self, renderer: &mut Renderer, events: &mut Vec<BackendEvent>) -> anyhow::Result<()> {
        let seat_events = self.seat.dispatch()?;
        self.screen.poll(events)?;
        if seat_events.has_input {
            let size = self.screen.mode.size();
            events.extend(
                self.seat
                    .libinput
                    .by_ref()
                    .filter_map(|event| libinput::translate(event, size))
                    .map(BackendEvent::Input),
            );
        }
        if seat_events.paused {
            self.is_active = false;
            events.push(BackendEvent::Input(InputEvent { time: now(), input: DeviceInput::KeyboardLeft }));
        }
        self.needs_rescan |= seat_events.resumed || seat_events.changed_devices.contains(&self.node.dev_id());
        if self.needs_rescan && self.seat.is_active() && self.screen.flipper.is_idle() {
            self.needs_rescan = false;
            match self.rescan_connectors(renderer) {
                Ok(did_modeset) => events.extend(did_modeset.then_some(BackendEvent::OutputChanged)),
                Err(error) => warn!("nothing is shown: {error:#}"),
            }
        }
        if !self.is_active && self.screen.flipper.is_idle() {
            self.screen.release_client_buffers();
        }
        Ok(self.timer.set(self.screen.flipper.next_wakeup())?)
    }

    fn latest_vblank(&mut self) -> Option<(Msc, Time)> {
        if self.is_active { self.screen.flipper.latest_vblank(now()) } else { None }
    }

    fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composition> {
        if self.is_active { self.screen.compose(scene, renderer) } else { Ok(Composition::NotShown) }
    }

    fn submit(&mut self, request: FlipRequest, may_block: bool) -> anyhow::Result<bool> {
        if self.is_active {
            self.screen.submit(request.tear, may_block)?;
            self.timer.set(self.screen.flipper.next_wakeup())?;
        }
        Ok(self.is_active)
    }

    fn commit_worker_delay(&self) -> Span {
        quirks::COMMIT_WORKER_DELAY
    }

    fn scanout_formats(&self) -> Option<(DrmNode, FormatSet)> {
        (!self.options.no_scanout).then(|| (self.node, self.screen.formats.clone()))
    }

    fn switch_vt(&mut self, vt: i32) {
        self.seat.switch_vt(vt);
    }
}
