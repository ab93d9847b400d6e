//! Tells the client and the recording what became of a commit.

use std::sync::Arc;

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::{
    Kind, WpPresentationFeedback,
};
use smithay::wayland::compositor::with_states;
use smithay::wayland::seat::CURSOR_IMAGE_ROLE;
use smithay::wayland::shell::xdg::XdgToplevelSurfaceData;
use tracing::debug;
use wayland_server::Resource;

use super::clients::{ClientState, Usage};
use super::{Compositor, limits};
use crate::backend::{Composed, FlipReport};
use crate::protocol::server::flipscope_swapchain_v1::{
    DiscardReason, FlipscopeSwapchainV1, PresentedFlags, Stage,
};
use crate::protocol::split;
use crate::record::{self, Entry, Frame, Path};
use crate::scheduler::{CommitId, CommitOutcome, Completion, Shown, SurfaceId};
use crate::sys::{now, timespec};
use crate::timing::{Period, Time};

/// Who waits to hear of a commit.
pub struct Reply {
    pub feedbacks: Vec<WpPresentationFeedback>,
    pub swapchain: Option<(FlipscopeSwapchainV1, u32)>,
    /// The start of its record, if it is a frame.
    pub frame: Option<Frame>,
    pub usage: Arc<Usage>,
}

impl Reply {
    pub fn is_from(&self, swapchain: &FlipscopeSwapchainV1) -> bool {
        self.swapchain.as_ref().is_some_and(|(own, _)| own == swapchain)
    }

    fn send_stages(&self, stages: [(Stage, Option<Time>); 2]) {
        let Some((swapchain, serial)) = &self.swapchain else { return };
        for (stage, time) in stages {
            if let Some((high, low)) = time.map(|time| split(time.as_nanos())) {
                swapchain.stage(*serial, stage, high, low);
            }
        }
    }
}

impl Compositor {
    pub(super) fn buffer_ready(
        &mut self,
        surface: SurfaceId,
        commit_id: CommitId,
        commit: Time,
        ready: Time,
    ) {
        if let Some(reply) = self.scheduler.signal(surface, commit_id, ready) {
            reply.send_stages([(Stage::Commit, Some(commit)), (Stage::Ready, Some(ready))]);
        }
    }

    pub(super) fn answer(&mut self, answer: &Completion<Reply>) {
        let (reply, trace) = (&answer.payload, &answer.trace);
        reply.usage.commits.lower();
        if trace.ready.is_none() {
            reply.send_stages([(Stage::Commit, Some(trace.commit)), (Stage::Ready, None)]);
        }
        reply.send_stages([
            (Stage::Latch, trace.attempt.map(|attempt| attempt.latch)),
            (Stage::Submit, trace.submit),
        ]);
        let mut frame = reply.frame.unwrap_or_default();
        match (answer.outcome, self.presenter.landed) {
            (CommitOutcome::Shown(shown), Some((flipped, composed))) => {
                let mut flags = flipped.flags;
                flags.set(Kind::ZeroCopy, composed == Composed::Scanout);
                self.presented(reply, shown, FlipReport { flags, ..flipped }, answer.period);
                (frame.timestamps, frame.scanline) = (Some(flipped.timestamps), flipped.scanline);
                frame.path_reason =
                    if let Composed::Painted(reason) = composed { Some(reason) } else { None };
                frame.path = Some(frame.path_reason.map_or(Path::Scanout, |_| Path::Composed));
            }
            (CommitOutcome::Hidden, _) => discarded(reply, DiscardReason::Hidden),
            (CommitOutcome::Destroyed, _) => discarded(reply, DiscardReason::Destroyed),
            _ => discarded(reply, DiscardReason::Replaced),
        }
        if reply.frame.is_some() {
            let frame = frame.with_completion(answer, now());
            debug!(surface = frame.surface, frame.index, ?frame.outcome, ?frame.target_msc, ?frame.msc, "answered");
            self.recorder.record(Entry::Frame(frame));
        }
    }

    fn presented(&self, reply: &Reply, shown: Shown, flipped: FlipReport, period: Period) {
        let time = timespec(shown.time);
        let (seconds, seq) =
            (split(time.tv_sec as u64), split(if flipped.has_vblank_counter { shown.msc.0 } else { 0 }));
        for feedback in &reply.feedbacks {
            let Some(client) = feedback.client() else { continue };
            self.wl_output.client_outputs(&client).for_each(|output| feedback.sync_output(&output));
            let unpredictable = self.output.display.refresh.is_variable() && feedback.version() < 2;
            let refresh = if unpredictable { 0 } else { period.span().as_nanos() as u32 };
            feedback.presented(
                seconds.0,
                seconds.1,
                time.tv_nsec as u32,
                refresh,
                seq.0,
                seq.1,
                flipped.flags,
            );
        }
        if let Some((swapchain, serial)) = &reply.swapchain {
            self.send_clock(Some(swapchain));
            let [time, msc, earliest, margin] = [
                shown.time.as_nanos(),
                shown.msc.0,
                shown.earliest_time.as_nanos(),
                shown.margin.as_nanos() as u64,
            ]
            .map(split);
            let flags = PresentedFlags::from_bits_truncate(flipped.flags.bits());
            swapchain.presented(
                *serial, time.0, time.1, msc.0, msc.1, earliest.0, earliest.1, margin.0, margin.1, flags,
            );
        }
    }

    /// Records whose surface it is, if that has changed. Returns whether its frames belong in the recording.
    pub(super) fn describe_surface(&mut self, id: SurfaceId) -> bool {
        let surface = &self.surfaces[id];
        let role = with_states(&surface.resource, |states| states.role);
        if role == Some(CURSOR_IMAGE_ROLE) {
            return false;
        }
        let root = self.surfaces.lineage(id).last().unwrap_or(surface);
        let client = ClientState::of(&surface.client);
        let changed = with_states(&root.resource, |states| {
            let window = states.data_map.get::<XdgToplevelSurfaceData>().and_then(|data| data.lock().ok());
            let app_id =
                window.as_ref().and_then(|window| window.app_id.as_deref()).filter(|app| !app.is_empty());
            let app = shortened(app_id.or(surface.vulkan_app.as_deref()).unwrap_or(&client.process));
            let title = window.as_ref().and_then(|window| window.title.as_deref()).map(shortened);
            let same = |old: &record::Surface| {
                (old.app.as_str(), old.title.as_deref(), old.role.as_deref(), old.images)
                    == (app, title, role, surface.images)
            };
            (!surface.recorded.as_ref().is_some_and(same)).then(|| record::Surface {
                id,
                app: app.to_owned(),
                title: title.map(str::to_owned),
                pid: client.pid,
                role: role.map(str::to_owned),
                images: surface.images,
            })
        });
        if let Some(description) = changed {
            self.recorder.record(Entry::Surface(description.clone()));
            self.surfaces[id].recorded = Some(description);
        }
        true
    }
}

fn discarded(reply: &Reply, reason: DiscardReason) {
    reply.feedbacks.iter().for_each(WpPresentationFeedback::discarded);
    if let Some((swapchain, serial)) = &reply.swapchain {
        swapchain.discarded(*serial, reason);
    }
}

fn shortened(name: &str) -> &str {
    name.char_indices().nth(limits::NAME_LENGTH).map_or(name, |(end, _)| &name[..end])
}
