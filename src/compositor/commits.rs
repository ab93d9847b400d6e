//! A commit's way into the scheduler, and from there into the scene.

use std::mem::take;

use smithay::wayland::compositor::with_states;
use tracing::debug_span;

use super::answers::Reply;
use super::clients::ClientState;
use super::fences::Fence;
use super::surface::{CachedSubsurfaceCommit, Surface};
use super::update::Update;
use super::{Compositor, limits};
use crate::record::Frame;
use crate::render::{Picture, Pixels};
use crate::scheduler::{Commit, Content, SurfaceId, Tearing};
use crate::sys::now;
use crate::timing::PresentMode;

impl Compositor {
    pub(super) fn queue_commit(&mut self, id: SurfaceId) {
        let now = now();
        let _span = debug_span!("commit", surface = id).entered();
        let surface = &mut self.surfaces[id];
        let mut update = with_states(&surface.resource, |states| {
            Update::take(states, &surface.committed, |buffer| surface.holding(buffer))
        });
        update.damage = take(&mut surface.pending.damage);
        update.stack = take(&mut surface.pending.restacked).then(|| surface.next_stack.clone());
        let (mut commit, mut reply) = schedule_of(surface, &update);
        let was_mapped = std::mem::replace(&mut surface.committed, update.shape.clone()).view.is_some();

        let (client, (queued, unanswered)) = (surface.client.clone(), self.scheduler.backlog(id));
        let within_limits =
            limits::CLIENT_COMMITS.admits(reply.usage.commits.raise(), &self.display, &client)
                && limits::QUEUED_COMMITS.admits(queued + 1, &self.display, &client)
                && limits::UNANSWERED_COMMITS.admits(unanswered + 1, &self.display, &client);
        if !within_limits || !self.configure_role(id, was_mapped) {
            return;
        }
        if reply.frame.is_some() && !self.describe_surface(id) {
            reply.frame = None;
        }

        let mut riders = take(&mut self.surfaces[id].cached);
        let is_synchronized = self.surfaces.is_synchronized(id);
        if !is_synchronized {
            // Its own cached commits come before this one in its queue, so they cannot ride on it.
            riders
                .extract_if(.., |rider| rider.surface == id)
                .for_each(|own| self.scheduler.release(id, own.commit_id, now));
        }
        self.gather_riders(id, is_synchronized, &mut riders);
        let fence = Fence::of(&update);
        commit.fenced = fence.is_some();
        let commit_id = if is_synchronized {
            let not_before = commit.target.floor().max(commit.not_before);
            if update.buffer.is_some() && !commit.fenced {
                // Its client may need the buffers that this one replaces before it commits the parent.
                let cached = riders.iter().filter(|rider| rider.surface == id).count();
                self.surfaces[id]
                    .updates
                    .iter_mut()
                    .rev()
                    .take(cached)
                    .for_each(|replaced| replaced.buffer = None);
            }
            let rider = Commit {
                content: commit.content,
                not_before,
                fenced: commit.fenced,
                blockers: 1,
                ..Commit::default()
            };
            let commit_id = self.scheduler.commit(id, rider, reply, now);
            riders.push(CachedSubsurfaceCommit { surface: id, commit_id, not_before });
            self.surfaces[id].cached = riders;
            commit_id
        } else {
            // The whole transaction waits for the latest of its times and the last of its fences.
            commit.not_before =
                riders.iter().map(|rider| rider.not_before).fold(commit.not_before, Option::max);
            if commit.set_barrier && commit.content == Content::StateOnly {
                commit.content = Content::FeedbackOnly;
            }
            commit.blockers =
                riders.iter().filter(|rider| self.fences.is_waiting(rider.commit_id)).count() as u32;
            let commit_id = self.scheduler.commit(id, commit, reply, now);
            riders.iter().for_each(|rider| self.fences.also_release(rider.commit_id, id, commit_id));
            update.riders = riders;
            commit_id
        };
        self.surfaces[id].updates.push_back(update);
        match fence {
            Some(fence) => self.await_fence(fence, id, commit_id, now),
            None => self.buffer_ready(id, commit_id, now, now),
        }
    }

    /// Takes the cached commits of the descendants that are synchronized with `id`.
    fn gather_riders(
        &mut self,
        id: SurfaceId,
        is_synchronized: bool,
        riders: &mut Vec<CachedSubsurfaceCommit>,
    ) {
        for index in 0..self.surfaces[id].next_stack.len() {
            let child = self.surfaces[id].next_stack[index].surface;
            let Some(surface) = self.surfaces.get_mut(child).filter(|_| child != id) else { continue };
            if is_synchronized || surface.link.is_some_and(|link| link.synchronized) {
                riders.append(&mut surface.cached);
                self.gather_riders(child, true, riders);
            }
        }
    }

    /// Lets go the cached commits of a subsurface, and of its descendants, that no longer wait for an ancestor.
    pub(super) fn release_desynchronized(&mut self, id: SurfaceId) {
        if self.surfaces.get(id).is_none() || self.surfaces.is_synchronized(id) {
            return;
        }
        let cached = take(&mut self.surfaces[id].cached);
        self.release_riders(&cached);
        for child in self.surfaces[id].children().collect::<Vec<_>>() {
            self.release_desynchronized(child);
        }
    }

