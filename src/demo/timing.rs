//! A swapchain's timing interfaces: VK_GOOGLE_display_timing, VK_KHR_present_wait and the layer's own
//! functions. Any of them may be missing, for example under another compositor.

use std::ffi::CStr;
use std::mem::transmute;

use ash::{google, khr, vk};

use super::gpu::Gpu;
use crate::layer::api;
use crate::pacer::{Feedback, Plan};
use crate::timing::{Period, Refresh, Span, Time};

/// Bounds each acquire and present wait, so that the demo can still close or finish while its window is
/// hidden.
pub const WAIT_TIMEOUT_NANOS: u64 = 1_000_000_000;

pub struct PresentTiming<'a> {
    gpu: &'a Gpu,
    swapchain: vk::SwapchainKHR,
    display_timing: Option<google::display_timing::Device>,
    present_wait: Option<khr::present_wait::Device>,
    describe_frame: Option<api::DescribeFrame>,
    set_frame_type: Option<api::SetFrameType>,
    get_clock: Option<api::GetClock>,
    last_id: u64,
}

impl<'a> PresentTiming<'a> {
    pub fn new(gpu: &'a Gpu, swapchain: vk::SwapchainKHR) -> Self {
        let instance = &gpu.surface.instance;
        let device = &gpu.device;
        // SAFETY: the device is live, and an unknown name gives null.
        let get_proc_addr =
            |name: &CStr| unsafe { instance.get_device_proc_addr(device.handle(), name.as_ptr()) };
        // SAFETY: these are the types that the layer declares for these names.
        let (describe_frame, set_frame_type, get_clock) = unsafe {
            type Function = vk::PFN_vkVoidFunction;
            (
                transmute::<Function, Option<api::DescribeFrame>>(get_proc_addr(api::DESCRIBE_FRAME)),
                transmute::<Function, Option<api::SetFrameType>>(get_proc_addr(api::SET_FRAME_TYPE)),
                transmute::<Function, Option<api::GetClock>>(get_proc_addr(api::GET_CLOCK)),
            )
        };
        Self {
            gpu,
            swapchain,
            display_timing: gpu
                .has_display_timing
                .then(|| google::display_timing::Device::new(instance, device)),
            present_wait: gpu.has_present_wait.then(|| khr::present_wait::Device::new(instance, device)),
            describe_frame,
            set_frame_type,
            get_clock,
            last_id: 0,
        }
    }

    /// The refresh timing and, under adaptive refresh, the tick. They come from the layer, or else from
    /// VK_GOOGLE_display_timing.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetRefreshCycleDurationGOOGLE.html>
    pub fn refresh(&self) -> Option<(Refresh, Option<Period>)> {
        let shortest = self.display_timing.as_ref().and_then(|extension| {
            // SAFETY: the swapchain is live.
            let cycle = unsafe { extension.get_refresh_cycle_duration(self.swapchain) }.ok()?;
            Some(Period::from_span(Span::from_nanos(cycle.refresh_duration as i64)))
        });
        let mut clock = api::FlipscopeClock::default();
        // SAFETY: the swapchain is live, and `clock` is what the function fills in.
        let result =
            self.get_clock.map(|get| unsafe { get(self.gpu.device.handle(), self.swapchain, &mut clock) });
        if result != Some(vk::Result::SUCCESS) {
            return Some((Refresh::fixed(shortest?), None));
        }
        let msc_period = Period::from_picos(clock.period_picos);
        let ticks = shortest.map_or(1, |shortest| shortest.in_ticks(Some(msc_period)));
        let period = msc_period.repeated(ticks);
        // The layer does not report the longest period of a variable range, and no pacer needs it.
        let refresh = Refresh { period, longest: (clock.variable == vk::TRUE).then_some(period) };
        Some((refresh, (ticks > 1).then_some(msc_period)))
    }

    /// Blocks until present `id` has been shown or discarded. A failure is left for the next acquire to
    /// report.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkWaitForPresentKHR.html>
    pub fn wait_for_present(&self, id: Option<u64>) {
        if let Some((extension, id)) = self.present_wait.as_ref().zip(id) {
            // SAFETY: the swapchain is live, and only this thread uses it.
            let _ = unsafe { extension.wait_for_present(self.swapchain, id, WAIT_TIMEOUT_NANOS) };
        }
    }

    /// Blocks until the last present has been shown, so that the recording does not end on discarded frames.
    pub fn wait_for_last_present(&self) {
        self.wait_for_present(Some(self.last_id).filter(|&id| id > 0));
    }

    /// Passes each available timing record to `on_feedback`. Each record is returned only once, and
    /// `VK_INCOMPLETE` means that more remain.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPastPresentationTimingGOOGLE.html>
    pub fn drain_feedback(&self, mut on_feedback: impl FnMut(Feedback)) {
        let Some(extension) = &self.display_timing else { return };
        let mut records = [vk::PastPresentationTimingGOOGLE::default(); 16];
        let mut result = vk::Result::INCOMPLETE;
        while result == vk::Result::INCOMPLETE {
            let get = extension.fp().get_past_presentation_timing_google;
            let mut count = records.len() as u32;
            // SAFETY: the swapchain is live, and `records` has room for `count`.
            result = unsafe { get(extension.device(), self.swapchain, &mut count, records.as_mut_ptr()) };
            let is_error = result.as_raw() < 0;
            let written = if is_error { 0 } else { count as usize };
            for record in records.iter().take(written) {
                // This extension's ids have only 32 bits, so the full id is recovered from the last one
                // presented.
                let age = (self.last_id as u32).wrapping_sub(record.present_id);
                on_feedback(Feedback::new(
                    self.last_id.saturating_sub(age.into()),
                    Time::from_nanos(record.actual_present_time),
                    Time::from_nanos(record.earliest_present_time),
                    Span::from_nanos(record.present_margin as i64),
                ));
            }
        }
    }

    /// Tags the next present with its input time and animation time, for the recording. A frame without an `input` is
    /// generated. Failures are ignored, since the frame can be presented without its tags.
    pub fn describe_next_present(&mut self, plan: &Plan, input: Option<Time>) {
        self.last_id = plan.id;
        let device = self.gpu.device.handle();
        let input_time = input.map_or(0, Time::as_nanos);
        let animation_time = plan.animation.as_nanos();
        let frame = api::FlipscopeFrame { id: plan.id, input_time, animation_time, ..Default::default() };
        if let Some(describe) = self.describe_frame {
            // SAFETY: the swapchain is live, and `frame` outlives the call.
            let _ = unsafe { describe(device, self.swapchain, &frame) };
        }
        if let Some(set_type) = self.set_frame_type {
            let frame_type =
                if input.is_some() { api::FrameType::APPLICATION } else { api::FrameType::GENERATED };
            // SAFETY: the swapchain is live.
            let _ = unsafe { set_type(device, self.swapchain, frame_type) };
        }
    }
}
