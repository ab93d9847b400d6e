//! How much of a frame's time went to the CPU, the GPU and the app's own waiting.

use super::NOISE;
use super::frame_work::{FrameWork, Part};
use super::surface_history::StageTimes;
use crate::record::Frame;
use crate::timing::Span;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// The presenting thread's work. Absent without the layer, and for a first frame, which another thread may have begun.
    pub cpu: Option<Span>,
    /// The time for which that thread slept or waited, other than for the display or the GPU. Absent unless the layer
    /// measured its CPU time.
    pub own_wait: Option<Span>,
    pub gpu_wait: Span,
    /// From the first submit, or the end of the previous frame's GPU work, until a fence showed the work to be done.
    /// Absent if it may have been done long before anything looked.
    pub gpu: Option<Span>,
    /// Whether the app waited until the GPU had nothing left to do, so that the two took turns.
    pub is_serialized: bool,
}

impl Load {
    pub fn of(frame: &Frame, work: Option<&FrameWork>, previous: Option<(&Frame, Load)>) -> Self {
        let stages = StageTimes::of(frame);
        let accounted = work.filter(|work| work.is_accounted);
        let gpu_wait = work.map_or(Span::ZERO, |work| work.part(Part::GpuWait));
        let wait_end = work.and_then(|work| work.gpu_wait_end).filter(|_| gpu_wait >= NOISE);
        let previous_end = previous.map(|(previous, _)| previous.finished());

        let submit = frame.first_submit.unwrap_or(frame.presented());
        // A software driver waits for the work inside the present call.
        let was_pending = frame.finished() > frame.commit || stages.gpu >= NOISE;
        let was_presented_at_once = frame.first_submit.is_some() && frame.unthrottled() - submit < NOISE;
        let gpu_end = match wait_end.filter(|&end| end > submit) {
            _ if frame.ready.is_none() => None,
            _ if was_pending => Some(frame.finished()),
            None => was_presented_at_once.then_some(frame.finished()),
            wait_end => wait_end,
        };
        let gpu =
            gpu_end.map(|end| (end - previous_end.map_or(submit, |end| end.max(submit))).max(Span::ZERO));

        // An app also waits in a fence for an image, so the GPU must have been at work for as long.
        let longest_gpu = gpu.max(previous.and_then(|(_, load)| load.gpu)).unwrap_or_default();
        let drained_gpu = wait_end.zip(previous_end).is_some_and(|(wait_end, end)| end <= wait_end + NOISE);
        Self {
            cpu: accounted.map(FrameWork::cpu_side).or(work.and(frame.present).map(|_| stages.app)),
            own_wait: accounted.map(|work| work.part(Part::Rest)),
            gpu_wait,
            gpu,
            is_serialized: drained_gpu && longest_gpu * 5 >= gpu_wait * 4,
        }
    }
}
