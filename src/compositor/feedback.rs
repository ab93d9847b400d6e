//! Reports each commit's outcome: to its client, over wp_presentation and flipscope-timing-v1, and to the recording.

use std::sync::Arc;

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::{
    Kind, WpPresentationFeedback,
};
use tracing::debug;
use wayland_server::Resource;

use super::Compositor;
use super::clients::ClientUsage;
use crate::backend::{Composition, FlipReport};
use crate::protocol::server::flipscope_swapchain_v1::{
    DiscardReason, FlipscopeSwapchainV1, PresentedFlags, Stage,
};
use crate::protocol::split;
use crate::record::{Entry, Frame, Path, PathReason};
use crate::scheduler::{CommitId, CommitOutcome, Completion, Shown, SurfaceId};
use crate::sys::{now, timespec};
use crate::timing::{Period, PresentMode, Time};

/// What the scheduler keeps with each commit and hands back with its outcome.
pub struct CommitPayload {
    pub feedbacks: Vec<WpPresentationFeedback>,
    /// The swapchain that made the commit, and its serial for this frame.
    pub swapchain: Option<(FlipscopeSwapchainV1, u32)>,
    /// The part of the frame's record that is known at the commit. `None` for a commit that is not recorded.
    pub frame: Option<Frame>,
    pub has_shm_buffer: bool,
    pub usage: Arc<ClientUsage>,
}

impl CommitPayload {
    pub fn is_from(&self, swapchain: &FlipscopeSwapchainV1) -> bool {
        self.swapchain.as_ref().is_some_and(|(own, _)| own == swapchain)
    }

    /// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:discarded>
    fn send_discarded(&self, reason: DiscardReason) {
        self.feedbacks.iter().for_each(WpPresentationFeedback::discarded);
        if let Some((swapchain, serial)) = &self.swapchain {
            swapchain.discarded(*serial, reason);
        }
    }

    /// Tells the swapchain, if there is one, the time of each stage that has one.
    pub fn send_stages<const N: usize>(&self, stages: [(Stage, Option<Time>); N]) {
        let Some((swapchain, serial)) = &self.swapchain else { return };
        // Version 1 has no `cached` stage.
        for (stage, time) in
            stages.into_iter().filter(|(stage, _)| *stage != Stage::Cached || swapchain.version() >= 2)
        {
            if let Some((high, low)) = time.map(|time| split(time.as_nanos())) {
                swapchain.stage(*serial, stage, high, low);
            }
        }
    }
}

impl Compositor {
    /// Tells the scheduler and the client's swapchain that a commit's buffer is ready.
    pub(super) fn buffer_ready(
        &mut self,
        surface: SurfaceId,
        commit_id: CommitId,
        commit_time: Time,
        ready_time: Time,
    ) {
        let payload = self.scheduler.fence_signalled(surface, commit_id, ready_time);
        if let Some(payload) = payload {
            payload.send_stages([(Stage::Commit, Some(commit_time)), (Stage::Ready, Some(ready_time))]);
        }
    }

