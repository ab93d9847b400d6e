//! Waits in the event loop for clients' buffers to be ready, so that the compositor never blocks on a fence.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction, RegistrationToken};
use smithay::backend::renderer::sync::Fence as _;
use smithay::wayland::dmabuf::get_dmabuf;

use super::clients::{ClientState, ClientUsage};
use super::content_update::ContentUpdate;
use super::protocols::DmabufGlobals;
use super::{Compositor, limits};
use crate::scheduler::{CommitId, SurfaceId};
use crate::sys::fence::{export_write_fences, signal_time};
use crate::sys::now;
use crate::sys::poll::is_readable;
use crate::timing::Time;

/// Descriptors that become readable when rendering has finished, or the error from obtaining them.
///
/// They are sync files, which also say when that was. Where the kernel has none to give, they are the acquire point's
/// eventfd with explicit sync, and the dmabuf's planes with implicit sync.
/// <https://wayland.app/protocols/linux-drm-syncobj-v1#wp_linux_drm_syncobj_surface_v1:request:set_acquire_point>
pub struct Fence(io::Result<Vec<OwnedFd>>);

impl Fence {
    /// `None` if the update has no buffer, or its buffer is ready now.
    pub fn of(update: &ContentUpdate, globals: &DmabufGlobals) -> Option<Self> {
        let unsignalled: io::Result<Vec<_>> = match &update.acquire_point {
            Some(point) if point.is_signaled() => return None,
            // A point has no sync file until the work that signals it has been submitted.
            Some(point) => {
                globals.export_sync_file(point).or_else(|_| point.eventfd()?.try_clone()).map(|fd| vec![fd])
            }
            None => {
                let planes = get_dmabuf(update.buffer.as_ref()?).ok()?.handles();
                let export =
                    |plane: BorrowedFd| export_write_fences(plane).or_else(|_| plane.try_clone_to_owned());
                planes.filter(|plane| !is_readable(plane)).map(export).collect()
            }
        };
        let is_ready = unsignalled.as_ref().is_ok_and(Vec::is_empty);
        (!is_ready).then_some(Self(unsignalled))
    }
}

/// One commit's wait for its fence.
struct FenceWait {
    surface: SurfaceId,
    commit_time: Time,
    /// When the last of the descriptors so far signalled.
    ready_time: Time,
    /// One event source for each of the fence's descriptors.
    sources: Vec<RegistrationToken>,
    unsignalled: usize,
    /// For a synchronized subsurface, the ancestor's commit that this wait also blocks.
    blocked_ancestor: Option<(SurfaceId, CommitId)>,
    usage: Arc<ClientUsage>,
}

/// The commits that are waiting for a fence.
#[derive(Default)]
pub struct Fences(BTreeMap<CommitId, FenceWait>);

impl Fences {
    pub fn is_waiting(&self, commit_id: CommitId) -> bool {
        self.0.contains_key(&commit_id)
    }

    /// If `commit_id` is waiting, the end of that wait will also remove one blocker from `ancestor_commit`.
    pub fn set_blocked_ancestor(
        &mut self,
        commit_id: CommitId,
        ancestor: SurfaceId,
        ancestor_commit: CommitId,
    ) {
        if let Some(wait) = self.0.get_mut(&commit_id) {
            wait.blocked_ancestor = Some((ancestor, ancestor_commit));
        }
    }
}

impl Compositor {
    pub(super) fn await_fence(
        &mut self,
        fence: Fence,
        surface: SurfaceId,
        commit_id: CommitId,
        commit_time: Time,
    ) {
        let client = self.surfaces[surface].client.clone();
        let usage = ClientState::of(&client).usage.clone();
        limits::FENCES.enforce(usage.fences.increment(), &self.display, &client);
        let mut wait = FenceWait {
            surface,
            commit_time,
            ready_time: commit_time,
            sources: Vec::new(),
            unsignalled: 0,
            blocked_ancestor: None,
            usage,
        };
        let watched = self.watch_fence(fence, commit_id, &mut wait);
        if let Err(error) = watched {
            let message = format!("cannot wait for the buffer: {error}");
            limits::disconnect(&self.display, &client, limits::ERROR_IMPLEMENTATION, message);
        }
        self.fences.0.insert(commit_id, wait);
    }

    fn watch_fence(&self, fence: Fence, commit_id: CommitId, wait: &mut FenceWait) -> io::Result<()> {
        for fd in fence.0? {
            let source = Generic::new(fd, Interest::READ, Mode::Level);
            let inserted = self.loop_handle.insert_source(source, move |_, fd, state| {
                state.fence_signalled(commit_id, fd.as_fd());
                Ok(PostAction::Remove)
            });
            wait.sources.push(inserted.map_err(|error| error.error)?);
            wait.unsignalled += 1;
        }
        Ok(())
    }

    fn fence_signalled(&mut self, commit_id: CommitId, fd: BorrowedFd) {
        let Some(wait) = self.fences.0.get_mut(&commit_id) else { return };
        wait.ready_time = wait.ready_time.max(signal_time(fd, wait.commit_time).unwrap_or_else(now));
        wait.unsignalled -= 1;
        if wait.unsignalled > 0 {
            return;
        }
        if let Some(wait) = self.fences.0.remove(&commit_id) {
            self.buffer_ready(wait.surface, commit_id, wait.commit_time, wait.ready_time);
            self.end_wait(&wait);
        }
    }

    pub(super) fn cancel_fences(&mut self, surface: SurfaceId) {
        let commit_ids: Vec<_> = self
            .fences
            .0
            .iter()
            .filter(|(_, wait)| wait.surface == surface)
            .map(|(&commit_id, _)| commit_id)
            .collect();
        for commit_id in commit_ids {
            let Some(wait) = self.fences.0.remove(&commit_id) else { continue };
            wait.sources.iter().for_each(|&source| self.loop_handle.remove(source));
            self.end_wait(&wait);
        }
    }

    fn end_wait(&mut self, wait: &FenceWait) {
        wait.usage.fences.decrement();
        if let Some((surface, commit_id)) = wait.blocked_ancestor {
            self.scheduler.clear_blocker(surface, commit_id, now());
        }
    }
}
