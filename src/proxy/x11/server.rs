//! Asks the desktop's X server about a window: whose it is, which monitor shows it, and how good its times are.

use anyhow::anyhow;
use x11rb::connection::{Connection as _, RequestConnection as _};
use x11rb::errors::ReplyError;
use x11rb::protocol::randr::{ConnectionExt as _, ModeFlag, ModeInfo};
use x11rb::protocol::xproto::{ConnectionExt as _, Window};
use x11rb::rust_connection::RustConnection;

use crate::proxy::host_globals::Output;
use crate::record::{Mode, Source};
use crate::render::LogicalRect;
use crate::timing::Period;
use crate::x11::{Atoms, WindowDescription};

pub struct X11Server {
    pub connection: RustConnection,
    pub atoms: Atoms,
    pub root: Window,
    /// Whether its vblanks are a display's. Xwayland has frame callbacks instead, and Xvfb and its like a timer.
    drives_display: bool,
}

#[derive(Clone, Default)]
pub struct WindowInfo {
    pub description: WindowDescription,
    /// The monitor that has most of the window, which is the one that the Present extension follows.
    pub output: Option<Output>,
    pub has_kernel_vblanks: bool,
    /// Whether a compositing manager must still show a frame that the server has copied.
    pub is_composited: bool,
}

/// An X server that is the whole desktop.
pub struct X11Desktop {
    pub output: String,
    pub mode: Mode,
    pub timestamps: Source,
}

impl X11Desktop {
    pub fn query() -> anyhow::Result<Self> {
        let server = X11Server::connect().map_err(|error| {
            anyhow!("cannot use the X server that DISPLAY names ({error}); check DISPLAY and XAUTHORITY, or use `flipscope run`")
        })?;
        let output = server.output_of(server.root).ok().flatten().unwrap_or_default();
        let timestamps = if server.drives_display { Source::Kernel } else { Source::Estimated };
        Ok(Self { mode: output.mode(), output: output.name, timestamps })
    }
}

impl X11Server {
    pub fn connect() -> anyhow::Result<Self> {
        let (connection, screen) = RustConnection::connect(None)?;
        let root = connection.setup().roots[screen].root;
        let atoms = Atoms::new(&connection)?.reply()?;
        let mut server = Self { connection, atoms, root, drives_display: false };
        server.drives_display = server.has_gpu() == Some(true) && !server.is_xwayland();
        Ok(server)
    }

    /// A provider is a GPU. <https://www.x.org/releases/current/doc/randrproto/randrproto.txt>
    fn has_gpu(&self) -> Option<bool> {
        self.connection.randr_query_version(1, 4).ok()?.reply().ok()?;
        Some(!self.connection.randr_get_providers(self.root).ok()?.reply().ok()?.providers.is_empty())
    }

    /// Before 23.1 only the names of its outputs give it away.
    fn is_xwayland(&self) -> bool {
        matches!(self.connection.extension_information("XWAYLAND"), Ok(Some(_)))
            || matches!(self.output_of(self.root), Ok(Some(output)) if output.name.starts_with("XWAYLAND"))
    }

    /// The app's toplevel, which the window manager has marked. A window that has none stands for itself.
    pub fn toplevel_of(&self, window: Window) -> Result<Window, ReplyError> {
        let mut current = window;
        while current != self.root && current != x11rb::NONE {
            let state =
                self.connection.get_property(false, current, self.atoms.WM_STATE, 0u32, 0, 0)?.reply()?;
            if state.type_ != x11rb::NONE {
                return Ok(current);
            }
            current = self.connection.query_tree(current)?.reply()?.parent;
        }
        Ok(window)
    }

    pub fn window_info(&self, window: Window, toplevel: Window) -> Result<WindowInfo, ReplyError> {
        let output = self.output_of(window).ok().flatten();
        let manager = self.connection.get_selection_owner(self.atoms._NET_WM_CM_S0)?.reply()?.owner;
        let mut description = WindowDescription::default();
        description.read_names(&self.connection, &self.atoms, toplevel)?;
        Ok(WindowInfo {
            description,
            has_kernel_vblanks: self.drives_display && output.is_some(),
            output,
            is_composited: manager != x11rb::NONE,
        })
    }

    fn output_of(&self, window: Window) -> Result<Option<Output>, ReplyError> {
        let connection = &self.connection;
        let rect = |x: i16, y: i16, width: u16, height: u16| {
            LogicalRect::new((x.into(), y.into()).into(), (width.into(), height.into()).into())
        };
        let size = connection.get_geometry(window)?.reply()?;
        let corner = connection.translate_coordinates(window, self.root, 0, 0)?.reply()?;
        let area = rect(corner.dst_x, corner.dst_y, size.width, size.height);
        let resources = connection.randr_get_screen_resources_current(self.root)?.reply()?;
        let mut best = (0, None);
        for &crtc in &resources.crtcs {
            let info = connection.randr_get_crtc_info(crtc, resources.config_timestamp)?.reply()?;
            let overlap =
                area.intersection(rect(info.x, info.y, info.width, info.height)).unwrap_or_default().size;
            let pixels = i64::from(overlap.w) * i64::from(overlap.h);
            if let Some(&output) = info.outputs.first().filter(|_| pixels > best.0) {
                let name =
                    connection.randr_get_output_info(output, resources.config_timestamp)?.reply()?.name;
                let output = Output {
                    number: output,
                    name: String::from_utf8_lossy(&name).into_owned(),
                    size: (info.width.into(), info.height.into()),
                    period: resources.modes.iter().find(|mode| mode.id == info.mode).and_then(period_of),
                };
                best = (pixels, Some(output));
            }
        }
        Ok(best.1)
    }
}

/// `None` for the made-up mode of a virtual server.
fn period_of(mode: &ModeInfo) -> Option<Period> {
    let factor = |flag| if mode.mode_flags.contains(flag) { 2.0 } else { 1.0 };
    let pixels = f64::from(mode.htotal) * f64::from(mode.vtotal) * factor(ModeFlag::DOUBLE_SCAN);
    let hz = f64::from(mode.dot_clock) * factor(ModeFlag::INTERLACE) / pixels;
    (1.0..10_000.0).contains(&hz).then(|| Period::from_hz(hz))
}
