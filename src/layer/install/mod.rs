//! Writes the embedded Vulkan layer to disk as the library and manifest that the loader needs.

mod check;
mod installed;
mod missing;
mod staged;

use std::fs;
use std::path::Path;

use anyhow::Context;
pub use check::LayerCheck;
pub use installed::Installation;
use rustix::fs::{StatVfsMountFlags, statvfs};
use serde_json::json;
pub use staged::StagedLayer;

/// The layer for one CPU architecture.
struct Build {
    /// Empty if it was not built.
    library: &'static [u8],
    /// Ends the names of its layer and its files, as the loader keeps only one layer of each name.
    suffix: &'static str,
}

const BUILDS: [Build; 2] = [
    Build { library: include_bytes!(env!("FLIPSCOPE_LAYER_LIBRARY")), suffix: "" },
    Build { library: include_bytes!(env!("FLIPSCOPE_LAYER_LIBRARY_32")), suffix: "_32" },
];
const LIBRARY_STEM: &str = "libVkLayer_flipscope";
/// Where an ELF header has its word size, which is 1 for 32 bits.
const ELF_CLASS_OFFSET: usize = 4;

impl Build {
    fn embedded() -> impl Iterator<Item = &'static Self> {
        BUILDS.iter().filter(|build| !build.library.is_empty())
    }

    fn library_name(&self) -> String {
        format!("{LIBRARY_STEM}{}.so", self.suffix)
    }

    fn manifest_name(&self) -> String {
        format!("VkLayer_flipscope{}.json", self.suffix)
    }
}

pub fn has_32_bit_layer() -> bool {
    Build::embedded().any(|build| build.library[ELF_CLASS_OFFSET] == 1)
}

/// Where, under a data folder, the loader looks for implicit layers.
const MANIFEST_FOLDER: &str = "vulkan/implicit_layer.d";

/// Each copy of the layer is enabled by its own value of this variable, so that only one is loaded.
const ENABLE_VARIABLE: &str = "FLIPSCOPE_LAYER";
const DISABLE_VARIABLE: &str = "FLIPSCOPE_NO_LAYER";

/// What a copy of the layer is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Run,
    /// The app must find the same extensions as without the layer.
    Observe,
}

/// Writes the manifest of a layer that loads when [`ENABLE_VARIABLE`] is `enable_value`.
///
/// The layer is implicit because only then do apps see its instance extension before they have an
/// instance. Device extensions are left out: the loader would offer them under any compositor.
/// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#layer-manifest-file-format>
fn write_manifest(
    data_dir: &Path,
    build: &Build,
    name: &str,
    enable_value: &str,
    library: &Path,
    purpose: Purpose,
) -> anyhow::Result<()> {
    let library = library.to_str().with_context(|| {
        format!("the Vulkan loader cannot name {}: use a folder whose path is UTF-8", library.display())
    })?;
    let extension = (purpose == Purpose::Run)
        .then(|| json!({ "name": "VK_EXT_surface_maintenance1", "spec_version": "1" }));
    let manifest = json!({
        "file_format_version": "1.2.1",
        "layer": {
            "name": format!("{name}{}", build.suffix),
            "type": "GLOBAL",
            "library_path": library,
            "library_arch": if build.library[ELF_CLASS_OFFSET] == 1 { "32" } else { "64" },
            "api_version": "1.4.335",
            "implementation_version": "1",
            "description": concat!("flipscope ", env!("CARGO_PKG_VERSION"), " present timing"),
            "instance_extensions": extension.as_slice(),
            "enable_environment": { ENABLE_VARIABLE: enable_value },
            "disable_environment": { DISABLE_VARIABLE: "1" },
        },
    });
    write_atomically(
        &data_dir.join(MANIFEST_FOLDER),
        &build.manifest_name(),
        format!("{manifest:#}\n").as_bytes(),
    )
}

/// Whether `folder` is on a `noexec` mount, from which no library can be loaded.
fn is_noexec(folder: &Path) -> bool {
    statvfs(folder).is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::NOEXEC))
}

/// Replaces a file in one step, so that an app which has the old one mapped keeps running.
fn write_atomically(folder: &Path, name: &str, contents: &[u8]) -> anyhow::Result<()> {
    let path = folder.join(name);
    let partial = folder.join(format!(".{name}.{}", std::process::id()));
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(&partial, contents))
        .and_then(|()| fs::rename(&partial, &path))
        .inspect_err(|_| drop(fs::remove_file(&partial)))
        .with_context(|| format!("cannot write the Vulkan layer to {}", path.display()))
}
