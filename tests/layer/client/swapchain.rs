//! Acquiring, drawing and presenting.

use std::ptr;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use super::call;
use super::types::{self, PresentId2, TimingInfo, TimingsInfo};
use super::{FOREVER, Gpu, ID2, MAINTENANCE, TIMING, WAIT2, blank, link, tagged};

pub const SIZE: u32 = 64;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub images: u32,
    /// The first is the initial one; the others can be switched to.
    pub modes: &'a [vk::PresentModeKHR],
    pub old: vk::SwapchainKHR,
}

impl Options<'_> {
    pub fn fifo(images: u32) -> Self {
        Self { images, modes: &[vk::PresentModeKHR::FIFO], old: vk::SwapchainKHR::null() }
    }
}

/// What a present carries besides its image.
#[derive(Clone, Copy, Default)]
pub struct Extras {
    pub id: u64,
    pub google: Option<vk::PresentTimeGOOGLE>,
    pub timing: Option<TimingInfo>,
    pub mode: Option<vk::PresentModeKHR>,
    pub fence: vk::Fence,
    /// For a second try, when the first has used up the semaphore.
    pub again: bool,
}

impl Extras {
    pub fn id(id: u64) -> Self {
        Self { id, ..Self::default() }
    }

    /// With a VK_GOOGLE_display_timing target and the same id there.
    pub fn at(self, desired_present_time: u64) -> Self {
        Self {
            google: Some(vk::PresentTimeGOOGLE { present_id: self.id as u32, desired_present_time }),
            ..self
        }
    }

    pub fn timed(self, flags: u32, target_time: u64, present_stage_queries: u32) -> Self {
        let info = blank(vk::StructureType::from_raw(1000208004));
        let timing = TimingInfo {
            flags,
            target_time,
            present_stage_queries,
            target_time_domain_present_stage: 4,
            ..info
        };
        Self { timing: Some(timing), ..self }
    }
}

pub struct Swapchain<'a> {
    pub gpu: &'a Gpu<'a>,
    pub handle: vk::SwapchainKHR,
    pool: vk::CommandPool,
    acquired: vk::Semaphore,
    /// For each image, the commands that clear it and the semaphore that says they have run.
    images: Vec<(vk::CommandBuffer, vk::Semaphore)>,
}

impl<'a> Swapchain<'a> {
    pub fn new(gpu: &'a Gpu, surface: vk::SurfaceKHR, options: Options) -> Self {
        Self::try_new(gpu, surface, options).unwrap()
    }

