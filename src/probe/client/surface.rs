//! Creates the client's surfaces, windows and shared-memory buffers.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::fs::{MemfdFlags, memfd_create};
use wayland_client::QueueHandle;
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_shm::{Format, WlShm};
use wayland_client::protocol::wl_subcompositor::WlSubcompositor;
use wayland_client::protocol::wl_subsurface::WlSubsurface;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timer_v1::WpCommitTimerV1;
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1;
use wayland_protocols::wp::fifo::v1::client::wp_fifo_v1::WpFifoV1;
use wayland_protocols::xdg::shell::client::xdg_surface::XdgSurface;
use wayland_protocols::xdg::shell::client::xdg_toplevel::XdgToplevel;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use super::toplevel::Toplevel;
use super::{Client, ClientError, ClientState, Presented, Result};
use crate::timing::Time;

/// The colours of successive frames, which differ too little to flicker.
const SHADES: [u32; 3] = [0x30_38_48, 0x31_39_49, 0x32_3a_4a];
const WINDOW_SIDE: i32 = 256;
const SUBSURFACE_SIDE: i32 = 32;
/// How many frames a new window is given to appear and reach steady timing.
const SETTLING_FRAMES: usize = 6;

/// An opaque surface whose buffers are filled once and never written again, so that their release can be
/// ignored.
#[derive(Clone)]
pub struct ShmSurface {
    pub wl: WlSurface,
    buffers: Vec<WlBuffer>,
    attach_count: Arc<AtomicUsize>,
    handle: QueueHandle<ClientState>,
}

impl ShmSurface {
    /// Attaches the next buffer, without damage.
    pub fn attach(&self) {
        let index = self.attach_count.fetch_add(1, Ordering::Relaxed) % self.buffers.len();
        self.wl.attach(Some(&self.buffers[index]), 0, 0);
    }

    /// Attaches the next buffer and damages all of it.
    pub fn draw(&self) {
        self.attach();
        self.wl.damage(0, 0, i32::MAX, i32::MAX);
    }

    /// Draws immediately, and again on every frame callback.
    pub fn animate(&self) {
        self.draw();
        self.wl.frame(&self.handle, self.clone());
        self.wl.commit();
    }
}

pub struct ShmWindow {
    pub surface: ShmSurface,
    pub xdg: XdgSurface,
    pub toplevel: XdgToplevel,
}

pub struct CommitTimer(pub WpCommitTimerV1);

impl CommitTimer {
    /// Asks that the next commit be presented no sooner than `time`.
    /// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
    pub fn set_timestamp(&self, time: Time) {
        let secs = time.as_nanos() / 1_000_000_000;
        let nanos = time.as_nanos() % 1_000_000_000;
        self.0.set_timestamp((secs >> 32) as u32, secs as u32, nanos as u32);
    }
}

impl Client {
    /// A buffer of one colour, given as `0xRRGGBB`.
    pub fn buffer(&self, (width, height): (i32, i32), colour: u32) -> Result<WlBuffer> {
        let shm: WlShm = self.bind(1)?;
        let create_file = || -> std::io::Result<File> {
            let mut file = File::from(memfd_create("flipscope-probe", MemfdFlags::CLOEXEC)?);
            file.write_all(&(colour | 0xff00_0000).to_le_bytes().repeat((width * height) as usize))?;
            Ok(file)
        };
        let file = create_file()
            .map_err(|error| ClientError::Inconclusive(format!("no memory for a buffer: {error}")))?;
        let pool = shm.create_pool(file.as_fd(), width * height * 4, &self.handle, ());
        let buffer = pool.create_buffer(0, width, height, width * 4, Format::Xrgb8888, &self.handle, ());
        pool.destroy();
        Ok(buffer)
    }

    /// A surface without a role.
    pub fn surface(&self, size: (i32, i32)) -> Result<ShmSurface> {
        let wl = self.bind::<WlCompositor>(4)?.create_surface(&self.handle, ());
        let mut surface =
            ShmSurface { wl, buffers: Vec::new(), attach_count: Arc::default(), handle: self.handle.clone() };
        self.resize(&mut surface, size)?;
        Ok(surface)
    }

    pub fn resize(&self, surface: &mut ShmSurface, size: (i32, i32)) -> Result<()> {
        surface.buffers = SHADES.iter().map(|&shade| self.buffer(size, shade)).collect::<Result<_>>()?;
        Ok(())
    }

    /// A configured window that has no content yet. Without a size it is full-screen.
    pub fn unmapped_window(&mut self, app_id: &str, size: Option<(i32, i32)>) -> Result<ShmWindow> {
        let mut surface = self.surface(size.unwrap_or((WINDOW_SIDE, WINDOW_SIDE)))?;
        let toplevel = Toplevel::new(&self.bind::<XdgWmBase>(1)?, &surface.wl, app_id, app_id, &self.handle);
        match size {
            Some(size) => toplevel.set_fixed_size(size),
            None => toplevel.xdg_toplevel.set_fullscreen(None),
        }
        surface.wl.commit();
        self.wait_for("the window's first configure", |_| toplevel.is_configured())?;
        if size.is_none() && self.state.suggested_size.0 > 0 && self.state.suggested_size.1 > 0 {
            self.resize(&mut surface, self.state.suggested_size)?;
        }
        Ok(ShmWindow { surface, xdg: toplevel.xdg_surface, toplevel: toplevel.xdg_toplevel })
    }

    /// Presents several frames, so that a new window is on screen, and returns the last flip.
    pub fn present_settling_frames(&mut self, surface: &ShmSurface) -> Result<Presented> {
        let mut latest = None;
        for _ in 0..SETTLING_FRAMES {
            let feedback = self.present(surface)?;
            latest = self.wait_feedback(&feedback)?;
        }
        latest.ok_or_else(|| ClientError::Inconclusive("the window is not shown; keep it in view".into()))
    }

    /// A 256×256 window on screen, and its latest flip.
    pub fn window(&mut self) -> Result<(ShmWindow, Presented)> {
        let window = self.unmapped_window("flipscope-probe", Some((WINDOW_SIDE, WINDOW_SIDE)))?;
        let flip = self.present_settling_frames(&window.surface)?;
        Ok((window, flip))
    }

    /// A small synchronized subsurface, with content, which appears with the parent's next commit.
    pub fn subsurface(&self, parent: &ShmSurface) -> Result<(ShmSurface, WlSubsurface)> {
        let surface = self.surface((SUBSURFACE_SIDE, SUBSURFACE_SIDE))?;
        let subsurface =
            self.bind::<WlSubcompositor>(1)?.get_subsurface(&surface.wl, &parent.wl, &self.handle, ());
        surface.draw();
        surface.wl.commit();
        Ok((surface, subsurface))
    }

    pub fn timer(&self, surface: &ShmSurface) -> Result<CommitTimer> {
        Ok(CommitTimer(self.bind::<WpCommitTimingManagerV1>(1)?.get_timer(&surface.wl, &self.handle, ())))
    }

    pub fn fifo(&self, surface: &ShmSurface) -> Result<WpFifoV1> {
        Ok(self.bind::<WpFifoManagerV1>(1)?.get_fifo(&surface.wl, &self.handle, ()))
    }
}
