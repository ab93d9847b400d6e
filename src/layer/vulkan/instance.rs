//! Creates and destroys instances, and adds the layer's extensions and features to the driver's.

use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering;
use std::{env, mem, ptr};

use ash::prelude::VkResult;
use ash::vk::{self, StructureType};

use super::chain::{Chain, HiddenOutputs};
use super::extensions::Extensions;
use super::ffi::{OutputArray, entry_point, enumerate, require, slice_from_raw, void_entry_point};
use super::objects::{Dispatchable, HandleMap, INSTANCES, InstanceData, InstanceFunctions};
use super::types::{Features, InstanceLink, LAYER_LINK_INFO};
use crate::layer::api;
use crate::layer::connection::{Session, find_session};

/// Keeps the app's name well within the size limit of a Wayland message.
const MAX_APP_NAME_CHARS: usize = 200;

/// Creates the instance, and activates the layer if the app can present to flipscope.
/// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#example-code-for-createinstance>
pub unsafe extern "system" fn create(
    info: &vk::InstanceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    created: *mut vk::Instance,
) -> vk::Result {
    entry_point(|| {
        // SAFETY: the loader puts this layer's link in the chain, and expects it to be advanced for the
        // next layer.
        let layer_link = unsafe {
            let link_info = Chain::new(info.p_next)
                .loader_info(StructureType::LOADER_INSTANCE_CREATE_INFO, LAYER_LINK_INFO)
                .ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
            let layer_link = *(*link_info).u.cast::<InstanceLink>();
            (*link_info).u = layer_link.p_next;
            layer_link
        };
        let next_proc_addr = layer_link.pfn_next_get_instance_proc_addr;
        // SAFETY: valid usage.
        let extensions: Vec<_> =
            unsafe { c_strings(info.pp_enabled_extension_names, info.enabled_extension_count) }.collect();
        let uses_wayland = extensions.contains(&vk::KHR_WAYLAND_SURFACE_NAME);
        let uses_x11 = [vk::KHR_XCB_SURFACE_NAME, vk::KHR_XLIB_SURFACE_NAME]
            .iter()
            .any(|name| extensions.contains(name));
        let session = find_session(uses_wayland, uses_x11);
        // An X window's stand-in is a Wayland surface.
        let needs_wayland = !uses_wayland && matches!(session, Some(Session::Run(_)));
        let added = needs_wayland.then_some(vk::KHR_WAYLAND_SURFACE_NAME);
        let passed_names: Vec<_> = extensions.iter().copied().chain(added).map(CStr::as_ptr).collect();
        let passed = info.enabled_extension_names(&passed_names);
        // SAFETY: the function has the type of `vkCreateInstance`, gets valid arguments, and sets `created`.
        let handle = unsafe {
            let create = next_proc_addr(vk::Instance::null(), c"vkCreateInstance".as_ptr());
            let create = mem::transmute::<vk::PFN_vkVoidFunction, Option<vk::PFN_vkCreateInstance>>(create);
            require(create)?(&passed, allocator, created).result()?;
            *created
        };
        // SAFETY: valid usage.
        let app = unsafe { info.p_application_info.as_ref() };
        // The next layer may return the KHR name even if its extension is not enabled. The core name is kept on
        // any instance, as apps that call it on Vulkan 1.0 get an answer without the layer.
        let has_properties2 = extensions.contains(&vk::KHR_GET_PHYSICAL_DEVICE_PROPERTIES2_NAME);
        let is_allowed = |name: &CStr| has_properties2 || name != c"vkGetPhysicalDeviceFeatures2KHR";
        // Two active copies of the layer would each describe every frame.
        // SAFETY: this is the next layer's `vkGetInstanceProcAddr`.
        let has_active_copy_below = unsafe { next_proc_addr(handle, api::GET_CLOCK.as_ptr()) }.is_some();
        let session = session.filter(|_| !has_active_copy_below);
        INSTANCES.insert(
            handle.dispatch_key(),
            InstanceData {
                handle,
                // SAFETY: this is the next layer's `vkGetInstanceProcAddr`.
                next: unsafe {
                    InstanceFunctions::load(|name| {
                        next_proc_addr(handle, name.as_ptr()).filter(|_| is_allowed(name))
                    })
                },
                next_proc_addr,
                next_physical_proc_addr: layer_link.pfn_next_get_physical_device_proc_addr,
                active: matches!(session, Some(Session::Run(_))),
                passive: matches!(session, Some(Session::Observe)),
                measures_gpu_time: matches!(session, Some(Session::Run(settings)) if settings.gpu_time),
                may_query_features: has_properties2
                    || app.is_some_and(|app| app.api_version >= vk::API_VERSION_1_1),
                // SAFETY: valid usage.
                app_name: app_name(app.and_then(|app| unsafe { app.application_name_as_c_str() })),
                surfaces: HandleMap::new(),
                own_connection: Default::default(),
                has_foreign_surface: false.into(),
                offers_extensions: Default::default(),
                native_extensions: HandleMap::new(),
            },
        );
        Ok(())
    })
}

pub unsafe extern "system" fn destroy(handle: vk::Instance, allocator: *const vk::AllocationCallbacks) {
    void_entry_point(|| {
        let Some(instance) = INSTANCES.remove(handle.dispatch_key()) else { return Ok(()) };
        // An app that leaks a surface may have closed its `wl_display`, so no destructor may use it.
        instance.surfaces.values().into_iter().for_each(mem::forget);
        // SAFETY: the app's arguments, passed on.
        unsafe { require(instance.next.destroy)?(handle, allocator) };
        Ok(())
    });
}

