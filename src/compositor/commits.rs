//! Queues each wl_surface commit in the scheduler, and applies it to the scene when the scheduler says so.
//!
//! A synchronized subsurface's commit is *cached*: it is queued with a blocker, which is removed when the ancestor's
//! commit that took it is applied. <https://wayland.app/protocols/wayland#wl_subsurface:request:set_sync>

use std::mem::take;

use smithay::wayland::compositor::{get_role, with_states};
use smithay::wayland::dmabuf::get_dmabuf;
use smithay::wayland::seat::CURSOR_IMAGE_ROLE;
use tracing::debug_span;

use super::clients::ClientState;
use super::content_update::ContentUpdate;
use super::feedback::CommitPayload;
use super::fences::Fence;
use super::surface::{CachedSubsurfaceCommit, SurfaceState};
use super::{Compositor, limits};
use crate::protocol::server::flipscope_swapchain_v1::Stage;
use crate::record::Frame;
use crate::render::{Picture, Pixels, Scale};
use crate::scheduler::{Commit, CommitId, Content, SurfaceId, Tearing};
use crate::sys::now;
use crate::timing::{PresentMode, Time};

impl Compositor {
    /// Turns the surface's pending state into a content update at the end of its queue.
    /// <https://wayland.app/protocols/wayland#wl_surface:request:commit>
    pub(super) fn queue_commit(&mut self, id: SurfaceId) {
        let now = now();
        let _span = debug_span!("commit", surface = id).entered();
        self.find_x11_window_of(id);
        let surface = &mut self.surfaces[id];
        let mut update = with_states(&surface.resource, |states| {
            ContentUpdate::take(states, &surface.committed_layout, surface.viewport.as_ref(), |buffer| {
                surface.held_buffer(buffer)
            })
        });
        update
            .set_damage(take(&mut surface.pending.buffer_damage), &take(&mut surface.pending.surface_damage));
        let is_restacked = take(&mut surface.pending.is_restacked);
        update.stack = is_restacked.then(|| surface.pending_stack.clone());
        let (mut commit, mut payload) = take_timing_state(surface, &update, self.output.scale);
        if commit.tearing != Tearing::Never && !surface.has_asked_to_tear {
            surface.has_asked_to_tear = true;
            self.protocols.dmabuf.update_feedback(surface);
        }
        let was_mapped = surface.committed_layout.view.is_some();
        surface.committed_layout = update.layout.clone();

        let client = surface.client.clone();
        let (queued, outstanding) = self.scheduler.backlog(id);
        let counts = [
            (limits::OUTSTANDING_CLIENT_COMMITS, payload.usage.commits.increment()),
            (limits::QUEUED_COMMITS, queued + 1),
            (limits::OUTSTANDING_COMMITS, outstanding + 1),
        ];
        let is_within_limits = limits::enforce_all(counts, &self.display, &client);
        if !is_within_limits {
            return;
        }
        let is_valid = self.configure_role(id, was_mapped);
        if !is_valid {
            return;
        }
        if payload.frame.is_some() {
            let is_recorded = self.record_surface_description(id);
            if !is_recorded {
                payload.frame = None;
                self.surfaces[id].frame_count -= 1;
            }
            self.check_for_missing_layer(id);
            self.end_withdrawal(id);
        }
        match &payload.frame {
            Some(frame) => self.expect_next_frame(id, frame, now),
            None if commit.content == Content::Unmap => self.overdue.remove(id),
            None => {}
        }

        let mut cached = take(&mut self.surfaces[id].cached_commits);
        let is_synchronized = self.surfaces.is_synchronized(id);
        if !is_synchronized {
            // The surface's own cached commits are ahead of this one in its queue, so they cannot wait for it.
            for own in cached.extract_if(.., |cached| cached.surface == id) {
                self.scheduler.clear_blocker(id, own.commit_id, now);
            }
        }
        self.take_cached_descendants(id, is_synchronized, &mut cached);
        update.cached_commits = cached;
        let fence = Fence::of(&update, &self.protocols.dmabuf);
        commit.fenced = fence.is_some();
        let commit_id = if is_synchronized {
            self.queue_synchronized(id, commit, payload, &mut update, now)
        } else {
            self.queue_desynchronized(id, commit, payload, &update, now)
        };
        self.surfaces[id].updates.push_back(update);
        match fence {
            Some(fence) => self.await_fence(fence, id, commit_id, now),
            None => self.buffer_ready(id, commit_id, now, now),
        }
    }

