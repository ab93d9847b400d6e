//! Tracks which surfaces are on flipscope, and reports their capabilities and present modes.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use ash::prelude::VkResult;
use ash::vk::{self, StructureType, TaggedStructure};

use super::chain::{Chain, ChainEdit, HiddenOutputs};
use super::extensions::Extensions;
use super::ffi::{OutputArray, entry_point, require, void_entry_point};
use super::modes;
use super::objects::{InstanceData, ManagedSurface, NativeWindow};
use super::types::{PresentId2Capabilities, PresentWait2Capabilities, TimingCapabilities};
use crate::layer::connection::CompositorConnection;
use crate::layer::logic::PresentStages;

/// The `minImageCount` of a managed surface. It can be below the driver's, because acquire enforces
/// the app's image count.
const MIN_IMAGES: u32 = 2;

/// Creates the surface, and manages it if its `wl_display` is connected to flipscope.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkCreateWaylandSurfaceKHR.html>
pub unsafe extern "system" fn create_wayland(
    handle: vk::Instance,
    info: &vk::WaylandSurfaceCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: &mut vk::SurfaceKHR,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(handle)?;
        // SAFETY: the app's arguments, passed on.
        unsafe { require(instance.next.create_wayland_surface)?(handle, info, allocator, created) }
            .result()?;
        let display = info.display as usize;
        if instance.connection_to(display).is_some() {
            let surface = ManagedSurface {
                window: NativeWindow::Wayland { display, wl_surface: info.surface as usize },
                connection: OnceLock::new(),
                account: Default::default(),
            };
            instance.surfaces.insert(*created, surface);
        } else {
            instance.has_foreign_surface.store(true, Ordering::Relaxed);
        }
        Ok(())
    })
}

pub unsafe extern "system" fn destroy(
    handle: vk::Instance,
    surface: vk::SurfaceKHR,
    allocator: *const vk::AllocationCallbacks,
) {
    void_entry_point(|| {
        let instance = InstanceData::lookup(handle)?;
        if let Some(NativeWindow::X11(window)) =
            instance.surfaces.remove(surface).as_ref().map(|it| &it.window)
        {
            window.destroy_stand_in(&instance);
        }
        // SAFETY: the app's arguments, passed on.
        unsafe { require(instance.next.destroy_surface)?(handle, surface, allocator) };
        Ok(())
    });
}

impl InstanceData {
    /// The surface's data, or `None` if it is not on flipscope. Fails with `VK_ERROR_SURFACE_LOST_KHR`
    /// once the compositor has gone.
    pub fn managed_surface(&self, surface: vk::SurfaceKHR) -> VkResult<Option<Arc<ManagedSurface>>> {
        let surface = self.surfaces.get(surface);
        if let Some(connection) = surface.as_ref().and_then(|surface| surface.connection.get()) {
            connection.read_events()?;
        }
        Ok(surface)
    }

    /// The surface's connection, which it keeps from now on.
    pub fn connect(&self, surface: &ManagedSurface) -> VkResult<Arc<CompositorConnection>> {
        let connection = match surface.window {
            NativeWindow::Wayland { display, .. } => self.connection_to(display),
            NativeWindow::X11(_) => surface.connection.get().cloned(),
        };
        let connection = connection.ok_or(vk::Result::ERROR_SURFACE_LOST_KHR)?;
        Ok(surface.connection.get_or_init(|| connection).clone())
    }

    /// A connection through the `wl_display` of one of the app's surfaces, or `None` if that is not on flipscope.
    fn connection_to(&self, display: usize) -> Option<Arc<CompositorConnection>> {
        let mut siblings = self.surfaces.values().into_iter().filter(|surface| matches!(surface.window, NativeWindow::Wayland { display: other, .. } if other == display));
        let existing = siblings.find_map(|sibling| sibling.connection.get().cloned());
        // SAFETY: the app keeps the display during this call, and for as long as a surface that has had a swapchain.
        let connect = || unsafe { CompositorConnection::from_app_display(display as *mut _) }.map(Arc::new);
        // The app may have connected to another session than the one that its environment names.
        existing
            .or_else(connect)
            .filter(|connection| connection.with_state(|state| state.is_observed()) == self.passive)
    }

    /// Whether the driver itself takes the ids of VK_KHR_present_id2 on this surface. It must have the extension.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSurfaceCapabilitiesPresentId2KHR.html>
    pub fn driver_takes_present_id2(
        &self,
        physical_device: vk::PhysicalDevice,
        surface: vk::SurfaceKHR,
    ) -> bool {
        let Some(query) = self.next.capabilities2 else { return false };
        let mut id = PresentId2Capabilities {
            s_type: PresentId2Capabilities::STRUCTURE_TYPE,
            p_next: std::ptr::null_mut(),
            present_id2_supported: vk::FALSE,
        };
        let mut root = vk::SurfaceCapabilities2KHR { p_next: (&raw mut id).cast(), ..Default::default() };
        let info = vk::PhysicalDeviceSurfaceInfo2KHR::default().surface(surface);
        // SAFETY: the app's own device and surface, and a valid chain.
        let result = unsafe { query(physical_device, &info, &mut root) };
        result == vk::Result::SUCCESS && id.present_id2_supported == vk::TRUE
    }
}

/// A managed surface has every mode that the compositor implements, whatever the driver offers.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPhysicalDeviceSurfacePresentModesKHR.html>
pub unsafe extern "system" fn present_modes(
    physical_device: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    count: &mut u32,
    first: *mut vk::PresentModeKHR,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(physical_device)?;
        match instance.managed_surface(surface)? {
            // SAFETY: valid usage.
            Some(_) => unsafe { OutputArray::new(count, first) }.fill(modes::offered()),
            // SAFETY: the app's arguments, passed on.
            None => unsafe { require(instance.next.present_modes)?(physical_device, surface, count, first) }
                .result(),
        }
    })
}

