//! Works out from /proc whether a process uses Vulkan without the layer, and why.

use std::fs::{self, File};
use std::io::Read;

use super::{Build, DISABLE_VARIABLE, ELF_CLASS_OFFSET, ENABLE_VARIABLE, LIBRARY_STEM};
use crate::record::MissingLayer;

/// Parts of the file names of Vulkan drivers. The loader alone proves nothing, as toolkits link it without using it.
const DRIVER_NAMES: [&str; 4] = ["/libvulkan_", "/amdvlk", "/libGLX_nvidia.so", "/libvk_swiftshader"];
const LOADER_NAME: &str = "/libvulkan.so";
/// Where an ELF header has its word size, and the low byte of its machine.
const ELF_ARCHITECTURE_OFFSETS: [usize; 2] = [ELF_CLASS_OFFSET, 18];

/// Why process `pid`, whose layer has not connected, lacks it. `None` if it has no Vulkan driver or cannot be read.
pub fn why_missing(pid: u32) -> Option<MissingLayer> {
    let read = |name| fs::read(format!("/proc/{pid}/{name}")).ok();
    let mut elf_header = [0; 20];
    File::open(format!("/proc/{pid}/exe"))
        .and_then(|mut program| program.read_exact(&mut elf_header))
        .ok()?;
    let environment = read("environ")?;
    // The map is read last. It is empty once the process has exited, and so then is the environment.
    diagnose(&String::from_utf8_lossy(&read("maps")?), &String::from_utf8_lossy(&environment), &elf_header)
}

fn diagnose(maps: &str, environment: &str, elf_header: &[u8]) -> Option<MissingLayer> {
    if !maps.contains(LOADER_NAME) || !DRIVER_NAMES.iter().any(|name| maps.contains(name)) {
        return None;
    }
    let is_set = |name| environment.split('\0').any(|entry| entry.split('=').next() == Some(name));
    let fits = |build: &Build| {
        ELF_ARCHITECTURE_OFFSETS.iter().all(|&offset| elf_header[offset] == build.library[offset])
    };
    Some(if maps.contains(LIBRARY_STEM) {
        MissingLayer::Inactive
    } else if is_set(DISABLE_VARIABLE) {
        MissingLayer::Disabled
    } else if !Build::embedded().any(fits) {
        MissingLayer::OtherArchitecture
    } else if is_set(ENABLE_VARIABLE) {
        MissingLayer::NotLoaded
    } else {
        MissingLayer::NotEnabled
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIBRARY: &[u8] = super::super::BUILDS[0].library;
    const VULKAN: &str = "/usr/lib/libvulkan.so.1\n/usr/lib/libvulkan_radeon.so\n";

    #[test]
    fn a_process_without_a_driver_is_no_vulkan_app() {
        assert_eq!(diagnose("/usr/lib/libvulkan.so.1\n/usr/lib/libgallium.so\n", "", LIBRARY), None);
        assert_eq!(diagnose("/usr/lib/libGLX_nvidia.so.0\n", "", LIBRARY), None);
    }

    #[test]
    fn a_program_with_another_word_size_cannot_load_the_layer() {
        let mut header = LIBRARY[..20].to_vec();
        assert_eq!(diagnose(VULKAN, "A=b\0FLIPSCOPE_LAYER=x\0", &header), Some(MissingLayer::NotLoaded));
        header[4] ^= 3;
        assert_eq!(diagnose(VULKAN, "FLIPSCOPE_LAYER=x\0", &header), Some(MissingLayer::OtherArchitecture));
    }
}
