//! Applies a client's requests to what is known of its surfaces, and makes a frame of each commit with a buffer.

use std::os::fd::OwnedFd;
use std::rc::Rc;

use super::fences::ExplicitFence;
use super::frames::FrameCommit;
use super::surface::{CURSOR_ROLE, Pending, Surface};
use super::{Recording, SurfaceId, Watcher};
use crate::proxy::host_globals::HostGlobals;
use crate::proxy::message::Message;
use crate::record::{Entry, FallbackKind, truncate_name};
use crate::sampler::Presenter;
use crate::timing::Time;

/// Bounds what a host that never answers has to keep.
const MAX_UNANSWERED_FEEDBACK: usize = 1 << 15;

impl Watcher {
    /// Takes a request and the descriptor that it carries. Returns whether it is a commit that needs feedback.
    pub fn request(
        &mut self,
        request: &Message,
        fd: Option<Rc<OwnedFd>>,
        time: Time,
        globals: &HostGlobals,
        recording: &mut Recording,
    ) -> bool {
        self.fences.request(request, fd.clone());
        let sender = request.sender();
        let owner = [sender]
            .into_iter()
            .chain(request.objects())
            .find_map(|object| self.owners.get(&object).copied());
        if let Some(created) = request.new_id() {
            self.owners.remove(&created);
            self.owners.extend(owner.map(|owner| (created, owner)));
        }
        if request.description.is_destructor {
            self.owners.remove(&sender);
        }
        match (request.name(), owner) {
            (("wl_compositor", "create_surface"), _) => {
                let surface = Surface::new(recording.new_surface_id(), recording.mode.refresh.period);
                self.owners.insert(request.word(0), surface.id);
                self.surfaces.insert(surface.id, surface);
            }
            (("wl_registry", "bind"), _) if request.text(1) == "flipscope_observer_v1" => {
                recording.layer_check.note_layer_in(self.pid);
            }
            (("wl_surface", "commit"), Some(id)) => {
                return self.commit(id, time, recording) && self.feedback.len() < MAX_UNANSWERED_FEEDBACK;
            }
            (("wl_surface", "destroy"), Some(id)) => self.remove_surface(id, time, recording),
            (("zwp_linux_surface_synchronization_v1", "set_acquire_fence"), Some(id)) => {
                self.surfaces
                    .entry(id)
                    .and_modify(|surface| surface.pending.fence = fd.map(ExplicitFence::SyncFile));
            }
            (("wp_security_context_manager_v1", "create_listener"), _) => {
                let detail = "a sandbox such as Flatpak got a socket of its own from the host, and what connects there is not \
                    recorded; run the app outside the sandbox, or under `flipscope run`";
                recording.fall_back(FallbackKind::SandboxSocket, detail, time);
            }
            (_, Some(id)) => self.surface_request(id, request, time, globals, recording),
            _ => {}
        }
        false
    }

