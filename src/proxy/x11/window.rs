//! Makes the frames of one X window from the layer's reports and the server's completion events.

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use x11rb::protocol::present::{CompleteMode, CompleteNotifyEvent};

use super::join::Join;
use super::server::WindowInfo;
use crate::backend::Presented;
use crate::proxy::message::Message;
use crate::proxy::watcher::{FrameCommit, Pending, Recording, ShownOn, Surface};
use crate::record::{self, Entry, FallbackKind, Outcome, Source};
use crate::sampler::Presenter;
use crate::sys::now;
use crate::timing::{PresentMode, Span, Time};

/// The server completes the presents of a window that nothing shows on a timer, once a second.
const HIDDEN_WAIT: Span = Span::from_millis(900);

pub struct ObservedWindow {
    surface: Surface,
    pid: Option<u32>,
    process_name: String,
    pub info: WindowInfo,
    pub awaits_server: bool,
    /// Why its events cannot be had.
    server_error: Option<String>,
    join: Join,
    last_completion: Time,
}

impl ObservedWindow {
    pub fn new(pid: Option<u32>, process_name: &str, recording: &mut Recording) -> Self {
        recording.layer_check.note_layer_in(pid);
        Self {
            surface: Surface::new(recording.new_surface_id(), recording.mode.refresh.period),
            pid,
            process_name: process_name.to_owned(),
            info: WindowInfo::default(),
            awaits_server: false,
            server_error: None,
            join: Join::default(),
            last_completion: Time::ZERO,
        }
    }

    pub fn server_answered(&mut self, error: Option<String>) {
        (self.awaits_server, self.server_error) = (false, error);
    }

    pub fn report(&mut self, request: &Message, recording: &mut Recording) {
        let calls = self.surface.layer.request(request, self.pid.unwrap_or(0));
        calls.into_iter().for_each(|calls| recording.record(Entry::Calls(calls)));
    }

    /// The frame that the layer has described is its swapchain's present number `serial`.
    pub fn present(&mut self, serial: u32, recording: &mut Recording) {
        let time = now();
        let mut frame = self.surface.new_frame(&Pending::default(), time);
        // When the driver passes the frame on, and when its rendering ends, only the X server knows.
        frame.commit = frame.present.map_or(time, |present| present.min(time));
        self.describe(recording);
        self.surface.frames.push(frame, FrameCommit::default());
        self.join.present(serial, frame.index);
        if let Some(pid) = self.pid {
            recording.overdue.commit(
                frame.surface,
                frame.index,
                Presenter { pid, thread: frame.thread },
                time,
            );
        }
        self.record_finished_frames(time, recording);
    }

    fn describe(&mut self, recording: &mut Recording) {
        let vulkan_app = Some(&self.surface.layer.app).filter(|app| !app.is_empty());
        let description = record::Surface {
            id: self.surface.id,
            app: self.info.description.class.as_ref().or(vulkan_app).unwrap_or(&self.process_name).clone(),
            title: self.info.description.title.clone(),
            pid: self.pid,
            role: Some(record::X11_WINDOW_ROLE.to_owned()),
            images: self.surface.layer.images,
            ..self.surface.description.clone().unwrap_or_default()
        };
        self.surface.set_description(description, recording);
    }

    /// Takes an event that arrived at `time`.
    pub fn complete(&mut self, event: &CompleteNotifyEvent, time: Time, recording: &mut Recording) {
        let last_completion = std::mem::replace(&mut self.last_completion, time);
        let index = self.join.complete(event.serial, event.mode != CompleteMode::SKIP);
        if let Some(&frame) = index.and_then(|index| self.surface.frames.unanswered_frame(index)) {
            if time - frame.commit.max(last_completion) >= HIDDEN_WAIT {
                self.surface.frames.note_hidden();
            }
            if event.mode == CompleteMode::SKIP {
                self.surface.frames.end(frame.index, Outcome::Replaced, time);
            } else {
                let (presented, source) = self.flip(event, frame.mode, time, recording);
                let output = self.info.output.as_ref();
                self.surface.show(
                    frame.index,
                    presented,
                    ShownOn { named: output, assumed: output, source },
                    time,
                    recording,
                );
            }
        }
        self.record_finished_frames(time, recording);
    }

    /// What the event says of the frame's flip, and how far that can be trusted.
    fn flip(
        &self,
        event: &CompleteNotifyEvent,
        mode: PresentMode,
        arrived: Time,
        recording: &mut Recording,
    ) -> (Presented, Source) {
        let was_flipped = event.mode == CompleteMode::FLIP;
        let time = Time::from_nanos(event.ust.saturating_mul(1_000));
        let refresh = self
            .info
            .output
            .as_ref()
            .and_then(|output| output.period)
            .unwrap_or(recording.mode.refresh.period)
            .span();
        let estimate = Presented { time, refresh, seq: 0, flags: Kind::Vsync };
        let (presented, why) = if mode == PresentMode::Immediate {
            (
                Presented { time: arrived, flags: Kind::empty(), ..estimate },
                "for a frame that may tear, the X server gives no time",
            )
        } else if !self.info.has_kernel_vblanks {
            (
                estimate,
                "the X server drives no display, and Xwayland's times are those of its frame callbacks",
            )
        } else if self.info.is_composited && !was_flipped {
            (estimate, "a compositing manager shows the window, after the vblank that the X server reports")
        } else {
            let mut flags = Kind::Vsync | Kind::HwClock;
            flags.set(Kind::ZeroCopy, was_flipped);
            return (Presented { seq: event.msc, flags, ..estimate }, Source::Kernel);
        };
        let detail = format!("an X11 window's flip times are estimates, which can be a refresh early: {why}");
        recording.fall_back(FallbackKind::EstimatedTimes, &detail, arrived);
        (presented, Source::Estimated)
    }

    fn record_finished_frames(&mut self, time: Time, recording: &mut Recording) {
        if self.join.has_failed() || self.server_error.is_some() {
            self.give_up(time, recording);
        }
        while let Some(frame) = self.surface.frames.pop_finished(time) {
            self.join.forget_before(frame.index + 1);
            self.surface.record_frame(frame, recording);
        }
    }

    fn give_up(&mut self, time: Time, recording: &mut Recording) {
        let why = self.server_error.as_deref().unwrap_or(match self.join.has_had_event() {
            true => "its driver does not number its presents as Mesa does",
            false => "its driver does not use the Present extension",
        });
        let detail = format!(
            "an X11 window's frames have no flip times, and count as hidden: {why}; use `flipscope run`"
        );
        recording.fall_back(FallbackKind::X11Unjoined, &detail, time);
        self.surface.frames.end_all(Outcome::Hidden, time);
    }

    pub fn finish(mut self, time: Time, recording: &mut Recording) {
        // One or two frames may simply not have completed yet.
        if !self.join.has_had_event()
            && self.surface.frames.next_index() > self.surface.layer.images.unwrap_or(0).into()
        {
            self.give_up(time, recording);
        }
        self.surface.frames.end_all(Outcome::Destroyed, time);
        self.record_finished_frames(time, recording);
        recording.overdue.remove(self.surface.id);
    }
}
