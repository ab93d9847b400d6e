//! The KMS backend: atomic page flips on a real display, with the kernel's vblank sequence and timestamps.
//! <https://docs.kernel.org/gpu/drm-kms.html#atomic-mode-setting>

mod card;
mod device;
#[cfg(test)]
pub mod fake;
mod flipper;
mod framebuffer;
mod hotplug;
mod libinput;
mod modes;
mod pipe;
mod planes;
mod quirks;
mod render_targets;
mod screen;
mod seat;
mod select;
mod tearing;
#[cfg(test)]
mod tests;
mod ticks;
mod vrr;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::anyhow;
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::drm::DrmNode;
use tracing::warn;

pub use self::card::{Card, Connector};
use self::hotplug::Prober;
use self::screen::Screen;
use self::seat::KmsSeat;
pub use self::select::{MODULES, is_firmware_framebuffer, missing_nvidia_module, why_not_atomic};
use super::{Backend, BackendEvent, BackendOptions, Composition, DeviceInput, InputEvent, OutputInfo};
use crate::record::Fallback;
use crate::render::{Renderer, Scene};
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
    prober: Prober,
    card: Card,
    node: DrmNode,
    seat: KmsSeat,
    options: BackendOptions,
    timer: TimerFd,
    /// Whether the monitor shows `screen`. False after a VT switch or an unplug.
    is_active: bool,
    /// The result of the latest probe, until no flip is pending.
    probed: Option<io::Result<Vec<Connector>>>,
    /// Set if no GPU's own driver has a display.
    card_fallback: Option<Fallback>,
}

impl Kms {
    pub fn open(options: &BackendOptions) -> anyhow::Result<(Self, Renderer)> {
        let paths = select::candidate_paths(options)?;
        let mut seat = KmsSeat::open()?;
        let ((card, connector), card_fallback) = select::open_card(&mut seat, &paths, options)?;
        let node = DrmNode::from_file(&card.fd)?;
        let mut renderer = Renderer::new(options.renderer, Some(card.fd.clone()))?;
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
        let prober = Prober::new(&card)?;
        for fd in [card.fd.as_fd(), timer.as_fd(), prober.as_fd()] {
            seat.watch(fd, |_| ())?;
        }
        Ok((
            Self {
                screen,
                prober,
                card,
                node,
                seat,
                options: options.clone(),
                timer,
                is_active: true,
                probed: None,
                card_fallback,
            },
            renderer,
        ))
    }

    /// Chooses a connector again after a hotplug or a VT switch, and enables it.
    fn relight(
        &mut self,
        probed: io::Result<Vec<Connector>>,
        renderer: &mut Renderer,
        events: &mut Vec<BackendEvent>,
    ) -> anyhow::Result<()> {
        let connectors = probed?;
        let was_active = std::mem::take(&mut self.is_active);
        // Without a monitor there is nothing to try again until the next hotplug.
        let chosen = select::choose_connector(connectors, &self.options, Some(&self.screen.connector));
        let Ok(connector) = chosen.inspect_err(|error| warn!("nothing is shown: {error:#}")) else {
            return Ok(());
        };
        let is_unchanged = was_active
            && connector.name == self.screen.connector
            && connector.modes.contains(&self.screen.mode)
            && connector.properties.value("link-status") != Some(LINK_STATUS_BAD);
        if !is_unchanged {
            // Another monitor may lack the requested mode, and its preferred mode is better than a blank
            // screen.
            let mode = Some(self.options.mode).filter(|&mode| modes::choose(&connector.modes, mode).is_ok());
            let options = BackendOptions { mode: mode.unwrap_or_default(), ..self.options.clone() };
            let earlier_fallbacks = self.screen.fallbacks(renderer);
            self.screen = Screen::enable(&self.card, connector, &options, renderer)?;
            if let Err(error) = self.screen.emulate_ticks(&options) {
                warn!("going on without --arr: {error}");
            }
            events.push(BackendEvent::OutputChanged);
            let fallbacks = self.screen.fallbacks(renderer).into_iter();
            events
                .extend(fallbacks.filter(|new| !earlier_fallbacks.contains(new)).map(BackendEvent::Fallback));
        }
        self.is_active = true;
        Ok(())
    }

    fn set_timer(&mut self) -> io::Result<()> {
        self.timer
            .set([self.screen.flipper.next_wakeup(), self.prober.next_wakeup()].into_iter().flatten().min())
    }
}

impl Backend for Kms {
    fn output(&self) -> OutputInfo {
        self.screen.output()
    }

    fn notes(&self) -> Vec<String> {
        let OutputInfo { name, display, .. } = self.output();
        Vec::from_iter(display.ticks.map(|_| {
            format!("adaptive refresh is emulated: {name} has variable refresh, and each flip is held until a tick")
        }))
    }

    fn fallbacks(&self, renderer: &Renderer) -> Vec<Fallback> {
        self.card_fallback.iter().cloned().chain(self.screen.fallbacks(renderer)).collect()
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
        if seat_events.resumed || seat_events.changed_devices.contains(&self.node.dev_id()) {
            self.prober.request(now());
        }
        self.probed = self.prober.poll(now()).or(self.probed.take());
        // The session probes again when it is resumed.
        if !self.seat.is_active() {
            self.prober.cancel();
            self.probed = None;
        }
        if let Some(probed) = self.probed.take_if(|_| self.screen.flipper.is_idle())
            && let Err(error) = self.relight(probed, renderer, events)
        {
            warn!("cannot enable the monitor, and will try again: {error:#}");
            self.prober.retry(now());
        }
        if !self.is_active && self.screen.flipper.is_idle() {
            self.screen.release_client_buffers();
        }
        Ok(self.set_timer()?)
    }

    fn latest_vblank(&mut self) -> Option<(Msc, Time)> {
        if self.is_active { self.screen.flipper.latest_vblank(now()) } else { None }
    }

    fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composition> {
        if self.is_active { self.screen.compose(scene, renderer) } else { Ok(Composition::NotShown) }
    }

    fn attach_fence(&mut self, fence: BorrowedFd, request: FlipRequest) -> bool {
        self.is_active && self.screen.attach_fence(fence, request.tear)
    }

    fn submit(&mut self, request: FlipRequest, may_block: bool) -> anyhow::Result<bool> {
        if self.is_active {
            self.screen.submit(request.tear, may_block)?;
            self.set_timer()?;
        }
        Ok(self.is_active)
    }

    fn commit_worker_delay(&self) -> Span {
        quirks::COMMIT_WORKER_DELAY
    }

    fn scanout_formats(&self) -> Option<(DrmNode, FormatSet)> {
        (!self.options.no_scanout).then(|| (self.node, self.screen.formats.clone()))
    }

    fn async_flip_formats(&self) -> Option<FormatSet> {
        self.screen.async_flip_formats.clone()
    }

    fn switch_vt(&mut self, vt: i32) {
        self.seat.switch_vt(vt);
    }
}
