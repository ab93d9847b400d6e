//! Wraps the timing commands of each Vulkan extension and of the frame-counter interface.

use std::ptr;

use ash::prelude::VkResult;
use ash::vk::{self, StructureType};
use serde::{Deserialize, Serialize};

use super::types::{self, PastTiming, PastTimingInfo, PastTimingProperties, StageTime, TimingProperties};
use super::{NO_TIMEOUT, PRESENT_WAIT2, Swapchain, api, ffi, zeroed_with_type};

// The `VkStructureType` values that ash lacks.
const SWAPCHAIN_TIMING_PROPERTIES: StructureType = StructureType::from_raw(1000208001);
const SWAPCHAIN_TIME_DOMAIN_PROPERTIES: StructureType = StructureType::from_raw(1000208002);
const PAST_PRESENTATION_TIMING_INFO: StructureType = StructureType::from_raw(1000208005);
const PAST_PRESENTATION_TIMING_PROPERTIES: StructureType = StructureType::from_raw(1000208006);
const PAST_PRESENTATION_TIMING: StructureType = StructureType::from_raw(1000208007);
const PRESENT_WAIT_2_INFO: StructureType = StructureType::from_raw(1000480002);

const MAX_FRAME_RESULTS: usize = 2048;
const MAX_STAGES: usize = 4;

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingGOOGLE.html>
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DisplayTimingRecord {
    pub id: u64,
    pub desired: u64,
    pub actual: u64,
    pub earliest: u64,
    pub margin: u64,
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingEXT.html>
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PresentTimingRecord {
    pub id: u64,
    pub target: u64,
    /// Each stage's flag and time.
    pub stages: Vec<(u32, u64)>,
    pub complete: bool,
}

/// What `vkGetSwapchainTimingPropertiesEXT` returns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RefreshTiming {
    pub duration: u64,
    pub interval: u64,
    /// Rises when the duration or the interval changes.
    pub counter: u64,
}