    fn release_riders(&mut self, riders: &[CachedSubsurfaceCommit]) {
        for rider in riders {
            self.scheduler.release(rider.surface, rider.commit_id, now());
        }
    }

    /// The scheduler applies a surface's commits in order, so this is the oldest.
    pub(super) fn apply_commit(&mut self, id: SurfaceId) {
        let Some(surface) = self.surfaces.get_mut(id) else { return };
        let Some(update) = surface.updates.pop_front() else { return };
        let pixels = update.buffer.map(|buffer| Pixels::Client { buffer, surface: surface.resource.clone() });
        match (update.shape.view, &surface.picture, pixels) {
            (Some(view), Some(picture), pixels) => picture.borrow_mut().update(pixels, view, &update.damage),
            (Some(view), None, Some(pixels)) => surface.picture = Some(Picture::new(pixels, view)),
            _ => surface.picture = None,
        }
        let moved = update.shape != surface.shape
            || update.stack.as_ref().is_some_and(|stack| *stack != surface.stack);
        (surface.shape, surface.input_region) = (update.shape, update.input_region);
        if let Some(stack) = update.stack {
            surface.stack = stack;
        }
        self.callbacks.add(id, update.callbacks);
        self.release_riders(&update.riders);
        if moved {
            self.rearrange();
        }
    }

    pub(super) fn unlink_subsurface(&mut self, id: SurfaceId) {
        // What an ancestor has cached for this branch would otherwise wait for a tree that it has left.
        for ancestor in self.surfaces.lineage(id).skip(1).map(|surface| surface.id).collect::<Vec<_>>() {
            let is_leaving = |rider: &CachedSubsurfaceCommit| {
                self.surfaces.lineage(rider.surface).any(|surface| surface.id == id)
            };
            let (leaving, staying): (Vec<_>, _) =
                self.surfaces[ancestor].cached.iter().copied().partition(is_leaving);
            self.surfaces[ancestor].cached = staying;
            self.release_riders(&leaving);
        }
        let Some(link) = self.surfaces.get_mut(id).and_then(|surface| surface.link.take()) else { return };
        if let Some(parent) = self.surfaces.get_mut(link.parent) {
            parent.next_stack.retain(|placed| placed.surface != id);
            parent.stack.retain(|placed| placed.surface != id);
        }
        self.release_desynchronized(id);
        self.rearrange();
    }

    pub(super) fn remove_surface(&mut self, id: SurfaceId) {
        self.unlink_subsurface(id);
        let Some(surface) = self.surfaces.remove(id) else { return };
        ClientState::of(&surface.client).usage.surfaces.lower();
        self.scheduler.remove_surface(id);
        self.cancel_fences(id);
        self.windows.remove(id);
        surface.pending.feedbacks.iter().for_each(|feedback| feedback.discarded());
        surface.updates.iter().for_each(|update| self.release_riders(&update.riders));
        surface.children().for_each(|child| self.release_desynchronized(child));
        self.rearrange();
    }
}

/// How the commit is to wait, and whom to tell of its fate.
fn schedule_of(surface: &mut Surface, update: &Update) -> (Commit, Reply) {
    let pending = &mut surface.pending;
    pending.callbacks = 0;
    let is_watched = !pending.feedbacks.is_empty() || !update.callbacks.is_empty();
    let pixels = update.pixels(&surface.committed);
    let content = match (&update.buffer, update.shape.view) {
        (Some(_), _) => Content::Frame { pixels },
        (None, None) if surface.committed.view.is_some() => Content::Unmap,
        _ if is_watched => Content::FeedbackOnly,
        _ => Content::StateOnly,
    };
    let described = surface.described.take_if(|_| update.buffer.is_some());
    let (set_barrier, wait_barrier, timestamp) =
        (take(&mut pending.set_barrier), take(&mut pending.wait_barrier), pending.timestamp.take());
    let mut commit = match &described {
        Some(described) => Commit {
            target: described.target,
            min_interval: described.min_interval,
            ..Commit::frame(described.frame.mode, pixels)
        },
        None => Commit {
            content,
            tearing: if surface.may_tear { Tearing::Always } else { Tearing::Never },
            ..Commit::default()
        },
    };
    commit.set_barrier |= set_barrier;
    commit.wait_barrier |= wait_barrier;
    commit.not_before = timestamp;
    let mode = match (set_barrier, surface.may_tear) {
        (true, _) => PresentMode::Fifo,
        (false, true) => PresentMode::Immediate,
        (false, false) => PresentMode::Mailbox,
    };
    let frame = update.buffer.as_ref().map(|_| {
        surface.frames += 1;
        Frame {
            index: surface.frames - 1,
            ..described.as_ref().map_or(Frame { mode, ..Frame::default() }, |described| described.frame)
        }
    });
    let reply = Reply {
        feedbacks: take(&mut pending.feedbacks),
        swapchain: described.map(|described| (described.swapchain, described.serial)),
        frame,
        usage: ClientState::of(&surface.client).usage.clone(),
    };
    (commit, reply)
}
