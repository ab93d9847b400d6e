//! Instances, and what their physical devices offer.

use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering;
use std::{env, mem, ptr};

use ash::prelude::VkResult;
use ash::vk::{self, StructureType};

use super::chain::{Chain, Hidden};
use super::extensions::Extensions;
use super::ffi::{Output, array, below, entry, enumerate, void_entry};
use super::objects::{Dispatchable, INSTANCES, Instance, InstanceFunctions, Table};
use super::types::{Features, InstanceLink, LAYER_LINK_INFO};
use crate::layer::link::is_under_flipscope;

/// Keeps a name well inside a Wayland message.
const MAX_NAME_CHARS: usize = 200;

pub unsafe extern "system" fn create(
    info: &vk::InstanceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    created: *mut vk::Instance,
) -> vk::Result {
    entry(|| {
        // SAFETY: the loader puts our link in the chain, and expects us to step it on for the next layer.
        let link = unsafe {
            let layer = Chain::new(info.p_next)
                .loader_info(StructureType::LOADER_INSTANCE_CREATE_INFO, LAYER_LINK_INFO);
            let layer = layer.ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
            let link = *(*layer).u.cast::<InstanceLink>();
            (*layer).u = link.p_next;
            link
        };
        let next_proc_addr = link.pfn_next_get_instance_proc_addr;
        // SAFETY: the function has the type of its name, gets the app's arguments, and sets `created`.
        let handle = unsafe {
            let create = next_proc_addr(vk::Instance::null(), c"vkCreateInstance".as_ptr());
            let create = mem::transmute::<vk::PFN_vkVoidFunction, Option<vk::PFN_vkCreateInstance>>(create);
            below(create)?(info, allocator, created).result()?;
            *created
        };
        // SAFETY: valid usage.
        let (extensions, app) = unsafe {
            let extensions: Vec<_> =
                names(info.pp_enabled_extension_names, info.enabled_extension_count).collect();
            (extensions, info.p_application_info.as_ref())
        };
        // The next layer may know a command that this instance is not allowed to call.
        let is_allowed = |name: &CStr| match name.to_str() {
            Ok("vkGetPhysicalDeviceFeatures2KHR") => {
                extensions.contains(&vk::KHR_GET_PHYSICAL_DEVICE_PROPERTIES2_NAME)
            }
            Ok("vkGetPhysicalDeviceFeatures2") => {
                app.is_some_and(|app| app.api_version >= vk::API_VERSION_1_1)
            }
            _ => true,
        };
        INSTANCES.insert(
            handle.key(),
            Instance {
                handle,
                // SAFETY: the next layer's own look-up.
                next: unsafe {
                    InstanceFunctions::load(|name| {
                        next_proc_addr(handle, name.as_ptr()).filter(|_| is_allowed(name))
                    })
                },
                next_proc_addr,
                next_physical_proc_addr: link.pfn_next_get_physical_device_proc_addr,
                active: extensions.contains(&vk::KHR_WAYLAND_SURFACE_NAME) && is_under_flipscope(),
                // SAFETY: valid usage.
                app: app_name(app.and_then(|app| unsafe { app.application_name_as_c_str() })),
                surfaces: Table::new(),
                has_foreign_surface: false.into(),
                offers_extensions: Default::default(),
                native: Table::new(),
            },
        );
        Ok(())
    })
}

pub unsafe extern "system" fn destroy(handle: vk::Instance, allocator: *const vk::AllocationCallbacks) {
    void_entry(|| {
        let Some(instance) = INSTANCES.remove(handle.key()) else { return Ok(()) };
        // An app that leaks a surface may have closed its display already, so we must not touch it.
        instance.surfaces.values().into_iter().for_each(mem::forget);
        // SAFETY: the app's arguments, passed on.
        unsafe { below(instance.next.destroy)?(handle, allocator) };
        Ok(())
    });
}

/// # Safety
/// `first` points to `count` strings that live for `'a`.
pub unsafe fn names<'a>(first: *const *const c_char, count: u32) -> impl Iterator<Item = &'a CStr> {
    // SAFETY: the caller's promise.
    unsafe { array(first, count).iter().map(|&name| CStr::from_ptr(name)) }
}

fn app_name(given: Option<&CStr>) -> String {
    let given = given.filter(|name| !name.is_empty()).map(|name| name.to_string_lossy().into_owned());
    let program = || Some(env::current_exe().ok()?.file_name()?.to_string_lossy().into_owned());
    given.or_else(program).unwrap_or_default().chars().take(MAX_NAME_CHARS).collect()
}