    /// Queues a commit that waits for an ancestor's. It is left on the surface for that ancestor to take, together
    /// with the cached commits in `update`.
    ///
    /// Its fifo requests are dropped, as a synchronized subsurface must not wait for a barrier.
    /// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier>
    fn queue_synchronized(
        &mut self,
        id: SurfaceId,
        commit: Commit,
        payload: CommitPayload,
        update: &mut ContentUpdate,
        now: Time,
    ) -> CommitId {
        let mut cached = take(&mut update.cached_commits);
        // It may replace the surface's earlier cached commits, so their timestamps hold for it too.
        let earlier = cached.iter().rfind(|cached| cached.surface == id).and_then(|cached| cached.not_before);
        let not_before = commit.target.min_time().max(commit.not_before).max(earlier);
        if update.buffer.is_some() && !commit.fenced {
            // Release the buffers that this one replaces, as the client may need them before it commits the parent.
            let replaced_count = cached.iter().filter(|cached| cached.surface == id).count();
            for replaced in self.surfaces[id].updates.iter_mut().rev().take(replaced_count) {
                replaced.buffer = None;
            }
        }
        payload.send_stages([(Stage::Cached, Some(now))]);
        let blocked = Commit {
            content: commit.content,
            not_before,
            fenced: commit.fenced,
            blockers: 1,
            is_cached: true,
            is_replaceable: true,
            ..Commit::default()
        };
        let commit_id = self.scheduler.commit(id, blocked, payload, now);
        cached.push(CachedSubsurfaceCommit { surface: id, commit_id, not_before });
        self.surfaces[id].cached_commits = cached;
        commit_id
    }

    /// Queues a commit that waits for no ancestor. The cached commits in `update` are applied with it, so it waits
    /// for the latest of their timestamps and for all their fences.
    fn queue_desynchronized(
        &mut self,
        id: SurfaceId,
        mut commit: Commit,
        payload: CommitPayload,
        update: &ContentUpdate,
        now: Time,
    ) -> CommitId {
        let descendants = &update.cached_commits;
        commit.not_before =
            descendants.iter().map(|cached| cached.not_before).fold(commit.not_before, Option::max);
        // A barrier is cleared only after a latch, so a commit that sets one has to take part in a latch.
        // <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:set_barrier>
        if commit.set_barrier && commit.content == Content::StateOnly {
            commit.content = Content::FeedbackOnly;
        }
        commit.blockers =
            descendants.iter().filter(|cached| self.fences.is_waiting(cached.commit_id)).count() as u32;
        let commit_id = self.scheduler.commit(id, commit, payload, now);
        for cached in descendants {
            self.scheduler.keep(cached.surface, cached.commit_id);
            self.fences.set_blocked_ancestor(cached.commit_id, id, commit_id);
        }
        commit_id
    }

    /// Moves the cached commits of the descendants that are synchronized with `id` into `cached`.
    fn take_cached_descendants(
        &mut self,
        id: SurfaceId,
        is_synchronized: bool,
        cached: &mut Vec<CachedSubsurfaceCommit>,
    ) {
        for index in 0..self.surfaces[id].pending_stack.len() {
            let child = self.surfaces[id].pending_stack[index].surface;
            if child == id {
                continue;
            }
            let Some(surface) = self.surfaces.get_mut(child) else { continue };
            if is_synchronized || surface.subsurface_link.is_some_and(|link| link.synchronized) {
                cached.append(&mut surface.cached_commits);
                self.take_cached_descendants(child, true, cached);
            }
        }
    }