    /// Takes a request of, or about, the surface `id`.
    fn surface_request(
        &mut self,
        id: SurfaceId,
        request: &Message,
        time: Time,
        globals: &HostGlobals,
        recording: &mut Recording,
    ) {
        let Some(surface) = self.surfaces.get_mut(&id) else { return };
        let pending = &mut surface.pending;
        match request.name() {
            ("wl_surface", "attach") => pending.buffer = Some(request.word(0)),
            ("wl_surface", "frame") => pending.frame_callback = Some(request.word(0)),
            ("wp_fifo_v1", "set_barrier") => pending.sets_barrier = true,
            ("wp_fifo_v1", "wait_barrier") => pending.waits_for_barrier = true,
            ("wp_commit_timer_v1", "set_timestamp") => {
                pending.timestamp =
                    globals.clock.map(|clock| clock.to_monotonic(request.wide(0), request.word(2)));
            }
            ("wp_linux_drm_syncobj_surface_v1", "set_acquire_point") => {
                pending.fence = Some(self.fences.acquire_point(request.word(0), request.wide(1)));
                if matches!(pending.fence, Some(ExplicitFence::Unknown)) {
                    let detail = "flipscope could not import the app's sync timeline, so its frames have no `ready` time; check \
                        the render node with `flipscope doctor`";
                    recording.fall_back(FallbackKind::NoExplicitSync, detail, time);
                }
            }
            ("wp_tearing_control_v1", "set_presentation_hint") => {
                surface.allows_tearing = request.word(0) != 0
            }
            ("wp_tearing_control_v1", "destroy") => surface.allows_tearing = false,
            ("xdg_toplevel", "set_title") => surface.title = Some(truncate_name(&request.text(0)).to_owned()),
            ("xdg_toplevel", "set_app_id") => surface.app_id = truncate_name(&request.text(0)).to_owned(),
            ("xdg_toplevel" | "xdg_popup" | "wl_subsurface", "destroy") => {
                surface.parent = None;
                surface.unmap(recording);
            }
            ("wl_subsurface", "set_sync") => surface.is_synchronized = true,
            ("wl_subsurface", "set_desync") => {
                surface.is_synchronized = false;
                surface.frames.apply_cached(time);
            }
            ("wl_subcompositor", "get_subsurface") => {
                (surface.role, surface.is_synchronized) = (Some("subsurface"), true);
                surface.parent = self.owners.get(&request.word(2)).copied();
            }
            ("wl_data_device", "start_drag") => self.set_role(request.word(2), "dnd_icon", recording),
            ("wl_pointer" | "zwp_tablet_tool_v2", "set_cursor") => {
                self.set_role(request.word(1), CURSOR_ROLE, recording)
            }
            ("xdg_surface", "get_toplevel") => surface.role = Some("xdg_toplevel"),
            ("xdg_surface", "get_popup") => surface.role = Some("xdg_popup"),
            ("zwlr_layer_shell_v1", "get_layer_surface") => surface.role = Some("zwlr_layer_surface_v1"),
            ("flipscope_observer_v1" | "flipscope_swapchain_v1", _) => {
                let calls = surface.layer.request(request, self.pid.unwrap_or(0));
                calls.into_iter().for_each(|calls| recording.record(Entry::Calls(calls)));
            }
            _ => {}
        }
    }

    /// A surface can have frames before it becomes a cursor or a drag icon, and then the recording must say what it was.
    fn set_role(&mut self, object: u32, role: &'static str, recording: &mut Recording) {
        let Some(surface) = self.surface_of(object) else { return };
        surface.role = Some(role);
        if let Some(id) = surface.description.as_ref().map(|description| description.id) {
            self.describe(id, recording);
        }
    }

    /// Returns whether the commit needs feedback.
    fn commit(&mut self, id: SurfaceId, time: Time, recording: &mut Recording) -> bool {
        // https://wayland.app/protocols/wayland#wl_subsurface:request:set_sync
        let is_cached =
            self.self_and_ancestors(id).any(|surface| surface.parent.is_some() && surface.is_synchronized);
        let is_hidden = self.is_hidden(id);
        if !is_cached {
            for cached in self.tree_of(id, |surface| surface.frames.has_cached) {
                self.surfaces.entry(cached).and_modify(|surface| surface.frames.apply_cached(time));
            }
        }
        let Some(surface) = self.surfaces.get_mut(&id) else { return false };
        let pending = std::mem::take(&mut surface.pending);
        let buffer = match pending.buffer {
            _ if surface.role == Some(CURSOR_ROLE) => return false,
            None => {
                return surface.frames.commit_without_buffer(pending.waits_for_barrier, pending.sets_barrier);
            }
            Some(0) => {
                surface.unmap(recording);
                return false;
            }
            Some(buffer) => buffer,
        };
        let mut frame = surface.new_frame(&pending, time);
        let is_ready = self.fences.watch_buffer((id, frame.index), buffer, pending.fence, time);
        frame.ready = is_ready.then_some(time);
        let Pending { sets_barrier, waits_for_barrier, .. } = pending;
        surface.frames.push(frame, FrameCommit { is_cached, is_hidden, sets_barrier, waits_for_barrier });
        // A surface without a role is never shown, and so owes no frames.
        if let Some(pid) = self.pid.filter(|_| surface.role.is_some()) {
            surface.visibility.begin_wait(time);
            recording.overdue.commit(id, frame.index, Presenter { pid, thread: frame.thread }, time);
        }
        self.describe(id, recording);
        self.record_finished_frames(id, time, recording);
        true
    }
}