/// Reports the driver's capabilities, with [`MIN_IMAGES`] as the minimum for a managed surface.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSurfaceCapabilitiesKHR.html>
pub unsafe extern "system" fn capabilities(
    physical_device: vk::PhysicalDevice,
    surface: vk::SurfaceKHR,
    capabilities: &mut vk::SurfaceCapabilitiesKHR,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(physical_device)?;
        let is_managed = instance.managed_surface(surface)?.is_some();
        // SAFETY: the app's arguments, passed on.
        unsafe { require(instance.next.capabilities)?(physical_device, surface, capabilities) }.result()?;
        if is_managed {
            capabilities.min_image_count = MIN_IMAGES;
        }
        Ok(())
    })
}

/// The extensions that define a structure in a surface capabilities query.
fn defining_extensions(s_type: StructureType) -> Extensions {
    match s_type {
        TimingCapabilities::STRUCTURE_TYPE => Extensions::PRESENT_TIMING,
        PresentId2Capabilities::STRUCTURE_TYPE => Extensions::PRESENT_ID_2,
        PresentWait2Capabilities::STRUCTURE_TYPE => Extensions::PRESENT_WAIT_2,
        // A driver that has swapchain maintenance also has surface maintenance.
        StructureType::SURFACE_PRESENT_MODE_EXT
        | StructureType::SURFACE_PRESENT_MODE_COMPATIBILITY_EXT
        | StructureType::SURFACE_PRESENT_SCALING_CAPABILITIES_EXT => Extensions::MAINTENANCE,
        _ => Extensions::empty(),
    }
}

/// Fills in the structures of the layer's extensions: all of them for a managed surface, and for a
/// foreign one those that the driver lacks.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPhysicalDeviceSurfaceCapabilities2KHR.html>
pub unsafe extern "system" fn capabilities2(
    physical_device: vk::PhysicalDevice,
    info: &vk::PhysicalDeviceSurfaceInfo2KHR,
    capabilities: *mut vk::SurfaceCapabilities2KHR,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(physical_device)?;
        let is_managed = instance.managed_surface(info.surface)?.is_some();
        let handled = if is_managed {
            Extensions::all()
        } else {
            let mut native = instance.native_extensions(physical_device)?;
            // The KHR and EXT versions of maintenance share their structures.
            if native.intersects(Extensions::MAINTENANCE) {
                native |= Extensions::MAINTENANCE;
            }
            let offered = if instance.active { Extensions::all() } else { Extensions::MAINTENANCE };
            offered - native
        };
        let is_handled = |s_type| defining_extensions(s_type).intersects(handled);

        // SAFETY: valid usage.
        let chain = unsafe { Chain::new(info.p_next) };
        // SAFETY: valid usage.
        let mut hidden = unsafe { HiddenOutputs::new(capabilities, is_handled) };
        let edited = chain.edit(|s_type| ChainEdit::remove_if(is_handled(s_type)))?;
        let passed = vk::PhysicalDeviceSurfaceInfo2KHR { p_next: edited.head(), ..*info };
        // SAFETY: the app's arguments, without the structures that the layer handles. On success the
        // driver has initialised `surface_capabilities`.
        let common = unsafe {
            require(instance.next.capabilities2)?(physical_device, &passed, capabilities).result()?;
            &mut (*capabilities).surface_capabilities
        };
        if is_managed {
            common.min_image_count = MIN_IMAGES;
        }
        fill_timing(&mut hidden, is_managed);
        fill_maintenance(&mut hidden, common, chain.find(), is_managed);
        Ok(())
    })
}

/// Reports present timing, present ids and present waits as supported only on a managed surface.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingSurfaceCapabilitiesEXT.html>
fn fill_timing(hidden: &mut HiddenOutputs, is_managed: bool) {
    let supported = vk::Bool32::from(is_managed);
    if let Some(timing) = hidden.get::<TimingCapabilities>() {
        timing.present_timing_supported = supported;
        timing.present_at_absolute_time_supported = supported;
        timing.present_at_relative_time_supported = supported;
        timing.present_stage_queries = if is_managed { PresentStages::MEASURED.bits() } else { 0 };
    }
    if let Some(id) = hidden.get::<PresentId2Capabilities>() {
        id.present_id2_supported = supported;
    }
    if let Some(wait) = hidden.get::<PresentWait2Capabilities>() {
        wait.present_wait2_supported = supported;
    }
}

/// Reports no scaling support, and that a managed surface can switch between all the offered modes.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSurfacePresentScalingCapabilitiesKHR.html>
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSurfacePresentModeCompatibilityKHR.html>
fn fill_maintenance(
    hidden: &mut HiddenOutputs,
    common: &vk::SurfaceCapabilitiesKHR,
    requested: Option<&vk::SurfacePresentModeEXT>,
    is_managed: bool,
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
        // The queried mode comes first, because even an array that is too short must include it.
        let requested = requested.map(|requested| requested.present_mode);
        let others = modes::offered().into_iter().filter(|&mode| is_managed && Some(mode) != requested);
        let all: Vec<_> = requested.into_iter().chain(others).collect();
        // SAFETY: valid usage. A short array is not an error here.
        let _ = unsafe { OutputArray::new(&mut compatible.present_mode_count, compatible.p_present_modes) }
            .fill(all);
    }
}
