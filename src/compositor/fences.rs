//! Waits for buffers to be ready without ever blocking on one.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction, RegistrationToken};
use smithay::wayland::dmabuf::get_dmabuf;

use super::clients::{ClientState, Usage};
use super::update::Update;
use super::{Compositor, limits};
use crate::render::is_readable;
use crate::scheduler::{CommitId, SurfaceId};
use crate::sys::now;
use crate::timing::Time;

/// Descriptors that become readable when rendering has finished: a sync point's eventfd, or a dmabuf's planes.
pub struct Fence(io::Result<Vec<OwnedFd>>);

impl Fence {
    /// `None` if the update's buffer is ready now.
    pub fn of(update: &Update) -> Option<Self> {
        let fds: io::Result<Vec<_>> = match &update.acquire {
            Some(point) => point
                .eventfd()
                .and_then(|fd| fd.try_clone())
                .map(|fd| Some(fd).filter(|fd| !is_readable(fd)).into_iter().collect()),
            None => {
                let planes = get_dmabuf(update.buffer.as_ref()?).ok()?.handles();
                planes.filter(|plane| !is_readable(plane)).map(|plane| plane.try_clone_to_owned()).collect()
            }
        };
        (!fds.as_ref().is_ok_and(Vec::is_empty)).then_some(Self(fds))
    }
}

struct Wait {
    surface: SurfaceId,
    commit: Time,
    sources: Vec<RegistrationToken>,
    unsignalled: usize,
    /// The ancestor's commit that this one rides on.
    carrier: Option<(SurfaceId, CommitId)>,
    usage: Arc<Usage>,
}

#[derive(Default)]
pub struct Fences(BTreeMap<CommitId, Wait>);

impl Fences {
    pub fn is_waiting(&self, commit_id: CommitId) -> bool {
        self.0.contains_key(&commit_id)
    }

    /// If `commit_id` is waiting, the end of that wait lifts one hold of `carrier`.
    pub fn also_release(&mut self, commit_id: CommitId, surface: SurfaceId, carrier: CommitId) {
        if let Some(wait) = self.0.get_mut(&commit_id) {
            wait.carrier = Some((surface, carrier));
        }
    }
}

impl Compositor {
    pub(super) fn await_fence(
        &mut self,
        fence: Fence,
        surface: SurfaceId,
        commit_id: CommitId,
        commit: Time,
    ) {
        let client = self.surfaces[surface].client.clone();
        let usage = ClientState::of(&client).usage.clone();
        limits::FENCES.admits(usage.fences.raise(), &self.display, &client);
        let mut wait = Wait { surface, commit, sources: Vec::new(), unsignalled: 0, carrier: None, usage };
        let watched = fence.0.and_then(|fds| {
            fds.into_iter().try_for_each(|fd| {
                let source = self.events.insert_source(
                    Generic::new(fd, Interest::READ, Mode::Level),
                    move |_, _, state| {
                        state.fence_signalled(commit_id);
                        Ok(PostAction::Remove)
                    },
                );
                wait.sources.push(source.map_err(|error| error.error)?);
                wait.unsignalled += 1;
                Ok(())
            })
        });
        if let Err(error) = watched {
            limits::disconnect(
                &self.display,
                &client,
                limits::IMPLEMENTATION,
                format!("cannot wait for the buffer: {error}"),
            );
        }
        self.fences.0.insert(commit_id, wait);
    }

    fn fence_signalled(&mut self, commit_id: CommitId) {
        let Some(wait) = self.fences.0.get_mut(&commit_id) else { return };
        wait.unsignalled -= 1;
        if wait.unsignalled == 0
            && let Some(wait) = self.fences.0.remove(&commit_id)
        {
            self.buffer_ready(wait.surface, commit_id, wait.commit, now());
            self.end_wait(&wait);
        }
    }

    pub(super) fn cancel_fences(&mut self, surface: SurfaceId) {
        let tickets: Vec<_> = self
            .fences
            .0
            .iter()
            .filter(|(_, wait)| wait.surface == surface)
            .map(|(&commit_id, _)| commit_id)
            .collect();
        for commit_id in tickets {
            let Some(wait) = self.fences.0.remove(&commit_id) else { continue };
            wait.sources.iter().for_each(|&source| self.events.remove(source));
            self.end_wait(&wait);
        }
    }

    fn end_wait(&mut self, wait: &Wait) {
        wait.usage.fences.lower();
        if let Some((surface, commit_id)) = wait.carrier {
            self.scheduler.release(surface, commit_id, now());
        }
    }
}
