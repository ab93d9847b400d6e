//! Surfaces: which are on flipscope, and what each can do.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use ash::prelude::VkResult;
use ash::vk::{self, StructureType, TaggedStructure};

use super::chain::{Chain, Edit, Hidden};
use super::extensions::Extensions;
use super::ffi::{Output, below, entry, void_entry};
use super::modes;
use super::objects::{Instance, InstanceFunctions, Surface};
use super::types::{PresentId2Capabilities, PresentWait2Capabilities, TimingCapabilities};
use crate::layer::link::Link;
use crate::layer::logic::Stages;

const MIN_IMAGES: u32 = 2;

type Create<Info> = unsafe extern "system" fn(
    vk::Instance,
    *const Info,
    *const vk::AllocationCallbacks<'_>,
    *mut vk::SurfaceKHR,
) -> vk::Result;

pub unsafe extern "system" fn create_wayland(
    handle: vk::Instance,
    info: &vk::WaylandSurfaceCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: &mut vk::SurfaceKHR,
) -> vk::Result {
    entry(|| {
        let instance = Instance::of(handle)?;
        // SAFETY: the app's arguments, passed on.
        unsafe { below(instance.next.create_wayland_surface)?(handle, info, allocator, created) }.result()?;
        let display = info.display as usize;
        let sibling = instance.surfaces.values().into_iter().find(|surface| surface.display == display);
        // SAFETY: the app keeps both Wayland objects for as long as the Vulkan surface, which owns the link.
        let joined = unsafe {
            let link = sibling
                .map(|sibling| sibling.link.clone())
                .or_else(|| Link::join(info.display).map(Arc::new));
            link.and_then(|link| Some(Surface { display, wayland: link.adopt(info.surface)?, link }))
        };
        match joined {
            Some(surface) => instance.surfaces.insert(*created, surface),
            None => instance.has_foreign_surface.store(true, Ordering::Relaxed),
        }
        Ok(())
    })
}

/// Notes that the app is on X11, and gives the function that it wanted.
fn foreign<Info>(
    handle: vk::Instance,
    pick: impl Fn(&InstanceFunctions) -> Option<Create<Info>>,
) -> VkResult<Create<Info>> {
    let instance = Instance::of(handle)?;
    instance.has_foreign_surface.store(true, Ordering::Relaxed);
    below(pick(&instance.next))
}

pub unsafe extern "system" fn create_xcb(
    handle: vk::Instance,
    info: *const vk::XcbSurfaceCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: *mut vk::SurfaceKHR,
) -> vk::Result {
    entry(|| {
        // SAFETY: the app's arguments, passed on.
        unsafe { foreign(handle, |next| next.create_xcb_surface)?(handle, info, allocator, created) }.result()
    })
}

pub unsafe extern "system" fn create_xlib(
    handle: vk::Instance,
    info: *const vk::XlibSurfaceCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: *mut vk::SurfaceKHR,
) -> vk::Result {
    entry(|| {
        // SAFETY: the app's arguments, passed on.
        unsafe { foreign(handle, |next| next.create_xlib_surface)?(handle, info, allocator, created) }
            .result()
    })
}

pub unsafe extern "system" fn destroy(
    handle: vk::Instance,
    surface: vk::SurfaceKHR,
    allocator: *const vk::AllocationCallbacks,
) {
    void_entry(|| {
        let instance = Instance::of(handle)?;
        instance.surfaces.remove(surface);
        // SAFETY: the app's arguments, passed on.
        unsafe { below(instance.next.destroy_surface)?(handle, surface, allocator) };
        Ok(())
    });
}

impl Instance {
    /// The surface, if it is on flipscope. Once the compositor has gone, every use of it is an error.
    pub fn live_surface(&self, surface: vk::SurfaceKHR) -> VkResult<Option<Arc<Surface>>> {
        let surface = self.surfaces.get(surface);
        if let Some(surface) = &surface {
            surface.link.poll(|_| ())?;
        }
        Ok(surface)
    }
}

pub unsafe extern "system" fn present_modes(
    physical: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    count: &mut u32,
    first: *mut vk::PresentModeKHR,
) -> vk::Result {
    entry(|| {
        let instance = Instance::of(physical)?;
        match instance.live_surface(surface)? {
            // SAFETY: valid usage.
            Some(_) => unsafe { Output::new(count, first) }.fill(modes::offered()),
            // SAFETY: the app's arguments, passed on.
            None => unsafe { below(instance.next.present_modes)?(physical, surface, count, first) }.result(),
        }
    })
}

