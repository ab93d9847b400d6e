//! Finds out when a committed buffer's rendering has finished. The host does its own waiting, and this only watches.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;

use rustix::event::{EventfdFlags, eventfd};
use smithay::backend::drm::{DrmDeviceFd, DrmNode};
use smithay::reexports::drm::control::{Device, syncobj};

use super::SurfaceId;
use crate::proxy::message::Message;
use crate::render::Gpu;
use crate::sys::fence::{export_write_fences, signal_time};
use crate::sys::now;
use crate::sys::poll::is_readable;
use crate::timing::Time;

/// Beyond this many frames whose rendering is under way, further ones get no time for its end.
const MAX_WAITS: usize = 256;
/// The most planes that a dmabuf can have.
const MAX_PLANES: usize = 4;

/// A surface and the index of one of its frames.
type FrameKey = (SurfaceId, u64);

/// A syncobj's handle, which is closed when this is dropped.
pub struct Syncobj {
    device: DrmDeviceFd,
    handle: syncobj::Handle,
}

impl Drop for Syncobj {
    fn drop(&mut self) {
        let _ = self.device.destroy_syncobj(self.handle);
    }
}

impl Syncobj {
    /// A sync file for a point of this timeline, which says when it signalled. A point has none until its work has been
    /// submitted, and then gets an eventfd.
    fn descriptor(&self, point: u64) -> io::Result<OwnedFd> {
        let Self { device, handle } = self;
        let binary = Self { device: device.clone(), handle: device.create_syncobj(false)? };
        let transfer = device.syncobj_timeline_transfer(*handle, binary.handle, point, 0);
        transfer.and_then(|()| device.syncobj_to_fd(binary.handle, true)).or_else(|_| {
            let event = eventfd(0, EventfdFlags::CLOEXEC)?;
            device.syncobj_eventfd(*handle, point, event.as_fd(), false)?;
            Ok(event)
        })
    }
}

/// What a client gives with a commit in place of the dmabuf's own fences.
pub enum ExplicitFence {
    /// <https://wayland.app/protocols/linux-drm-syncobj-v1#wp_linux_drm_syncobj_surface_v1:request:set_acquire_point>
    Point(Rc<Syncobj>, u64),
    /// A point on a timeline that the proxy could not import.
    Unknown,
    /// From the older linux-explicit-synchronization protocol.
    SyncFile(Rc<OwnedFd>),
}

impl ExplicitFence {
    fn descriptor(&self) -> io::Result<OwnedFd> {
        match self {
            Self::Point(timeline, point) => timeline.descriptor(*point),
            Self::Unknown => Err(io::ErrorKind::Unsupported.into()),
            Self::SyncFile(fd) => fd.try_clone(),
        }
    }
}

struct Wait {
    unsignalled: Vec<OwnedFd>,
    commit: Time,
    /// When the last of the descriptors so far signalled.
    ready: Time,
}

#[derive(Default)]
pub struct Fences {
    /// The planes of each dmabuf `wl_buffer`, and of each `zwp_linux_buffer_params_v1`.
    planes: HashMap<u32, Vec<Rc<OwnedFd>>>,
    timelines: HashMap<u32, Rc<Syncobj>>,
    /// Any GPU can import a timeline, but opening one that is asleep takes long, so the host's own is preferred.
    main_device: Option<DrmNode>,
    /// Opened only for a client that has a timeline.
    device: OnceCell<Option<DrmDeviceFd>>,
    waits: BTreeMap<FrameKey, Wait>,
}