    /// Unblocks the cached commits of a subsurface, and of its descendants, that no longer wait for an ancestor.
    /// <https://wayland.app/protocols/wayland#wl_subsurface:request:set_desync>
    pub(super) fn unblock_desynchronized(&mut self, id: SurfaceId) {
        if self.surfaces.get(id).is_none() || self.surfaces.is_synchronized(id) {
            return;
        }
        let cached = take(&mut self.surfaces[id].cached_commits);
        self.unblock_cached_commits(&cached);
        for child in self.surfaces[id].children().collect::<Vec<_>>() {
            self.unblock_desynchronized(child);
        }
    }

    fn unblock_cached_commits(&mut self, commits: &[CachedSubsurfaceCommit]) {
        for cached in commits {
            self.scheduler.clear_blocker(cached.surface, cached.commit_id, now());
        }
    }

    /// Applies the surface's oldest queued update, as the scheduler keeps each surface's commits in order.
    pub(super) fn apply_commit(&mut self, id: SurfaceId) {
        let Some(surface) = self.surfaces.get_mut(id) else { return };
        let Some(update) = surface.updates.pop_front() else { return };
        let pixels = update.buffer.map(|buffer| Pixels::Client { buffer, surface: surface.resource.clone() });
        let view = update.layout.view.map(|view| surface.shown_view(view, self.output.scale));
        match (view, &surface.picture, pixels) {
            (Some(view), Some(picture), pixels) => picture.borrow_mut().update(pixels, view, &update.damage),
            (Some(view), None, Some(pixels)) => surface.picture = Some(Picture::new(pixels, view)),
            _ => surface.picture = None,
        }
        let has_layout_changed = update.layout != surface.layout
            || update.stack.as_ref().is_some_and(|stack| *stack != surface.stack);
        surface.layout = update.layout;
        surface.input_region = update.input_region;
        if let Some(stack) = update.stack {
            surface.stack = stack;
        }
        self.frame_callbacks.add(id, update.frame_callbacks);
        self.unblock_cached_commits(&update.cached_commits);
        if has_layout_changed {
            self.invalidate_layout();
        }
    }

    /// Merges the surface's oldest queued update, which a newer frame has replaced, into the next.
    pub(super) fn skip_commit(&mut self, id: SurfaceId, commit_id: CommitId) {
        let Some(surface) = self.surfaces.get_mut(id) else { return };
        let Some(skipped) = surface.updates.pop_front() else { return };
        let Some(next) = surface.updates.front_mut() else { return };
        next.absorb(skipped);
        limits::FEEDBACKS_AND_CALLBACKS.enforce(next.frame_callbacks.len(), &self.display, &surface.client);
        // If it was cached, the surface lists it, or a synchronized ancestor does.
        let mut holder = Some(id);
        while let Some(surface) = holder.and_then(|holder| self.surfaces.get_mut(holder)) {
            surface.cached_commits.retain(|cached| cached.commit_id != commit_id);
            holder = surface.subsurface_link.map(|link| link.parent);
        }
    }

    /// Removes a subsurface from its parent at once, without waiting for a commit.
    /// <https://wayland.app/protocols/wayland#wl_subsurface:request:destroy>
    pub(super) fn unlink_subsurface(&mut self, id: SurfaceId) {
        // Commits from this subtree that an ancestor has cached must stop waiting for that ancestor.
        for ancestor in
            self.surfaces.self_and_ancestors(id).skip(1).map(|surface| surface.id).collect::<Vec<_>>()
        {
            let is_in_subtree = |cached: &CachedSubsurfaceCommit| {
                self.surfaces.self_and_ancestors(cached.surface).any(|surface| surface.id == id)
            };
            let (in_subtree, others): (Vec<_>, _) =
                self.surfaces[ancestor].cached_commits.iter().copied().partition(is_in_subtree);
            self.surfaces[ancestor].cached_commits = others;
            self.unblock_cached_commits(&in_subtree);
        }
        let Some(link) = self.surfaces.get_mut(id).and_then(|surface| surface.subsurface_link.take()) else {
            return;
        };
        if let Some(parent) = self.surfaces.get_mut(link.parent) {
            parent.pending_stack.retain(|entry| entry.surface != id);
            parent.stack.retain(|entry| entry.surface != id);
        }
        self.unblock_desynchronized(id);
        self.invalidate_layout();
    }