pub unsafe extern "system" fn capabilities(
    physical: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    capabilities: &mut vk::SurfaceCapabilitiesKHR,
) -> vk::Result {
    entry(|| {
        let instance = Instance::of(physical)?;
        let ours = instance.live_surface(surface)?.is_some();
        // SAFETY: the app's arguments, passed on.
        unsafe { below(instance.next.capabilities)?(physical, surface, capabilities) }.result()?;
        if ours {
            capabilities.min_image_count = MIN_IMAGES;
        }
        Ok(())
    })
}

/// The extensions to which a structure of a capabilities query belongs.
fn owners(s_type: StructureType) -> Extensions {
    match s_type {
        TimingCapabilities::STRUCTURE_TYPE => Extensions::PRESENT_TIMING,
        PresentId2Capabilities::STRUCTURE_TYPE => Extensions::PRESENT_ID_2,
        PresentWait2Capabilities::STRUCTURE_TYPE => Extensions::PRESENT_WAIT_2,
        // A driver has surface maintenance if it has the swapchain half.
        StructureType::SURFACE_PRESENT_MODE_EXT
        | StructureType::SURFACE_PRESENT_MODE_COMPATIBILITY_EXT
        | StructureType::SURFACE_PRESENT_SCALING_CAPABILITIES_EXT => Extensions::MAINTENANCE,
        _ => Extensions::empty(),
    }
}

pub unsafe extern "system" fn capabilities2(
    physical: vk::PhysicalDevice,
    info: &vk::PhysicalDeviceSurfaceInfo2KHR,
    capabilities: *mut vk::SurfaceCapabilities2KHR,
) -> vk::Result {
    entry(|| {
        let instance = Instance::of(physical)?;
        let ours = instance.live_surface(info.surface)?.is_some();
        let answered = if ours {
            Extensions::all()
        } else {
            let native = instance.native(physical)?;
            let possible = if instance.active { Extensions::all() } else { Extensions::MAINTENANCE };
            let has_maintenance = native.intersects(Extensions::MAINTENANCE);
            possible - native - if has_maintenance { Extensions::MAINTENANCE } else { Extensions::empty() }
        };
        let is_ours = |s_type| owners(s_type).intersects(answered);

        // SAFETY: valid usage.
        let (chain, mut hidden) = unsafe { (Chain::new(info.p_next), Hidden::new(capabilities, is_ours)) };
        let edited = chain.edit(|s_type| Edit::remove_if(is_ours(s_type)))?;
        let passed = vk::PhysicalDeviceSurfaceInfo2KHR { p_next: edited.head(), ..*info };
        // SAFETY: the app's arguments, less what we answer. The driver then has filled them in.
        let common = unsafe {
            below(instance.next.capabilities2)?(physical, &passed, capabilities).result()?;
            &mut (*capabilities).surface_capabilities
        };
        if ours {
            common.min_image_count = MIN_IMAGES;
        }
        fill_timing(&mut hidden, ours);
        fill_maintenance(&mut hidden, common, chain.find(), ours);
        Ok(())
    })
}

fn fill_timing(hidden: &mut Hidden, ours: bool) {
    let supported = vk::Bool32::from(ours);
    if let Some(timing) = hidden.get::<TimingCapabilities>() {
        timing.present_timing_supported = supported;
        timing.present_at_absolute_time_supported = supported;
        timing.present_at_relative_time_supported = supported;
        timing.present_stage_queries = if ours { Stages::MEASURED.bits() } else { 0 };
    }
    if let Some(id) = hidden.get::<PresentId2Capabilities>() {
        id.present_id2_supported = supported;
    }
    if let Some(wait) = hidden.get::<PresentWait2Capabilities>() {
        wait.present_wait2_supported = supported;
    }
}

fn fill_maintenance(
    hidden: &mut Hidden,
    common: &vk::SurfaceCapabilitiesKHR,
    asked: Option<&vk::SurfacePresentModeEXT>,
    ours: bool,
) {
    if let Some(scaling) = hidden.get::<vk::SurfacePresentScalingCapabilitiesEXT>() {
        *scaling = vk::SurfacePresentScalingCapabilitiesEXT {
            p_next: scaling.p_next,
            min_scaled_image_extent: common.min_image_extent,
            max_scaled_image_extent: common.max_image_extent,
            ..Default::default()
        };
    }
    if let Some(compatible) = hidden.get::<vk::SurfacePresentModeCompatibilityEXT>() {
        // The mode that was asked about comes first, as even a short array must hold it.
        let asked = asked.map(|asked| asked.present_mode);
        let others = modes::offered().into_iter().filter(|&mode| ours && Some(mode) != asked);
        let all: Vec<_> = asked.into_iter().chain(others).collect();
        // SAFETY: valid usage. A short array is not an error here.
        let _ =
            unsafe { Output::new(&mut compatible.present_mode_count, compatible.p_present_modes) }.fill(all);
    }
}