impl Fences {
    /// Takes a request and the descriptor that it carries.
    pub fn request(&mut self, request: &Message, fd: Option<Rc<OwnedFd>>) {
        let sender = request.sender();
        match (request.name(), fd) {
            (("zwp_linux_buffer_params_v1", "add"), Some(fd)) => {
                let planes = self.planes.entry(sender).or_default();
                planes.extend((planes.len() < MAX_PLANES).then_some(fd));
            }
            (("zwp_linux_buffer_params_v1", "create_immed"), _) => self.move_planes(sender, request.word(0)),
            (("wl_drm", "create_prime_buffer"), Some(fd)) => {
                _ = self.planes.insert(request.word(0), vec![fd])
            }
            (("zwp_linux_buffer_params_v1" | "wl_buffer", "destroy"), _) => _ = self.planes.remove(&sender),
            (("wp_linux_drm_syncobj_manager_v1", "import_timeline"), Some(fd)) => {
                let timeline =
                    self.device.get_or_init(|| Gpu::open_render_node(self.main_device)).clone().and_then(
                        |device| {
                            let handle = device.fd_to_syncobj(fd.as_fd(), false).ok()?;
                            Some((request.word(0), Rc::new(Syncobj { device, handle })))
                        },
                    );
                self.timelines.extend(timeline);
            }
            (("wp_linux_drm_syncobj_timeline_v1", "destroy"), _) => _ = self.timelines.remove(&sender),
            _ => {}
        }
    }

    pub fn event(&mut self, event: &Message) {
        match event.name() {
            ("zwp_linux_buffer_params_v1", "created") => self.move_planes(event.sender(), event.word(0)),
            ("zwp_linux_dmabuf_feedback_v1", "main_device") if self.main_device.is_none() => {
                let id = event.array(0).try_into().map(libc::dev_t::from_ne_bytes);
                self.main_device = id.ok().and_then(|id| DrmNode::from_dev_id(id).ok());
            }
            _ => {}
        }
    }

    fn move_planes(&mut self, params: u32, buffer: u32) {
        let planes = self.planes.remove(&params);
        self.planes.extend(planes.map(|planes| (buffer, planes)));
    }

    pub fn acquire_point(&self, timeline: u32, point: u64) -> ExplicitFence {
        self.timelines
            .get(&timeline)
            .map_or(ExplicitFence::Unknown, |it| ExplicitFence::Point(it.clone(), point))
    }

    /// Returns true if the buffer is ready at its commit. Otherwise `take_signalled` gives the time, if it can be had.
    pub fn watch_buffer(
        &mut self,
        frame: FrameKey,
        buffer: u32,
        fence: Option<ExplicitFence>,
        commit: Time,
    ) -> bool {
        let unsignalled: io::Result<Vec<_>> = match fence {
            Some(fence) => fence.descriptor().map(|fd| Vec::from_iter((!is_readable(&fd)).then_some(fd))),
            None => {
                let busy = self.planes.get(&buffer).into_iter().flatten().filter(|plane| !is_readable(plane));
                busy.map(|plane| export_write_fences(plane.as_fd()).or_else(|_| plane.try_clone())).collect()
            }
        };
        let Ok(unsignalled) = unsignalled else { return false };
        let is_ready = unsignalled.is_empty();
        if !is_ready && self.waits.len() < MAX_WAITS {
            self.waits.insert(frame, Wait { unsignalled, commit, ready: commit });
        }
        is_ready
    }

    pub fn forget(&mut self, frame: FrameKey) {
        self.waits.remove(&frame);
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.waits.values().flat_map(|wait| &wait.unsignalled).map(AsFd::as_fd)
    }

    /// The frames whose buffers have become ready, and when.
    pub fn take_signalled(&mut self) -> Vec<(FrameKey, Time)> {
        let mut ready_frames = Vec::new();
        self.waits.retain(|&frame, wait| {
            for fd in wait.unsignalled.extract_if(.., |fd| is_readable(&*fd)) {
                wait.ready = wait.ready.max(signal_time(fd.as_fd(), wait.commit).unwrap_or_else(now));
            }
            ready_frames.extend(wait.unsignalled.is_empty().then_some((frame, wait.ready)));
            !wait.unsignalled.is_empty()
        });
        ready_frames
    }
}
