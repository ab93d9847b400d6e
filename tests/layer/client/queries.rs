//! The timing commands of each interface.

use std::ptr;

use ash::prelude::VkResult;
use ash::vk::{self, StructureType};
use serde::{Deserialize, Serialize};

use super::call;
use super::types::{self, PastTiming, PastTimingInfo, PastTimingProperties, StageTime, TimingProperties};
use super::{Swapchain, WAIT2, api, blank};

/// A `VkPastPresentationTimingEXT`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub id: u64,
    pub target: u64,
    pub stages: Vec<(u32, u64)>,
    pub complete: bool,
}

const ROOM: usize = 2048;

fn of_type<T>(number: i32) -> T {
    blank(StructureType::from_raw(number))
}

impl Swapchain<'_> {
    fn device(&self) -> vk::Device {
        self.gpu.device.handle()
    }

    pub fn refresh(&self) -> VkResult<u64> {
        let query: vk::PFN_vkGetRefreshCycleDurationGOOGLE =
            self.gpu.function(c"vkGetRefreshCycleDurationGOOGLE").unwrap();
        let mut cycle = vk::RefreshCycleDurationGOOGLE::default();
        call!(query(self.device(), self.handle, &mut cycle)).result_with_success(cycle.refresh_duration)
    }

    /// Reads into an array of `room` records, or with none only counts them.
    pub fn read_google(&self, room: Option<usize>) -> (vk::Result, Vec<vk::PastPresentationTimingGOOGLE>) {
        let query: vk::PFN_vkGetPastPresentationTimingGOOGLE =
            self.gpu.function(c"vkGetPastPresentationTimingGOOGLE").unwrap();
        let mut records = vec![Default::default(); room.unwrap_or(0)];
        let (mut count, first) =
            (records.len() as u32, room.map_or(ptr::null_mut(), |_| records.as_mut_ptr()));
        let result = call!(query(self.device(), self.handle, &mut count, first));
        records.resize(count as usize, Default::default());
        (result, records)
    }

    /// The id, desired, actual and earliest times and margin of each new record.
    pub fn google(&self) -> Vec<[u64; 5]> {
        let (result, records) = self.read_google(Some(self.read_google(None).1.len() + 8));
        assert!(result.as_raw() >= 0, "{result}");
        let fields = |it: &vk::PastPresentationTimingGOOGLE| {
            [
                it.present_id.into(),
                it.desired_present_time,
                it.actual_present_time,
                it.earliest_present_time,
                it.present_margin,
            ]
        };
        records.iter().map(fields).collect()
    }

    /// By whichever version of present_wait is enabled.
    pub fn wait(&self, present_id: u64, timeout: u64) -> VkResult<()> {
        if self.gpu.has(WAIT2) {
            let wait: types::WaitForPresent2 = self.gpu.function(c"vkWaitForPresent2KHR").unwrap();
            let info = types::PresentWait2Info { present_id, timeout, ..of_type(1000480002) };
            return call!(wait(self.device(), self.handle, &info)).result();
        }
        let wait: vk::PFN_vkWaitForPresentKHR = self.gpu.function(c"vkWaitForPresentKHR").unwrap();
        call!(wait(self.device(), self.handle, present_id, timeout)).result()
    }

    pub fn set_queue_size(&self, size: u32) -> VkResult<()> {
        let set: types::SetTimingQueueSize =
            self.gpu.function(c"vkSetSwapchainPresentTimingQueueSizeEXT").unwrap();
        call!(set(self.device(), self.handle, size)).result()
    }

    /// The refresh duration, the refresh interval and their counter.
    pub fn timing_properties(&self) -> [u64; 3] {
        let query: types::GetProperties<TimingProperties> =
            self.gpu.function(c"vkGetSwapchainTimingPropertiesEXT").unwrap();
        let (mut properties, mut counter) = (of_type(1000208001), 0);
        call!(query(self.device(), self.handle, &mut properties, &mut counter)).result().unwrap();
        [properties.refresh_duration, properties.refresh_interval, counter]
    }

    pub fn time_domains(&self) -> Vec<(vk::TimeDomainKHR, u64)> {
        let query: types::GetProperties<types::TimeDomainProperties> =
            self.gpu.function(c"vkGetSwapchainTimeDomainPropertiesEXT").unwrap();
        let mut properties = of_type(1000208002);
        call!(query(self.device(), self.handle, &mut properties, ptr::null_mut())).result().unwrap();
        let count = properties.time_domain_count as usize;
        let (mut domains, mut ids) = (vec![Default::default(); count], vec![u64::MAX; count]);
        (properties.p_time_domains, properties.p_time_domain_ids) = (domains.as_mut_ptr(), ids.as_mut_ptr());
        call!(query(self.device(), self.handle, &mut properties, ptr::null_mut())).result().unwrap();
        domains.into_iter().zip(ids).collect()
    }

    /// Readies the swapchain for timed presents, which may name only a domain that has been listed.
    pub fn start_timing(&self, slots: u32) {
        assert_eq!(self.time_domains()[0], (types::DOMAIN_STAGE_LOCAL, 0));
        self.set_queue_size(slots).unwrap();
    }

    /// Reads up to `room` records, and the counter of the timing properties.
    pub fn read_timings(&self, flags: u32, room: usize) -> (vk::Result, Vec<Record>, u64) {
        let query: types::GetPastTiming = self.gpu.function(c"vkGetPastPresentationTimingEXT").unwrap();
        let mut stages = vec![[StageTime { stage: 0, time: 0 }; 4]; room];
        let slot = |stages: &mut [StageTime; 4]| PastTiming {
            present_stage_count: 4,
            p_present_stages: stages.as_mut_ptr(),
            ..of_type(1000208007)
        };
        let mut slots: Vec<_> = stages.iter_mut().map(slot).collect();
        let info = PastTimingInfo { flags, swapchain: self.handle, ..of_type(1000208005) };
        let mut properties = PastTimingProperties {
            presentation_timing_count: room as u32,
            p_presentation_timings: slots.as_mut_ptr(),
            ..of_type(1000208006)
        };
        let result = call!(query(self.device(), &info, &mut properties));
        let records = slots[..properties.presentation_timing_count as usize].iter().zip(&stages).map(
            |(slot, stages)| {
                assert_eq!((slot.time_domain, slot.time_domain_id), (types::DOMAIN_STAGE_LOCAL, 0));
                Record {
                    id: slot.present_id,
                    target: slot.target_time,
                    stages: stages[..slot.present_stage_count as usize]
                        .iter()
                        .map(|it| (it.stage, it.time))
                        .collect(),
                    complete: slot.report_complete == vk::TRUE,
                }
            },
        );
        (result, records.collect(), properties.timing_properties_counter)
    }

    pub fn timings(&self, flags: u32) -> Vec<Record> {
        let (result, records, _) = self.read_timings(flags, 32);
        assert_eq!(result, vk::Result::SUCCESS);
        records
    }

    pub fn describe(&self, frame: api::Frame) -> VkResult<()> {
        let describe: api::DescribeFrame = self.gpu.function(api::DESCRIBE_FRAME).unwrap();
        call!(describe(self.device(), self.handle, &frame)).result()
    }

    pub fn clock(&self) -> VkResult<api::Clock> {
        let (query, mut clock) =
            (self.gpu.function::<api::GetClock>(api::GET_CLOCK).unwrap(), Default::default());
        call!(query(self.device(), self.handle, &mut clock)).result().map(|()| clock)
    }

    pub fn frame_results(&self) -> Vec<api::FrameResult> {
        let query: api::GetFrameResults = self.gpu.function(api::GET_FRAME_RESULTS).unwrap();
        let (mut count, mut results) = (ROOM as u32, vec![Default::default(); ROOM]);
        call!(query(self.device(), self.handle, &mut count, results.as_mut_ptr())).result().unwrap();
        results.truncate(count as usize);
        results
    }
}