    /// Forgets a destroyed surface, discarding its feedback and unblocking whatever waited for it.
    pub(super) fn remove_surface(&mut self, id: SurfaceId) {
        self.unlink_subsurface(id);
        self.remove_stand_in(id);
        let Some(surface) = self.surfaces.remove(id) else { return };
        ClientState::of(&surface.client).usage.surfaces.decrement();
        self.scheduler.remove_surface(id);
        self.overdue.remove(id);
        self.cancel_fences(id);
        self.windows.remove(id);
        surface.pending.feedbacks.iter().for_each(|feedback| feedback.discarded());
        surface.updates.iter().for_each(|update| self.unblock_cached_commits(&update.cached_commits));
        surface.children().for_each(|child| self.unblock_desynchronized(child));
        self.invalidate_layout();
    }
}

/// Takes the surface's pending timing state: the conditions that the commit waits for, and who gets its feedback.
fn take_timing_state(
    surface: &mut SurfaceState,
    update: &ContentUpdate,
    scale: Scale,
) -> (Commit, CommitPayload) {
    let pending = &mut surface.pending;
    pending.frame_callback_count = 0;
    let wants_feedback = !pending.feedbacks.is_empty() || !update.frame_callbacks.is_empty();
    let pixels = update.damaged_pixels(&surface.committed_layout, scale);
    let content = match (&update.buffer, update.layout.view) {
        (Some(_), _) => Content::Frame { pixels },
        (None, None) if surface.committed_layout.view.is_some() => Content::Unmap,
        _ if wants_feedback => Content::FeedbackOnly,
        _ => Content::StateOnly,
    };
    let swapchain_frame = if update.buffer.is_some() { surface.swapchain_frame.take() } else { None };
    let set_barrier = take(&mut pending.set_barrier);
    let wait_barrier = take(&mut pending.wait_barrier);
    let timestamp = pending.timestamp.take();
    let mut commit = match &swapchain_frame {
        Some(next) => Commit {
            target: next.target,
            min_interval: next.min_interval,
            ..Commit::frame(next.frame.mode, pixels)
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
    commit.is_cursor = get_role(&surface.resource) == Some(CURSOR_IMAGE_ROLE);
    commit.has_feedback = !pending.feedbacks.is_empty();
    commit.has_frame_callback = !update.frame_callbacks.is_empty();
    // For a client without a flipscope swapchain, the recording names the Vulkan mode that its requests amount to.
    let inferred_mode = match (set_barrier, surface.may_tear) {
        (true, _) => PresentMode::Fifo,
        (false, true) => PresentMode::Immediate,
        (false, false) => PresentMode::Mailbox,
    };
    let mut frame = None;
    if update.buffer.is_some() {
        let from_client = match &swapchain_frame {
            Some(next) => Frame { start_source: Some(next.frame.source_of_start()), ..next.frame },
            None => Frame { mode: inferred_mode, ..Frame::default() },
        };
        frame = Some(Frame { index: surface.frame_count, ..from_client });
        surface.frame_count += 1;
    } else if content == Content::StateOnly && wait_barrier && !set_barrier {
        surface.frames_before_empty_commit = surface.frame_count;
    }
    let payload = CommitPayload {
        feedbacks: take(&mut pending.feedbacks),
        swapchain: swapchain_frame.map(|next| (next.swapchain, next.serial)),
        frame,
        has_shm_buffer: update.buffer.as_ref().is_some_and(|buffer| get_dmabuf(buffer).is_err()),
        usage: ClientState::of(&surface.client).usage.clone(),
    };
    (commit, payload)
}
