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

const LIBRARY: &[u8] = include_bytes!(env!("FLIPSCOPE_LAYER_LIBRARY"));
const LIBRARY_NAME: &str = "libVkLayer_flipscope.so";

/// Where, under a data folder, the loader looks for implicit layers.
const MANIFEST_FOLDER: &str = "vulkan/implicit_layer.d";
const MANIFEST_NAME: &str = "VkLayer_flipscope.json";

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
        "file_format_version": "1.2.0",
        "layer": {
            "name": name,
            "type": "GLOBAL",
            "library_path": library,
            "api_version": "1.4.335",
            "implementation_version": "1",
            "description": concat!("flipscope ", env!("CARGO_PKG_VERSION"), " present timing"),
            "instance_extensions": extension.as_slice(),
            "enable_environment": { ENABLE_VARIABLE: enable_value },
            "disable_environment": { DISABLE_VARIABLE: "1" },
        },
    });
    write_atomically(&data_dir.join(MANIFEST_FOLDER), MANIFEST_NAME, format!("{manifest:#}\n").as_bytes())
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