    pub fn try_new(gpu: &'a Gpu, surface: vk::SurfaceKHR, options: Options) -> VkResult<Self> {
        let (device, app) = (&gpu.device, gpu.app);
        // Validation holds the app to the limits that it has seen.
        let _ = call!(app.surfaces.get_physical_device_surface_capabilities(app.physical(), surface))?;
        let flags = [
            (ID2, types::SWAPCHAIN_PRESENT_ID_2),
            (WAIT2, types::SWAPCHAIN_PRESENT_WAIT_2),
            (TIMING, types::SWAPCHAIN_PRESENT_TIMING),
        ];
        let flags = flags.iter().filter(|(name, _)| gpu.has(name)).map(|(_, flag)| flag).sum();
        let mut modes = vk::SwapchainPresentModesCreateInfoEXT::default().present_modes(options.modes);
        let mut info = vk::SwapchainCreateInfoKHR::default()
            .flags(vk::SwapchainCreateFlagsKHR::from_raw(flags))
            .surface(surface)
            .min_image_count(options.images)
            .image_format(vk::Format::B8G8R8A8_UNORM)
            .image_extent(vk::Extent2D { width: SIZE, height: SIZE })
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::TRANSFER_DST)
            .pre_transform(vk::SurfaceTransformFlagsKHR::IDENTITY)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
            .present_mode(options.modes[0])
            .old_swapchain(options.old);
        if gpu.has(MAINTENANCE) && options.modes.len() > 1 {
            info = info.push_next(&mut modes);
        }
        let handle = call!(gpu.swapchains.create_swapchain(&info, None))?;
        let pool = call!(device.create_command_pool(&Default::default(), None))?;
        let semaphore = || call!(device.create_semaphore(&Default::default(), None)).unwrap();
        let images = call!(gpu.swapchains.get_swapchain_images(handle))?;
        let images =
            images.into_iter().map(|image| (record_clear(device, pool, image), semaphore())).collect();
        Ok(Self { gpu, handle, pool, acquired: semaphore(), images })
    }

    pub fn image_count(&self) -> usize {
        self.images.len()
    }

    /// Acquires an image and draws it.
    pub fn acquire(&self, timeout: u64) -> VkResult<u32> {
        let (swapchains, no_fence) = (&self.gpu.swapchains, vk::Fence::null());
        let (image, _) = call!(swapchains.acquire_next_image(self.handle, timeout, self.acquired, no_fence))?;
        let (commands, drawn) = &self.images[image as usize];
        let submit = vk::SubmitInfo::default()
            .wait_semaphores(std::slice::from_ref(&self.acquired))
            .wait_dst_stage_mask(&[vk::PipelineStageFlags::ALL_COMMANDS])
            .command_buffers(std::slice::from_ref(commands))
            .signal_semaphores(std::slice::from_ref(drawn));
        let fence = self.gpu.fence();
        call!(self.gpu.device.queue_submit(self.gpu.queue, &[submit], fence)).unwrap();
        self.gpu.finish(fence);
        Ok(image)
    }

    /// Acquires an image by the second entry point, and leaves it untouched.
    pub fn hold(&self, timeout: u64) -> VkResult<u32> {
        let fence = self.gpu.fence();
        let info =
            vk::AcquireNextImageInfoKHR::default().swapchain(self.handle).timeout(timeout).fence(fence);
        let image = call!(self.gpu.swapchains.acquire_next_image2(&info.device_mask(1)));
        match image {
            Ok(_) => self.gpu.finish(fence),
            Err(_) => call!(self.gpu.device.destroy_fence(fence, None)),
        }
        image.map(|(image, _)| image)
    }

    pub fn release(&self, images: &[u32]) {
        let maintenance =
            ash::ext::swapchain_maintenance1::Device::new(&self.gpu.app.instance, &self.gpu.device);
        let info = vk::ReleaseSwapchainImagesInfoEXT::default().swapchain(self.handle).image_indices(images);
        call!(maintenance.release_swapchain_images(&info)).unwrap();
    }

    pub fn present(&self, image: u32, extras: Extras) -> vk::Result {
        present_together(&[(self, image, extras)]).0
    }

    pub fn frame(&self, extras: Extras) {
        assert_eq!(self.present(self.acquire(FOREVER).unwrap(), extras), vk::Result::SUCCESS);
    }
}

