//! Loads the Khronos validation layer above or below flipscope's layer.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::mesa::Mesa;

const MANIFEST: &str = "usr/share/vulkan/explicit_layer.d/VkLayer_khronos_validation.json";
/// The first patch version of Vulkan with VK_EXT_present_timing.
const PRESENT_TIMING_PATCH_VERSION: u32 = 335;

/// Where the validation layer is, relative to flipscope's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validation {
    /// Between the app and the layer, where it checks the app's calls and the layer's replies.
    Above,
    /// Between the layer and the driver, where it checks the layer's calls.
    Below,
    Off,
}

impl Validation {
    /// Sets this up for what `command` starts. Any file that it needs goes in `folder`.
    pub fn apply(self, command: &mut Command, mesa: Mesa, folder: &Path) {
        match self {
            Self::Off => {}
            // Explicit layers are loaded below implicit ones such as flipscope's.
            Self::Below => {
                command.env("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation");
            }
            // Implicit layers in a configuration folder are loaded above those in a data folder.
            Self::Above => {
                let installed = &manifest(mesa)["layer"];
                let layer = json!({
                    "name": "VK_LAYER_KHRONOS_validation_above",
                    "type": "GLOBAL",
                    "library_path": installed["library_path"],
                    "api_version": installed["api_version"],
                    "implementation_version": "1",
                    "description": "validation, as an implicit layer",
                    "disable_environment": { "NO_VALIDATION_ABOVE": "1" },
                });
                let layers = folder.join("vulkan/implicit_layer.d");
                fs::create_dir_all(&layers).unwrap();
                let manifest = json!({ "file_format_version": "1.2.0", "layer": layer });
                fs::write(layers.join("validation.json"), manifest.to_string()).unwrap();
                command.env("XDG_CONFIG_HOME", folder);
            }
        }
    }
}

fn manifest(mesa: Mesa) -> Value {
    let bytes = fs::read(mesa.root().join(MANIFEST)).expect("the package vulkan-validationlayers");
    serde_json::from_slice(&bytes).unwrap()
}

/// Whether the validation layer that comes with `mesa` knows VK_EXT_present_timing.
pub fn is_current(mesa: Mesa) -> bool {
    let manifest = manifest(mesa);
    let patch = manifest["layer"]["api_version"].as_str().unwrap().rsplit('.').next().unwrap();
    patch.parse::<u32>().unwrap() >= PRESENT_TIMING_PATCH_VERSION
}

/// Stops the validation layer from wrapping Vulkan handles in its own.
pub fn disable_handle_wrapping(command: &mut Command, mesa: Mesa) {
    if is_current(mesa) {
        command.env("VK_LAYER_UNIQUE_HANDLES", "0");
    } else {
        command.env("VK_LAYER_DISABLES", "VK_VALIDATION_FEATURE_DISABLE_UNIQUE_HANDLES_EXT");
    }
}

pub fn has_validation_messages(output: &str) -> bool {
    ["Validation Error", "Validation Warning", "VUID-"].iter().any(|marker| output.contains(marker))
}
