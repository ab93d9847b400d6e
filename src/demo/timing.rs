//! A swapchain's timing interfaces. Each may be missing, as under another compositor.

use std::ffi::CStr;

use ash::{google, khr, vk};

use super::gpu::Gpu;
use crate::layer::api;
use crate::pacer::{Feedback, Plan};
use crate::timing::{Period, Refresh, Span, Time};

/// How long to block before looking at the window and the clock again: a hidden window may never be shown.
pub const PATIENCE_NANOS: u64 = 1_000_000_000;

pub struct Timing<'a> {
    gpu: &'a Gpu,
    swapchain: vk::SwapchainKHR,
    display_timing: Option<google::display_timing::Device>,
    present_wait: Option<khr::present_wait::Device>,
    describe: Option<api::DescribeFrame>,
    clock: Option<api::GetClock>,
    last_id: u64,
}

impl<'a> Timing<'a> {
    pub fn new(gpu: &'a Gpu, swapchain: vk::SwapchainKHR) -> Self {
        let (instance, device) = (&gpu.surface.instance, &gpu.device);
        // SAFETY: the device is live, and an unknown name gives null.
        let find = |name: &CStr| unsafe { instance.get_device_proc_addr(device.handle(), name.as_ptr()) };
        // SAFETY: these are the types that the layer declares for these names.
        let (describe, clock) = unsafe {
            (
                std::mem::transmute::<vk::PFN_vkVoidFunction, Option<api::DescribeFrame>>(find(
                    api::DESCRIBE_FRAME,
                )),
                std::mem::transmute::<vk::PFN_vkVoidFunction, Option<api::GetClock>>(find(api::GET_CLOCK)),
            )
        };
        Self {
            gpu,
            swapchain,
            display_timing: gpu
                .has_display_timing
                .then(|| google::display_timing::Device::new(instance, device)),
            present_wait: gpu.has_present_wait.then(|| khr::present_wait::Device::new(instance, device)),
            describe,
            clock,
            last_id: 0,
        }
    }

    pub fn refresh(&self) -> Option<Refresh> {
        let mut clock = api::Clock::default();
        // SAFETY: the swapchain is live, and `clock` is what the function fills in.
        let result =
            self.clock.map(|get| unsafe { get(self.gpu.device.handle(), self.swapchain, &mut clock) });
        if result == Some(vk::Result::SUCCESS) {
            // The layer does not give the far end of a variable range, and no pacer needs it.
            let period = Period::from_picos(clock.period_picos);
            return Some(Refresh { period, longest: (clock.variable == vk::TRUE).then_some(period) });
        }
        // SAFETY: the swapchain is live.
        let cycle =
            unsafe { self.display_timing.as_ref()?.get_refresh_cycle_duration(self.swapchain) }.ok()?;
        Some(Refresh::fixed(Period::from_span(Span::from_nanos(cycle.refresh_duration as i64))))
    }

    /// Blocks until present `id` has been shown or discarded. A failure is left for the next acquire to report.
    pub fn wait_for(&self, id: Option<u64>) {
        if let Some((calls, id)) = self.present_wait.as_ref().zip(id) {
            // SAFETY: the swapchain is live, and only this thread uses it.
            let _ = unsafe { calls.wait_for_present(self.swapchain, id, PATIENCE_NANOS) };
        }
    }

    /// Blocks until the last present has been shown, so that the recording does not end on discarded frames.
    pub fn wait_for_last(&self) {
        self.wait_for(Some(self.last_id).filter(|&id| id > 0));
    }

    /// Hands over each timing record that has come.
    pub fn drain(&self, mut take: impl FnMut(Feedback)) {
        let Some(calls) = &self.display_timing else { return };
        let mut records = [vk::PastPresentationTimingGOOGLE::default(); 16];
        let mut result = vk::Result::INCOMPLETE;
        while result == vk::Result::INCOMPLETE {
            let (get, mut count) = (calls.fp().get_past_presentation_timing_google, records.len() as u32);
            // SAFETY: the swapchain is live, and `records` has room for `count`.
            result = unsafe { get(calls.device(), self.swapchain, &mut count, records.as_mut_ptr()) };
            for record in records.iter().take(if result.as_raw() < 0 { 0 } else { count as usize }) {
                // This extension's ids have only 32 bits.
                let age = (self.last_id as u32).wrapping_sub(record.present_id);
                take(Feedback::new(
                    self.last_id.saturating_sub(age.into()),
                    Time::from_nanos(record.actual_present_time),
                    Time::from_nanos(record.earliest_present_time),
                    Span::from_nanos(record.present_margin as i64),
                ));
            }
        }
    }

    /// Tells the recording when the next present polled input and which moment it depicts.
    pub fn describe(&mut self, plan: &Plan, input: Time) {
        self.last_id = plan.id;
        let (input_time, animation_time) = (input.as_nanos(), plan.animation.as_nanos());
        let frame = api::Frame { id: plan.id, input_time, animation_time, ..Default::default() };
        if let Some(describe) = self.describe {
            // SAFETY: the swapchain is live, and `frame` outlives the call. A frame without tags is still a frame.
            let _ = unsafe { describe(self.gpu.device.handle(), self.swapchain, &frame) };
        }
    }
}
