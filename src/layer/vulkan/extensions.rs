//! The device extensions that the layer provides or depends on, with their versions and features.

use std::ffi::CStr;

use ash::vk::{self, StructureType, TaggedStructure};

use super::types::{LatestReadyFeatures, PresentId2Features, PresentWait2Features, TimingFeatures};

bitflags::bitflags! {
    /// A set of the extensions in [`KNOWN_EXTENSIONS`].
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Extensions: u32 {
        const SWAPCHAIN = 1 << 0;
        const DISPLAY_TIMING = 1 << 1;
        const PRESENT_ID = 1 << 2;
        const PRESENT_WAIT = 1 << 3;
        const PRESENT_ID_2 = 1 << 4;
        const PRESENT_WAIT_2 = 1 << 5;
        const PRESENT_TIMING = 1 << 6;
        const CALIBRATION_KHR = 1 << 7;
        const CALIBRATION_EXT = 1 << 8;
        const LATEST_READY_KHR = 1 << 9;
        const LATEST_READY_EXT = 1 << 10;
        const MAINTENANCE_KHR = 1 << 11;
        const MAINTENANCE_EXT = 1 << 12;
    }
}

pub struct Extension {
    pub flag: Extensions,
    pub name: &'static CStr,
    pub version: u32,
    /// The type of its feature structure, and the number of flags in it.
    pub features: Option<(StructureType, usize)>,
}

const fn without_features(flag: Extensions, name: &'static CStr, version: u32) -> Extension {
    Extension { flag, name, version, features: None }
}

const fn with_features<T: TaggedStructure>(
    flag: Extensions,
    name: &'static CStr,
    version: u32,
    flags: usize,
) -> Extension {
    Extension { flag, name, version, features: Some((T::STRUCTURE_TYPE, flags)) }
}

type MaintenanceFeatures = vk::PhysicalDeviceSwapchainMaintenance1FeaturesEXT<'static>;

const KNOWN_EXTENSIONS: [Extension; 13] = [
    without_features(Extensions::SWAPCHAIN, c"VK_KHR_swapchain", 70),
    without_features(Extensions::DISPLAY_TIMING, c"VK_GOOGLE_display_timing", 1),
    with_features::<vk::PhysicalDevicePresentIdFeaturesKHR>(
        Extensions::PRESENT_ID,
        c"VK_KHR_present_id",
        1,
        1,
    ),
    with_features::<vk::PhysicalDevicePresentWaitFeaturesKHR>(
        Extensions::PRESENT_WAIT,
        c"VK_KHR_present_wait",
        1,
        1,
    ),
    with_features::<PresentId2Features>(Extensions::PRESENT_ID_2, c"VK_KHR_present_id2", 1, 1),
    with_features::<PresentWait2Features>(Extensions::PRESENT_WAIT_2, c"VK_KHR_present_wait2", 1, 1),
    with_features::<TimingFeatures>(Extensions::PRESENT_TIMING, c"VK_EXT_present_timing", 3, 3),
    without_features(Extensions::CALIBRATION_KHR, c"VK_KHR_calibrated_timestamps", 1),
    without_features(Extensions::CALIBRATION_EXT, c"VK_EXT_calibrated_timestamps", 2),
    with_features::<LatestReadyFeatures>(
        Extensions::LATEST_READY_KHR,
        c"VK_KHR_present_mode_fifo_latest_ready",
        1,
        1,
    ),
    with_features::<LatestReadyFeatures>(
        Extensions::LATEST_READY_EXT,
        c"VK_EXT_present_mode_fifo_latest_ready",
        1,
        1,
    ),
    with_features::<MaintenanceFeatures>(Extensions::MAINTENANCE_KHR, c"VK_KHR_swapchain_maintenance1", 1, 1),
    with_features::<MaintenanceFeatures>(Extensions::MAINTENANCE_EXT, c"VK_EXT_swapchain_maintenance1", 1, 1),
];

impl Extensions {
    pub const MAINTENANCE: Self = Self::MAINTENANCE_KHR.union(Self::MAINTENANCE_EXT);

    /// The extensions that the layer adds. VK_KHR_swapchain_maintenance1 is left to the driver, because
    /// it needs an instance extension that older loaders reject.
    pub const PROVIDED: Self =
        Self::all().difference(Self::SWAPCHAIN.union(Self::CALIBRATION_EXT).union(Self::MAINTENANCE_KHR));

    /// The flag of the extension with this name, or an empty set if the layer does not know it.
    pub fn from_extension_name(name: &CStr) -> Self {
        KNOWN_EXTENSIONS.iter().find(|known| known.name == name).map_or(Self::empty(), |known| known.flag)
    }

    pub fn from_properties(properties: &[vk::ExtensionProperties]) -> Self {
        properties
            .iter()
            .filter_map(|listed| listed.extension_name_as_c_str().ok())
            .map(Self::from_extension_name)
            .collect()
    }

    /// The extensions to which a feature structure belongs.
    pub fn from_feature_structure(s_type: StructureType) -> Self {
        let owners = KNOWN_EXTENSIONS
            .iter()
            .filter(|known| known.features.is_some_and(|(known_type, _)| known_type == s_type));
        owners.map(|known| known.flag).collect()
    }

    pub fn members(self) -> impl Iterator<Item = &'static Extension> {
        KNOWN_EXTENSIONS.iter().filter(move |known| self.contains(known.flag))
    }
}