    /// Sends a commit's feedback and records its frame. Each feedback object gets exactly one of `presented` and
    /// `discarded`. <https://wayland.app/protocols/presentation-time#wp_presentation:request:feedback>
    pub(super) fn complete_commit(&mut self, completion: &Completion<CommitPayload>) {
        let payload = &completion.payload;
        let stamps = &completion.stamps;
        payload.usage.commits.decrement();
        if stamps.ready.is_none() {
            // `buffer_ready` never ran for this commit, so its commit time has not been sent.
            payload.send_stages([(Stage::Commit, Some(stamps.commit)), (Stage::Ready, None)]);
        }
        payload.send_stages([
            (Stage::Latch, stamps.attempt.map(|attempt| attempt.latch)),
            (Stage::Submit, stamps.submit),
        ]);
        let mut frame = payload.frame.unwrap_or_default();
        match (completion.outcome, self.presenter.last_flip) {
            (CommitOutcome::Shown(shown), Some((report, composed))) => {
                frame.path_reason = match composed {
                    Composition::Rendered(reason) => Some(reason),
                    Composition::PassedThrough if !report.flags.contains(Kind::ZeroCopy) => {
                        Some(PathReason::PassedThrough)
                    }
                    // A cursor above a buffer that is scanned out has been copied to its plane.
                    Composition::Scanout if payload.has_shm_buffer => Some(PathReason::NotDmabuf),
                    _ => None,
                };
                // A host's `zero_copy` may be about flipscope's own copy of the client's buffer.
                // <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:enum:kind>
                let mut flags = report.flags;
                flags.set(Kind::ZeroCopy, frame.path_reason.is_none());
                self.send_presented(payload, shown, FlipReport { flags, ..report }, completion.period);
                frame.timestamps = Some(report.timestamps);
                frame.scanline = report.scanline;
                frame.path = Some(if frame.path_reason.is_some() { Path::Composed } else { Path::Scanout });
            }
            (CommitOutcome::Hidden, _) => payload.send_discarded(DiscardReason::Hidden),
            (CommitOutcome::Destroyed, _) => payload.send_discarded(DiscardReason::Destroyed),
            _ => payload.send_discarded(DiscardReason::Replaced),
        }
        if payload.frame.is_some() {
            let mut frame = frame.with_completion(completion, now());
            if frame.target_time.is_some() && frame.mode == PresentMode::Fifo && payload.swapchain.is_none() {
                let surface = self.surfaces.get(frame.surface);
                frame.empty_commit_follows =
                    surface.map(|surface| surface.frames_before_empty_commit > frame.index);
            }
            debug!(surface = frame.surface, frame.index, ?frame.outcome, ?frame.target_msc, ?frame.msc, "completed");
            self.overdue.complete(&frame, !self.output.display.refresh.is_variable());
            self.recorder.record(Entry::Frame(frame));
        }
    }

    /// `seq` is zero for an output without a vblank counter. If the rate is not constant, `refresh` is the shortest
    /// period, and zero for version 1 clients.
    /// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
    fn send_presented(&self, payload: &CommitPayload, shown: Shown, report: FlipReport, period: Period) {
        let time = timespec(shown.time);
        let (tv_sec_hi, tv_sec_lo) = split(time.tv_sec as u64);
        let (seq_hi, seq_lo) = split(if report.has_vblank_counter { shown.msc.0 } else { 0 });
        let has_constant_rate =
            !self.output.display.refresh.is_variable() && self.output.display.ticks.is_none();
        for feedback in &payload.feedbacks {
            let Some(client) = feedback.client() else { continue };
            // Sent first, once for each time that the client bound the output.
            // <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:sync_output>
            self.wl_output.client_outputs(&client).for_each(|output| feedback.sync_output(&output));
            let omits_refresh = !has_constant_rate && feedback.version() < 2;
            let refresh = if omits_refresh { 0 } else { period.span().as_nanos() as u32 };
            feedback.presented(
                tv_sec_hi,
                tv_sec_lo,
                time.tv_nsec as u32,
                refresh,
                seq_hi,
                seq_lo,
                report.flags,
            );
        }
        if let Some((swapchain, serial)) = &payload.swapchain {
            self.send_clock(Some(swapchain));
            let (time_hi, time_lo) = split(shown.time.as_nanos());
            let (msc_hi, msc_lo) = split(shown.msc.0);
            let (earliest_hi, earliest_lo) = split(shown.earliest_time.as_nanos());
            let (margin_hi, margin_lo) = split(shown.margin.as_nanos() as u64);
            let flags = PresentedFlags::from_bits_truncate(report.flags.bits());
            swapchain.presented(
                *serial,
                time_hi,
                time_lo,
                msc_hi,
                msc_lo,
                earliest_hi,
                earliest_lo,
                margin_hi,
                margin_lo,
                flags,
            );
        }
    }
}