impl Instance {
    /// What we add to a driver's list. An app that has shown itself to be on X11 gets nothing, but
    /// the first answer stands, since the app may act on it at any later time.
    pub fn provided(&self, native: Extensions) -> Extensions {
        let only_foreign =
            || self.has_foreign_surface.load(Ordering::Relaxed) && self.surfaces.values().is_empty();
        let offers = *self.offers_extensions.get_or_init(|| self.active && !only_foreign());
        if offers && native.contains(Extensions::SWAPCHAIN) {
            Extensions::PROVIDED
        } else {
            Extensions::empty()
        }
    }

    fn driver_extensions(&self, physical: vk::PhysicalDevice) -> VkResult<Vec<vk::ExtensionProperties>> {
        let list = below(self.next.device_extensions)?;
        // SAFETY: the device is this instance's, and `enumerate` gives an array of the size it says.
        enumerate(|count, properties| unsafe { list(physical, ptr::null(), count, properties) })
    }

    /// The extensions that the driver has itself, with all the features that we would promise.
    pub fn native(&self, physical: vk::PhysicalDevice) -> VkResult<Extensions> {
        if let Some(known) = self.native.get(physical) {
            return Ok(*known);
        }
        let listed = Extensions::listed(&self.driver_extensions(physical)?);
        let whole = (listed & Extensions::PROVIDED).members().filter(|extension| {
            extension.features.is_none_or(|(s_type, count)| self.has_features(physical, s_type, count))
        });
        let native =
            whole.map(|extension| extension.flag).collect::<Extensions>() | (listed - Extensions::PROVIDED);
        self.native.insert(physical, native);
        Ok(native)
    }

    fn has_features(&self, physical: vk::PhysicalDevice, s_type: StructureType, count: usize) -> bool {
        let Some(query) = self.next.features2 else { return true };
        let mut features = Features { s_type, p_next: ptr::null_mut(), flags: [vk::FALSE; 3] };
        let mut root =
            vk::PhysicalDeviceFeatures2 { p_next: (&raw mut features).cast(), ..Default::default() };
        // SAFETY: `Features` has room for each feature structure of ours.
        unsafe { query(physical, &mut root) };
        !features.flags[..count].contains(&vk::FALSE)
    }
}

pub unsafe extern "system" fn device_extensions(
    physical: vk::PhysicalDevice,
    layer: *const c_char,
    count: &mut u32,
    properties: *mut vk::ExtensionProperties,
) -> vk::Result {
    entry(|| {
        let instance = Instance::of(physical)?;
        // SAFETY: valid usage.
        if unsafe { layer.as_ref() }.is_some_and(|&first| first != 0) {
            // SAFETY: the app's arguments, passed on. The loader answers for each layer from its manifest.
            return unsafe { below(instance.next.device_extensions)?(physical, layer, count, properties) }
                .result();
        }
        let mut all = instance.driver_extensions(physical)?;
        let listed = Extensions::listed(&all);
        all.extend((instance.provided(listed) - listed).members().filter_map(|extension| {
            vk::ExtensionProperties::default()
                .spec_version(extension.version)
                .extension_name(extension.name)
                .ok()
        }));
        // SAFETY: valid usage.
        unsafe { Output::new(count, properties) }.fill(all)
    })
}

pub unsafe extern "system" fn features2(
    physical: vk::PhysicalDevice,
    features: *mut vk::PhysicalDeviceFeatures2,
) {
    void_entry(|| {
        let instance = Instance::of(physical)?;
        let provided = instance.provided(instance.native(physical).unwrap_or_default());
        // SAFETY: valid usage.
        let mut ours =
            unsafe { Hidden::new(features, |s_type| Extensions::with_features(s_type).intersects(provided)) };
        // SAFETY: the app's arguments, passed on.
        unsafe { below(instance.next.features2)?(physical, features) };
        for (s_type, count) in provided.members().filter_map(|extension| extension.features) {
            if let Some(structure) = ours.raw(s_type) {
                let flags =
                    structure.wrapping_byte_add(mem::offset_of!(Features, flags)).cast::<vk::Bool32>();
                // SAFETY: a structure of this type has this many flags there.
                unsafe { std::slice::from_raw_parts_mut(flags, count) }.fill(vk::TRUE);
            }
        }
        Ok(())
    });
}
