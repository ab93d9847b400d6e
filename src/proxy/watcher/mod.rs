//! Follows one client's surfaces through its messages, and records their frames.
//!
//! Messages come in the client's ids, and have not been checked by the host yet.

mod fences;
mod frames;
mod input;
mod layer_reports;
mod recording;
mod requests;
mod surface;
mod visibility;

use std::collections::{BTreeMap, HashMap};
use std::os::fd::BorrowedFd;

use wayland_protocols::xdg::shell::client::xdg_toplevel;

use self::fences::Fences;
pub use self::frames::FrameCommit;
use self::input::InputFocus;
pub use self::recording::Recording;
pub use self::surface::{Pending, ShownOn, Surface};
use super::host_globals::{Answer, HostGlobals};
use super::message::Message;
use crate::record::{self, Entry, Input, Outcome, Source};
use crate::timing::Time;

/// Bounds the walk up a tree of subsurfaces, which a client can make circular before the host objects.
const MAX_TREE_DEPTH: usize = 64;

/// A surface's id in the recording.
type SurfaceId = u64;

pub struct Watcher {
    pid: Option<u32>,
    process_name: String,
    surfaces: BTreeMap<SurfaceId, Surface>,
    /// The surface of each `wl_surface`, and of each object that was made from or for one, such as its `xdg_toplevel`.
    owners: HashMap<u32, SurfaceId>,
    /// The surface and the frame of each feedback that awaits its answer, by the host's id.
    feedback: HashMap<u32, (SurfaceId, u64)>,
    fences: Fences,
    focus: InputFocus,
}

impl Watcher {
    pub fn new(pid: Option<u32>, process_name: String) -> Self {
        Self {
            pid,
            process_name,
            surfaces: BTreeMap::new(),
            owners: HashMap::new(),
            feedback: HashMap::new(),
            fences: Fences::default(),
            focus: InputFocus::default(),
        }
    }

    fn surface_of(&mut self, object: u32) -> Option<&mut Surface> {
        self.surfaces.get_mut(self.owners.get(&object)?)
    }

    fn self_and_ancestors(&self, id: SurfaceId) -> impl Iterator<Item = &Surface> {
        let parent = |surface: &&Surface| self.surfaces.get(&surface.parent?);
        std::iter::successors(self.surfaces.get(&id), parent).take(MAX_TREE_DEPTH)
    }

    /// The surfaces that pass `test` among `root` and its subsurfaces.
    fn tree_of(&self, root: SurfaceId, test: impl Fn(&Surface) -> bool) -> Vec<SurfaceId> {
        let candidates = self.surfaces.values().filter(|surface| test(surface)).map(|surface| surface.id);
        candidates.filter(|&id| self.self_and_ancestors(id).any(|ancestor| ancestor.id == root)).collect()
    }

    /// Records the surface's description if it has changed. A subsurface takes its app and title from its root.
    fn describe(&mut self, id: SurfaceId, recording: &mut Recording) {
        let (Some(surface), Some(root)) = (self.surfaces.get(&id), self.self_and_ancestors(id).last()) else {
            return;
        };
        let names = [&root.app_id, &surface.layer.app, &self.process_name];
        let description = record::Surface {
            id,
            app: names.into_iter().find(|name| !name.is_empty()).cloned().unwrap_or_default(),
            title: root.title.clone(),
            pid: self.pid,
            role: surface.role.map(str::to_owned),
            root_role: root.role.filter(|_| root.id != id).map(str::to_owned),
            images: surface.layer.images,
            ..surface.description.clone().unwrap_or_default()
        };
        self.surfaces.entry(id).and_modify(|surface| surface.set_description(description, recording));
    }

    /// `feedback` was asked for on the commit that `request` has just wanted it for.
    pub fn feedback_asked(&mut self, surface: u32, feedback: u32) {
        let Some(surface) = self.surface_of(surface) else { return };
        let frame = surface.frames.expect_feedback().map(|index| (surface.id, index));
        self.feedback.extend(frame.map(|frame| (feedback, frame)));
    }

    pub fn answer(&mut self, answer: Answer, time: Time, globals: &HostGlobals, recording: &mut Recording) {
        let Some((id, index)) = self.feedback.remove(&answer.feedback) else { return };
        let Some(surface) = self.surfaces.get_mut(&id) else { return };
        surface.note_if_ignored(time);
        match answer.presented {
            Some(presented) => {
                let named = answer
                    .output
                    .or(surface.visibility.last_entered())
                    .and_then(|output| globals.outputs.get(&output));
                let shown_on =
                    ShownOn { named, assumed: named.or(globals.first_output()), source: Source::Host };
                surface.show(index, presented, shown_on, time, recording)
            }
            None => surface.frames.discard(index, time),
        }
        self.record_finished_frames(id, time, recording);
    }

    fn record_finished_frames(&mut self, id: SurfaceId, time: Time, recording: &mut Recording) {
        let Some(surface) = self.surfaces.get_mut(&id) else { return };
        while let Some(frame) = surface.frames.pop_finished(time) {
            self.fences.forget((id, frame.index));
            surface.record_frame(frame, recording);
        }
    }

    fn remove_surface(&mut self, id: SurfaceId, time: Time, recording: &mut Recording) {
        self.surfaces.entry(id).and_modify(|surface| surface.frames.end_all(Outcome::Destroyed, time));
        self.record_finished_frames(id, time, recording);
        self.surfaces.remove(&id);
        recording.overdue.remove(id);
    }

    /// Takes an event that the client gets too.
    pub fn event(&mut self, event: &Message, time: Time, recording: &mut Recording) {
        self.fences.event(event);
        if let Some((surface, kind)) = self.focus.event(event)
            && let Some(surface) = self.surface_of(surface).filter(|surface| surface.description.is_some())
        {
            // An event's own time is in milliseconds on a clock that the protocol does not name.
            recording.record(Entry::Input(Input {
                surface: surface.id,
                kind,
                time,
                delivered: time,
                unheard: false,
            }));
            recording.overdue.input(surface.id, time);
        }
        match event.name() {
            ("wl_callback", "done") => {
                self.surface_of(event.sender())
                    .into_iter()
                    .for_each(|surface| surface.callback_done(event.sender(), time));
            }
            ("xdg_toplevel", "configure") => {
                let suspended = u32::from(xdg_toplevel::State::Suspended).to_ne_bytes();
                let is_suspended =
                    event.array(2).chunks_exact(suspended.len()).any(|state| state == suspended);
                self.change_visibility(event.sender(), |visibility| visibility.is_suspended = is_suspended);
            }
            _ => {}
        }
    }

    /// The descriptors that become readable when a frame's buffer is ready.
    pub fn fences(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.fences.descriptors()
    }

    pub fn check_fences(&mut self) {
        for ((id, index), time) in self.fences.take_signalled() {
            self.surfaces.entry(id).and_modify(|surface| surface.frames.set_ready(index, time));
        }
    }

    /// Records the frames that will now get no answer.
    pub fn finish(&mut self, time: Time, recording: &mut Recording) {
        while let Some(&id) = self.surfaces.keys().next() {
            self.remove_surface(id, time, recording);
        }
    }
}
