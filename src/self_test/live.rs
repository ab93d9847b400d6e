//! A real session, with a Wayland client of its own and the kernel's vblank counters.

use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_protocols::wp::tearing_control::v1::client::wp_tearing_control_manager_v1::WpTearingControlManagerV1;
use wayland_protocols::wp::tearing_control::v1::client::wp_tearing_control_v1::PresentationHint;

use super::gpu_buffers;
use super::process::SessionProcess;
use super::subject::{Subject, Window};
use crate::backend::{Card, Connector};
use crate::probe::client::surface::CommitTimer;
use crate::probe::client::{Client, ClientError, Presented, Result, ShmSurface};
use crate::record::{Entry, Fallback, Header};
use crate::sys::{now, sleep_until};
use crate::timing::{Msc, Span, Time};

const START_TIMEOUT: Span = Span::from_millis(10_000);
const ANSWER_TIMEOUT: Span = Span::from_millis(3_000);
const WINDOW_SIZE: (i32, i32) = (256, 256);

struct OpenWindow {
    client: Client,
    surface: ShmSurface,
    timer: CommitTimer,
    /// These are shown in turn, in place of the surface's own buffers.
    dmabufs: Vec<WlBuffer>,
}

pub struct LiveSession {
    window: Option<OpenWindow>,
    /// The enabled connectors that may be showing the output.
    connectors: Vec<(Card, Connector)>,
    header: Header,
    process: SessionProcess,
}

impl LiveSession {
    pub fn start(flags: &[String], extra_flags: &[&str]) -> Result<Self> {
        let flags = flags.iter().map(String::as_str).chain(extra_flags.iter().copied());
        let mut process = SessionProcess::spawn(["run"].into_iter().chain(flags))?;
        let header = process.wait_for_header(START_TIMEOUT)?;
        // The first to open a card becomes its master, so this must come after the session's start.
        let connectors = Card::paths()
            .iter()
            .flat_map(|path| Card::open_without_seat(path))
            .flat_map(|card| {
                let connectors = card.connectors(false).unwrap_or_default();
                connectors.into_iter().map(move |connector| (card.clone(), connector))
            })
            .filter(|(_, connector)| {
                connector.crtc_id().is_some()
                    && (header.backend == "nested" || connector.name == header.output)
            })
            .collect();
        Ok(Self { window: None, connectors, header, process })
    }
}

impl Subject for LiveSession {
    fn header(&self) -> &Header {
        &self.header
    }

    fn read_counters(&mut self) -> Vec<(Msc, Time)> {
        let read = |(card, connector): &(Card, Connector)| card.query_vblank(connector.crtc_id()?).ok();
        // A monitor without a counter may be the one that shows the output, and then the others prove nothing.
        self.connectors.iter().map(read).collect::<Option<_>>().unwrap_or_default()
    }

    fn now(&self) -> Time {
        now()
    }

    fn sleep_until(&mut self, time: Time) {
        sleep_until(time);
    }

    fn open(&mut self, kind: Window) -> Result<()> {
        self.window = None;
        let mut client = Client::connect(&self.process.socket(), ANSWER_TIMEOUT)?;
        let size = (kind != Window::FullScreenDmabuf).then_some(WINDOW_SIZE);
        let surface = client.unmapped_window("flipscope-self-test", size)?.surface;
        client.present_settling_frames(&surface)?;
        let mut dmabufs = Vec::new();
        match kind {
            Window::Plain => {}
            Window::Tearing => {
                let manager: WpTearingControlManagerV1 = client.bind(1)?;
                let control = manager.get_tearing_control(&surface.wl, &client.handle, ());
                control.set_presentation_hint(PresentationHint::Async);
            }
            Window::FullScreenDmabuf => {
                dmabufs = gpu_buffers::create(&mut client, &surface, self.header.mode)?
            }
        }
        self.window = Some(OpenWindow { timer: client.timer(&surface)?, client, surface, dmabufs });
        Ok(())
    }

    fn present(&mut self, target: Option<Time>) -> Result<Presented> {
        let no_window = || ClientError::Inconclusive("no window is open".to_owned());
        let OpenWindow { client, surface, timer, dmabufs } = self.window.as_mut().ok_or_else(no_window)?;
        surface.draw();
        if let Some(buffer) = dmabufs.first() {
            surface.wl.attach(Some(buffer), 0, 0);
            dmabufs.rotate_left(1);
        }
        if let Some(target) = target {
            timer.set_timestamp(target);
        }
        let feedback = client.commit(surface)?;
        client.wait_presented(&feedback)
    }

    fn finish(mut self) -> Vec<Fallback> {
        self.process.stop();
        let late = self.process.entries().into_iter().filter_map(|entry| match entry {
            Entry::Fallback(fallback) => Some(fallback),
            _ => None,
        });
        self.header.fallbacks.into_iter().chain(late).collect()
    }
}
