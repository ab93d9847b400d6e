//! Builds `fake_driver.c`, a Vulkan layer that acts as a driver with timing extensions of its own.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::json;

const LAYER_NAME: &str = "VK_LAYER_TEST_fake_driver";

/// Builds the layer in `folder`, and returns the variables that load it below flipscope's.
pub fn build(folder: &Path) -> [(&'static str, OsString); 2] {
    let library = folder.join("fake_driver.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/layer/fake_driver.c");
    let flags = ["-O2", "-shared", "-fPIC", "-std=c11", "-Wall", "-Wextra", "-Werror", source, "-o"];
    let status = Command::new("cc").args(flags).arg(&library).status().unwrap();
    assert!(status.success());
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