/// One present call: its result, and each swapchain's. All parts must carry the same kinds of extras.
pub fn present_together(parts: &[(&Swapchain, u32, Extras)]) -> (vk::Result, Vec<vk::Result>) {
    let gpu = parts[0].0.gpu;
    let extras = || parts.iter().map(|part| part.2);
    let (handles, images): (Vec<_>, Vec<_>) = parts.iter().map(|part| (part.0.handle, part.1)).unzip();
    let first_tries = parts.iter().filter(|part| !part.2.again);
    let semaphores: Vec<_> = first_tries.map(|part| part.0.images[part.1 as usize].1).collect();
    let ids: Vec<_> = extras().map(|it| it.id).collect();
    let times: Vec<_> = extras().filter_map(|it| it.google).collect();
    let timings: Vec<_> = extras().filter_map(|it| it.timing).collect();
    let modes: Vec<_> = extras().filter_map(|it| it.mode).collect();
    let fences: Vec<_> = extras().map(|it| it.fence).collect();
    let masks = vec![1; parts.len()];

    let swapchain_count = parts.len() as u32;
    let mut id = vk::PresentIdKHR::default().present_ids(&ids);
    let mut id2 = PresentId2 { swapchain_count, p_present_ids: ids.as_ptr(), ..tagged() };
    let mut time = vk::PresentTimesInfoGOOGLE::default().times(&times);
    let mut timing = TimingsInfo { swapchain_count, p_timing_infos: timings.as_ptr(), ..tagged() };
    let mut mode = vk::SwapchainPresentModeInfoEXT::default().present_modes(&modes);
    let mut fence = vk::SwapchainPresentFenceInfoEXT::default().fences(&fences);
    let group = vk::DeviceGroupPresentInfoKHR::default().mode(vk::DeviceGroupPresentModeFlagsKHR::LOCAL);
    let mut group = group.device_masks(&masks);
    let mut head = ptr::null();
    match () {
        () if gpu.has(ID2) => link(&mut head, &mut id2),
        () if gpu.has(super::ID) => link(&mut head, &mut id),
        () => {}
    }
    (!times.is_empty()).then(|| link(&mut head, &mut time));
    (!timings.is_empty()).then(|| link(&mut head, &mut timing));
    (!modes.is_empty()).then(|| link(&mut head, &mut mode));
    fences.iter().any(|fence| !fence.is_null()).then(|| link(&mut head, &mut fence));
    // One of the driver's own comes first, so that the layer has to copy it.
    link(&mut head, &mut group);
    let after_group = group.p_next;

    let mut results = vec![vk::Result::ERROR_UNKNOWN; parts.len()];
    let info = vk::PresentInfoKHR { p_next: head, ..Default::default() };
    let info =
        info.wait_semaphores(&semaphores).swapchains(&handles).image_indices(&images).results(&mut results);
    let begun = super::now();
    let result = call!((gpu.swapchains.fp().queue_present_khr)(gpu.queue, &info));
    gpu.last_present.store(super::now() - begun, std::sync::atomic::Ordering::Relaxed);
    assert_eq!(
        (call!(ptr::read_volatile(&group.p_next)), info.p_next),
        (after_group, head),
        "the chain changed"
    );
    (result, results)
}

fn record_clear(device: &ash::Device, pool: vk::CommandPool, image: vk::Image) -> vk::CommandBuffer {
    let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
    let commands = call!(device.allocate_command_buffers(&info)).unwrap()[0];
    let whole = vk::ImageSubresourceRange::default()
        .aspect_mask(vk::ImageAspectFlags::COLOR)
        .level_count(1)
        .layer_count(1);
    let change = |old, new| {
        let (all, write) = (vk::PipelineStageFlags::ALL_COMMANDS, vk::AccessFlags::MEMORY_WRITE);
        let barrier = vk::ImageMemoryBarrier::default().image(image).subresource_range(whole);
        let barrier = barrier.old_layout(old).new_layout(new).src_access_mask(write).dst_access_mask(write);
        call!(device.cmd_pipeline_barrier(commands, all, all, Default::default(), &[], &[], &[barrier]));
    };
    call!(device.begin_command_buffer(commands, &Default::default())).unwrap();
    change(vk::ImageLayout::UNDEFINED, vk::ImageLayout::GENERAL);
    let green = vk::ClearColorValue { float32: [0.0, 1.0, 0.0, 1.0] };
    call!(device.cmd_clear_color_image(commands, image, vk::ImageLayout::GENERAL, &green, &[whole]));
    change(vk::ImageLayout::GENERAL, vk::ImageLayout::PRESENT_SRC_KHR);
    call!(device.end_command_buffer(commands)).unwrap();
    commands
}

impl Drop for Swapchain<'_> {
    fn drop(&mut self) {
        let device = &self.gpu.device;
        call!(device.device_wait_idle()).unwrap();
        call!(self.gpu.swapchains.destroy_swapchain(self.handle, None));
        for semaphore in self.images.iter().map(|image| image.1).chain([self.acquired]) {
            call!(device.destroy_semaphore(semaphore, None));
        }
        call!(device.destroy_command_pool(self.pool, None));
    }
}
