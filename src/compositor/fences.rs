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
use crate::scheduler::{SurfaceId, Ticket};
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
    carrier: Option<(SurfaceId, Ticket)>,
    usage: Arc<Usage>,
}

#[derive(Default)]
pub struct Fences(BTreeMap<Ticket, Wait>);

impl Fences {
    pub fn is_waiting(&self, ticket: Ticket) -> bool {
        self.0.contains_key(&ticket)
    }

    /// If `ticket` is waiting, the end of that wait lifts one hold of `carrier`.
    pub fn also_release(&mut self, ticket: Ticket, surface: SurfaceId, carrier: Ticket) {
        if let Some(wait) = self.0.get_mut(&ticket) {
            wait.carrier = Some((surface, carrier));
        }
    }
}

impl Compositor {
    pub(super) fn await_fence(&mut self, fence: Fence, surface: SurfaceId, ticket: Ticket, commit: Time) {
        let client = self.surfaces[surface].client.clone();
        let usage = ClientState::of(&client).usage.clone();
        limits::FENCES.admits(usage.fences.raise(), &self.display, &client);
        let mut wait = Wait { surface, commit, sources: Vec::new(), unsignalled: 0, carrier: None, usage };
        let watched = fence.0.and_then(|fds| {
            fds.into_iter().try_for_each(|fd| {
                let source = self.events.insert_source(
                    Generic::new(fd, Interest::READ, Mode::Level),
                    move |_, _, state| {
                        state.fence_signalled(ticket);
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
        self.fences.0.insert(ticket, wait);
    }

    fn fence_signalled(&mut self, ticket: Ticket) {
        let Some(wait) = self.fences.0.get_mut(&ticket) else { return };
        wait.unsignalled -= 1;
        if wait.unsignalled == 0
            && let Some(wait) = self.fences.0.remove(&ticket)
        {
            self.buffer_ready(wait.surface, ticket, wait.commit, now());
            self.end_wait(&wait);
        }
    }

    pub(super) fn cancel_fences(&mut self, surface: SurfaceId) {
        let tickets: Vec<_> = self
            .fences
            .0
            .iter()
            .filter(|(_, wait)| wait.surface == surface)
            .map(|(&ticket, _)| ticket)
            .collect();
        for ticket in tickets {
            let Some(wait) = self.fences.0.remove(&ticket) else { continue };
            wait.sources.iter().for_each(|&source| self.events.remove(source));
            self.end_wait(&wait);
        }
    }

    fn end_wait(&mut self, wait: &Wait) {
        wait.usage.fences.lower();
        if let Some((surface, ticket)) = wait.carrier {
            self.scheduler.release(surface, ticket, now());
        }
    }
}