/// # Safety
/// `first` points to `count` strings that live for `'a`.
pub unsafe fn c_strings<'a>(first: *const *const c_char, count: u32) -> impl Iterator<Item = &'a CStr> {
    // SAFETY: guaranteed by the caller.
    unsafe { slice_from_raw(first, count).iter().map(|&name| CStr::from_ptr(name)) }
}

/// The name that the app gave in `VkApplicationInfo`, or else the name of its executable.
fn app_name(given: Option<&CStr>) -> String {
    let given = given.filter(|name| !name.is_empty()).map(|name| name.to_string_lossy().into_owned());
    let program = || Some(env::current_exe().ok()?.file_name()?.to_string_lossy().into_owned());
    given.or_else(program).unwrap_or_default().chars().take(MAX_APP_NAME_CHARS).collect()
}

impl InstanceData {
    /// The extensions that the layer offers on top of `native`: none if the app has only surfaces that
    /// are not on flipscope. The first call decides, as the app may rely on its result later.
    pub fn provided_extensions(&self, native: Extensions) -> Extensions {
        let only_foreign =
            || self.has_foreign_surface.load(Ordering::Relaxed) && self.surfaces.values().is_empty();
        let offers = *self.offers_extensions.get_or_init(|| self.active && !only_foreign());
        if offers && native.contains(Extensions::SWAPCHAIN) {
            Extensions::PROVIDED
        } else {
            Extensions::empty()
        }
    }

    fn driver_extensions(
        &self,
        physical_device: vk::PhysicalDevice,
    ) -> VkResult<Vec<vk::ExtensionProperties>> {
        let list = require(self.next.device_extensions)?;
        // SAFETY: the device is this instance's, and `enumerate` passes an array of `count` elements.
        enumerate(|count, properties| unsafe { list(physical_device, ptr::null(), count, properties) })
    }

    /// The extensions that the driver has. One that the layer also provides counts only if the driver
    /// supports all of its features.
    pub fn native_extensions(&self, physical_device: vk::PhysicalDevice) -> VkResult<Extensions> {
        if let Some(cached) = self.native_extensions.get(physical_device) {
            return Ok(*cached);
        }
        let listed = Extensions::from_properties(&self.driver_extensions(physical_device)?);
        let fully_supported = (listed & Extensions::PROVIDED).members().filter(|extension| {
            extension.features.is_none_or(|(s_type, count)| self.has_features(physical_device, s_type, count))
        });
        let native = fully_supported.map(|extension| extension.flag).collect::<Extensions>()
            | (listed - Extensions::PROVIDED);
        self.native_extensions.insert(physical_device, native);
        Ok(native)
    }

    fn has_features(&self, physical_device: vk::PhysicalDevice, s_type: StructureType, count: usize) -> bool {
        let Some(query) = self.next.features2.filter(|_| self.may_query_features) else { return true };
        let mut features = Features { s_type, p_next: ptr::null_mut(), flags: [vk::FALSE; 3] };
        let mut root =
            vk::PhysicalDeviceFeatures2 { p_next: (&raw mut features).cast(), ..Default::default() };
        // SAFETY: `Features` is as large as any feature structure in the layer's table.
        unsafe { query(physical_device, &mut root) };
        !features.flags[..count].contains(&vk::FALSE)
    }
}

/// Lists the driver's device extensions and those that the layer adds.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkEnumerateDeviceExtensionProperties.html>
pub unsafe extern "system" fn device_extensions(
    physical_device: vk::PhysicalDevice,
    layer_name: *const c_char,
    count: &mut u32,
    properties: *mut vk::ExtensionProperties,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(physical_device)?;
        // SAFETY: valid usage.
        let names_a_layer = unsafe { layer_name.as_ref() }.is_some_and(|&first| first != 0);
        if names_a_layer {
            // SAFETY: the app's arguments, passed on. The loader lists a named layer's extensions from its
            // manifest.
            return unsafe {
                require(instance.next.device_extensions)?(physical_device, layer_name, count, properties)
            }
            .result();
        }
        let mut all = instance.driver_extensions(physical_device)?;
        let listed = Extensions::from_properties(&all);
        all.extend((instance.provided_extensions(listed) - listed).members().filter_map(|extension| {
            vk::ExtensionProperties::default()
                .spec_version(extension.version)
                .extension_name(extension.name)
                .ok()
        }));
        // SAFETY: valid usage.
        unsafe { OutputArray::new(count, properties) }.fill(all)
    })
}

/// Reports every feature of the provided extensions as supported.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPhysicalDeviceFeatures2.html>
pub unsafe extern "system" fn features2(
    physical_device: vk::PhysicalDevice,
    features: *mut vk::PhysicalDeviceFeatures2,
) {
    void_entry_point(|| {
        let instance = InstanceData::lookup(physical_device)?;
        let provided =
            instance.provided_extensions(instance.native_extensions(physical_device).unwrap_or_default());
        // SAFETY: valid usage.
        let mut hidden = unsafe {
            HiddenOutputs::new(features, |s_type| {
                Extensions::from_feature_structure(s_type).intersects(provided)
            })
        };
        // SAFETY: the app's arguments, passed on.
        unsafe { require(instance.next.features2)?(physical_device, features) };
        for (s_type, count) in provided.members().filter_map(|extension| extension.features) {
            if let Some(structure) = hidden.get_raw(s_type) {
                let flags =
                    structure.wrapping_byte_add(mem::offset_of!(Features, flags)).cast::<vk::Bool32>();
                // SAFETY: a structure of this type has `count` flags at that offset.
                unsafe { std::slice::from_raw_parts_mut(flags, count) }.fill(vk::TRUE);
            }
        }
        Ok(())
    });
}