impl Swapchain<'_> {
    fn device(&self) -> vk::Device {
        self.gpu.device.handle()
    }

    pub fn refresh_duration(&self) -> VkResult<u64> {
        let query: vk::PFN_vkGetRefreshCycleDurationGOOGLE =
            self.gpu.proc_addr(c"vkGetRefreshCycleDurationGOOGLE").unwrap();
        let mut cycle = vk::RefreshCycleDurationGOOGLE::default();
        ffi!(query(self.device(), self.handle, &mut cycle)).result_with_success(cycle.refresh_duration)
    }

    /// Reads into an array of `capacity` records. With `None` it only counts them, and returns that many blank ones.
    pub fn read_display_timings(&self, capacity: Option<usize>) -> (vk::Result, Vec<DisplayTimingRecord>) {
        let query: vk::PFN_vkGetPastPresentationTimingGOOGLE =
            self.gpu.proc_addr(c"vkGetPastPresentationTimingGOOGLE").unwrap();
        let (result, records) =
            read_array(capacity, |count, array| ffi!(query(self.device(), self.handle, count, array)));
        let records = records.iter().map(|record| DisplayTimingRecord {
            id: record.present_id.into(),
            desired: record.desired_present_time,
            actual: record.actual_present_time,
            earliest: record.earliest_present_time,
            margin: record.present_margin,
        });
        (result, records.collect())
    }

    /// Every unread VK_GOOGLE_display_timing record.
    pub fn display_timings(&self) -> Vec<DisplayTimingRecord> {
        let count = self.read_display_timings(None).1.len();
        let (result, records) = self.read_display_timings(Some(count));
        assert_eq!(result, vk::Result::SUCCESS);
        records
    }

    /// Uses whichever version of present_wait is enabled.
    pub fn try_wait_for_present(&self, present_id: u64, timeout: u64) -> VkResult<()> {
        if self.gpu.is_enabled(PRESENT_WAIT2) {
            let wait: types::WaitForPresent2 = self.gpu.proc_addr(c"vkWaitForPresent2KHR").unwrap();
            let info =
                types::PresentWait2Info { present_id, timeout, ..zeroed_with_type(PRESENT_WAIT_2_INFO) };
            return ffi!(wait(self.device(), self.handle, &info)).result();
        }
        let wait: vk::PFN_vkWaitForPresentKHR = self.gpu.proc_addr(c"vkWaitForPresentKHR").unwrap();
        ffi!(wait(self.device(), self.handle, present_id, timeout)).result()
    }

    pub fn wait_for_present(&self, present_id: u64) {
        self.try_wait_for_present(present_id, NO_TIMEOUT).unwrap();
    }

    pub fn set_timing_queue_size(&self, size: u32) -> VkResult<()> {
        let set: types::SetTimingQueueSize =
            self.gpu.proc_addr(c"vkSetSwapchainPresentTimingQueueSizeEXT").unwrap();
        ffi!(set(self.device(), self.handle, size)).result()
    }

    pub fn refresh_timing(&self) -> RefreshTiming {
        let query: types::GetProperties<TimingProperties> =
            self.gpu.proc_addr(c"vkGetSwapchainTimingPropertiesEXT").unwrap();
        let mut properties = zeroed_with_type(SWAPCHAIN_TIMING_PROPERTIES);
        let mut counter = 0;
        ffi!(query(self.device(), self.handle, &mut properties, &mut counter)).result().unwrap();
        RefreshTiming {
            duration: properties.refresh_duration,
            interval: properties.refresh_interval,
            counter,
        }
    }

    /// Each time domain and its id.
    pub fn time_domains(&self) -> Vec<(vk::TimeDomainKHR, u64)> {
        let query: types::GetProperties<types::TimeDomainProperties> =
            self.gpu.proc_addr(c"vkGetSwapchainTimeDomainPropertiesEXT").unwrap();
        let mut properties = zeroed_with_type(SWAPCHAIN_TIME_DOMAIN_PROPERTIES);
        ffi!(query(self.device(), self.handle, &mut properties, ptr::null_mut())).result().unwrap();
        let count = properties.time_domain_count as usize;
        let mut domains = vec![Default::default(); count];
        let mut ids = vec![u64::MAX; count];
        properties.p_time_domains = domains.as_mut_ptr();
        properties.p_time_domain_ids = ids.as_mut_ptr();
        ffi!(query(self.device(), self.handle, &mut properties, ptr::null_mut())).result().unwrap();
        domains.into_iter().zip(ids).collect()
    }

    /// Sizes the result queue, and lists the time domains, as a timed present may name only a listed one.
    pub fn prepare_present_timing(&self, queue_size: u32) {
        assert_eq!(self.time_domains()[0], (types::DOMAIN_STAGE_LOCAL, 0));
        self.set_timing_queue_size(queue_size).unwrap();
    }

    pub fn count_present_timings(&self) -> usize {
        let mut properties = zeroed_with_type(PAST_PRESENTATION_TIMING_PROPERTIES);
        self.query_present_timings(0, &mut properties).result().unwrap();
        properties.presentation_timing_count as usize
    }

    fn query_present_timings(&self, flags: u32, properties: &mut PastTimingProperties) -> vk::Result {
        let query: types::GetPastTiming = self.gpu.proc_addr(c"vkGetPastPresentationTimingEXT").unwrap();
        let info = PastTimingInfo {
            flags,
            swapchain: self.handle,
            ..zeroed_with_type(PAST_PRESENTATION_TIMING_INFO)
        };
        ffi!(query(self.device(), &info, properties))
    }

    /// Reads up to `capacity` records, and the timing properties counter.
    pub fn read_present_timings(
        &self,
        flags: u32,
        capacity: usize,
    ) -> (vk::Result, Vec<PresentTimingRecord>, u64) {
        self.read_present_timings_over(MAX_STAGES as u32, flags, capacity)
    }

    /// Reads into records whose `presentStageCount` is `old_stage_count`, as an earlier call could have left it.
    pub fn read_present_timings_over(
        &self,
        old_stage_count: u32,
        flags: u32,
        capacity: usize,
    ) -> (vk::Result, Vec<PresentTimingRecord>, u64) {
        let mut stages = vec![[StageTime { stage: 0, time: 0 }; MAX_STAGES]; capacity];
        let blank_timing = |stages: &mut [StageTime; MAX_STAGES]| PastTiming {
            present_stage_count: old_stage_count,
            p_present_stages: stages.as_mut_ptr(),
            ..zeroed_with_type(PAST_PRESENTATION_TIMING)
        };
        let mut timings: Vec<_> = stages.iter_mut().map(blank_timing).collect();
        let mut properties = PastTimingProperties {
            presentation_timing_count: capacity as u32,
            p_presentation_timings: timings.as_mut_ptr(),
            ..zeroed_with_type(PAST_PRESENTATION_TIMING_PROPERTIES)
        };
        let result = self.query_present_timings(flags, &mut properties);

        let mut records = Vec::new();
        for (timing, stages) in timings[..properties.presentation_timing_count as usize].iter().zip(&stages) {
            assert_eq!((timing.time_domain, timing.time_domain_id), (types::DOMAIN_STAGE_LOCAL, 0));
            let stages = &stages[..timing.present_stage_count as usize];
            records.push(PresentTimingRecord {
                id: timing.present_id,
                target: timing.target_time,
                stages: stages.iter().map(|it| (it.stage, it.time)).collect(),
                complete: timing.report_complete == vk::TRUE,
            });
        }
        (result, records, properties.timing_properties_counter)
    }

    /// Every VK_EXT_present_timing record that `flags` allow to be read.
    pub fn present_timings(&self, flags: u32) -> Vec<PresentTimingRecord> {
        let (result, records, _) = self.read_present_timings(flags, 32);
        assert_eq!(result, vk::Result::SUCCESS);
        records
    }

    pub fn describe_frame(&self, frame: api::FlipscopeFrame) -> VkResult<()> {
        let describe: api::DescribeFrame = self.gpu.proc_addr(api::DESCRIBE_FRAME).unwrap();
        ffi!(describe(self.device(), self.handle, &frame)).result()
    }

    pub fn set_frame_type(&self, frame_type: api::FrameType) -> VkResult<()> {
        let set: api::SetFrameType = self.gpu.proc_addr(api::SET_FRAME_TYPE).unwrap();
        ffi!(set(self.device(), self.handle, frame_type)).result()
    }

    pub fn vblank_clock(&self) -> VkResult<api::FlipscopeClock> {
        let query: api::GetClock = self.gpu.proc_addr(api::GET_CLOCK).unwrap();
        let mut clock = Default::default();
        ffi!(query(self.device(), self.handle, &mut clock)).result().map(|()| clock)
    }

    /// As [`Self::read_display_timings`], for the frame counter.
    pub fn read_frame_results(
        &self,
        capacity: Option<usize>,
    ) -> (vk::Result, Vec<api::FlipscopeFrameResult>) {
        let query: api::GetFrameResults = self.gpu.proc_addr(api::GET_FRAME_RESULTS).unwrap();
        read_array(capacity, |count, array| ffi!(query(self.device(), self.handle, count, array)))
    }

    pub fn frame_results(&self) -> Vec<api::FlipscopeFrameResult> {
        let (result, results) = self.read_frame_results(Some(MAX_FRAME_RESULTS));
        assert_eq!(result, vk::Result::SUCCESS);
        results
    }
}

/// Calls `query` with an array of `capacity` items, or with a null one. Returns as many items as it reports.
fn read_array<T: Clone + Default>(
    capacity: Option<usize>,
    query: impl FnOnce(&mut u32, *mut T) -> vk::Result,
) -> (vk::Result, Vec<T>) {
    let mut items = vec![T::default(); capacity.unwrap_or(0)];
    let mut count = items.len() as u32;
    let result = query(&mut count, if capacity.is_some() { items.as_mut_ptr() } else { ptr::null_mut() });
    items.resize(count as usize, T::default());
    (result, items)
}
