//! Builds `fake_driver.c`, a Vulkan layer that acts as a driver with timing extensions of its own.

use std::ffi::OsString;
use std::fs;
use std::path::Path;

use serde_json::json;

use crate::support::build_shared_library;

const LAYER_NAME: &str = "VK_LAYER_TEST_fake_driver";

/// Builds the layer in `folder`, and returns the variables that load it below flipscope's.
pub fn build(folder: &Path) -> [(&'static str, OsString); 2] {
    let library = folder.join("fake_driver.so");
    build_shared_library("layer/fake_driver.c", &library);
    let layer = json!({
        "name": LAYER_NAME,
        "type": "GLOBAL",
        "library_path": library,
        "api_version": "1.3.0",
        "implementation_version": "1",
        "description": "a driver with present timing of its own",
    });
    let manifest = json!({ "file_format_version": "1.2.0", "layer": layer });
    fs::write(folder.join("fake_driver.json"), manifest.to_string()).unwrap();
    [("VK_LAYER_PATH", folder.into()), ("VK_INSTANCE_LAYERS", LAYER_NAME.into())]
}
